"""A run's inputs and outputs, less the wrapping that LangChain and chat APIs put round them."""

from typing import Any

from evalfleet.support.turns import as_turn, text_in
from evalfleet.traces.documents import Json, as_dict, as_list, at

_REPLIES = {"generations": "0.0", "choices": "0"}  # where a model call keeps its first reply


def question_and_answer(run: Json) -> tuple[Json, Json]:
    """The fields that the app was given, and those that it gave back."""
    inputs, outputs = _fields(run.get("inputs"), "input"), _fields(run.get("outputs"), "output")
    inputs.pop("human_verdict", None)  # an app's state may carry it, and a model must not see it
    outputs, reply = _unwrapped(outputs)
    for name, value in inputs.items():
        if turns := _conversation(value, pairs=name == "messages"):
            inputs[name] = _before(reply, turns)
    return inputs, outputs


def _fields(value: Any, name: str) -> Json:
    return dict(value) if isinstance(value, dict) else {name: value}


def _unwrapped(outputs: Json) -> tuple[Json, str | None]:
    """The outputs, with a chat reply as plain text under `answer`; and that reply."""
    if turns := _conversation(outputs.get("messages"), pairs=True):
        reply = _reply(turns[-1])
        rest = {name: value for name, value in outputs.items() if name != "messages"}
        name = "final_message" if "answer" in rest else "answer"
        return ({name: reply} | rest if reply else rest), reply
    firsts = [as_dict(at(outputs.get(name), path)) for name, path in _REPLIES.items()]
    wrapped = [outputs.get("output")] if len(outputs) == 1 else []
    for candidate in (outputs, *wrapped, *(first.get("message") for first in firsts)):
        if (turn := as_turn(candidate)) and turn["role"] == "assistant":
            return {"answer": _reply(turn)}, _reply(turn)
    texts = [first["text"] for first in firsts if isinstance(first.get("text"), str)]
    if texts and ("generations" in outputs or outputs.get("object") == "text_completion"):
        return {"answer": texts[0]}, texts[0]
    return outputs, None


def _reply(turn: Json) -> str | None:
    """What the assistant said, unless it stopped at a tool call."""
    if turn["role"] != "assistant" or turn.get("tool_calls"):
        return None
    return text_in(as_list(turn["content"])) or None


def _before(reply: str | None, turns: list[Json]) -> list[Json]:
    """An app that appends to the list that it was given leaves its reply among the inputs."""
    if reply is None or _reply(turns[-1]) != reply:
        return turns
    asked = [number for number, turn in enumerate(turns, 1) if turn["role"] == "user"]
    return turns[: max(asked, default=0)]


def _conversation(value: Any, pairs: bool) -> list[Json]:
    """The messages in the chat API's form, or none if this is no list of messages."""
    if not isinstance(value, list):
        return []
    if len(value) == 1 and isinstance(at(value, "0.0"), dict):
        value = value[0]  # a batch of one
    if pairs:
        value = [{"role": m[0], "content": m[1]} if len(as_list(m)) == 2 else m for m in value]
    turns = [turn for message in value if (turn := as_turn(message))]
    return turns if len(turns) == len(value) else []

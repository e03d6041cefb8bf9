"""Chat messages, as datasets and apps hold them."""

from contextlib import suppress
from typing import Any

import msgspec

from evalfleet.support.text import as_text

Turn = dict[str, Any]

_ROLES = {"human": "user", "ai": "assistant"} | {
    role: role for role in ("user", "assistant", "system", "developer", "tool")
}


def as_conversation(value: Any) -> list[Turn]:
    """The messages to send to a chat API, or none if this is no list of messages."""
    if not isinstance(value, list):
        return []
    turns = [turn for each in value if (turn := each if _is_sendable(each) else as_turn(each))]
    return turns if len(turns) == len(value) else []


def _is_sendable(turn: Any) -> bool:
    if not isinstance(turn, dict) or turn.get("role") in (None, "human", "ai"):
        return False
    return "content" in turn or "tool_calls" in turn


def as_turn(message: Any) -> Turn | None:
    """A message of LangChain's or of the chat API's, in the plainest form of the latter."""
    if not isinstance(message, dict):
        return None
    kind, fields = message.get("role") or message.get("type"), message
    if kind == "constructor" and isinstance(path := message.get("id"), list) and path:
        kind, fields = path[-1], message.get("kwargs") or {}
    elif "content" not in message and "data" in message:
        fields = message["data"]
    role = _ROLES.get(str(kind).lower().removesuffix("chunk").removesuffix("message"))
    if (
        role is None
        or not isinstance(fields, dict)
        or not fields.keys() & {"content", "tool_calls"}
    ):
        return None
    turn = {"role": role, "content": fields.get("content")}
    if calls := _dicts(fields.get("tool_calls")):
        turn["tool_calls"] = list(map(_in_api_form, calls))
    if fields.get("tool_call_id"):
        turn["tool_call_id"] = fields["tool_call_id"]
    return turn


def _in_api_form(call: Turn) -> Turn:
    if isinstance(call.get("function"), dict):
        return call
    arguments: Any = next((call[key] for key in ("args", "arguments", "input") if key in call), {})
    function = {"name": call.get("name"), "arguments": as_text(arguments)}
    return {"id": call.get("id"), "type": "function", "function": function}


def last_reply(value: Any) -> str | None:
    """What the assistant says, where it has the last of these messages."""
    if isinstance(value, dict):
        value = value.get("messages", [value])
    last = as_turn(value[-1]) if isinstance(value, list) and value else None
    return said_in(last) if last and last["role"] == "assistant" else None


def said_in(turn: Turn) -> str | None:
    """Its text, and then the tools that it calls."""
    content = turn.get("content")
    if isinstance(content, list):  # of blocks
        texts = (block.get("text") if isinstance(block, dict) else block for block in content)
        content = "".join(text for text in texts if isinstance(text, str))
    text = content if isinstance(content, str) else None
    return with_tool_calls(text or "", turn) or text


def with_tool_calls(text: str, turn: Turn) -> str:
    """The calls are written alike whatever the provider, and without the ids that it made up."""
    blocks = [block for block in _dicts(turn.get("content")) if block.get("type") == "tool_use"]
    calls = list(map(_comparable, _dicts(turn.get("tool_calls")) or blocks))
    if not calls:
        return text
    return f"{text.rstrip()}\n{as_text(calls if len(calls) > 1 else calls[0])}".lstrip()


def _comparable(call: Turn) -> Turn:
    function = _in_api_form(call)["function"]
    arguments = function.get("arguments") or {}
    with suppress(ValueError, RecursionError):  # a model may write anything there
        value = msgspec.json.decode(as_text(arguments))
        arguments = msgspec.json.decode(msgspec.json.encode(value, order="sorted"))
    return {"name": function.get("name"), "arguments": arguments}


def _dicts(value: Any) -> list[Turn]:
    listed = value if isinstance(value, list) else [value]
    return [each for each in listed if isinstance(each, dict) and each]

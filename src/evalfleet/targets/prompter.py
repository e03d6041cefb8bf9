"""From an example to the messages that a chat model is sent."""

from typing import Any

from evalfleet.job import Job, ModelSpec
from evalfleet.records import Example, Layout
from evalfleet.support.templates import braced, column_key, fill
from evalfleet.support.text import as_text
from evalfleet.support.turns import as_conversation, said_in
from evalfleet.targets.base import Message

_SYSTEM_COLUMNS = {"system", "system_prompt", "system prompt"}


class Prompter:
    def __init__(self, layout: Layout, prompt: str | None, system: str | None) -> None:
        shown = layout.shown or layout.inputs
        self._asked = [name for name in shown if column_key(name) not in _SYSTEM_COLUMNS] or shown
        used = set(map(column_key, [*self._asked, *braced(system or "")]))
        self._instructing = [name for name in shown if column_key(name) not in used]
        self._prompt = prompt
        self._system = system

    @classmethod
    def of(cls, job: Job, spec: ModelSpec, layout: Layout) -> "Prompter":
        return cls(layout, job.prompt_for(spec), job.system_for(spec))

    def messages(self, example: Example) -> list[Message]:
        turns = self._conversation(example.inputs)
        if not self._system:
            return turns
        return [{"role": "system", "content": fill(self._system, example.inputs)}, *turns]

    def _conversation(self, inputs: dict[str, Any]) -> list[Message]:
        if self._prompt is not None:
            return [{"role": "user", "content": fill(self._prompt, inputs)}]
        instructions = [as_text(value) for value in _filled(inputs, self._instructing).values()]
        fields = _filled(inputs, self._asked)
        chats = {name: turns for name in fields if (turns := as_conversation(fields[name]))}
        name, turns = chats.popitem() if len(chats) == 1 else ("", [])
        if turns:
            del fields[name]
        if turns and turns[-1]["role"] != "assistant":  # it holds the question already
            instructions += [_labelled(fields)] if fields else []
        elif fields or not turns:
            alone = len(self._asked) - bool(turns) == 1
            text = "".join(map(as_text, fields.values())) if alone else _labelled(fields)
            turns.append({"role": "user", "content": text})
        if instructions:
            turns.insert(0, {"role": "system", "content": "\n\n".join(instructions)})
        return turns

    def as_text(self, example: Example) -> str:
        """The question as a judge reads it."""
        turns = self.messages(example)
        if self._system and turns[0]["content"] == self._system:  # it holds no part of the example
            del turns[0]
        if len(turns) == 1:
            return _written_out(turns[0])
        return "\n".join(f"{turn['role']}: {_written_out(turn)}" for turn in turns)


def _filled(inputs: dict[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: inputs[name] for name in names if inputs.get(name) not in (None, "")}


def _labelled(fields: dict[str, Any]) -> str:
    return "\n".join(f"{name}: {as_text(value)}" for name, value in fields.items())


def _written_out(turn: Message) -> str:
    return as_text(said_in(turn) if turn.get("tool_calls") else turn.get("content"))

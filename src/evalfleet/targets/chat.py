"""A chat model as a target: from an example to messages, and from an endpoint to a client."""

from importlib.util import find_spec
from typing import Any

from evalfleet.errors import JobError
from evalfleet.job import Job, ModelSpec, Price
from evalfleet.records import Example, Layout
from evalfleet.support.templates import fill
from evalfleet.support.text import as_text, install_hint
from evalfleet.support.turns import is_conversation
from evalfleet.targets import local
from evalfleet.targets.base import Chat, Message, Reply
from evalfleet.targets.providers import Endpoint
from evalfleet.targets.wire import OpenAIWire, wire_for


class Prompter:
    def __init__(self, layout: Layout, prompt: str | None, system: str | None) -> None:
        self._shown = layout.shown or layout.inputs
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
            text = fill(self._prompt, inputs)
        elif len(self._shown) == 1:
            value = inputs.get(self._shown[0])
            if is_conversation(value):
                return list(value or [])
            text = "" if value is None else as_text(value)
        else:
            filled = [name for name in self._shown if inputs.get(name) not in (None, "")]
            text = "\n".join(f"{name}: {as_text(inputs[name])}" for name in filled)
        return [{"role": "user", "content": text}]

    def as_text(self, example: Example) -> str:
        """The question as a judge reads it."""
        turns = self.messages(example)
        if self._system and turns[0]["content"] == self._system:  # it holds no part of the example
            del turns[0]
        if len(turns) == 1:
            return as_text(turns[0]["content"])
        return "\n".join(f"{turn['role']}: {as_text(turn.get('content'))}" for turn in turns)


class ChatTarget:
    def __init__(self, chat: Chat, prompter: Prompter) -> None:
        self._chat = chat
        self._prompter = prompter

    async def ask(self, example: Example, attempt_id: str) -> Reply:
        return await self._chat.complete(self._prompter.messages(example))


def check_usable(endpoint: Endpoint, job: Job) -> None:
    """Raise JobError if a key, a file or a package is missing. Nothing is called."""
    endpoint.key()
    if endpoint.is_local:
        local.model_file(endpoint.model, job)
    elif endpoint.url is None and find_spec("litellm") is None:
        raise JobError(f"litellm/{endpoint.model} needs LiteLLM. {install_hint('litellm')}")


def open_chat(
    endpoint: Endpoint, params: dict[str, Any], prices: list[Price], job: Job, threads: int
) -> Chat:
    """A client. Call it inside the event loop that will use it."""
    if endpoint.url is None and not endpoint.is_local:
        from evalfleet.targets.litellm import LiteLLMChat

        return LiteLLMChat(endpoint, wire_for(endpoint, params, prices), job.timeout)

    from evalfleet.targets.http import HttpChat

    if endpoint.url is not None:
        return HttpChat(endpoint.url, endpoint.key(), wire_for(endpoint, params, prices))
    params = dict(params)
    context_tokens = params.pop("n_ctx", local.DEFAULT_CONTEXT_TOKENS)
    server = local.serve(local.model_file(endpoint.model, job), context_tokens, threads)
    return HttpChat(server.url, server.key, OpenAIWire(endpoint, params, prices), direct=True)

"""The seam for targets."""

from typing import Any, Protocol

from msgspec import Struct

from evalfleet.records import Example, Span, Usage

Message = dict[str, Any]


class Reply(Struct, kw_only=True):
    output: Any
    usage: Usage | None = None
    reasoning: str | None = None
    cut_off: bool = False
    spans: list[Span] = []


class Target(Protocol):
    async def ask(self, example: Example, attempt_id: str) -> Reply:
        """One try, which raises Fault when it fails. Retries and limits are the engine's."""


class Chat(Protocol):
    async def complete(self, messages: list[Message]) -> Reply:
        """One try, as for a target."""

    async def close(self) -> None: ...

"""The seam for scorers."""

from typing import Any, Protocol

from msgspec import Struct

from evalfleet.records import Example, Span, Usage


class Verdict(Struct, kw_only=True):
    values: dict[str, float]
    comments: dict[str, str] = {}
    usage: Usage | None = None
    spans: list[Span] = []


class Scorer(Protocol):
    async def score(self, example: Example, output: Any, attempt_id: str) -> Verdict:
        """One try, which raises Fault when it fails. A failure is never a zero."""

"""The seam for scorers, and how an answer's fields are picked out for them."""

from typing import Any, Protocol

from msgspec import Struct

from evalfleet.records import Example, Span, Usage
from evalfleet.support.templates import column_key


class Verdict(Struct, kw_only=True):
    values: dict[str, float]
    comments: dict[str, str] = {}
    usage: Usage | None = None
    spans: list[Span] = []


class Scorer(Protocol):
    async def score(self, example: Example, output: Any, attempt_id: str) -> Verdict:
        """One try, which raises Fault when it fails. A failure is never a zero."""


def plain_output(output: Any, example: Example, expected_name: str | None) -> Any:
    """The answer itself, out of a dict that only wraps it."""
    if not isinstance(output, dict):
        return output
    expected = example.expected
    if isinstance(expected, dict) or (isinstance(expected, list) and dict in map(type, expected)):
        return output["output"] if "output" in output and set(output) <= _WRAPPER else output
    fields = {column_key(name): value for name, value in output.items() if name != "usage"}
    for name in (column_key(expected_name or ""), "output", "answer", "content"):
        if name in fields:
            return fields[name]
    return next(iter(fields.values())) if len(fields) == 1 else output


_WRAPPER = {"output", "usage"}

"""promptfoo's test files: `__expected` cells such as `icontains: bonjour`."""

import re
from typing import Any, NamedTuple

from evalfleet.support.text import as_text

RUN = (
    *("equals", "contains", "icontains", "regex", "starts-with", "is-json"),
    *("contains-any", "contains-all", "icontains-any", "icontains-all"),
)
# A cell that starts with no kind is compared whole, so the kinds that we do not run must be
# known too: otherwise every answer to `llm-rubric: is polite` would be marked wrong.
_OTHER = re.compile(
    r"javascript|python|ruby|fn|eval|file|package|grade|webhook|similar|classifier|moderation"
    r"|factuality|latency|cost|levenshtein|bleu|gleu|meteor|guardrails|pi|human"
    r"|llm-rubric|g-eval|answer-relevance|select-best|max-score|finish-reason|word-count"
    r"|search-rubric|conversation-relevance|tool-call-f1|assert-set|perplexity(-score)?"
    r"|(is|contains)-(json|sql|xml|html|refusal)"
    r"|(is-valid|model-graded|context|rouge|trace)-[a-z0-9-]+|trajectory|promptfoo"
)
_CELL = re.compile(r"(not-)?([a-z][a-z0-9-]{0,40})(\([0-9.]{1,20}\))?(?::(.*))?", re.DOTALL)
_TEMPLATE = re.compile(r"\{\{ ?[A-Za-z_]")
_EXPECTED_COLUMN = re.compile(r"__expected[0-9]*", re.IGNORECASE)


class Assertion(NamedTuple):
    kind: str
    value: str
    negated: bool = False

    @property
    def is_run(self) -> bool:
        return self.kind in RUN and not (self.kind == "is-json" and self.value)  # a schema


def assertions(expected: Any) -> list[Assertion]:
    """What a row asks for: one cell, or a dict of `__expected1`, `__expected2` and so on."""
    several = isinstance(expected, dict) and all(map(is_expected_column, expected))
    cells = expected.values() if several else [expected]
    return [_parse(as_text(cell)) for cell in cells if cell is not None]


def _parse(cell: str) -> Assertion:
    assertion = Assertion("equals", cell.strip())
    match = _CELL.fullmatch(assertion.value)
    known = match and (match[2] in RUN or _OTHER.fullmatch(match[2]))
    # Alone, "python" is just a word.
    if match and known and (match[3] or match[4] is not None or "-" in match[2]):
        assertion = Assertion(match[2], (match[4] or "").strip(), negated=bool(match[1]))
    if assertion.is_run and assertion.value.startswith("file://"):
        return assertion._replace(kind="file")
    if assertion.is_run and _TEMPLATE.search(assertion.value):
        return assertion._replace(kind="{{template}}")
    return assertion


def is_expected_column(name: str) -> bool:
    return _EXPECTED_COLUMN.fullmatch(name) is not None


def metadata_name(name: str) -> str:
    """`__metadata:tags[]` is `tags`."""
    if name.lower().startswith("__metadata:"):
        return name.partition(":")[2].removesuffix("[]").strip()
    return name

"""Chat logs that hold their own answer, as fine-tuning files do: it is the last turn."""

from typing import Any

from evalfleet.datasets import names
from evalfleet.datasets.needs import Needs
from evalfleet.datasets.rows import Row
from evalfleet.support.templates import column_key

ANSWER = "ideal"


def answered_column(head: list[Row], needs: Needs) -> str | None:
    """The column of such logs, where the answer is wanted or would be sent, and is nowhere else."""
    if needs.columns.expected or not (needs.expected or needs.shown):
        return None
    recorded = set(map(column_key, needs.recorded))
    fields = {name for _, row in head for name in row if column_key(name) not in recorded}
    if any(names.plain(name) in group for name in fields for group in names.EXPECTED):
        return None
    found = {name for _, row in head for name, value in row.items() if _ends_in_answer(value)}
    return found.pop() if len(found) == 1 and found <= fields else None


def split(column: str, numbered: Row) -> Row:
    number, row = numbered
    if ANSWER in row or not _ends_in_answer(row.get(column)):
        return numbered
    *asked, answer = row[column]
    return number, row | {column: asked, ANSWER: answer["content"]}


def _ends_in_answer(turns: Any) -> bool:
    last = turns[-1] if isinstance(turns, list) and len(turns) > 1 else None
    return (
        isinstance(last, dict)
        and last.get("role") == "assistant"
        and isinstance(last.get("content"), str)
    )

"""Errors, grouped by what caused them."""

import re
from array import array
from collections import Counter, defaultdict

from evalfleet.report.figures import ErrorCause
from evalfleet.store.ledger import Ledger
from evalfleet.support.text import one_line

_MOST_READ = 40_000  # error rows; beyond this an even sample stands for the rest
_MOST_CAUSES = 50
_MESSAGE_WIDTH = 300

# What differs from row to row under one cause: quoted values, and words with a digit in them.
_DETAIL = r"""(HTTP \d{3}|Error code: \d{3})|(?<!\w)'[^']*'|"[^"]*"|(?<![\w-])[\w-]*\d[\w.,-]*"""


def error_causes(ledgers: list[Ledger]) -> list[ErrorCause]:
    """The commonest first."""
    messages: dict[tuple[str, str], str] = {}
    counts: defaultdict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    sampled: set[tuple[str, str]] = set()
    for ledger in ledgers:
        failed = array("q", ledger.rows_in("target_error", "score_error"))
        read = min(len(failed), max(1, _MOST_READ // len(ledgers)))
        found: Counter[tuple[str, str]] = Counter()
        for place in range(read):
            row = ledger.row(failed[place * len(failed) // read])
            message = one_line(row.error or "", _MESSAGE_WIDTH) or "no explanation given"
            cause = (row.status, re.sub(_DETAIL, lambda match: match[1] or "…", message)[:120])
            messages.setdefault(cause, message)
            found[cause] += 1
        ledger.close()
        for cause, count in found.items():
            counts[cause][ledger.entry.model] = round(count * len(failed) / read)
        if read < len(failed):
            sampled.update(found)
    causes = [
        ErrorCause(
            status=cause[0],
            message=messages[cause],
            count=sum(models.values()),
            models=models,
            estimated=cause in sampled,
        )
        for cause, models in counts.items()
    ]
    return sorted(causes, key=lambda cause: -cause.count)[:_MOST_CAUSES]

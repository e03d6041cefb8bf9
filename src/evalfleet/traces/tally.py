"""Counting the traces that were kept, and why the others were not."""

from collections import Counter

from evalfleet.support.text import one_line, plural

_NAMED = 3
_LISTED = 8


class Skip(Exception):
    """This trace makes no example. Traces are counted by `reason`."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason} ({detail})" if detail else reason)
        self.reason, self.detail = reason, detail


class Tally:
    def __init__(self) -> None:
        self.kept: list[str] = []
        self.skipped: dict[str, str] = {}
        self._reasons: Counter[str] = Counter()
        self._instances: dict[str, list[str]] = {}

    def skip(self, trace_id: str, skip: Skip) -> None:
        self.skipped[trace_id] = str(skip)
        self._reasons[skip.reason] += 1
        if self._reasons[skip.reason] <= _NAMED:
            line = one_line(trace_id, 60) + (f": {skip.detail}" if skip.detail else "")
            self._instances.setdefault(skip.reason, []).append(line)

    def has(self, reason: str) -> bool:
        return reason in self._reasons

    def lines(self) -> list[str]:
        total = plural(len(self.kept) + len(self.skipped), "trace")
        lines = [f"Kept {len(self.kept):,} of {total}."]
        for reason, count in self._reasons.most_common():
            lines.append(f"  {count:,} left out: {reason}")
            lines += [f"      {instance}" for instance in self._instances[reason]]
            lines += [f"      and {count - _NAMED:,} more"] if count > _NAMED else []
        return lines


def commonest(counts: Counter[str]) -> str:
    """Such as "PASS (12), FAIL (3)"."""
    text = ", ".join(f"{one_line(name, 40)} ({n:,})" for name, n in counts.most_common(_LISTED))
    return text + (f" and {len(counts) - _LISTED:,} more" if len(counts) > _LISTED else "")

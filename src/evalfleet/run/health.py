"""Telling an outage from a few bad examples."""

import time

from evalfleet.errors import Fault, FaultKind
from evalfleet.job import Job

_ROWS_THAT_MAKE_AN_OUTAGE = 5
_FIRST_CONTACT_S_A_RETRY = 6
_PROBE_INTERVAL_S = (0.5, 10)


class Health:
    def __init__(self, job: Job) -> None:
        self.down_since: float | None = None
        self.second_chances: list[int] = []  # rows that failed only because of an outage
        self._job = job
        self._has_answered = False
        self._failing: set[int] = set()
        self._victims: list[int] = []
        self._refused_since: float | None = None

    def answered(self) -> None:
        if self.down_since is not None:
            self.second_chances += self._victims
        self._has_answered = True
        self.down_since = self._refused_since = None
        if self._failing:
            self._failing.clear()
            self._victims.clear()

    def failed(self, row: int, fault: Fault, failed_before: bool) -> None:
        now = time.monotonic()
        if fault.kind is FaultKind.RATE_LIMIT:
            self._refused_since = self._refused_since or now
        elif fault.kind is FaultKind.UNREACHABLE:
            self.down_since = self.down_since or now
        elif fault.kind is FaultKind.UNAVAILABLE and self._has_answered and not failed_before:
            self._failing.add(row)
            if len(self._failing) >= _ROWS_THAT_MAKE_AN_OUTAGE:
                self.down_since = self.down_since or now
        elif fault.kind in (FaultKind.EXAMPLE, FaultKind.UNREADABLE) and self.down_since:
            self.answered()

    def gave_up_on(self, row: int) -> None:
        if row in self._failing:
            self._victims.append(row)

    def probe_interval(self) -> float:
        shortest, longest = _PROBE_INTERVAL_S
        down_for = time.monotonic() - (self.down_since or 0)
        return min(longest, max(shortest, down_for / 4))

    def lost_patience(self, fault: Fault) -> str | None:
        """Why the model should be parked, if waiting has gone on, or would go on, too long."""
        now, limit = time.monotonic(), self._job.outage_limit
        if (fault.retry_after or 0) > limit:
            return f"asked to wait {fault.retry_after:.0f} s, which is over outage_limit"
        if self._refused_since is not None and now - self._refused_since > limit:
            return f"rate limited for {limit:g} s without one answer"
        if not self._has_answered:  # more likely a wrong address than an outage
            limit = min(limit, _FIRST_CONTACT_S_A_RETRY * self._job.retries)
        if self.down_since is not None and now - self.down_since >= limit:
            return f"no answer for {limit:g} s"
        return None

"""Finding a rate limit that nobody stated, from the calls that a server refuses."""

import asyncio
import time

from evalfleet.run.limits import Sleep

_WINDOW_S = 1.0
_FEWEST_CALLS_A_WINDOW = 4
_HEADROOM = 1.04  # over what was accepted, to notice more room
_GROWTH = 1.08
_SLOWEST = 0.5  # calls a second; below this, each call's own backoff does the work


class Throttle:
    """Idle until the first 429. From then on it sends a little more than the server accepts."""

    def __init__(self) -> None:
        self.rate: float | None = None
        self._best = 0.0  # the most that the server has been seen to accept, a second
        self._growth = _GROWTH
        self._window_start = self._next_turn = time.monotonic()
        self._sent = self._refused = 0
        self._first_pause = False
        self._queue = asyncio.Lock()

    def sent(self) -> None:
        now = time.monotonic()
        elapsed = now - self._window_start
        if elapsed >= _WINDOW_S and (self.rate is None or self._sent >= _FEWEST_CALLS_A_WINDOW):
            self._adjust(max(0, self._sent - self._refused) / elapsed)
            self._window_start, self._sent, self._refused = now, 0, 0
        self._sent += 1

    def refused(self, retry_after: float | None) -> None:
        self._refused += 1
        if self.rate is None:  # let the calls under way land, then see how many were taken
            self.rate = max(self._best, _SLOWEST)
            self._first_pause = True
            self._next_turn = time.monotonic() + (_WINDOW_S if retry_after is None else retry_after)

    async def admit(self, sleep: Sleep) -> None:
        async with self._queue:
            if (wait := self._next_turn - time.monotonic()) > 0:
                await sleep(wait, "rate limited" if self._first_pause else "")
            now = time.monotonic()
            if self._first_pause:
                self._first_pause = False
                self.rate = self._best = max(self._best, self._sent - self._refused, _SLOWEST)
                self._window_start, self._sent, self._refused = now, 0, 0
            self._next_turn = max(self._next_turn, now - 0.02) + 1 / (self.rate or _SLOWEST)

    def _adjust(self, accepted: float) -> None:
        self._best = max(self._best, accepted)
        if self.rate is None:
            self._best = accepted  # only the recent past says what the limit is
        elif not self._refused:
            self.rate = min(self.rate * self._growth, max(self.rate, 4 * accepted))
            self._growth = min(2, self._growth * _GROWTH)
        else:
            if self._refused * 2 > self._sent:
                self._best *= 0.7
            # Some servers refuse a share of calls at any rate: slowing without end is no cure.
            self.rate = max(accepted * _HEADROOM, self._best / 3, self.rate / 2, _SLOWEST)
            self._growth = _GROWTH

"""The one writer of a model's results."""

import math
import threading
from contextlib import closing

from evalfleet.errors import EvalfleetError
from evalfleet.records import Answer, Launch, Score
from evalfleet.store import codec
from evalfleet.store.execution import StoredExecution
from evalfleet.store.ledger import Ledger
from evalfleet.store.summary import summarise

SYNC_INTERVAL_S = 0.5


class Journal:
    """Appends reach the store at once. A thread makes them durable, so that neither a slow disk
    holds up the event loop nor a blocked event loop the disk."""

    def __init__(self, stored: StoredExecution, ledger: Ledger, launch: Launch) -> None:
        self.ledger = ledger
        self.launch = launch
        self.tally = ledger.tally()
        self._stored = stored
        self._score_name = next(iter(ledger.score_names()), None)
        self._score_sum, self._score_count = 0.0, 0
        for value in ledger.values.get(self._score_name or "", ()):
            self._add_to_mean(value)
        ledger.link(None, ledger.stream.append(codec.encode(launch)))
        self._synced_position: int | None = None
        self._summary: bytes | None = None
        self._failure: EvalfleetError | None = None
        self._closing = threading.Event()
        self.checkpoint()
        self._syncer = threading.Thread(target=self._sync_until_closed, daemon=True)
        self._syncer.start()

    def write(self, row: int, record: Answer | Score) -> None:
        ledger = self.ledger
        record.was = ledger.status(row)
        ledger.apply(record, in_this_run=True)
        record.status = ledger.status(row)
        ledger.link(row, ledger.stream.append(codec.encode(record)))
        self.tally.count(record)
        if isinstance(record, Score) and record.values:
            self._score_name = self._score_name or next(iter(record.values))
            self._add_to_mean(record.values.get(self._score_name, math.nan))
        if self._failure:
            raise self._failure

    def _add_to_mean(self, value: float) -> None:
        if not math.isnan(value):
            self._score_sum += value
            self._score_count += 1

    @property
    def mean_score(self) -> float | None:
        return self._score_sum / self._score_count if self._score_count else None

    def checkpoint(self) -> None:
        """Have the tally saved with the next sync."""
        ledger = self.ledger
        self._summary = summarise(ledger.entry, ledger.stream, ledger.position or 0, self.tally)

    def _sync_until_closed(self) -> None:
        saved = None
        with closing(self._stored.open(self.ledger.entry, "summary")) as summaries:
            while True:
                last_round = self._closing.wait(SYNC_INTERVAL_S)
                summary, position = self._summary, self.ledger.position
                try:
                    if position != self._synced_position:
                        self.ledger.stream.sync()
                        self._synced_position = position
                    if summary is not None and summary != saved:
                        summaries.replace([saved := summary])
                except EvalfleetError as error:
                    self._failure = error
                if last_round:
                    return

    def close(self) -> None:
        self.checkpoint()
        self._closing.set()
        self._syncer.join()
        if self._failure:
            raise self._failure

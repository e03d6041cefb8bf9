"""One execution in a store: which stream holds what."""

import math
from contextlib import closing
from pathlib import Path
from typing import Self, TypeVar

from msgspec.structs import replace

from evalfleet.errors import StoreError
from evalfleet.records import ROW_STATUSES, Entry, Execution, Experiment, Tally
from evalfleet.store import codec, image
from evalfleet.store.base import Store, Stream
from evalfleet.store.folders import Folders
from evalfleet.store.ledger import Ledger
from evalfleet.store.roster import Roster
from evalfleet.store.summary import current_tally, summarise, trusted_summary
from evalfleet.support.files import relative_to

T = TypeVar("T")
MANIFEST = "execution"


class StoredExecution:
    """Not for sharing between threads: give each its own, from `reopened`.

    `home` is the tracker's folder. The job's root is stored relative to it, so that a project
    can be moved, and is absolute in memory.
    """

    def __init__(self, store: Store, execution: Execution, home: Path) -> None:
        self.store = store
        self.execution = execution
        self.home = home
        self.just_run = False
        self.folders = Folders.of(home, execution.id, store)
        self._rosters: dict[tuple[str, int | None], Roster] = {}
        self._streams: list[Stream] = []

    @classmethod
    def load(cls, store: Store, execution_id: str, home: Path) -> Self | None:
        with closing(store.open(execution_id, MANIFEST)) as stream:
            execution = _last(stream, Execution)
        if execution is None:
            return None
        codec.require_known_version(execution.version, f"Execution {execution_id}")
        execution.job.root = str((home / execution.job.root).resolve())
        return cls(store, execution, home)

    def reopened(self) -> Self:
        return type(self)(self.store, self.execution, self.home)

    def save(self) -> None:
        job = replace(
            self.execution.job, root=relative_to(Path(self.execution.job.root), self.home)
        )
        with closing(self.store.open(self.id, MANIFEST)) as stream:
            stream.replace([codec.encode(replace(self.execution, job=job, home=str(self.home)))])

    @property
    def id(self) -> str:
        return self.execution.id

    def entry(self, model: str) -> Entry:
        return next(entry for entry in self.execution.active if entry.model == model)

    def open(self, entry: Entry, name: str) -> Stream:
        """One of a model's streams, such as "results". The caller closes it."""
        return self.store.open(self.id, f"models/{entry.folder}/{name}")

    def roster(self, entry: Entry) -> Roster:
        key = (entry.dataset.stream, entry.limit)
        if key not in self._rosters:
            stream = self.store.open(self.id, entry.dataset.stream)
            self._streams.append(stream)
            roster = Roster(stream, entry.limit)
            if len(roster) * entry.repeats < entry.total:
                raise StoreError(
                    f"Examples are missing from the stream {entry.dataset.stream} of {self.id}. "
                    "`evalfleet resume --refresh-dataset` copies them from the dataset again."
                )
            self._rosters[key] = roster
        return self._rosters[key]

    def ledger(self, entry: Entry, run_began_after: float = math.inf) -> Ledger:
        """A model's rows, read up to now."""
        ledger = self.unread_ledger(entry, run_began_after)
        if len(ledger) > (image.SMALLEST_FRESH_LEDGER if self.just_run else image.SMALLEST_LEDGER):
            image.restore(ledger, self.folders.image(entry), run_began_after)
        return ledger.catch_up()

    def unread_ledger(self, entry: Entry, run_began_after: float = math.inf) -> Ledger:
        stream = self.open(entry, "results")
        self._streams.append(stream)
        return Ledger(entry, self.roster(entry), stream, run_began_after)

    def tally(self, entry: Entry) -> Tally:
        """A model's counts, from its summary where that holds and from its rows where not."""
        return self.quick_tally(entry) or self.ledger(entry).tally()

    def quick_tally(self, entry: Entry) -> Tally | None:
        with (
            closing(self.open(entry, "summary")) as summaries,
            closing(self.open(entry, "results")) as results,
        ):
            if tally := current_tally(entry, summaries, results):
                return tally
            if next(results.scan(), None) is None and not entry.unfinished:
                return Tally(rows=dict.fromkeys(ROW_STATUSES, 0) | {"pending": entry.total})
        return None

    def save_summary(self, ledger: Ledger) -> None:
        """For the holder of the model's lock."""
        if ledger.position is not None:
            summary = summarise(ledger.entry, ledger.stream, ledger.position, ledger.tally())
            with closing(self.open(ledger.entry, "summary")) as stream:
                stream.replace([summary])

    def last_position(self, entry: Entry) -> int:
        """Where a model's results end, or -1 if it has none."""
        with (
            closing(self.open(entry, "summary")) as summaries,
            closing(self.open(entry, "results")) as results,
        ):
            summary = trusted_summary(entry, summaries, results)
            known = summary.mark.position if summary else None
            positions = (position for position, _ in results.scan(known))
            return max(positions, default=-1 if known is None else known)

    def experiment(self, entry: Entry) -> Experiment | None:
        with closing(self.open(entry, "experiment")) as stream:
            return _last(stream, Experiment)

    def save_experiment(self, entry: Entry, experiment: Experiment) -> None:
        with closing(self.open(entry, "experiment")) as stream:
            stream.replace([codec.encode(experiment)])

    def close(self) -> None:
        """Let go of open files and of the rosters. The object can still be used."""
        for stream in self._streams:
            stream.close()
        self._streams.clear()
        self._rosters.clear()


def _last(stream: Stream, kind: type[T]) -> T | None:
    records = [record for _, record in codec.read(stream, kind)]
    return records[-1] if records else None

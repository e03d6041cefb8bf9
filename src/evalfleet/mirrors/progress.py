"""How much a mirror holds, in one small record, so that `status` need not read the receipts."""

from contextlib import closing, suppress

from msgspec import Struct

from evalfleet.errors import StoreError
from evalfleet.records import FORMAT_VERSION, Entry, Tally
from evalfleet.store import codec
from evalfleet.store.execution import StoredExecution
from evalfleet.support.hashing import digest


class Progress(Struct, kw_only=True, frozen=True):
    version: int
    basis: str  # under one basis a scored row never changes, so a count is enough
    sent: int = 0  # scored rows
    settled: str = ""  # the counts that the experiment shows, if it has all that they count
    closed: bool = False

    def shows(self, tally: Tally) -> bool:
        return self.settled == digest(tally.rows) or tally.pending == tally.total


def load_progress(stored: StoredExecution, entry: Entry, mirror: str) -> Progress:
    rows = [entry.dataset.stream, entry.total, entry.repeats, entry.unfinished is None]
    basis = digest([rows, entry.scorers])
    with closing(stored.open(entry, f"sent-{mirror}-count")) as stream, suppress(StoreError):
        for _, progress in codec.read(stream, Progress):
            if (progress.version, progress.basis) == (FORMAT_VERSION, basis):
                return progress
    return Progress(version=FORMAT_VERSION, basis=basis)


def save_progress(stored: StoredExecution, entry: Entry, mirror: str, progress: Progress) -> None:
    with closing(stored.open(entry, f"sent-{mirror}-count")) as stream:
        stream.replace([codec.encode(progress)])


def unsent(stored: StoredExecution, entry: Entry, tally: Tally) -> int:
    """The scored rows that some mirror lacks, and at least 1 if it is owed anything else."""
    known = [load_progress(stored, entry, mirror) for mirror in stored.execution.job.mirrors]
    return max((max(tally.scored - p.sent, int(not p.shows(tally))) for p in known), default=0)

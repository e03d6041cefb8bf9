"""A saved tally, so that counting rows does not mean reading them again. Only ever a cache."""

from msgspec import Struct

from evalfleet.errors import StoreError
from evalfleet.records import FORMAT_VERSION, Answer, Entry, Score, Tally
from evalfleet.store import codec
from evalfleet.store.base import Stream
from evalfleet.support.hashing import digest, digest_bytes


class Summary(Struct, kw_only=True):
    version: int
    basis: str  # the entry that the tally was counted under
    position: int  # of the last record counted
    check: str  # that record's digest, in case the stream was cut or rewritten
    tally: Tally


def summarise(entry: Entry, results: Stream, position: int, tally: Tally) -> bytes:
    check = digest_bytes(results.fetch(position) or b"")
    return codec.encode(
        Summary(
            version=FORMAT_VERSION, basis=_basis(entry), position=position, check=check, tally=tally
        )
    )


def trusted_summary(entry: Entry, summaries: Stream, results: Stream) -> Summary | None:
    try:
        summary = next((summary for _, summary in codec.read(summaries, Summary)), None)
    except StoreError:
        return None
    if (
        summary is None
        or entry.unfinished  # its examples are still being added
        or summary.version != FORMAT_VERSION
        or summary.basis != _basis(entry)
        or summary.check != digest_bytes(results.fetch(summary.position) or b"")
    ):
        return None
    return summary


def current_tally(entry: Entry, summaries: Stream, results: Stream) -> Tally | None:
    """The saved tally plus the records after it, or None if it cannot be trusted."""
    summary = trusted_summary(entry, summaries, results)
    if summary is None:
        return None
    for _, record in codec.read_results(results, summary.position):
        if not isinstance(record, Answer | Score):
            return None  # a later launch may have worked under another entry
        summary.tally.count(record)
    return summary.tally


def _basis(entry: Entry) -> str:
    return digest([entry.dataset.stream, entry.total, entry.repeats, entry.scorers])

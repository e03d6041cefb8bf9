"""The seam that every store implements: named, append-only streams of JSON records."""

from collections.abc import Iterable, Iterator
from typing import Protocol


class Stream(Protocol):
    """Records are UTF-8 JSON without a line break. Positions are whole numbers that only rise.

    A stream has one writer and any number of readers, in any processes. One object is used by
    one thread at a time, except that `sync` may be called from a second.
    """

    def scan(self, after: int | None = None) -> Iterator[tuple[int, bytes]]:
        """Each whole record with its position, in order. A stream never written is empty."""

    def fetch(self, position: int) -> bytes | None:
        """The record at a position. It may be called in the middle of a scan."""

    def append(self, record: bytes) -> int:
        """Add a record and return its position. From then on it outlasts a killed process."""

    def sync(self) -> None:
        """Make what was appended outlast a power cut."""

    def replace(self, records: Iterable[bytes]) -> None:
        """Swap the whole content, all or nothing. `records` may be read from this stream."""

    def locate(self, position: int) -> str:
        """Where a person finds the record at a position."""

    def close(self) -> None:
        """Let go of files or connections. A stream that is used again opens them again."""


class Store(Protocol):
    """Holds executions. It is pickled to reach the workers, so it should connect on demand."""

    def executions(self) -> list[str]: ...

    def streams(self, execution_id: str) -> list[str]: ...

    def open(self, execution_id: str, name: str) -> Stream:
        """A stream. Names hold lower-case letters, digits, `-` and `/`."""

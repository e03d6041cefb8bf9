"""Someone else's store, whose failures become messages that name it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from evalfleet.errors import EvalfleetError, StoreError, WriteError
from evalfleet.store.base import Store, Stream
from evalfleet.support.text import one_line


@contextmanager
def blaming(url: str, kind: type[EvalfleetError]) -> Iterator[None]:
    try:
        yield
    except EvalfleetError:
        raise
    except Exception as error:
        cause = one_line(f"{type(error).__name__}: {error}", 400).rstrip(".")
        raise kind(f"The store {url} failed: {cause}. Mend that, and try again.") from error


class Guarded:
    def __init__(self, store: Store, url: str) -> None:
        self._store = store
        self._url = url

    def executions(self) -> list[str]:
        with blaming(self._url, StoreError):
            return self._store.executions()

    def streams(self, execution_id: str) -> list[str]:
        with blaming(self._url, StoreError):
            return self._store.streams(execution_id)

    def open(self, execution_id: str, name: str) -> Stream:
        with blaming(self._url, StoreError):
            return _GuardedStream(self._store.open(execution_id, name), self._url)


class _GuardedStream:
    def __init__(self, stream: Stream, url: str) -> None:
        self._stream = stream
        self._url = url

    def scan(self, after: int | None = None) -> Iterator[tuple[int, bytes]]:
        with blaming(self._url, StoreError):
            yield from self._stream.scan(after)

    def fetch(self, position: int) -> bytes | None:
        with blaming(self._url, StoreError):
            return self._stream.fetch(position)

    def append(self, record: bytes) -> int:
        with blaming(self._url, WriteError):
            return self._stream.append(record)

    def sync(self) -> None:
        with blaming(self._url, WriteError):
            self._stream.sync()

    def replace(self, records: Iterable[bytes]) -> None:
        with blaming(self._url, WriteError):
            self._stream.replace(records)

    def locate(self, position: int) -> str:
        return self._stream.locate(position)

    def close(self) -> None:
        with blaming(self._url, WriteError):
            self._stream.close()

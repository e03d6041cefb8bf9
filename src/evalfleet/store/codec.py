"""Between records and the bytes in a stream."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeVar

import msgspec

from evalfleet.errors import StoreError
from evalfleet.records import FORMAT_VERSION, Answer, Launch, Pruned, Score
from evalfleet.store.base import Stream

T = TypeVar("T")
AnyResult = Launch | Answer | Score | Pruned

encode = msgspec.json.Encoder().encode


class _Versioned(msgspec.Struct):
    version: int = FORMAT_VERSION


@cache
def _decoder(kind: Any) -> Callable[[bytes], Any]:
    return msgspec.json.Decoder(kind).decode


def read(stream: Stream, kind: type[T], after: int | None = None) -> Iterator[tuple[int, T]]:
    """Each record of a stream with its position. Damage is reported with its place."""
    return _read(stream, kind, after)


def read_results(stream: Stream, after: int | None = None) -> Iterator[tuple[int, AnyResult]]:
    return _read(stream, AnyResult, after)


def _read(stream: Stream, kind: Any, after: int | None) -> Iterator[tuple[int, Any]]:
    decode = _decoder(kind)
    for position, data in stream.scan(after):
        try:
            record = decode(data)
        except (ValueError, RecursionError) as error:
            raise _unreadable(stream, position, data, error) from None
        yield position, record


def fetch(stream: Stream, kind: Any, position: int, known: bytes | None = None) -> Any:
    data = known or stream.fetch(position) or b""
    try:
        return _decoder(kind)(data)
    except (ValueError, RecursionError) as error:
        raise _unreadable(stream, position, data, error) from None


def require_known_version(version: int, place: str, newest: int = FORMAT_VERSION) -> None:
    if version > newest:
        raise StoreError(
            f"{place} is in format {version}, and this evalfleet reads up to {newest}. "
            "Upgrade evalfleet."
        )


def _unreadable(stream: Stream, position: int, data: bytes, error: Exception) -> StoreError:
    place = stream.locate(position)
    if isinstance(error, msgspec.ValidationError) and data.startswith(b"{"):
        try:
            version = msgspec.json.decode(data, type=_Versioned).version
        except ValueError:
            version = FORMAT_VERSION
        require_known_version(version, place)
    return StoreError(
        f"{place} is damaged: {error}. Mend or delete that record; "
        "`evalfleet resume` then asks again only for what it held."
    )

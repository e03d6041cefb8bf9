"""Reading the files that the trace commands take, and finding one's way in their values."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from evalfleet.errors import JobError
from evalfleet.support.decoding import cannot_read, text_of
from evalfleet.support.secrets import Scrubber
from evalfleet.support.structured import nests_deeper_than
from evalfleet.support.text import one_line, printable

Json = dict[str, Any]

VERSION = 1
MAX_BYTES = 256_000_000  # also the largest JSON dataset that `evalfleet run` takes
MAX_DEPTH = 90  # leaves room, below a dataset's limit of 100, for what `upload` wraps round


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise JobError(f"{path} is over the limit of {limit // 1_000_000} MB. Split it.")
        return path.read_bytes()
    except OSError as error:
        raise cannot_read(path, error) from None


def read_json(path: Path) -> Any:
    data = read_bytes(path)
    try:
        try:
            return msgspec.json.decode(data)
        except ValueError:  # another encoding, Python's NaN or half a surrogate pair, if not broken
            text = text_of(data, path).rstrip("\x1a")
            return Scrubber().value(json.loads(text, parse_constant=lambda _: None))
    except RecursionError:
        raise JobError(f"{path} nests too deeply. Flatten it.") from None
    except ValueError as error:
        raise JobError(f"{path} is not valid JSON: {one_line(str(error))}. Mend it.") from None


def read_document(path: Path, listing: str, made_by: str) -> Json:
    """A file that one of the commands wrote: an object with a list under the key `listing`."""
    document = read_json(path)
    if not isinstance(document, dict) or not isinstance(document.get(listing), list):
        raise JobError(f'{path} has no "{listing}" list. `lse eval {made_by}` writes such a file.')
    if str(document.get("version", VERSION)) != str(VERSION):
        raise JobError(
            f'{path} has a "version" other than {VERSION}, the one that this evalfleet reads. '
            f"Upgrade, or make it again with `lse eval {made_by}`."
        )
    return document


def encode(value: Any, scrubber: Scrubber) -> bytes:
    """Indented JSON with no key in it."""
    return scrubber.text(json.dumps(value, indent=2, ensure_ascii=False)).encode()


def require_name(name: Any, setting: str) -> str:
    if not isinstance(name, str) or not name.strip() or printable(name) != name or "\n" in name:
        raise JobError(f"{setting} must be a name: one line of text, not empty.")
    return name


def is_empty(value: Any) -> bool:
    """Whether there is nothing in it at any depth. Zero and false are something."""
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, dict | list):
            pending.extend(item.values() if isinstance(item, dict) else item)
        elif item is not None and not (isinstance(item, str) and not item.strip()):
            return False
    return True


def nests_too_deeply(value: Any) -> bool:
    return nests_deeper_than(MAX_DEPTH, value)


def at(value: Any, path: str) -> Any:
    """What is at a dotted path such as `result.items.0`, or None."""
    if isinstance(value, dict) and path in value:
        return value[path]
    for step in path.split("."):
        if isinstance(value, list) and len(step) < 10 and step.removeprefix("-").isdecimal():
            value = value[int(step)] if -len(value) <= int(step) < len(value) else None
        else:
            value = as_dict(value).get(step)
    return value


def leaves(fields: Json, depth: int = 3) -> Iterator[tuple[str, Any]]:
    """The values in nested objects, each with its dotted path."""
    for name, value in fields.items():
        if isinstance(value, dict) and value and depth > 1:
            yield from ((f"{name}.{path}", leaf) for path, leaf in leaves(value, depth - 1))
        else:
            yield name, value


def as_dict(value: Any) -> Json:
    return value if isinstance(value, dict) else {}


def as_list(value: Any) -> list[Any]:
    """Some exporters write a list of one item as that item."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]

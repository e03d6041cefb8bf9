"""JSON and CSV in which other people's text stays text."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import msgspec

from evalfleet.support.text import as_text

# JSON may hold these raw, but a terminal obeys them or a reader takes them for a line's end.
_OBEYED = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_FORMULA = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?([0-9][0-9,]*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?%?")


def as_json(value: Any, indent: int = 0) -> str:
    data = msgspec.json.encode(value)
    text = (msgspec.json.format(data, indent=indent) if indent else data).decode()
    if text.isascii() and "\x7f" not in text:
        return text
    return _OBEYED.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def as_document(value: Any) -> str:
    return as_json(value, indent=2)


def as_jsonl(lines: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    return (as_json(line) + "\n" for line in lines)


class _Echo:
    """Stands in for a file, so that `writerow` hands back its line."""

    def write(self, line: str) -> str:
        return line


def as_csv(lines: Iterable[Mapping[str, Any]], fields: tuple[str, ...]) -> Iterator[str]:
    writer = csv.writer(_Echo())
    yield writer.writerow(fields)
    for line in lines:
        yield writer.writerow([_cell(line[field]) for field in fields])


def _cell(value: Any) -> str:
    text = "" if value is None else as_text(value)
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text

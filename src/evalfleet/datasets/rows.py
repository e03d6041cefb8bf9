"""What every reader hands on: numbered rows, within the limits of size and nesting."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

from evalfleet.errors import JobError
from evalfleet.support.structured import nests_deeper_than

MAX_ROW_CHARS = 32_000_000
MAX_DEPTH = 100
MAX_DOCUMENT_BYTES = 256_000_000  # of a file that has to be held in memory whole

Row = tuple[int, dict[str, Any]]  # with the line it starts on


@dataclass
class Origin:
    """Where rows come from, for messages about them."""

    name: str
    unit: str = "line"
    has_types: bool = True  # False where every value is text, and empty text means no value
    notes: list[str] = field(default_factory=list)

    def error(self, number: int, problem: str) -> JobError:
        return JobError(f"{self.name}, {self.unit} {number}: {problem}")

    def note(self, message: str) -> None:
        self.notes.append(f"{self.name}: {message}")

    def too_long(self, number: int) -> JobError:
        return self.error(
            number,
            f"the row is over the limit of {MAX_ROW_CHARS:,} characters. "
            "Keep large content in files of its own, and their paths in the dataset.",
        )

    def too_deep(self, number: int) -> JobError:
        return self.error(number, f"the row is nested over {MAX_DEPTH} levels deep. Flatten it.")

    def too_large(self) -> JobError:
        return JobError(
            f"{self.name} holds over {MAX_DOCUMENT_BYTES // 1_000_000} MB, the limit for its "
            "format. Save it as JSONL or CSV, which have none."
        )


def numbered_lines(text: IO[str], origin: Origin) -> Iterator[tuple[int, str]]:
    number = 0
    while line := text.readline(MAX_ROW_CHARS + 1):
        number += 1
        if len(line) > MAX_ROW_CHARS:
            raise origin.too_long(number)
        yield number, line


def is_too_deep(value: Any) -> bool:
    return nests_deeper_than(MAX_DEPTH, value)


def is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value or value.isspace()
    return value is None

"""Reading TOML, and bounding the depth of what users' files hold."""

import re
import tomllib
from pathlib import Path
from typing import Any

from evalfleet.errors import JobError
from evalfleet.support.decoding import cannot_read, read_text

LARGEST_TOML_BYTES = 1_000_000


def read_toml(path: Path) -> dict[str, Any]:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise cannot_read(path, error) from None
    if size > LARGEST_TOML_BYTES:
        raise JobError(f"{path} is over the limit of 1 MB. Is it the right file?")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise JobError(f"{path} nests too deeply. Flatten it.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        raise JobError(f"{path} is not valid TOML: {error}. {_advice(line)}") from None


def _advice(line: str) -> str:
    if re.search("[“”‘’]", line):
        return 'Use straight quotes (") round text.'
    if "\xa0" in line:
        return "That line holds a no-break space: type an ordinary one."
    if "\\" in line:
        return "Put a Windows path in single quotes, or write it with /."
    return "Mend that line."


def nests_deeper_than(levels: int, value: dict[str, Any] | list[Any]) -> bool:
    level = [value]
    for _ in range(levels):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
        if not level:
            return False
    return True

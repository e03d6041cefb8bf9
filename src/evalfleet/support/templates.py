"""Prompts in which `{column}` is filled in and every other brace stays."""

import re
from collections.abc import Mapping
from typing import Any

from evalfleet.support.text import as_text

_BRACED = re.compile(r"\{([^{}\n]+)\}")
_NAME = re.compile(r"[^\W\d][\w.-]*(?: [\w.-]+)*")


def column_key(name: str) -> str:
    """Column names match whatever their case and padding."""
    return " ".join(name.split()).casefold()


def braced(template: str) -> list[str]:
    """Everything between braces, whether or not it is a column."""
    return _BRACED.findall(template)


def looks_like_column(text: str) -> bool:
    """Tells a mistyped `{questoin}` from JSON or set notation."""
    return _NAME.fullmatch(text) is not None


def fill(template: str, values: Mapping[str, Any]) -> str:
    def lookup(match: re.Match[str]) -> str:
        name = match[1]
        if name not in values:
            wanted = column_key(name)
            name = next((key for key in values if column_key(key) == wanted), "")
            if not name:
                return match[0]
        return "" if values[name] is None else as_text(values[name])

    return _BRACED.sub(lookup, template)

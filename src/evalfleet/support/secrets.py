"""Keeping keys out of everything that is stored, logged or sent."""

import os
import re
from collections.abc import Iterable
from typing import Any

from evalfleet.job import Job

HIDDEN = "[key hidden]"
_SECRET_NAME = re.compile(r"(KEY|TOKEN|SECRET|PASSWORD|PASSWD)$", re.IGNORECASE)
# Placeholders such as "ollama" or "EMPTY" are words that a right answer may contain.
_ORDINARY_VALUE = re.compile(r".{0,7}|[A-Za-z_ ]{0,15}|[0-9]{0,15}", re.DOTALL)
_SURROGATE = re.compile("[\ud800-\udfff]")


class Scrubber:
    """Hides the value of every environment variable that holds a key."""

    def __init__(self, also_named: Iterable[str | None] = ()) -> None:
        named = set(also_named)
        values = {
            value.strip()
            for name, value in os.environ.items()
            if name in named or _SECRET_NAME.search(name)
        }
        self.secrets = sorted(
            (value for value in values if not _ORDINARY_VALUE.fullmatch(value)),
            key=len,
            reverse=True,
        )

    @classmethod
    def of(cls, job: Job) -> "Scrubber":
        return cls(provider.api_key_env for provider in job.providers.values())

    def text(self, text: str) -> str:
        for secret in self.secrets:
            if secret in text:
                text = text.replace(secret, HIDDEN)
        # Half a surrogate pair cannot be written as UTF-8, and would cost the whole record.
        return text if text.isascii() else _SURROGATE.sub("\ufffd", text)

    def value(self, value: Any) -> Any:
        """A JSON value with every string in it scrubbed."""
        if isinstance(value, str):
            return self.text(value)
        if isinstance(value, dict):
            return {self.value(key): self.value(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.value(item) for item in value]
        return value

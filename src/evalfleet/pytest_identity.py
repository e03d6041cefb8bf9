"""What an evaluation is known by from one pytest run to the next."""

import inspect
import re
from functools import partial
from typing import Any, NamedTuple

import pytest

from evalfleet.run.shipping import fingerprint_of
from evalfleet.support.files import relative_to
from evalfleet.support.hashing import digest


class Identity(NamedTuple):
    name: str  # the test's id, made to depend neither on pytest's root nor on parameters' order
    parameters: dict[str, str]  # digests: under one name, these may not change


def identity_of(item: pytest.Item) -> Identity:
    path = relative_to(item.path, item.config.invocation_params.dir)
    test, bracket, ids = item.nodeid.partition("::")[2].partition("[")
    callspec = getattr(item, "callspec", None)
    values: dict[str, Any] = callspec.params if callspec else {}
    for name, value in values.items():
        if not isinstance(value, str):  # pytest calls a dict or an object "cfg0", by its place
            ids = re.sub(rf"(?<![^-]){name}\d+(?![^-\]])", partial(_marked, name, value), ids)
    parameters = {name: fingerprint_of(value) for name, value in values.items() if _is_fixed(value)}
    return Identity(f"{path}::{test}{bracket}{ids}", parameters)


def _marked(name: str, value: Any, by_place: re.Match[str]) -> str:
    shown = "" if isinstance(value, set | frozenset) else ascii(value)
    if " at 0x" in shown:  # it may hold what we cannot see, so its place must count too
        return f"{by_place[0]}-{fingerprint_of(value)[:6]}"
    return f"{name}-{digest([fingerprint_of(value), shown])[:6]}"


def _is_fixed(value: Any) -> bool:
    """Other objects may differ in each run and still mean the same."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_fixed, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | None) or inspect.isfunction(value)

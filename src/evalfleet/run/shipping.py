"""Getting Python objects from the caller to the workers."""

import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

from evalfleet.errors import JobError
from evalfleet.run.protocol import Shipped
from evalfleet.store.urls import object_url
from evalfleet.support.code import IN_MEMORY
from evalfleet.support.hashing import digest


def ship(settings: Mapping[str, Any], root: Path) -> tuple[dict[str, Any], Shipped]:
    """The settings as a job file would give them, and the objects that no file can name."""
    shipped, plain = Shipped(), dict(settings)

    def named(item: Any) -> Any:
        if isinstance(item, Mapping) and "scorer" in item:
            return {**item, "scorer": named(item["scorer"])}
        return reference_to(item, root, shipped) if callable(item) else item

    if "target" in plain:
        plain["target"] = named(plain["target"])
    if (scorers := plain.get("scorers")) is not None:
        plain["scorers"] = [
            named(s) for s in (scorers if isinstance(scorers, list | tuple) else [scorers])
        ]
    if not isinstance(store := plain.get("store"), str | None):
        shipped.store = _pickled(store, "The store")
        plain["store"] = object_url(store)
    return plain, shipped


def reference_to(function: Callable[..., Any], root: Path, shipped: Shipped) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    module = sys.modules.get(getattr(function, "__module__", None) or "__main__")
    file = getattr(module, "__file__", None)
    if (
        module
        and file
        and module.__name__ != "__main__"
        and getattr(module, name, None) is function
    ):
        path = Path(file).resolve()
        if path.is_relative_to(root) and "site-packages" not in path.parts:
            return f"{path.relative_to(root).as_posix()}:{name}"
        return f"{module.__name__}:{name}"
    reference = f"{IN_MEMORY}:{name.strip('<>')}"
    if reference in shipped.functions:
        reference += f"_{len(shipped.functions)}"
    shipped.functions[reference] = _pickled(function, name)
    shipped.sources[reference] = fingerprint_of(function)
    return reference


def _pickled(value: object, label: str) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise JobError(
            f"{label} cannot be sent to the workers ({error}). Open clients and connections "
            "inside it, or put it in a file and name it as 'app.py:answer'."
        ) from None


def fingerprint_of(function: Callable[..., Any]) -> str:
    """Covers its code, and the plain values and neighbouring functions that it uses."""
    module = getattr(getattr(function, "func", function), "__module__", None)
    return digest(list(_ingredients(function, module, {})))


def _ingredients(value: Any, module: str | None, seen: dict[int, Any]) -> Iterator[str]:
    if value is None or isinstance(value, str | bytes | int | float):
        yield ascii(value)
        return
    if id(value) in seen:
        return
    seen[id(value)] = value  # held, so that its id is not used again
    yield getattr(value, "__qualname__", type(value).__qualname__)
    for part in _parts_of(value, module):
        yield from _ingredients(part, module, seen)


def _parts_of(value: Any, module: str | None) -> list[Any]:
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, *value.co_consts]
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(ascii, value))
    if inspect.isfunction(value):
        if value.__module__ != module:  # a library's, or a decorator's wrapper
            return [getattr(value, "__wrapped__", None)]
        used = [value.__globals__.get(name) for name in _names_in(value.__code__)]
        cells = list(inspect.getclosurevars(value).nonlocals.values())
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *used]
    if type(value).__module__ == module or (inspect.isclass(value) and value.__module__ == module):
        return [type(value), *getattr(value, "__dict__", {}).values()]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    return [value.pattern, value.flags] if isinstance(value, re.Pattern) else []


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)

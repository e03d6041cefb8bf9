"""Calling a function that a user wrote, whatever it does."""

import asyncio
import inspect
import json
import sys
import traceback
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from typing import Any

from evalfleet.errors import Fault, FaultKind, JobError
from evalfleet.records import Span
from evalfleet.remote.faults import exception_fault
from evalfleet.support.secrets import Scrubber
from evalfleet.support.templates import column_key
from evalfleet.support.threads import in_thread

Capture = Callable[[str], AbstractContextManager[list[Span]]]
_TRACEBACKS_LOGGED = 20
_DEEPEST_NESTING = 100


def no_capture(attempt_id: str) -> AbstractContextManager[list[Span]]:
    return nullcontext([])


def log_traceback(error: BaseException) -> None:
    """Scrubbed here, since only this process knows of keys that the app has loaded itself."""
    print(Scrubber().text("".join(traceback.format_exception(error))), file=sys.stderr)


class UserFunction:
    def __init__(self, function: Callable[..., Any], label: str) -> None:
        self.label = label
        self.capture: Capture = no_capture
        self._function = function
        self._is_async = inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(
            type(function).__call__
        )
        self._failures = 0
        try:
            self.parameters = dict(inspect.signature(function).parameters)
        except (TypeError, ValueError):
            raise JobError(f"{label} has no signature. Wrap it in a plain function.") from None

    def require_only(self, offered: Collection[str], advice: str) -> None:
        """Refuse a function that needs an argument which it will not be given."""
        for name, parameter in self.parameters.items():
            gathers = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if not gathers and parameter.default is parameter.empty and name not in offered:
                raise JobError(f"{self.label} needs an argument '{name}'. {advice}")

    async def call(self, attempt_id: str, *args: Any, **kwargs: Any) -> tuple[Any, list[Span]]:
        """What the function returns and the spans inside it. Anything it raises is a Fault."""
        captured: list[list[Span]] = []

        def call_sync() -> Any:
            with self.capture(attempt_id) as spans:
                captured.append(spans)
                return self._function(*args, **kwargs)

        try:
            result = (
                self._function(*args, **kwargs) if self._is_async else await in_thread(call_sync)
            )
            if inspect.isawaitable(result):
                with self.capture(attempt_id) as spans:
                    captured.append(spans)
                    result = await result
        except BaseException as error:
            task = asyncio.current_task()
            if isinstance(error, GeneratorExit):
                raise
            if task and task.cancelling():  # our timeout or stop, whatever the function made of it
                raise asyncio.CancelledError from None
            self._log(error)
            fault = exception_fault(error)
            fault.spans = [span for spans in captured for span in spans]
            raise fault from None
        return result, [span for spans in captured for span in spans]

    def _log(self, error: BaseException) -> None:
        self._failures += 1
        if self._failures <= _TRACEBACKS_LOGGED:
            log_traceback(error)


class Fields(dict[str, Any]):
    """A private copy of an example's fields. A column is found whatever its case."""

    def __init__(self, fields: dict[str, Any]) -> None:
        super().__init__({name: private_copy(value) for name, value in fields.items()})

    def __missing__(self, name: str) -> Any:
        wanted = column_key(str(name))
        for key, value in self.items():
            if column_key(key) == wanted:
                return value
        raise KeyError(name)

    def get(self, name: str, default: Any = None) -> Any:
        try:
            return self[name]
        except KeyError:
            return default


def private_copy(value: Any) -> Any:
    """So that one function's changes to its arguments reach no other."""
    return deepcopy(value) if isinstance(value, dict | list) else value


def as_stored(value: Any, depth: int = 0) -> Any:
    """A value as it will read back from the store, so that scoring now and later agree."""
    if value is None or type(value) in (str, bool):
        return value
    if depth > _DEEPEST_NESTING:
        raise Fault(FaultKind.EXAMPLE, f"The answer nests deeper than {_DEEPEST_NESTING} levels")
    if isinstance(value, dict):
        return {str(key): as_stored(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_stored(item, depth + 1) for item in value]
    if isinstance(value, str | int | float):  # JSON has no NaN: it is kept as text
        return json.loads(json.dumps(value), parse_constant=str)
    return as_stored(_plain_form(value), depth + 1)


def _plain_form(value: Any) -> Any:
    import msgspec

    if isinstance(value, bytes):
        return value.decode(errors="replace")
    try:
        for method in ("model_dump", "tolist"):  # pydantic and numpy
            if hasattr(value, method):
                return getattr(value, method)()
        return msgspec.to_builtins(value, enc_hook=str, order="deterministic")
    except Exception:  # it was paid for: keep what can be kept
        return repr(value)

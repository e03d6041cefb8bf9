"""Users' functions as scorers, LangSmith's and openevals' evaluators among them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from evalfleet.errors import Fault, FaultKind, JobError
from evalfleet.job import ScorerSpec
from evalfleet.records import Example
from evalfleet.scorers.base import Verdict
from evalfleet.support.text import one_line
from evalfleet.targets.answers import plain_output
from evalfleet.targets.user_code import Fields, UserFunction, private_copy

_DICTS = ("inputs", "outputs", "reference_outputs")
_OFFERED = ("output", "expected", *_DICTS)


class _Wrapped(Fields):
    """One plain value as a dict. It is filed under the expected column's name, so that outputs
    and reference outputs can be equal, and is found under the usual names too."""

    def __missing__(self, name: str) -> Any:
        if name in ("output", "answer", "expected"):
            return next(iter(self.values()))
        return super().__missing__(name)


class FunctionScorer:
    def __init__(
        self, function: UserFunction, spec: ScorerSpec, name: str, expected_name: str | None
    ) -> None:
        function.require_only(
            [*_OFFERED, *spec.options], f"A scorer may take: {', '.join(_OFFERED)}."
        )
        gathers = any(p.kind is p.VAR_KEYWORD for p in function.parameters.values())
        if unknown := [
            key for key in spec.options if key not in function.parameters and not gathers
        ]:
            raise JobError(f"{function.label} takes no option '{unknown[0]}'.")
        named = [name for name in _OFFERED if name in function.parameters]
        self._wanted = named or (list(_DICTS) if gathers else [])
        self._function = function
        self._spec = spec
        self._name = name
        self._expected_name = expected_name

    async def score(self, example: Example, output: Any, attempt_id: str) -> Verdict:
        arguments = {name: self._argument(name, example, output) for name in self._wanted}
        result, spans = await self._function.call(attempt_id, **arguments | self._spec.options)
        verdict = read_result(result, self._name, rename=self._spec.name is not None)
        verdict.spans = spans
        return verdict

    def _argument(self, name: str, example: Example, output: Any) -> Any:
        field = self._expected_name or "output"
        match name:
            case "output":
                return private_copy(plain_output(output, example, self._expected_name))
            case "expected":
                return private_copy(example.expected)
            case "outputs":
                return Fields(output) if isinstance(output, dict) else _Wrapped({field: output})
            case "reference_outputs" if example.reference or example.expected is None:
                return Fields(example.reference)
            case "reference_outputs":
                return _Wrapped({field: example.expected})
        return Fields(example.inputs)


def read_result(result: Any, name: str, rename: bool = False) -> Verdict:
    """Scores from whatever a scorer returned. With `rename`, a lone score is called `name`."""
    parts = list(_parts(result, name, rename))
    if not parts:
        raise Fault(FaultKind.EXAMPLE, "The scorer returned no score")
    verdict = Verdict(values={})
    for key, value, comment in parts:
        if key in verdict.values:
            raise Fault(FaultKind.EXAMPLE, f"The scorer returned two scores named '{key}'")
        verdict.values[key] = _number(value, comment)
        if comment is not None:
            verdict.comments[key] = str(comment)
    return verdict


def _parts(result: Any, name: str, rename: bool = False) -> Iterator[tuple[str, Any, Any]]:
    # A list or a dict of names is never renamed: on another row it may hold more than one.
    if hasattr(result, "key") and hasattr(result, "score"):  # LangSmith's EvaluationResult
        result = {field: getattr(result, field, None) for field in ("key", "score", "comment")}
    if isinstance(result, Mapping) and isinstance(result.get("results"), list):
        result = result["results"]
    if isinstance(result, list):
        for item in result:
            yield from _parts(item, name)
    elif not isinstance(result, Mapping):
        yield name, result, None
    elif "score" in result or "key" in result:
        value = result.get("score", result.get("value"))
        yield name if rename else str(result.get("key") or name), value, result.get("comment")
    else:
        yield from ((str(key), value, None) for key, value in result.items())


def _number(value: Any, comment: Any) -> float:
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        reason = f" ({one_line(str(comment))})" if comment else ""
        raise Fault(
            FaultKind.EXAMPLE,
            f"The scorer returned {one_line(repr(value), 80)}, not a finite number{reason}",
        )
    return number

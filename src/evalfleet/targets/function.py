"""Targets that make no chat call of ours: a Python function, or a column of the dataset."""

from typing import Any

import msgspec

from evalfleet.errors import Fault, FaultKind, JobError
from evalfleet.job import ModelSpec, Price
from evalfleet.records import Example, Usage
from evalfleet.targets.answers import not_an_answer
from evalfleet.targets.base import Reply
from evalfleet.targets.prices import cost
from evalfleet.targets.user_code import Fields, UserFunction, as_stored

_SIGNATURE = "Write: def answer(inputs, model)."


class FunctionTarget:
    def __init__(
        self,
        function: UserFunction,
        spec: ModelSpec,
        prices: list[Price],
        expected_name: str | None,
    ) -> None:
        if not function.parameters:
            raise JobError(f"{function.label} takes no inputs. {_SIGNATURE}")
        first, *others = function.parameters.values()
        offered = {"model": spec.model, "params": spec.params}
        self._extras = {
            other.name: offered[other.name] for other in others if other.name in offered
        }
        function.require_only([first.name, *self._extras], _SIGNATURE)
        self._inputs_keyword = first.name if first.kind is first.KEYWORD_ONLY else None
        self._function = function
        self._prices = prices
        self._expected_name = expected_name

    async def ask(self, example: Example, attempt_id: str) -> Reply:
        inputs = Fields(example.inputs)
        if self._inputs_keyword:
            call = self._function.call(attempt_id, **{self._inputs_keyword: inputs}, **self._extras)
        else:
            call = self._function.call(attempt_id, inputs, **self._extras)
        result, spans = await call
        output = as_stored(result)
        problem = not isinstance(result, str) and not_an_answer(
            output, example, self._expected_name
        )
        if problem:
            raise Fault(FaultKind.EXAMPLE, f"The target returned no answer, but {problem}")
        return Reply(output=output, usage=self._usage(output), spans=spans)

    def _usage(self, output: Any) -> Usage:
        """What the function says that it consumed, under the key "usage". Else it is unknown."""
        try:
            usage = msgspec.convert(output["usage"], Usage) if isinstance(output, dict) else Usage()
        except (KeyError, msgspec.ValidationError):
            return Usage()
        sent, received = usage.input_tokens, usage.output_tokens
        if usage.cost_usd is None and sent is not None and received is not None:
            usage.cost_usd = cost(self._prices, sent, received)
        return usage


class RecordedTarget:
    def __init__(self, column: str) -> None:
        self._column = column

    async def ask(self, example: Example, attempt_id: str) -> Reply:
        output = example.recorded.get(self._column)
        if output is None:
            raise Fault(FaultKind.EXAMPLE, f"The dataset holds no answer in '{self._column}'")
        return Reply(output=output, usage=Usage(cost_usd=0))

"""Building a model's target and scorers, inside the process that will call them."""

import pickle
from pathlib import Path

from evalfleet.job import Job, JudgeSpec, ScorerSpec
from evalfleet.records import Entry, Execution
from evalfleet.run.protocol import Shipped
from evalfleet.scorers.base import Scorer
from evalfleet.scorers.catalog import BuiltinScorer, is_builtin, name_of, scorer_specs
from evalfleet.targets.base import Chat, Target
from evalfleet.targets.chat import ChatTarget, Prompter, open_chat
from evalfleet.targets.function import FunctionTarget, RecordedTarget
from evalfleet.targets.providers import endpoint_for
from evalfleet.targets.user_code import UserFunction


def has_user_code(job: Job) -> bool:
    return job.target is not None or not all(map(is_builtin, job.scorers or []))


class Parts:
    def __init__(self, execution: Execution, entry: Entry, shipped: Shipped, threads: int) -> None:
        self.job = execution.job
        self.spec = self.job.model(entry.model)
        self.layout = entry.dataset.layout
        self.scorer_specs = {name_of(spec): spec for spec in scorer_specs(self.job, self.layout)}
        self._prices = execution.prices
        self._shipped = shipped
        self._threads = threads
        self._chats: list[Chat] = []
        self._functions: list[UserFunction] = []

    def target(self) -> Target:
        job, spec = self.job, self.spec
        if spec.recorded_column is not None:
            return RecordedTarget(spec.recorded_column)
        if job.target is not None:
            function = self._function(job.target, "The target")
            return FunctionTarget(function, spec, self._prices.get(spec.model, []))
        return ChatTarget(self._chat(spec.model, spec.params), Prompter.of(job, spec, self.layout))

    def scorer(self, spec: ScorerSpec | JudgeSpec) -> Scorer:
        expected = self.layout.expected
        if isinstance(spec, JudgeSpec):
            from evalfleet.scorers.judge import Judge

            # The job's own prompt, not this model's: the judge reads one question for all.
            question = Prompter(self.layout, None if self.job.target else self.job.prompt, None)
            return Judge(spec, self._chat(spec.model, spec.params), question, expected)
        if is_builtin(spec):
            return BuiltinScorer(spec, expected)
        from evalfleet.scorers.functions import FunctionScorer

        return FunctionScorer(
            self._function(spec.scorer, "The scorer"), spec, name_of(spec), expected
        )

    async def ready(self) -> None:
        """Call this when all is built: what to capture depends on what users' code imported."""
        if self._functions:
            from evalfleet.targets import spans

            if spans.wanted(self.job):
                for function in self._functions:
                    function.capture = spans.capture

    def _chat(self, model: str, params: dict[str, object]) -> Chat:
        endpoint = endpoint_for(model, self.job)
        chat = open_chat(endpoint, params, self._prices.get(model, []), self.job, self._threads)
        self._chats.append(chat)
        return chat

    def _function(self, reference: str, role: str) -> UserFunction:
        from evalfleet.support.code import load_function

        if reference in self._shipped.functions:
            found = pickle.loads(self._shipped.functions[reference])
        else:
            found = load_function(reference, Path(self.job.root))
        self._functions.append(UserFunction(found, f"{role} {reference}"))
        return self._functions[-1]

    async def close(self) -> None:
        for chat in self._chats:
            await chat.close()

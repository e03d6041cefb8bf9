"""Making examples of a day's traces. `extract-traces` and `create-dataset` judge them alike."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from evalfleet.support.text import as_text, one_line, plural
from evalfleet.traces.archive import Archive
from evalfleet.traces.content import question_and_answer
from evalfleet.traces.documents import MAX_DEPTH, Json, is_empty, nests_too_deeply
from evalfleet.traces.feedback import CONFLICT, Verdict, verdict_of
from evalfleet.traces.tally import Skip, Tally, commonest


class Harvest:
    """Examples, one at a time, and afterwards an account of them."""

    def __init__(self, archive: Archive, feedback_key: str | None) -> None:
        self.archive, self.feedback_key = archive, feedback_key
        self.tally = Tally()
        self._verdicts: Counter[str] = Counter()
        self._origins: Counter[str] = Counter()
        self._on_children = self._unsigned = self._scores = 0

    def examples(
        self, trace_ids: Iterable[str], shape: Callable[[Json], Json] = dict
    ) -> Iterator[Json]:
        for trace_id in trace_ids:
            try:
                example, verdict = self._example(trace_id)
                example = shape(example)
            except Skip as skip:
                self.tally.skip(trace_id, skip)
            else:
                self._count(trace_id, verdict)
                yield example

    def _example(self, trace_id: str) -> tuple[Json, Verdict]:
        trace = self.archive.trace(trace_id)
        if trace is None:
            raise Skip("not in the archive")
        if trace.root is None:
            raise Skip("no root run in this day's folder")
        if trace.root.get("error"):
            raise Skip("the run failed", one_line(str(trace.root["error"]), 80))
        feedback = [run.get("feedback_records") for run in trace.reviewed]
        if nests_too_deeply([trace.root.get("inputs"), trace.root.get("outputs"), *feedback]):
            raise Skip(f"nested over {MAX_DEPTH} levels deep")
        inputs, outputs = question_and_answer(trace.root)
        if is_empty(outputs):
            raise Skip("no AI output")
        if is_empty(inputs):
            raise Skip("no inputs")
        verdict = verdict_of(trace.reviewed, self.feedback_key)
        day = self.archive.day
        metadata = {"trace_id": trace_id, "date": day.date.isoformat(), "project": day.project}
        sections = {"inputs": inputs, "outputs": outputs, "reference": verdict.reference}
        return {"id": trace_id, **sections, "metadata": metadata}, verdict

    def _count(self, trace_id: str, verdict: Verdict) -> None:
        first = verdict.opinions[0]
        self.tally.kept.append(trace_id)
        self._verdicts[one_line(as_text(first.verdict), 40)] += 1
        self._origins[f"{one_line(first.key, 28)} {first.kind}"] += 1
        self._scores += first.kind == "score"
        self._on_children += all(each.run_id != trace_id for each in verdict.opinions)
        self._unsigned += not any(each.source_known for each in verdict.opinions)

    def summary(self) -> list[str]:
        lines = self.tally.lines()
        if self.archive.corrupt:
            lines.append(f"Skipped {plural(len(self.archive.corrupt), 'corrupt file')}.")
        if self._verdicts:
            lines.append(f"Verdicts: {commonest(self._verdicts)}")
        return lines

    def warnings(self) -> Iterator[str]:
        pick = "`extract-traces --feedback-key KEY` reads one key only."
        if self.tally.has(CONFLICT):
            advice = "" if self.feedback_key else f" Where the keys differ, {pick}"
            yield f"Settle the conflicting verdicts in LangSmith and fetch again.{advice}"
        if len(self._origins) > 1:
            advice = "" if self.feedback_key else f" {pick}"
            yield (
                f"The verdicts may not mean the same: they come from {commonest(self._origins)}."
                + advice
            )
        if self._scores:
            yield (
                f"For {plural(self._scores, 'trace')} the verdict is a bare score. "
                "A score that rates the AI's answer is no expected answer for another model."
            )
        if self._unsigned:
            yield (
                f"For {plural(self._unsigned, 'trace')} the archive does not say who gave the "
                "feedback. It was taken to be a person: check that no evaluator writes that key."
            )
        if self._on_children:
            yield (
                f"For {plural(self._on_children, 'trace')} the verdict is on a child run. "
                "It was taken to be about the whole trace."
            )

"""The state of one model's rows: a pure function of its entry and its results stream."""

import math
from array import array
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal
from zlib import crc32

from evalfleet.records import (
    ROW_STATUSES,
    Answer,
    Entry,
    Example,
    Launch,
    Pruned,
    RowStatus,
    Score,
    Spend,
    Tally,
    Usage,
    total_usage,
)
from evalfleet.store import codec
from evalfleet.store.base import Stream
from evalfleet.store.roster import Roster


class Step(IntEnum):
    """How far a row's answer, or one of its scores, has come."""

    MISSING = 0
    DONE = 1
    FAILED = 2
    FAILED_THIS_RUN = 3  # not to be tried again until the next resume


_MISSING, _DONE, _FAILED, _FAILED_THIS_RUN = map(int, Step)  # plain ints, for the hot loop
_PENDING, _SCORED, _TARGET_ERROR, _SCORE_ERROR = range(4)


@dataclass(slots=True)
class Row:
    """Everything stored about one (example, repeat) of one model."""

    example: Example
    repeat: int
    status: RowStatus
    answer: Answer | None  # the attempt that counts
    scores: list[Score]  # those that count: one at most for each scorer
    history: list[Answer | Score | Pruned]  # oldest first, superseded records included

    @property
    def values(self) -> dict[str, float]:
        return {name: value for score in self.scores for name, value in score.values.items()}

    @property
    def error(self) -> str | None:
        if self.answer and self.answer.error is not None:
            return self.answer.error
        failed = [score for score in self.scores if score.error is not None]
        return "; ".join(f"{score.scorer}: {score.error}" for score in failed) or None

    def usage(self, payer: str) -> Usage:
        """What the "target" or the "judge" consumed for this row, over all attempts."""
        return total_usage([r.usage for r in self.history if r.usage and payer_of(r) == payer])


def payer_of(record: Answer | Score | Pruned) -> Literal["target", "judge"]:
    if isinstance(record, Pruned):
        return record.payer
    return "target" if isinstance(record, Answer) else "judge"


class Ledger:
    """Holds a few numbers for each row and no text. `row = example number * repeats + repeat`."""

    def __init__(
        self, entry: Entry, roster: Roster, stream: Stream, run_began_after: float = math.inf
    ) -> None:
        self.entry = entry
        self.roster = roster
        self.stream = stream
        self.position: int | None = None  # of the last record read
        self.launches: dict[str, Launch] = {}
        self.target_spend = Spend()  # of every record, superseded or left out as it may be
        self.judge_spend = Spend()
        self.answers = bytearray()  # a Step for each row
        self.scores = {stamp.name: bytearray() for stamp in entry.scorers}
        self.values: dict[str, array[float]] = {}  # by score name; NaN where there is none
        self.owners: dict[str, str] = {}  # the scorer that gives each score name
        self.latencies = array("f")
        self.cut_off = bytearray()
        self._statuses = bytearray()
        self._attempts = array("q")  # a hash of the id of the answer that counts, or -1
        self._fingerprints = {stamp.name: stamp.fingerprint for stamp in entry.scorers}
        self._questions = roster.question_hashes(entry.recorded)
        self._expected = roster.expected_hashes
        self._repeats = entry.repeats
        self._all_steps = list(self.scores.values())
        self._run_began_after = run_began_after
        # A linked list of each row's records, in three flat arrays.
        self._newest = array("i")
        self._older = array("i")
        self._positions = array("q")
        self.grow()

    def grow(self) -> None:
        """Make room for examples enrolled in the roster since."""
        more = len(self.roster) * self.entry.repeats - len(self.answers)
        for flags in (self.answers, self.cut_off, self._statuses, *self.scores.values()):
            flags.extend(bytes(more))
        for numbers in (self.latencies, *self.values.values()):
            numbers.extend(array(numbers.typecode, [math.nan]) * more)
        self._attempts.extend(array("q", [-1]) * more)
        self._newest.extend(array("i", [-1]) * more)

    def columns(self) -> "list[bytearray | array[Any]]":
        """All that grows with the rows."""
        flags = [self.answers, self.cut_off, self._statuses, *self._all_steps]
        numbers: list[array[Any]] = [
            self.latencies,
            self._attempts,
            self._newest,
            self._older,
            self._positions,
        ]
        return [*flags, *numbers, *(self.values[name] for name in self.owners)]

    def begin_new_run(self) -> None:
        """What failed in the run before may be tried again."""
        for steps in (self.answers, *self._all_steps):
            steps[:] = steps.replace(bytes([_FAILED_THIS_RUN]), bytes([_FAILED]))

    def __len__(self) -> int:
        return len(self.answers)

    def catch_up(self) -> "Ledger":
        for _ in self.follow():
            pass
        return self

    def follow(self) -> Iterator[int]:
        """Take in the records written since the last look, yielding each row they touch."""
        for position, record in codec.read_results(self.stream, self.position):
            row = self.apply(record, position > self._run_began_after)
            self.link(row, position)
            if row is not None:
                yield row

    # What follows runs twice for each row at every resume and report, so it is written flat.

    def apply(self, record: codec.AnyResult, in_this_run: bool) -> int | None:
        """Update the row that a record belongs to, and return it unless it is left out."""
        if type(record) is Score:
            return self._apply_score(record, in_this_run)
        if type(record) is Answer:
            return self._apply_answer(record, in_this_run)
        if isinstance(record, Launch):
            codec.require_known_version(record.version, f"The results of {record.model}")
            self.launches[record.id] = record
            return None
        assert isinstance(record, Pruned)
        (self.target_spend if record.payer == "target" else self.judge_spend).add(record.usage)
        number = self.roster.index.get(record.example_id)
        in_use = number is not None and 0 <= record.repeat < self._repeats
        return (number or 0) * self._repeats + record.repeat if in_use else None

    def link(self, row: int | None, position: int) -> None:
        """Note where the record just applied is stored."""
        self.position = position
        if row is not None:
            self._older.append(self._newest[row])
            self._newest[row] = len(self._positions)
            self._positions.append(position)

    def question_hash(self, number: int) -> str:
        return self._questions[number].to_bytes(8).hex()

    def _apply_answer(self, answer: Answer, in_this_run: bool) -> int | None:
        if answer.usage is not None:
            self.target_spend.add(answer.usage)
        number = self.roster.index.get(answer.example_id)
        if number is None or not 0 <= answer.repeat < self._repeats:
            return None
        row = number * self._repeats + answer.repeat
        if self.answers[row]:
            self._forget(row)
        if answer.inputs_hash != self._questions[number].to_bytes(8).hex():
            return row
        if answer.error is not None:
            self.answers[row] = _FAILED_THIS_RUN if in_this_run else _FAILED
            self._statuses[row] = _TARGET_ERROR
            return row
        self.answers[row] = _DONE
        self._attempts[row] = crc32(answer.attempt_id.encode())
        if answer.cut_off:
            self.cut_off[row] = True
        if answer.latency_s is not None:
            self.latencies[row] = answer.latency_s
        return row

    def _forget(self, row: int) -> None:
        """A later attempt supersedes the row's answer, and its scores go with it."""
        for flags in (self.answers, self.cut_off, self._statuses, *self.scores.values()):
            flags[row] = 0
        for numbers in (self.latencies, *self.values.values()):
            numbers[row] = math.nan
        self._attempts[row] = -1

    def _counts(self, score: Score, number: int, row: int) -> bool:
        return (
            self._attempts[row] == crc32(score.attempt_id.encode())
            and score.fingerprint == self._fingerprints.get(score.scorer)
            and score.expected_hash == self._expected[number].to_bytes(8).hex()
        )

    def _apply_score(self, score: Score, in_this_run: bool) -> int | None:
        if score.usage is not None:
            self.judge_spend.add(score.usage)
        number = self.roster.index.get(score.example_id)
        if number is None or not 0 <= score.repeat < self._repeats:
            return None
        row = number * self._repeats + score.repeat
        if not self._counts(score, number, row):
            return row
        steps, values = self.scores[score.scorer], self.values
        if steps[row] == _DONE:
            for name, owner in self.owners.items():
                if owner == score.scorer:
                    values[name][row] = math.nan
        steps[row] = _DONE if score.error is None else _FAILED_THIS_RUN if in_this_run else _FAILED
        for name in score.values:
            if name not in values:
                values[name] = array("d", [math.nan]) * len(self)
                self.owners[name] = score.scorer
            values[name][row] = score.values[name]
        status = _SCORED
        for steps in self._all_steps:
            if steps[row] == _MISSING:
                status = _PENDING
                break
            if steps[row] != _DONE:
                status = _SCORE_ERROR
        self._statuses[row] = status
        return row

    def status(self, row: int) -> RowStatus:
        return ROW_STATUSES[self._statuses[row]]

    def rows_in(self, *statuses: RowStatus) -> Iterator[int]:
        wanted = {ROW_STATUSES.index(status) for status in statuses}
        return (row for row, code in enumerate(self._statuses) if code in wanted)

    def score_names(self) -> list[str]:
        """The names given so far, in the order of the job's scorers."""
        scorers = list(self.scores)
        return sorted(self.values, key=lambda name: scorers.index(self.owners[name]))

    def tally(self) -> Tally:
        return Tally(
            rows={status: self._statuses.count(code) for code, status in enumerate(ROW_STATUSES)},
            answered=self.answers.count(_DONE),
            cut_off=self.cut_off.count(1),
            scores={name: steps.count(_DONE) for name, steps in self.scores.items()},
            target=copy(self.target_spend),
            judge=copy(self.judge_spend),
        )

    def positions(self, row: int) -> list[int]:
        """Where each record of a row is stored, oldest first."""
        found = []
        link = self._newest[row]
        while link >= 0:
            found.append(self._positions[link])
            link = self._older[link]
        return found[::-1]

    def row(self, row: int) -> Row:
        """A row with its text, read from the store."""
        number, repeat = divmod(row, self.entry.repeats)
        history = [codec.fetch(self.stream, codec.AnyResult, at) for at in self.positions(row)]
        answer = None
        scores: dict[str, Score] = {}
        for record in history if self.answers[row] != _MISSING else ():
            if isinstance(record, Answer):
                answer, scores = record, {}
            elif isinstance(record, Score) and self._counts(record, number, row):
                scores[record.scorer] = record
        in_order = [scores[name] for name in self.scores if name in scores]
        return Row(self.roster.example(number), repeat, self.status(row), answer, in_order, history)

    def close(self) -> None:
        self.stream.close()

"""What people said of a trace, boiled down to one verdict or to the reason why there is none."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from evalfleet.support.text import as_text, one_line
from evalfleet.traces.documents import Json, as_dict, as_list, is_empty
from evalfleet.traces.tally import Skip

CONFLICT = "conflicting verdicts"

_MACHINE = re.compile(r"model|llm|auto_eval|evaluator|__ls_.*")
_REST = r"\**\s?[:=][\s*]*(.*)"
_HUMAN_SAYS = re.compile(rf"(?<![^\W_])human[\s_]verdict{_REST}", re.IGNORECASE)
_SAYS = re.compile(rf"^[ *]*(?:final[\s_])?verdict{_REST}", re.IGNORECASE | re.MULTILINE)
_WELL_KNOWN = (
    r"pass(?:ed)?|fail(?:ed)?|(?:in)?correct|wrong|approved?|accept(?:ed)?|reject(?:ed)?"
    r"|allow(?:ed)?|block(?:ed)?|needs[ _]review|true|false|yes|no(?!\.\s*\d)"
)
_REMARK = r"[.!]*$|[.;!,:]\s|\s+[-–—|]\s|\s+\(|\t"
_PLAIN = re.compile(rf"[\"'`]?({_WELL_KNOWN})[*\"'`]*(?:{_REMARK})", re.IGNORECASE)
_MARKED_UP = re.compile(r"([\"'`])(.*)\1\**\.?|(.*[^*])\*+\.?")
_LONGEST_BARE_VERDICT_WORDS = 3


@dataclass(frozen=True)
class Opinion:
    key: str
    run_id: str
    label: Any = None
    correction: Any = None
    score: float | None = None
    source_known: bool = True

    @property
    def kind(self) -> str:
        if self.label is not None:
            return "label"
        return "score" if self.correction is None else "correction"

    @property
    def verdict(self) -> Any:
        if self.kind == "label":
            return self.label
        if isinstance(self.correction, dict) and len(self.correction) == 1:
            return next(iter(self.correction.values()))
        return self.score if self.correction is None else self.correction


@dataclass(frozen=True)
class Verdict:
    reference: Json
    opinions: list[Opinion]  # those that it rests on


def comparable(verdict: Any) -> str:
    """The same for verdicts that differ only in case or spacing."""
    return " ".join(as_text(verdict).casefold().split())


def verdict_of(runs: list[Json], key: str | None) -> Verdict:
    """Raises Skip unless the people who judged these runs agree."""
    feedback = _Feedback(runs, key)
    opinions = [each for each in feedback.opinions() if each.verdict is not None]
    if not opinions:
        raise feedback.why_none()
    # A bare score under another key measures something else, so it cannot contradict words.
    deciding = [each for each in opinions if each.kind != "score"] or opinions
    keys, scores = {each.key for each in deciding}, {each.score for each in deciding}
    dissent = [each for each in opinions if each.key in keys and each.kind == "score"]
    dissent = [each for each in dissent if each.score not in scores]
    if dissent or len({comparable(each.verdict) for each in deciding}) > 1:
        said = {f"{each.key} = {as_text(each.verdict)}" for each in deciding + dissent}
        raise Skip(CONFLICT, one_line(", ".join(sorted(said))))
    deciding.sort(key=lambda each: (each.key, as_text(each.verdict)))
    return Verdict(_reference(deciding), deciding)


def _reference(agreeing: list[Opinion]) -> Json:
    reference = {"human_verdict": agreeing[0].verdict}
    if scores := [each.score for each in agreeing if each.score is not None]:
        same = len(set(scores)) == 1
        reference["feedback_score"] = float(scores[0]) if same else sum(scores) / len(scores)
    corrections = [each.correction for each in agreeing if each.correction is not None]
    if len({comparable(correction) for correction in corrections}) == 1:
        reference["correction"] = corrections[0]
    return reference


class _Feedback:
    def __init__(self, runs: list[Json], key: str | None) -> None:
        self._runs, self._key = runs, key
        self._keys: set[str] = set()
        self._from_machines = self._from_people = False

    def opinions(self) -> Iterator[Opinion]:
        recorded_on: dict[str, set[str]] = {}
        for run_id, record in self._records():
            recorded_on.setdefault(record["key"], set()).add(run_id)
            if self._wanted(record["key"]):
                yield from self._of_record(run_id, record)
        # Records say who gave what, so the summary of the same feedback has nothing to add.
        # A run that was archived with its records may also sum up those of its children.
        for run in self._runs:
            for key, stats in as_dict(run.get("feedback_stats")).items():
                runs = recorded_on.get(key, set())
                covered = run["id"] in runs or (runs and "feedback_records" in run)
                if not covered and self._wanted(key):
                    yield from self._of_stats(run["id"], key, as_dict(stats))

    def why_none(self) -> Skip:
        keys = one_line("it has " + ", ".join(sorted(self._keys)))
        if self._from_people:
            return Skip("feedback that gives no verdict", keys)
        if self._from_machines:
            return Skip("no human feedback, only a model's", keys)
        if self._keys:
            return Skip(f"no feedback under the key '{self._key}'", keys)
        return Skip("no human feedback")

    def _wanted(self, key: str) -> bool:
        self._keys.add(key)
        return self._key in (None, key)

    def _records(self) -> list[tuple[str, Json]]:
        """Of a record that was edited between two copies of its run, only the later form."""
        found = [
            (run["id"], record)
            for run in self._runs
            for record in as_list(run.get("feedback_records"))
            if isinstance(as_dict(record).get("key"), str)
        ]
        latest: dict[str, str] = {}
        for _, record in found:
            name = str(record.get("id"))
            latest[name] = max(latest.get(name, ""), _edited(record))
        return [
            (run_id, record)
            for run_id, record in found
            if not record.get("id") or _edited(record) == latest[str(record["id"])]
        ]

    def _of_record(self, run_id: str, record: Json) -> Iterator[Opinion]:
        source = record.get("feedback_source") or record.get("source")
        source = source or record.get("feedback_source_type")
        if _is_machine(source) or as_dict(record.get("extra")).get("error"):
            self._from_machines = True
            return
        self._from_people = True
        key, score, value = record["key"], _number(record.get("score")), record.get("value")
        if _number(value) is not None and not isinstance(value, str):
            score, value = _number(value) if score is None else score, None
        correction = None if is_empty(record.get("correction")) else record["correction"]
        nothing_else = score is None and correction is None
        for label in self._labels(key, [value], [record.get("comment")], nothing_else) or [None]:
            yield Opinion(key, run_id, label, correction, score, bool(source))

    def _of_stats(self, run_id: str, key: str, stats: Json) -> Iterator[Opinion]:
        sources, comments = as_list(stats.get("sources")), as_list(stats.get("comments"))
        machines = [_is_machine(source) for source in sources]
        signed = [label for comment in comments for label in _stated(comment, _HUMAN_SAYS)]
        if any(machines):
            # The figures mix people's feedback with a model's. Only a signed comment is certain.
            self._from_machines = True
            yield from (Opinion(key, run_id, label) for label in signed if not all(machines))
            return
        self._from_people = True
        score, values = _number(stats.get("avg")), as_dict(stats.get("values"))
        labels = self._labels(key, [v for v in values if values[v]], comments, score is None)
        count = _number(stats.get("n")) or 1
        labelled = max(len(labels) - len(values), sum(_number(n) or 0 for n in values.values()))
        if labelled < count and _scores_differ(stats, count):
            raise Skip(CONFLICT, one_line(f"{key} has {count} scores that average {score}"))
        for label in labels or [None]:
            yield Opinion(key, run_id, label, None, score, bool(sources or signed))

    def _labels(self, key: str, values: list[Any], comments: list[Any], alone: bool) -> list[Any]:
        """`alone` says that there is no score or correction for a comment to be a remark on."""
        labels = [_unwrapped(value) for value in values if not is_empty(value)]
        for comment in comments:
            labels += _stated(comment, _HUMAN_SAYS) or _stated(comment, _SAYS)
        if labels or (self._key is None and "verdict" not in key.lower()):
            return labels
        texts = [comment.strip() for comment in comments if isinstance(comment, str)]
        short = [text for text in texts if 0 < len(text.split()) <= _LONGEST_BARE_VERDICT_WORDS]
        shouted = [text for text in short if text.isupper() and "verdict" in key.lower()]
        return [text for text in (short if alone else shouted) if ":" not in text]


def _stated(comment: Any, pattern: re.Pattern[str]) -> list[str]:
    """The verdicts that a comment declares."""
    rests = pattern.findall(comment) if isinstance(comment, str) else []
    return [label for rest in rests if (label := _bare(rest.strip()))]


def _bare(text: str) -> str:
    """Only after a well-known word can a remark be told from the verdict: think of "St. Louis"."""
    if plain := _PLAIN.match(text):
        return plain[1]
    marked = _MARKED_UP.fullmatch(text)
    return (marked[2] or marked[3] or "").strip() if marked else text


def _unwrapped(value: Any) -> Any:
    if isinstance(value, dict):
        named = [item for name, item in value.items() if "verdict" in name.lower()]
        inner = named or list(value.values())
        value = inner[0] if len(inner) == 1 and not is_empty(inner[0]) else value
    stated = _stated(value, _HUMAN_SAYS)
    return stated[0] if stated else value.strip() if isinstance(value, str) else value


def _scores_differ(stats: Json, count: float) -> bool:
    low, high, spread, mean = (_number(stats.get(name)) for name in ("min", "max", "stdev", "avg"))
    if low is not None and high is not None:
        return low != high
    if spread is not None:
        return spread > 0
    return count > 1 and isinstance(mean, float)  # a fraction: it may be nobody's score


def _is_machine(source: Any) -> bool:
    kind = source.get("type") if isinstance(source, dict) else source
    by_a_run = "__run" in as_dict(as_dict(source).get("metadata"))  # an evaluator's own trace
    return bool(_MACHINE.fullmatch(str(kind).lower())) or (by_a_run and kind != "app")


def _edited(record: Json) -> str:
    return str(record.get("modified_at") or "").replace(" ", "T")


def _number(value: Any) -> float | None:
    """Whole numbers as int, so that true, 1 and 1.0 are one verdict."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        number = float(value)
        return int(number) if number == int(number) else number
    return None

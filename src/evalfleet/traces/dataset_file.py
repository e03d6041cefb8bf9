"""`dataset.json`: writing it from the archive, and checking it before it is sent."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evalfleet.errors import JobError
from evalfleet.support.files import write_atomically
from evalfleet.support.hashing import digest
from evalfleet.support.secrets import Scrubber
from evalfleet.support.text import one_line
from evalfleet.traces.archive import Archive
from evalfleet.traces.documents import (
    MAX_BYTES,
    MAX_DEPTH,
    VERSION,
    Json,
    as_dict,
    encode,
    is_empty,
    nests_too_deeply,
    read_document,
)
from evalfleet.traces.eval_types import EvalType
from evalfleet.traces.examples import Harvest
from evalfleet.traces.job_lines import JobLines
from evalfleet.traces.selection import Selection

NAME = "ai_vs_human_eval"
DESCRIPTION = "AI recommendations compared to human verdicts"
_PROBLEMS_SHOWN = 10


def create_dataset(
    selection: Selection, eval_type: EvalType, output: Path
) -> tuple[Harvest, JobLines]:
    """Nothing is written unless there is at least one example."""
    harvest, job = Harvest(Archive(selection.day), selection.feedback_key), JobLines()
    scrubber = Scrubber()
    head = {"version": VERSION, "name": NAME, "description": DESCRIPTION}
    head |= {"eval_type": eval_type.name}

    def chunks() -> Iterator[bytes]:
        before = encode(head, scrubber).removesuffix(b"\n}") + b',\n  "examples": ['
        for example in harvest.examples(selection.trace_ids, eval_type.shape):
            job.see(example)
            yield before + (b"\n" + encode(example, scrubber)).replace(b"\n", b"\n    ")
            before = b","
        if not harvest.tally.kept:
            raise JobError("\n".join([*harvest.summary(), f"So {output} was not written."]))
        yield b"\n  ]\n}\n"

    write_atomically(output, _within_limit(chunks(), output))
    return harvest, job


def _within_limit(chunks: Iterator[bytes], output: Path) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        size += len(chunk)
        if size > MAX_BYTES:
            raise JobError(
                f"{output} would pass the limit of {MAX_BYTES // 1_000_000} MB. Split trace_ids "
                "over several files, or declare an eval type with fewer fields."
            )
        yield chunk


@dataclass(frozen=True)
class DatasetFile:
    description: str | None
    examples: dict[str, Json]  # by a key that is the same in every file that has the example


def read_dataset(path: Path) -> DatasetFile:
    """Raises JobError, listing what is wrong, unless every example is sound."""
    document = read_document(path, "examples", "create-dataset")
    if not document["examples"]:
        raise JobError(f"{path} has no examples. Nothing was uploaded.")
    examples: dict[str, Json] = {}
    alike: Counter[str] = Counter()
    problems = []
    for number, example in enumerate(document["examples"], 1):
        problem = _problem_with(example)
        if not problem and (key := _key(example, alike)) in examples:
            problem = f"'{one_line(key, 60)}' is an earlier example's id too"
        if problem:
            problems.append(f"  example {number}: {problem}")
        else:
            examples[key] = example
    if problems:
        more = len(problems) - _PROBLEMS_SHOWN
        shown = problems[:_PROBLEMS_SHOWN] + ([f"  and {more:,} more"] if more > 0 else [])
        raise JobError("\n".join([f"Nothing was uploaded. Mend these in {path}:", *shown]))
    description = document.get("description")
    return DatasetFile(description if isinstance(description, str) else None, examples)


def _problem_with(example: Any) -> str | None:
    if not isinstance(example, dict):
        return "it must be an object"
    if nests_too_deeply(example):
        return f"it is nested over {MAX_DEPTH} levels deep"
    for section in ("inputs", "reference"):
        if is_empty(as_dict(example.get(section))):
            return f'"{section}" must be an object with something in it'
    for section in ("outputs", "metadata"):
        if not isinstance(example.get(section), dict | None):
            return f'"{section}" must be an object'
    if is_empty(example["reference"].get("human_verdict", True)):
        return '"human_verdict" is empty'
    return None


def _key(example: Json, alike: Counter[str]) -> str:
    for given in (example.get("id"), as_dict(example.get("metadata")).get("trace_id")):
        if not is_empty(given):
            return str(given).strip()
    inputs = digest(example["inputs"])
    alike[inputs] += 1
    return f"{inputs}-{alike[inputs]}"

"""`traces.json`: the traces of one day that have both an AI output and a human verdict."""

from dataclasses import dataclass
from pathlib import Path

from evalfleet.errors import JobError
from evalfleet.support.files import relative_to, write_atomically
from evalfleet.support.secrets import Scrubber
from evalfleet.traces.archive import DEFAULT_ROOT, Archive, Day, day_of
from evalfleet.traces.documents import VERSION, encode, read_document, require_name
from evalfleet.traces.examples import Harvest


@dataclass(frozen=True)
class Selection:
    day: Day
    trace_ids: list[str]
    feedback_key: str | None


def extract_traces(day: Day, feedback_key: str | None, output: Path) -> Harvest:
    if feedback_key is not None:
        require_name(feedback_key, "--feedback-key")
    harvest = Harvest(Archive(day), feedback_key)
    trace_ids = [example["id"] for example in harvest.examples(harvest.archive.trace_ids)]
    document = {
        "version": VERSION,
        "date": day.date.isoformat(),
        "project": day.project,
        "data_dir": relative_to(day.root.resolve(), output.resolve().parent),
        "feedback_key": feedback_key,
        "trace_count": len(trace_ids),
        "trace_ids": trace_ids,
        "skipped": harvest.tally.skipped,
        "corrupt_files": harvest.archive.corrupt,
    }
    write_atomically(output, [encode(document, Scrubber()), b"\n"])
    return harvest


def read_selection(path: Path, data_dir: Path | None, feedback_key: str | None) -> Selection:
    """The arguments, where given, take the place of what the file says."""
    document = read_document(path, "trace_ids", "extract-traces")
    for number, trace_id in enumerate(document["trace_ids"], 1):
        require_name(trace_id, f"{path}: item {number} of trace_ids")
    if not document["trace_ids"]:
        raise JobError(f"{path} lists no traces. Extract them from a day that has human feedback.")
    if data_dir is None and document.get("data_dir") is not None:
        noted = require_name(document["data_dir"], f"{path}: data_dir")
        noted_folder = path.resolve().parent / noted
        data_dir = noted_folder.resolve() if noted_folder.is_dir() else None
    key = document.get("feedback_key") if feedback_key is None else feedback_key
    return Selection(
        day_of(
            data_dir or DEFAULT_ROOT, document.get("project"), document.get("date"), f"{path}: "
        ),
        list(dict.fromkeys(trace_id.strip() for trace_id in document["trace_ids"])),
        None if key is None else require_name(key, "The feedback key"),
    )

"""The archive: `{root}/{project}/{YYYY-MM-DD}/{run_id}_{HHMMSS}.json`, one file per run."""

import contextlib
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from evalfleet.errors import JobError
from evalfleet.support.decoding import cannot_read
from evalfleet.support.hashing import file_name
from evalfleet.support.text import one_line, suggest, tell
from evalfleet.traces.documents import Json, read_json, require_name

DEFAULT_ROOT = Path("data")
SUMMARY = "_summary.json"
UNFINISHED = ".fetch-progress"  # there only while a fetch is incomplete

_PLAIN_ID = re.compile(r"[0-9a-z][0-9a-z-]{0,63}")
_NOT_PORTABLE = re.compile(
    r'[\\/:*?"<>|\x00-\x1f]|^[. ]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d) *(\.|$)', re.IGNORECASE
)
_LONGEST_FOLDER_BYTES = 200


@dataclass(frozen=True)
class Day:
    """One project's runs of one UTC day."""

    root: Path
    project: str
    date: date

    @property
    def folder(self) -> Path:
        return self._project_folder / self.date.isoformat()

    @property
    def _project_folder(self) -> Path:
        name = self.project
        if len(name.encode()) > _LONGEST_FOLDER_BYTES:
            return self.root / file_name(name)
        # Another tool may have made `team/app` two folders. That stays under the root too.
        nested = not any(not part or _NOT_PORTABLE.search(part) for part in name.split("/"))
        if nested and ("/" not in name or (self.root / name).is_dir()):
            return self.root / name
        return self.root / file_name(name)

    def path_for(self, run_id: str, started: datetime) -> Path:
        stem = run_id if _PLAIN_ID.fullmatch(run_id) else file_name(ascii(run_id))
        return self.folder / f"{stem}_{started.astimezone(UTC):%H%M%S}.json"

    def file_names(self) -> list[str]:
        try:
            names = [path.name for path in self.folder.iterdir()]
        except (FileNotFoundError, NotADirectoryError):
            raise JobError(
                f"There is no folder {self.folder}. {self._nearest()}Check --project, --date and "
                "--data-dir, or fill it with `lse eval fetch-traces`."
            ) from None
        except OSError as error:
            raise cannot_read(self.folder, error) from None
        return sorted(n for n in names if n.lower().endswith(".json") and n[0] not in "._")

    def _nearest(self) -> str:
        if days := sorted(path.name for path in self._project_folder.glob("????-??-??")):
            return f"The project's days run from {days[0]} to {days[-1]}. "
        projects = sorted({path.parent.name for path in self.root.glob("*/????-??-??")})
        return f"{one_line(suggest(self.project, projects), 300)} " if projects else ""


def day_of(root: Path, project: Any, day: Any, origin: str = "--") -> Day:
    """`origin` goes before a setting's name in a message."""
    require_name(project, f"{origin}project")
    if isinstance(day, str) and re.fullmatch(r"[12]\d{3}-\d\d-\d\d", day):
        with contextlib.suppress(ValueError):
            return Day(root, project, date.fromisoformat(day))
    raise JobError(f"{origin}date is '{one_line(str(day), 40)}'. Write a day as YYYY-MM-DD.")


@dataclass(frozen=True)
class Trace:
    id: str
    root: Json | None
    reviewed: list[Json]  # each copy of each of its runs that has feedback


class Archive:
    """A day's files by trace. Only their names stay in memory."""

    def __init__(self, day: Day) -> None:
        self.day = day
        self.corrupt: list[str] = []
        self._folder = day.folder
        self._files: dict[str, list[str]] = {}
        for name in day.file_names():
            if run := self._read(name):
                names = self._files.setdefault(_trace_id(run), [])
                if _is_root(run) or _has_feedback(run):
                    names.append(name)
        if (self._folder / UNFINISHED).exists():
            tell(f"The fetch into {self._folder} has not finished, so traces may be missing.")

    @property
    def trace_ids(self) -> list[str]:
        return sorted(self._files)

    def trace(self, trace_id: str) -> Trace | None:
        if trace_id not in self._files:
            return None
        runs = [run for name in self._files[trace_id] if (run := self._read(name))]
        root = _merged([run for run in runs if _is_root(run)])
        return Trace(trace_id, root, [run for run in runs if _has_feedback(run)])

    def _read(self, name: str) -> Json | None:
        try:
            return _run_in(self._folder / name)
        except JobError as error:
            tell(f"Skipped a corrupt file. {error}")
            self.corrupt.append(name)
            return None


def _run_in(path: Path) -> Json:
    found = read_json(path)
    run = found["trace"] if isinstance(found, dict) and "trace" in found else found
    if not isinstance(run, dict) or not isinstance(run.get("id"), str) or not run["id"]:
        raise JobError(f'{path} holds no run: an object with an "id", alone or under "trace".')
    return run


def _trace_id(run: Json) -> str:
    first_step = str(run.get("dotted_order") or "").partition(".")[0].partition("Z")[2]
    return str(run.get("trace_id") or first_step or run.get("parent_run_id") or run["id"])


def _is_root(run: Json) -> bool:
    return bool(run["id"] == _trace_id(run))


def _has_feedback(run: Json) -> bool:
    return bool(run.get("feedback_stats") or run.get("feedback_records"))


def _merged(copies: list[Json]) -> Json | None:
    """One run out of its copies, which may be its start and its end. The finished one wins."""
    merged: Json = {}
    for copy in sorted(copies, key=lambda copy: bool(copy.get("end_time"))):
        merged |= {name: value for name, value in copy.items() if value not in (None, {})}
    return merged or None

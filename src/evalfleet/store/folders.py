"""Where locks, logs, caches and shared counters live: beside the tracker, whatever the store."""

from dataclasses import dataclass
from pathlib import Path

from evalfleet.records import Entry
from evalfleet.support.hashing import file_name

WORK_FOLDER = ".evalfleet"


@dataclass(frozen=True)
class Folders:
    home: Path
    execution_id: str

    @property
    def execution(self) -> Path:
        return self.home / WORK_FOLDER / self.execution_id

    @property
    def run_lock(self) -> Path:
        return self.execution / "run.lock"

    @property
    def spend(self) -> Path:
        return self.execution / "spend.bin"

    def writer_lock(self, entry: Entry) -> Path:
        return self.execution / "models" / entry.folder / "writer.lock"

    def writer_locks(self) -> list[Path]:
        return sorted(self.execution.glob("models/*/writer.lock"))

    def image(self, entry: Entry) -> Path:
        return self.execution / "models" / entry.folder / "ledger.cache"

    def log(self, entry: Entry) -> Path:
        return self.execution / "models" / entry.folder / "worker.log"

    def pace(self, model: str) -> Path:
        """Shared by all executions here, as the provider's allowance is."""
        return self.home / WORK_FOLDER / "limits" / f"{file_name(model)}.bin"


def name_lock(home: Path, name: str) -> Path:
    return home / WORK_FOLDER / "names" / f"{file_name(name)}.lock"

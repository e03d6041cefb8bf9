"""Sending what the mirrors lack, with no model call."""

from pathlib import Path

from evalfleet import mirrors
from evalfleet.config import load_env
from evalfleet.run.workspace import Workspace


def sync_execution(
    workspace: Workspace, reference: str | None, final: bool = False, verify: bool = False
) -> dict[str, int]:
    """How many rows each model still has unsent. An execution with no mirror gets LangSmith."""
    with workspace.taken(reference) as stored:
        job = stored.execution.job
        load_env(Path(job.root))
        was_offline = not job.mirrors
        if was_offline:
            job.langsmith = True
        mirrors.check(job)
        if was_offline:
            stored.save()
        return mirrors.sync(stored, final=final, verify=verify)

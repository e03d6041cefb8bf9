"""Starting and resuming. They differ only in whether the store already holds something."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from evalfleet.config import load_env
from evalfleet.errors import JobError
from evalfleet.run.conduct import Outcome
from evalfleet.run.estimate import Plan
from evalfleet.run.locks import holding
from evalfleet.run.preparation import Preparation
from evalfleet.run.request import Request
from evalfleet.run.takeover import job_to_resume
from evalfleet.run.workspace import Workspace
from evalfleet.store.folders import name_lock
from evalfleet.support.ids import new_execution_id


def start(request: Request) -> Outcome | Plan:
    """A new execution; or, given the name of one that exists, the rest of it."""
    job, name = request.job, request.name
    assert job
    load_env(Path(job.root))
    workspace = Workspace.of(job, request.store)
    with ExitStack() as held:
        if name is not None:
            if not name.strip() or not name.isprintable() or re.match(r"exec_\d", name):
                raise JobError(f"{name!r} cannot be a name. Use plain text that is unlike an id.")
            if not request.dry_run:
                held.enter_context(holding(name_lock(workspace.home, name), f"'{name}'"))
            if execution_id := workspace.named(name):
                return resume(workspace, execution_id, request)
        return Preparation(workspace, request, new_execution_id(), None, {}).run(held)


def resume(workspace: Workspace, reference: str | None, request: Request) -> Outcome | Plan:
    execution_id, tracked = workspace.find(reference)
    with ExitStack() as held:
        if not request.dry_run:
            held.enter_context(workspace.exclusive(execution_id, tracked))
        before = workspace.load(execution_id, tracked)
        if before:
            held.callback(before.close)
        job, config = job_to_resume(request, before, tracked)
        load_env(Path(job.root))
        request = replace(request, job=job, config=config)
        return Preparation(workspace, request, execution_id, before, tracked).run(held)

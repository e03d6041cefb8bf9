"""A worker that someone other than our parent started.

It supervises a worker of its own and passes on the protocol, so that timeouts, restarts, limits
and mirrors work as in any run.
"""

import os
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from evalfleet.config import JOB_FILE, build_job, load_env, read_job_file
from evalfleet.errors import ExitCode, JobError
from evalfleet.job import Job, JudgeSpec
from evalfleet.run import engine
from evalfleet.run.conduct import Outcome
from evalfleet.run.exits import exit_code_of
from evalfleet.run.experiments import outside_experiment, prefix_for
from evalfleet.run.request import Request, dataset_named
from evalfleet.run.workspace import Workspace
from evalfleet.support.text import show, tell


def run_by_hand() -> int:
    return exit_code_of(_run)


def _run() -> int:
    model = _variable("MODEL_ID")
    if model is None:
        raise JobError("Set EVAL_MODEL_ID to the model to evaluate, or use `evalfleet run`.")
    job = _job(model)
    load_env(Path(job.root))
    workspace = Workspace.of(job)
    request = Request(job, only_model=model, prefix=_variable("EXPERIMENT_PREFIX"), on_line=tell)
    name = _variable("EXPERIMENT_NAME")
    if name and (found := workspace.find_experiment(name)):
        execution_id, owner = found
        if owner != model:
            raise JobError(f"{name} belongs to the model {owner}, not to {model}.")
        old = workspace.require(execution_id).execution
        known = {spec.id: spec for spec in old.job.models} | {
            s.id: s for s in _job(model, True).models
        }
        request.job = replace(
            job, models=[known[s.id] for s in old.job.models], limit=old.job.limit
        )
        request.config = old.job.path(old.config) if old.config else None
        outcome = engine.resume(workspace, execution_id, request)
    else:
        if name:
            request.experiment = outside_experiment(model, prefix_for(job, model), name, None)
        outcome = engine.start(request)
    assert isinstance(outcome, Outcome)
    state = next(state for state in outcome.states if state.entry.model == model)
    if outcome.signals:
        return outcome.exit_code
    if not state.complete:
        tell(f"FAILED: {state.problem()}")
        return ExitCode.INCOMPLETE
    show("SUCCESS")
    return ExitCode.COMPLETE


def _variable(name: str) -> str | None:
    return os.environ.get(f"EVAL_{name}", "").strip() or None


def _job(model: str, with_other_models: bool = False) -> Job:
    path = Path(_variable("CONFIG") or JOB_FILE)
    settings: dict[str, Any] = read_job_file(path) if _variable("CONFIG") or path.exists() else {}
    root = path.resolve().parent
    if dataset := _variable("DATASET_NAME"):
        here = Path(dataset).resolve()
        settings["dataset"] = dataset_named(
            str(here) if here.is_file() and Path.cwd() != root else dataset, root
        )
    if node := _variable("NODE_NAME"):
        settings["node"] = node
    if concurrency := _variable("MAX_CONCURRENCY"):
        if not concurrency.isdecimal():
            raise JobError(f"EVAL_MAX_CONCURRENCY is '{concurrency}', not a whole number.")
        settings["concurrency"] = int(concurrency)
    origin = str(path) if path.exists() else f"The EVAL_* variables (there is no {path})"
    listed = build_job({"models": model} | settings, root, origin)
    if judge := _variable("JUDGE_MODEL_ID"):
        first, *others = listed.judge or [JudgeSpec(model=judge)]
        listed.judge = [replace(first, model=judge), *others]
    if with_other_models:
        return listed
    unlisted = build_job(settings | {"models": model}, root, origin).models
    return replace(listed, models=[spec for spec in listed.models if spec.id == model] or unlisted)

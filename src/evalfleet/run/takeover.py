"""Picking an execution up again, be it ours or one that another program began."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from evalfleet import mirrors
from evalfleet.config import JOB_FILE, load_job, with_overrides
from evalfleet.errors import ExitCode, JobError
from evalfleet.job import Job, ModelSpec
from evalfleet.records import Entry, Execution, Experiment
from evalfleet.run.changes import refuse_redefinition
from evalfleet.run.experiments import outside_experiment
from evalfleet.run.request import Request
from evalfleet.run.tracking import ModelState, state_in_store
from evalfleet.run.variables import job_from_variables
from evalfleet.run.workspace import Workspace
from evalfleet.store.execution import StoredExecution
from evalfleet.store.urls import rebase_url
from evalfleet.support.files import relative_to
from evalfleet.support.text import tell
from evalfleet.tracker import Document, model_prefix


def job_to_resume(
    request: Request, before: StoredExecution | None, tracked: Document
) -> tuple[Job, Path | None]:
    """The job as it stands now, and the file that it comes from."""
    old = before.execution if before else None
    if old and old.driver == "session":
        raise JobError(
            f"{old.name or old.id} is run by pytest or by a SessionManager. "
            "Run that again, with the same experiment name, to finish it."
        )
    job, config = request.job, request.config
    if job is None:
        config = config or (old.job.path(old.config) if old and old.config else None)
        if old and (config is None or not config.is_file()):
            if config:
                tell(f"{config} is gone, so the job that was stored is used.")
            job = with_overrides(old.job, request.overrides)
        else:
            config = config or Path(JOB_FILE)
            job = _job_from_file(config, old, request.overrides)
    if old:  # results stay where they are; `evalfleet copy` moves them
        was, now = Path(old.job.root), Path(job.root)
        tracker = relative_to(old.job.path(old.job.tracker), now)
        job = replace(job, store=rebase_url(old.job.store, was, now), tracker=tracker)
    if old is None or old.driver == "tracker":
        job = _as_tracked(job, tracked)
    return job, config


def _job_from_file(config: Path, old: Execution | None, overrides: dict[str, object]) -> Job:
    overrides = {"limit": old and old.job.limit, **overrides}
    if old and old.variables:  # it began with a worker run by hand, and these overrode the file
        return with_overrides(job_from_variables(config, old.variables), overrides)
    return load_job(config, **overrides)


def _as_tracked(job: Job, tracked: Document) -> Job:
    """The job, applied to the models of an entry that another program wrote."""
    told = tracked.get("config") or {}
    dataset = told.get("dataset_name")
    if job.langsmith_dataset and dataset and dataset != job.langsmith_dataset:
        raise JobError(
            f"That execution ran on the dataset '{dataset}', and the job names "
            f"'{job.langsmith_dataset}'. Put the first in the job to resume it."
        )
    node = told.get("node_name") or None
    if job.node and node and job.node != node:
        raise JobError(
            f"That execution tested the node '{node}', and the job names '{job.node}'. "
            "Put the first in the job to resume it, or start a new one with `evalfleet run`."
        )
    specs = {spec.id: spec for spec in job.models}
    # A finished model is looked up in LangSmith where we can, and else taken at its word.
    wanted = [
        model
        for model, known in tracked["models"].items()
        if known.get("status") != "completed"
        or not _is_foreign(known)
        or "langsmith" in job.mirrors
    ]
    if not wanted:
        raise NothingToResume(f"Every model of {tracked.get('execution_id')} is completed.")
    models = [specs.get(model) or ModelSpec(id=model, model=model) for model in wanted]
    return replace(job, models=models, node=job.node or node)


class NothingToResume(JobError):
    exit_code = ExitCode.COMPLETE


def save_with_outside_results(
    workspace: Workspace,
    stored: StoredExecution,
    states: list[ModelState],
    tracked: Document,
    outside: list[tuple[Entry, Experiment]],
) -> list[ModelState]:
    """Store the execution, with what its experiments hold from before it. Returns fresh states."""
    # Names first: killed in between, we must not be left to invent new ones.
    for entry, experiment in outside:
        if not _copy_from_own_execution(workspace, stored, entry, experiment.name):
            stored.save_experiment(entry, experiment)
    stored.save()
    fresh = [_imported(stored, state) for state in states]
    for state in fresh:
        known = tracked.get("models", {}).get(state.entry.model, {})
        if known.get("status") == "completed" and _is_foreign(known) and not state.tally.answered:
            tell(f"{state.entry.model} was completed elsewhere, and is left as it is.")
            state.entry.state = "removed"
            stored.save()
    return [state for state in fresh if state.entry.state == "active"]


def outside_experiments(
    stored: StoredExecution, tracked: Document, request: Request
) -> list[tuple[Entry, Experiment]]:
    """Those begun elsewhere that the models are to continue. Refuses one that is not theirs."""
    outside = list(_to_continue(stored, tracked, request))
    for entry, experiment in outside if "langsmith" in stored.execution.job.mirrors else ():
        mirrors.check_outside(stored, entry, experiment)
    return outside


def has_results_elsewhere(stored: StoredExecution, tracked: Document) -> bool:
    return "langsmith" in stored.execution.job.mirrors and any(_named_elsewhere(stored, tracked))


def _named_elsewhere(stored: StoredExecution, tracked: Document) -> Iterator[tuple[Entry, str]]:
    for entry in stored.execution.active:
        known = tracked.get("models", {}).get(entry.model, {})
        name = known.get("experiment_name") or known.get("experiment_id")
        if name and _is_foreign(known) and not stored.experiment(entry):
            yield entry, str(name)


def _is_foreign(tracked_model: Document) -> bool:
    return "total" not in tracked_model


def _to_continue(
    stored: StoredExecution, tracked: Document, request: Request
) -> Iterator[tuple[Entry, Experiment]]:
    if given := request.experiment:
        yield stored.entry(given.model), given
    for entry, name in _named_elsewhere(stored, tracked):
        known = tracked["models"][entry.model]
        if request.fresh and known.get("status") != "completed":
            tell(f"Model {entry.model} starts over in a new experiment.")
        elif (owner := _owner_of(name, tracked)) != entry.model:
            owner = owner or "several models"
            tell(f"{name} is the experiment of {owner}: {entry.model} starts anew.")
        else:
            prefix = model_prefix(tracked, entry.model)
            experiment = outside_experiment(entry.model, prefix, name, known.get("experiment_id"))
            experiment.distrusted_scores = _rejudged(stored.execution.job, tracked, entry.model)
            yield entry, experiment


def _owner_of(name: str, tracked: Document) -> str | None:
    """Scripts that matched names by prefix gave gpt-4o the experiment of gpt-4o-mini."""
    claimants = [
        model
        for model, known in tracked["models"].items()
        if name in (known.get("experiment_name"), known.get("experiment_id"))
    ]
    if len(claimants) > 1:
        stem = _letters(name)[:-8]  # without its random ending
        claimants = [model for model in claimants if stem.endswith(_letters(model))]
    return claimants[0] if len(claimants) == 1 else None


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _rejudged(job: Job, tracked: Document, model: str) -> list[str]:
    """The scores not to import, since another judge gave them."""
    old = (tracked.get("config") or {}).get("judge_model_id")
    if not old or not job.judge:
        return []
    new = job.judge[0].model
    # Other programs spell providers their own way: azureopenai_gpt-4.1 is azure/gpt-4.1.
    if _letters(str(old)).endswith(_letters(new.partition("/")[2])):
        return []
    tell(f"The judge changed from {old} to {new}, so the answers of {model} are judged again.")
    return [job.judge[0].name]


def _copy_from_own_execution(
    workspace: Workspace, stored: StoredExecution, entry: Entry, name: str
) -> bool:
    """An outside parent may have run our worker, whose results are then stored here already."""
    found = workspace.find_experiment(name)
    source = found and found[0] != stored.id and workspace.require(found[0])
    if not found or not source:
        return False
    original = source.entry(found[1])
    refuse_redefinition(original, entry)
    folder = f"models/{original.folder}/"
    streams = [name for name in source.store.streams(source.id) if name.startswith(folder)]
    # The experiment goes last: it is the sign that the copy is whole.
    for name in sorted((name.removeprefix(folder) for name in streams), key="experiment".__eq__):
        with closing(source.open(original, name)) as old, closing(stored.open(entry, name)) as new:
            new.replace(record for _, record in old.scan())
    return True


def _imported(stored: StoredExecution, state: ModelState) -> ModelState:
    experiment = stored.experiment(state.entry)
    if experiment is None or (experiment == state.experiment and not experiment.unread):
        return state
    if experiment.unread and "langsmith" in stored.execution.job.mirrors:
        mirrors.adopt(stored, state.entry)
    elif experiment.unread and state.experiment is None:
        tell(
            f"Warning: nothing is stored here of {experiment.name}, and LangSmith is off, "
            "so all its examples are evaluated."
        )
    fresh = state_in_store(stored, state.entry)
    fresh.queued = state.queued
    return fresh

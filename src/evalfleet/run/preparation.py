"""Check everything, say what will happen, and only then store the execution and run it."""

from contextlib import ExitStack, closing
from pathlib import Path

from msgspec.structs import replace

from evalfleet import mirrors
from evalfleet.errors import JobError, StoreError
from evalfleet.records import FORMAT_VERSION, Entry, Execution, Snapshot
from evalfleet.run import preflight, takeover
from evalfleet.run.changes import dataset_changes, entries_for, entry_changes
from evalfleet.run.conduct import Outcome, conduct
from evalfleet.run.estimate import Plan, estimate, work_in_words
from evalfleet.run.protocol import Orders
from evalfleet.run.request import Request
from evalfleet.run.staging import Staging
from evalfleet.run.tracking import ModelState, job_key, state_in_store
from evalfleet.run.workspace import Workspace
from evalfleet.store.execution import StoredExecution
from evalfleet.store.image import SMALLEST_LEDGER
from evalfleet.support.files import relative_to
from evalfleet.support.ids import timestamp
from evalfleet.support.text import tell
from evalfleet.tracker import Document


class Preparation:
    """`before` is what the store holds of the execution, and `tracked` what the tracker does."""

    def __init__(
        self,
        workspace: Workspace,
        request: Request,
        execution_id: str,
        before: StoredExecution | None,
        tracked: Document,
    ) -> None:
        assert request.job
        self._workspace = workspace
        self._request = request
        self._job = request.job
        self._id = execution_id
        self._before = before
        self._tracked = tracked
        self._store = before.store if before else workspace.store()
        self._provenance = workspace.provenance(request.job)

    def run(self, held: ExitStack) -> Outcome | Plan:
        request, workspace = self._request, self._workspace
        with closing(Staging(self._store)) as staging:
            execution = self._execution(staging)
            with closing(StoredExecution(staging, execution, workspace.home)) as staged:
                self._say_what_changed(staged)
                states = [self._state(staged, entry) for entry in execution.active]
                orders = self._orders(execution)
                self._check(orders, [state for state in states if state.queued])
                if request.dry_run:
                    plan = estimate(staged, states)
                    if takeover.has_results_elsewhere(staged, self._tracked):
                        plan.notes.append("Work that LangSmith holds is imported, and lowers this.")
                    return plan
                outside = takeover.outside_experiments(staged, self._tracked, request)
            if not self._tracked:
                self._mention_unfinished_twin(execution)
                held.enter_context(workspace.exclusive(self._id, {}))
            staging.commit(self._id)
        stored = held.enter_context(
            closing(StoredExecution(self._store, execution, workspace.home))
        )
        states = takeover.save_with_outside_results(
            workspace, stored, states, self._tracked, outside
        )
        verb = "Resuming" if self._tracked else "Starting"
        tell(f"{verb} {self._id}. {work_in_words(self._job, states)}")
        return conduct(workspace, stored, states, orders, request, self._becomes_latest())

    def _execution(self, staging: Staging) -> Execution:
        job, request = self._job, self._request
        prices = preflight.prices_for(job)
        dataset = staging.read(job, self._earlier_dataset(), request.refresh_dataset)
        entries = entries_for(job, dataset, request.shipped, self._earlier_entries())
        config = relative_to(request.config.resolve(), Path(job.root)) if request.config else None
        if self._before:
            old = self._before.execution
            return replace(old, job=job, entries=entries, prices=prices, config=config)
        return Execution(
            version=FORMAT_VERSION,
            id=self._id,
            created_at=timestamp(),
            job=job,
            entries=entries,
            provenance=self._provenance,
            name=request.name,
            config=config,
            variables=request.variables,
            driver="tracker" if self._tracked else "job",
            prices=prices,
        )

    def _earlier_dataset(self) -> Snapshot | None:
        if self._before is None:
            return None
        entry = self._before.execution.entries[0]
        try:
            if entry.dataset.total <= SMALLEST_LEDGER:
                self._before.roster(entry)
        except StoreError as damage:
            tell(f"{str(damage).partition('. ')[0]}. It is copied from the dataset again.")
            return replace(entry.dataset, source=f"{entry.dataset.source} damaged")
        return entry.dataset

    def _earlier_entries(self) -> list[Entry]:
        before = self._before
        if before is None:
            return []
        return [
            replace(entry, state="superseded")
            if self._request.fresh and entry.state == "active" and not before.tally(entry).complete
            else entry
            for entry in before.execution.entries
        ]

    def _say_what_changed(self, staged: StoredExecution) -> None:
        if self._before is None:
            return
        old, new = self._before.execution.entries[0], staged.execution.entries[0]
        lines: list[str] = []
        if old.dataset.stream != new.dataset.stream:
            whole = (replace(entry, limit=None) for entry in (old, new))
            lines += dataset_changes(*map(staged.roster, whole))
        lines += entry_changes(self._before.execution.active, staged.execution.active)
        has_recorded = any(entry.recorded for entry in staged.execution.active)
        if not lines and has_recorded and old.dataset.stream != new.dataset.stream:
            lines = ["The dataset was edited"]  # perhaps in a column of recorded answers
        for line in lines or ["Nothing that the results depend on has changed"]:
            tell(f"{line}.")
        self._before.close()

    def _state(self, staged: StoredExecution, entry: Entry) -> ModelState:
        # A summary would not show damage, so it stands in only where reading takes long.
        read_all = self._before is not None and entry.total <= SMALLEST_LEDGER
        state = state_in_store(staged, entry, staged.ledger(entry).tally() if read_all else None)
        only = self._request.only_model
        state.queued = entry.model == only if only else not state.tally.complete
        return state

    def _orders(self, execution: Execution) -> Orders:
        return Orders(
            execution=execution,
            home=str(self._workspace.home),
            shipped=self._request.shipped,
            provenance=self._provenance,
        )

    def _check(self, orders: Orders, to_run: list[ModelState]) -> None:
        try:
            preflight.check_access(self._job, to_run)
        except JobError as missing:
            if not self._request.dry_run:
                raise
            tell(f"Warning: {missing}")
        preflight.check_user_code(orders, to_run)
        if self._job.mirrors and not self._request.dry_run:
            mirrors.check(self._job)

    def _mention_unfinished_twin(self, execution: Execution) -> None:
        key = job_key(execution)
        twins = [
            (execution_id, told.get("status"))
            for execution_id, told in self._workspace.document()["executions"].items()
            if told.get("job_key") == key
        ]
        if twins and twins[-1][1] != "completed":
            twin = twins[-1][0]
            tell(
                f"The same job is unfinished in {twin}, and this run pays for all of it again. "
                f"To finish that one instead, stop this, then: {self._request.how_to_resume(twin)}"
            )

    def _becomes_latest(self) -> bool:
        if self._request.only_model:  # an outside parent resumes the latest, and means its own
            return not self._workspace.latest_is_foreign()
        return not self._tracked or self._request.name is not None

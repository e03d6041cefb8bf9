"""The parent: one worker per model, restarted when it dies, with the tracker kept true."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, Queue

from msgspec.structs import replace

from evalfleet.errors import EvalfleetError
from evalfleet.records import Experiment
from evalfleet.run.experiments import prefix_for
from evalfleet.run.process import Exited, News, WorkerProcess
from evalfleet.run.progress import Display
from evalfleet.run.protocol import (
    START_UP_LIMIT_S,
    STOP_GRACE_S,
    STOPPED,
    Alone,
    Ended,
    Notice,
    Orders,
    Progress,
    Suspect,
)
from evalfleet.run.restarts import Restarts
from evalfleet.run.signals import catching_stop_signals
from evalfleet.run.tracking import ModelState
from evalfleet.store.execution import StoredExecution
from evalfleet.support.secrets import Scrubber
from evalfleet.support.text import one_line, tell

_SILENCE_MARGIN_S = 3  # on top of `timeout`
_LEAVING_S = 10  # for exit handlers in users' code
_TICK_S = 0.1
_TRACKER_INTERVAL_S = 0.4
_MEMORY_A_WORKER = 300 << 20


@dataclass
class _Life:
    """What is known of one worker process."""

    process: WorkerProcess
    done_at_start: int
    silent_s: float = 0
    beating: bool = False
    stalled: bool = False
    alone: Suspect | None = None
    ended: Ended | None = None
    told: dict[str, str] = field(default_factory=dict)


@dataclass
class _Post:
    """One model's place, which outlives its workers."""

    state: ModelState
    restarts: Restarts
    run_began_after: int
    life: _Life | None = None


class Supervisor:
    def __init__(
        self,
        stored: StoredExecution,
        orders: Orders,
        states: list[ModelState],
        publish: Callable[[], None],
        script: Path | None = None,
        prefix: str | None = None,
        on_line: Callable[[str], None] | None = None,
    ) -> None:
        """Runs the states that are marked as queued. `on_line` hears the plain protocol."""
        self.signals: list[int] = []
        self._stored = stored
        self._job = job = stored.execution.job
        self._publish = publish
        self._script = script
        self._prefix = prefix
        self._on_line = on_line
        self._posts = [
            _Post(state, Restarts(job.concurrency), stored.last_position(state.entry))
            for state in states
            if state.queued
        ]
        self._most_workers = min(len(self._posts), job.max_workers or _workers_that_fit())
        self._orders = orders
        self._display = Display(states)
        self._scrubber = Scrubber.of(job)
        self._inbox: Queue[tuple[_Post, News]] = Queue()
        self._said: set[str] = set()
        self._kill_at: float | None = None
        self._publish_at = 0.0

    def run(self) -> None:
        try:
            with catching_stop_signals(self.signals.append):
                self._supervise()
        finally:
            for post in self._posts:
                if post.life:
                    post.life.process.kill()
                post.state.running = post.state.queued = False
            self._display.close()

    def _supervise(self) -> None:
        last_tick = time.monotonic()
        while len(self.signals) < 2:
            if self.signals and self._kill_at is None:
                self._stop("Stopping: calls in flight get a few seconds. Again to stop at once.")
            self._start_queued()
            if not any(post.life for post in self._posts):
                return
            with suppress(Empty):
                self._hear(*self._inbox.get(timeout=_TICK_S))
            now = time.monotonic()
            if now - last_tick >= _TICK_S:
                # Time for which we ourselves were suspended is not the workers' silence.
                self._tick(now, min(now - last_tick, 1))
                last_tick = now

    def _start_queued(self) -> None:
        room = self._most_workers - sum(post.life is not None for post in self._posts)
        if room and self._kill_at is None:
            for post in [post for post in self._posts if post.state.queued][:room]:
                self._launch(post)

    def _launch(self, post: _Post) -> None:
        state, entry = post.state, post.state.entry
        state.experiment = self._stored.experiment(entry)
        variables = {"EVAL_EXECUTION_ID": self._stored.id}
        if state.experiment:
            variables["EVAL_EXPERIMENT_NAME"] = state.experiment.name
        else:
            variables["EVAL_EXPERIMENT_PREFIX"] = self._prefix or prefix_for(self._job, entry.model)
        orders = replace(
            self._orders,
            threads=max(1, _cores() // self._most_workers),
            run_began_after=post.run_began_after,
            isolate=post.restarts.isolate,
            culprit=post.restarts.culprit,
        )
        state.queued = False
        try:
            process = WorkerProcess(
                orders,
                entry.model,
                variables,
                self._script,
                self._stored.folders.log(entry),
                lambda news: self._inbox.put((post, news)),
            )
        except OSError as error:
            self._fail(state, f"Cannot start a worker: {error}")
            return
        post.life = _Life(process, _work_done(state))
        state.running = True
        self._display.started(state)

    def _hear(self, post: _Post, news: News) -> None:
        state, life = post.state, post.life
        if life is None:
            return
        life.silent_s = 0
        match news:
            case Progress():
                state.tally, state.score, state.wait = news.tally, news.score, news.wait
                if state.wait:
                    state.wait.reason = self._scrubber.text(state.wait.reason)
                life.beating = True
                life.stalled |= news.stuck
                post.restarts.culprit = None  # recorded before the first beat
            case Notice():
                self._say_once(state, news.text)
            case Alone():
                life.alone = news.suspect
            case Ended():
                life.ended = news
            case Exited():
                post.life = None
                self._bury(post, life, news.cause)
            case str():
                self._read_line(state, life, news)

    def _read_line(self, state: ModelState, life: _Life, line: str) -> None:
        if self._on_line:
            self._on_line(line)
        label, _, value = line.partition(": ")
        life.told[label] = value
        if label == "EXPERIMENT_ID":
            prefix, name = life.told["EXPERIMENT_PREFIX"], life.told["EXPERIMENT_NAME"]
            state.experiment = Experiment(
                model=state.entry.model, prefix=prefix, name=name, id=value
            )
            self._publish_at = min(self._publish_at, time.monotonic() + _TRACKER_INTERVAL_S)

    def _bury(self, post: _Post, life: _Life, cause: str) -> None:
        state, ended = post.state, life.ended
        state.running, state.wait = False, None
        if ended is None or ended.stops_all:  # its last report was not its last write
            try:
                state.tally = self._stored.tally(state.entry)
            except EvalfleetError as error:
                ended = Ended(reason=str(error))
        if state.tally.complete or (self._kill_at is not None and not (ended and ended.reason)):
            pass
        elif ended is None or (ended.interrupted and self._kill_at is None):
            self._consider_restart(post, life, cause)
        elif ended.reason:
            self._fail(state, ended.reason)
            if ended.stops_all and self._kill_at is None:
                self._stop("Stopping, since results cannot be saved.")
        if not state.queued:
            self._display.finished(state)

    def _consider_restart(self, post: _Post, life: _Life, cause: str) -> None:
        state = post.state
        if life.ended:
            cause, life.alone = "The worker was told to stop by another process", None
        elif not life.stalled:
            cause = f"The worker died ({cause})"
        elif life.beating:
            cause = f"Timed out: a call held the worker for over {self._job.timeout:g} s (timeout)"
        else:
            self._fail(state, f"The worker did not start within {START_UP_LIMIT_S} s")
            return
        progressed = _work_done(state) > life.done_at_start
        suspicious = life.ended is None and (life.stalled or self._job.has_user_code)
        if post.restarts.allow(cause, life.alone, progressed, suspicious):
            state.queued = True
            on = f" on example {life.alone.example_id}" if life.alone else ""
            tell(f"{state.entry.model}: {cause}{on}. Starting another.")
        else:
            self._fail(state, f"{cause}, too many times in a row. See its log")

    def _fail(self, state: ModelState, reason: str) -> None:
        state.error = self._scrubber.text(reason)
        if reason != STOPPED:
            self._say_once(state, reason)

    def _say_once(self, state: ModelState, text: str) -> None:
        if text not in self._said:  # a shared judge or budget fails for every model alike
            self._said.add(text)
            model = state.entry.model
            shown = one_line(self._scrubber.text(text).removeprefix(f"{model}: "), 1000)
            tell(f"{model}: {shown}")

    def _stop(self, message: str) -> None:
        tell(message)
        self._kill_at = time.monotonic() + STOP_GRACE_S + 2
        for post in self._posts:
            if post.life:
                post.life.process.stop()

    def _tick(self, now: float, elapsed_s: float) -> None:
        for post in self._posts:
            if life := post.life:
                life.silent_s += elapsed_s
                if life.stalled or (self._kill_at is not None and now > self._kill_at):
                    life.process.kill()
                elif life.silent_s > self._patience(life) and self._inbox.empty():
                    life.stalled = True
                    life.process.log_stack()  # it gets one tick to do so
        self._display.update()
        if now >= self._publish_at:
            try:
                self._publish()
            except EvalfleetError as error:  # only the summary: the workers know if they can go on
                self._say_once(self._posts[0].state, str(error))
            # A long tracker is written less often, so that it never takes much of a core.
            self._publish_at = now + max(_TRACKER_INTERVAL_S, 50 * (time.monotonic() - now))

    def _patience(self, life: _Life) -> float:
        if life.ended:
            return _LEAVING_S
        return self._job.timeout + _SILENCE_MARGIN_S if life.beating else START_UP_LIMIT_S


def _work_done(state: ModelState) -> int:
    return state.tally.answered + sum(state.tally.scores.values())


def _cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def _workers_that_fit() -> int:
    import psutil

    return max(1, int(psutil.virtual_memory().available) // _MEMORY_A_WORKER)

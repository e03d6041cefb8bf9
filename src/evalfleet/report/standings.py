"""Every model's ledger in an execution, with the scores drawn out of it."""

import math
from array import array
from dataclasses import dataclass

from evalfleet.errors import JobError
from evalfleet.report.series import Series
from evalfleet.report.stats import UNIT, Bounds
from evalfleet.store.execution import StoredExecution
from evalfleet.store.ledger import Ledger, Step
from evalfleet.support.text import suggest

_NOT_DONE = bytes(step != Step.DONE for step in range(256))


@dataclass(eq=False)
class Standing:
    ledger: Ledger
    series: dict[str, Series]  # by score name
    owners: dict[str, str]  # the scorer behind each name
    main_score: str | None

    @property
    def model(self) -> str:
        return self.ledger.entry.model

    @property
    def complete(self) -> bool:
        return self.ledger.tally().complete and not self.ledger.entry.unfinished


def read_standings(stored: StoredExecution, scorer: str | None = None) -> list[Standing]:
    """One for each active model. `scorer` names the main score; by default it is the first."""
    ledgers = []
    for entry in stored.execution.active:
        ledgers.append(stored.ledger(entry))
        ledgers[-1].close()  # a stream opens again on demand, and open files are limited
    # Models on one dataset owe the same scores. Evaluations on others may give their own.
    names = {
        stream: _score_names([one for one in ledgers if one.entry.dataset.stream == stream])
        for stream in dict.fromkeys(ledger.entry.dataset.stream for ledger in ledgers)
    }
    known = list(dict.fromkeys(name for group in names.values() for name, _ in group))
    if scorer is not None and scorer not in known:
        raise JobError(f"{stored.id} has no score named '{scorer}'. {suggest(scorer, known)}")
    scales = {judge.name: judge.scale for judge in stored.execution.job.judge}
    bounds = {name: _bounds(name, ledgers, scales.get(name)) for name in known}
    standings = []
    for ledger in ledgers:
        owed = names[ledger.entry.dataset.stream]
        owners = {name: owner for name, owner in owed if owner in ledger.scores} | ledger.owners
        series = {name: _series(ledger, name, owners[name], bounds[name]) for name in owners}
        main = next((name for name in series if scorer in (None, name)), None)
        standings.append(Standing(ledger, series, owners, main))
    return standings


def _score_names(ledgers: list[Ledger]) -> list[tuple[str, str]]:
    """Each name with its scorer. Until a scorer has named a score, its own name stands in."""
    given: dict[str, dict[str, None]] = {}
    for ledger in ledgers:
        for scorer in ledger.scores:
            given.setdefault(scorer, {})
        for name, scorer in ledger.owners.items():
            given[scorer][name] = None
    return [(name, scorer) for scorer, names in given.items() for name in names or [scorer]]


def _bounds(name: str, ledgers: list[Ledger], scale: Bounds | None) -> Bounds | None:
    """The judge's scale, or else 0 to 1, provided that no model has a score outside it."""
    low, high = scale or UNIT
    for ledger in ledgers:
        if any(value < low or value > high for value in ledger.values.get(name, ())):
            return None
    return low, high


def _series(ledger: Ledger, name: str, owner: str, bounds: Bounds | None) -> Series:
    values = ledger.values.get(name) or array("d", [math.nan]) * len(ledger)
    missing = bytes(ledger.scores[owner].translate(_NOT_DONE))
    return Series(values, missing, ledger.entry.repeats, bounds)

"""The end of a run, for people: the table, what is unfinished, and the next command."""

from evalfleet.run.conduct import Outcome
from evalfleet.run.estimate import Plan
from evalfleet.run.request import Request
from evalfleet.support.text import one_line, plural, show, tell


def conclude(ending: Outcome | Plan, request: Request) -> int:
    if isinstance(ending, Plan):
        show(str(ending))
        return 0
    if not ending.signals:
        from evalfleet.report import build_report, render_text

        show(render_text(build_report(ending.stored)))
        ending.stored.close()
    say_what_is_next(ending, request)
    return ending.exit_code


def say_what_is_next(outcome: Outcome, request: Request) -> None:
    execution_id = outcome.stored.id
    unfinished = [state for state in outcome.states if not state.complete]
    for state in unfinished:
        if state.tally.pending and not state.error:
            tell(f"{state.entry.model}: {plural(state.tally.pending, 'row')} still to do.")
        elif not state.error:
            tell(f"{state.entry.model}: {one_line(state.problem())}.")
    if any(not state.tally.complete for state in unfinished):
        tell(f"Unfinished. Next: {request.how_to_resume(execution_id)}")
    elif unfinished:
        unsent = plural(sum(state.unsent for state in unfinished), "row")
        tell(f"All scored; {unsent} unsent. Next: evalfleet sync {execution_id}{request.flags}")
    else:
        tell(f"Complete. Next: evalfleet report {execution_id}{request.flags} --html report.html")

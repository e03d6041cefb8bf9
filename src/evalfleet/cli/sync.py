"""`sync`."""

from typing import Annotated

import typer

from evalfleet.cli.options import Config, ExecutionId, workspace
from evalfleet.errors import ExitCode


def sync(
    execution: ExecutionId = None,
    final: Annotated[
        bool, typer.Option("--final", help="Also send errored rows, and close the experiments.")
    ] = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read everything back, and mend what differs.")
    ] = False,
    config: Config = None,
) -> None:
    """Send what the mirrors lack. No model is called."""
    from evalfleet.run.sync import sync_execution
    from evalfleet.support.text import plural, printable, tell

    unsent = sync_execution(workspace(config), execution, final, verify)
    for model, rows in unsent.items():
        print(printable(f"{model}: {plural(rows, 'row') + ' unsent' if rows else 'up to date'}"))
    if any(unsent.values()):
        tell("Once the cause above has passed, run the same command again.")
        raise typer.Exit(ExitCode.INCOMPLETE)

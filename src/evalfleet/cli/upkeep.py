"""`prune` and `copy`."""

from pathlib import Path
from typing import Annotated

import typer

from evalfleet.cli.options import Config, ExecutionId, workspace


def prune(execution: ExecutionId = None, config: Config = None) -> None:
    """Drop superseded attempts and their spans. Scores and money spent stay as they are."""
    from evalfleet.store import upkeep
    from evalfleet.support.text import plural, show

    with workspace(config).taken(execution) as stored:
        dropped = sum(upkeep.prune(stored, entry) for entry in stored.execution.entries)
    show(f"Dropped {plural(dropped, 'superseded attempt')} from {stored.id}.")


def copy(
    to: Annotated[str, typer.Option(metavar="URL", help="The store to copy it to.")],
    execution: ExecutionId = None,
    config: Config = None,
) -> None:
    """Copy an execution, whole, to another store, which it uses from then on."""
    from evalfleet.config import require_no_password
    from evalfleet.errors import JobError
    from evalfleet.store import upkeep
    from evalfleet.store.urls import rebase_url
    from evalfleet.support.text import show

    require_no_password(to)
    place = workspace(config)
    with place.taken(execution) as stored:
        job = stored.execution.job
        old, new = job.store, rebase_url(to, Path.cwd(), Path(job.root))
        if new == old:
            raise JobError(f"{stored.id} is in {to} already.")
        upkeep.copy(stored, place.store(rebase_url(to, Path.cwd(), place.home)), new)
    show(f"Copied {stored.id} to {to}, where it now lives. {old} keeps its old copy.")

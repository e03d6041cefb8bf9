"""From a store's URL to the store."""

import os
from pathlib import Path

from evalfleet.errors import JobError
from evalfleet.store.base import Store
from evalfleet.store.jsonl import JsonStore
from evalfleet.support.files import relative_to
from evalfleet.support.text import suggest

_FILE_SCHEMES = ("json", "sqlite")


def open_store(url: str, root: Path) -> Store:
    """Open a store without creating anything. A relative path starts from `root`."""
    scheme, separator, location = url.partition("://")
    if not separator or not location:
        raise JobError(f"store = '{url}' is not a URL. Write json://FOLDER or sqlite://FILE.")
    if scheme == "json":
        return JsonStore(root / Path(location).expanduser())
    from importlib.metadata import entry_points

    plugins = entry_points(group="evalfleet.stores")
    if scheme not in plugins.names:
        raise JobError(
            f"No store is known as '{scheme}'. {suggest(scheme, [*_FILE_SCHEMES, *plugins.names])}"
        )
    store: Store = plugins[scheme].load()(os.path.expandvars(url))
    return store


def rebase_url(url: str, old_root: Path, new_root: Path) -> str:
    """The same store's URL, as seen from another folder."""
    scheme, _, location = url.partition("://")
    path = Path(location).expanduser()
    if scheme not in _FILE_SCHEMES or path.is_absolute():
        return url
    return f"{scheme}://{relative_to(old_root / path, new_root)}"

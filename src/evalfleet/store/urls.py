"""From a store's URL to the store."""

import os
import re
from pathlib import Path

from evalfleet.errors import JobError, StoreError
from evalfleet.store.base import Store
from evalfleet.store.guarded import Guarded, blaming
from evalfleet.store.jsonl import JsonStore
from evalfleet.support.files import relative_to
from evalfleet.support.text import suggest

OBJECT_SCHEME = "object://"  # stands for a store that was given as a Python object
_FILE_SCHEMES = ("json", "sqlite")


def open_store(url: str, root: Path) -> Store:
    """Open a store without creating anything. A relative path starts from `root`."""
    scheme, separator, location = url.partition("://")
    if not separator or not location:
        raise JobError(f"store = '{url}' is not a URL. Write json://FOLDER or sqlite://FILE.")
    if path := local_path(url, root):
        if scheme == "json":
            return JsonStore(path)
        from evalfleet.store.sqlite import SqliteStore

        return SqliteStore(path)
    if url.startswith(OBJECT_SCHEME):
        raise JobError(
            f"That execution is in a store that was given as an object ({location}). Pass the "
            "same store from Python, or register it under the entry point evalfleet.stores."
        )
    from importlib.metadata import entry_points

    plugins = entry_points(group="evalfleet.stores")
    if scheme not in plugins.names:
        raise JobError(
            f"No store is known as '{scheme}'. {suggest(scheme, [*_FILE_SCHEMES, *plugins.names])}"
        )
    with blaming(url, StoreError):
        return Guarded(plugins[scheme].load()(os.path.expandvars(url)), url)


def local_path(url: str, root: Path) -> Path | None:
    scheme, _, location = url.partition("://")
    if re.match(r"/[A-Za-z]:[/\\]", location):  # json:///C:/evals
        location = location[1:]
    return root / Path(location).expanduser() if scheme in _FILE_SCHEMES else None


def rebase_url(url: str, old_root: Path, new_root: Path) -> str:
    """The same store's URL, as seen from another folder."""
    path = local_path(url, Path())
    if path is None or path.is_absolute():
        return url
    return f"{url.partition('://')[0]}://{relative_to(old_root / path, new_root)}"


def object_url(store: Store) -> str:
    if not all(hasattr(store, method) for method in ("executions", "streams", "open")):
        raise JobError(f"{store!r} is not a store. Give a URL, such as json://FOLDER, or a Store.")
    return OBJECT_SCHEME + type(store).__name__

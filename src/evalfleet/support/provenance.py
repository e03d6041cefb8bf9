"""Which code produced a result."""

import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from evalfleet._version import __version__
from evalfleet.records import Provenance

_LIBRARIES = (
    *("aiohttp", "anthropic", "langchain", "langchain_core", "langsmith"),
    *("litellm", "openai", "ray", "xllamacpp"),
)


def provenance(root: Path, own_files: Iterable[Path]) -> Provenance:
    """The commit at `root`, and whether anything but evalfleet's own files differs from it."""
    found = Provenance(versions=versions())
    lines = _git(root, "rev-parse", "HEAD", "--show-toplevel")
    if lines:
        top = Path(lines[1]).resolve()
        inside = [path.relative_to(top) for path in own_files if top in path.parents]
        ignored = [f":(exclude){path.as_posix()}*" for path in inside]
        changes = _git(top, "status", "--porcelain", "--", ".", ":(exclude)*.pyc", *ignored)
        found.git_commit = lines[0]
        found.git_dirty = None if changes is None else bool(changes)
    return found


def versions() -> dict[str, str]:
    """Of Python, of evalfleet, and of the model libraries that this process has imported."""
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    return {
        "evalfleet": __version__,
        "python": sys.version.split()[0],
        **{name: version for name, version in loaded.items() if isinstance(version, str)},
    }


def _git(folder: Path, *arguments: str) -> list[str] | None:
    try:
        done = subprocess.run(
            ["git", "--no-optional-locks", *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=20,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.splitlines()

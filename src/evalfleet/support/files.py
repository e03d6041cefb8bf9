"""Writing files so that a crash leaves the old content or the new, never a mix."""

import contextlib
import errno
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from evalfleet.errors import WriteError


def write_atomically(path: Path, chunks: Iterable[bytes]) -> None:
    path = path.resolve()  # a link stays a link
    draft = path.with_name(f"{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path)
        sync_folder(path.parent)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _replace(draft: Path, path: Path) -> None:
    # Windows refuses while a reader has the file open.
    for _ in range(100 if sys.platform == "win32" else 0):
        with contextlib.suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(0.05)
    draft.replace(path)


def sync_folder(folder: Path) -> None:
    """Make a new or renamed file's name outlast a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def cannot_write(path: Path, error: OSError) -> WriteError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    cause = f"the disk is full ({error.strerror})" if full else error.strerror or error
    remedy = "Free some space" if full else "Make it writable"
    return WriteError(f"Cannot write {path}: {cause}. {remedy}; what was saved is intact.")


def relative_to(path: Path, start: Path) -> str:
    """`path` as seen from `start`, so that a project folder can be moved."""
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:  # another drive
        return path.as_posix()

"""Writing a file or folder so that it is either complete or as it was."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msmodels.errors import MsmodelsError


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """A temporary file to write, which then replaces ``path`` and takes its permissions."""
    path = path.resolve()  # a link stays, and leads to the new file
    temporary = _beside(path)
    mode = path.stat().st_mode & 0o777 if path.exists() else None
    try:
        # A private file's successor is private while it is being written, too.
        temporary.touch(0o666 if mode is None else mode | 0o600, exist_ok=False)
        _take_group(temporary, path)
        yield temporary
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())
        if mode is not None:
            temporary.chmod(mode)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """A temporary folder to fill, which then becomes ``path``. Nothing is overwritten.

    An empty folder that is there already hands on its permissions.
    """
    temporary = _beside(path)
    try:
        _refuse_occupied(path)
        mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
        temporary.mkdir(0o777 if mode is None else mode | 0o700)
        if mode is not None:
            _take_group(temporary, path)
            temporary.chmod(mode | 0o700)
        yield temporary
        _refuse_occupied(path)
        if path.exists():
            path.rmdir()
        temporary.rename(path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _take_group(temporary: Path, path: Path) -> None:
    """Permissions for a group mean something else under another group."""
    with suppress(AttributeError, OSError):  # Windows; no such path; not one of our groups
        os.chown(temporary, -1, path.stat().st_gid)


def _beside(path: Path) -> Path:
    """In the same folder, since a rename is atomic only within one file system."""
    return path.with_name(f".{uuid.uuid4().hex}.partial")


def _refuse_occupied(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise MsmodelsError(
            f"{str(folder)!r} exists and is not an empty folder. Nothing is overwritten: choose "
            "another name, or remove it first."
        )

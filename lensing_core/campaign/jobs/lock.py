"""One driver at a time in a run's folder, and the mark by which anyone can stop it."""

import errno
import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lensing_core.campaign import layout
from lensing_core.errors import InputError


class FolderInUseError(InputError):
    pass


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. Unlike Snakemake's lock, this dies with us. The Snakefile takes it too."""
    try:
        (folder / layout.STATE).mkdir(parents=True, exist_ok=True)
        file = (folder / layout.LOCK).open("a")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno == errno.EWOULDBLOCK:  # without locks, renames still keep files whole
                raise FolderInUseError(
                    f"Another delens is at work in {folder}. `delens cancel` stops it."
                ) from None
        yield


def is_locked(folder: Path) -> bool:
    """Return whether a run is at work in this `folder`."""
    try:
        with locked(folder):
            return False
    except FolderInUseError:
        return True


def is_cancelled(folder: Path) -> bool:
    """Return whether the run in this `folder` has been told to stop."""
    return (folder / layout.CANCELLED).exists()


def set_cancelled(folder: Path, cancelled: bool) -> None:
    """Mark the run in `folder` as `cancelled`, or as not.

    The mark is an empty file, for which even a full disk usually has room.
    """
    if cancelled:
        (folder / layout.CANCELLED).touch()
    else:
        (folder / layout.CANCELLED).unlink(missing_ok=True)

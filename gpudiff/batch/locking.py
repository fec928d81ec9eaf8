"""Keeping other batches out of a destination, and leaving no temporary file in it.

The library `filelock` would leave its file among the results, so the folder itself is locked.
"""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..pipeline import staging

LOCK = ".gpudiff-lock"


@contextmanager
def claimed(destination: Path, outputs: Sequence[str] = ()) -> Iterator[None]:
    """Make a destination, and hold it for one batch."""
    try:
        destination.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"{destination} cannot be made: {error.strerror}. Choose another destination."
        ) from error
    with _locked(destination):
        staging.sweep(destination, outputs)
        try:
            yield
        finally:
            staging.sweep(destination, outputs)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system releases either kind of lock when its process ends, however that happens."""
    try:
        handle = _lock_by_file(folder) if sys.platform == "win32" else _lock_folder(folder)
    except (BlockingIOError, FileExistsError):
        raise ValueError(f"Another batch is writing to {folder}. Wait for it to end.") from None
    try:
        yield
    finally:
        os.close(handle)


def _lock_by_file(folder: Path) -> int:
    """Windows cannot lock a folder, but it can delete a file as soon as that is closed."""
    with suppress(OSError):  # One from before the machine started was left by a power cut.
        if time.time() - (folder / LOCK).stat().st_mtime > time.monotonic():
            (folder / LOCK).unlink()
    return os.open(folder / LOCK, os.O_CREAT | os.O_EXCL | os.O_RDWR | vars(os)["O_TEMPORARY"])


def _lock_folder(folder: Path) -> int:
    if not staging.lock(handle := os.open(folder, os.O_RDONLY)):
        os.close(handle)
        raise BlockingIOError
    return handle

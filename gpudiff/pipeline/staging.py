"""Files that appear whole or not at all: written under a temporary name, then renamed."""

import errno
import hashlib
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO

_TEMPORARY = re.compile(r"\.gpudiff-[0-9a-f]{12}-[0-9a-f]{8}\.tmp")
PARTIAL = ".gpudiff-partial-"
_ABANDONED = 24 * 3600  # seconds


class WriteError(OSError):
    """An output cannot be written. The message names it."""

    def __init__(self, target: Path, cause: OSError) -> None:
        reason = os.strerror(cause.errno) if cause.errno else cause
        super().__init__(
            f"Cannot write {target}: {reason}. Put that right, and run the same command again."
        )


def is_temporary(name: str) -> bool:
    """Whether a file name is one of our temporary ones."""
    return _TEMPORARY.fullmatch(name) is not None


def _prefix(target: Path) -> str:
    return f".gpudiff-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"


def partial_folder(target: Path) -> Path:
    """Where a folder is built. Unlike a temporary file, it outlives an interruption."""
    return target.with_name(f"{PARTIAL}{target.name}")


def put_in_place(temporary: Path, target: Path) -> None:
    """Rename a finished file or folder, over what is there."""
    if temporary.is_dir() and target.is_dir():
        shutil.rmtree(target)
    temporary.replace(target)


def check_writable(target: Path) -> None:
    """Raise the error that writing would, but before the work."""
    folder = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        code = errno.EACCES if folder.is_dir() else errno.ENOTDIR
        raise WriteError(target, OSError(code, os.strerror(code)))


def stage(target: Path, write: Callable[[IO[bytes]], object]) -> Path:
    """Write a temporary file beside `target`, through to the disk, and return it."""
    temporary = target.with_name(f"{_prefix(target)}{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("x+b") as file:
            lock(file)
            write(file)
            file.flush()
            os.fsync(file.fileno())
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError):
            raise WriteError(target, error) from error
        raise
    return temporary


def copy_into(source: Path, file: IO[bytes]) -> None:
    """Write a file's bytes as they are."""
    with source.open("rb") as original:
        shutil.copyfileobj(original, file)


def lock(file: IO[bytes] | int) -> bool:
    """Mark a file or a folder as in use until it is closed, except on Windows. False if it was."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # Some network file systems have no locks.
    return True


def _remove_unless_in_use(temporary: Path) -> None:
    with suppress(OSError):
        with temporary.open("rb") as file:
            free = lock(file)
        if free:
            temporary.unlink()


def clear_stale(target: Path) -> None:
    """Remove what an interrupted attempt at a file left."""
    for stale in target.parent.glob(f"{_prefix(target)}*.tmp"):
        _remove_unless_in_use(stale)


def sweep(destination: Path, outputs: Iterable[str]) -> None:
    """Remove the temporary files of a batch's outputs, and other runs' once they are old."""
    found = [
        Path(folder, name)
        for folder, _, names in os.walk(destination)
        for name in filter(is_temporary, names)
    ]
    targets = (destination / output for output in outputs) if found else ()
    own = {(target.parent, _prefix(target)) for target in targets}
    for temporary in found:
        with suppress(OSError):
            ours = (temporary.parent, temporary.name[: len(_prefix(temporary))]) in own
            if ours or time.time() - temporary.stat().st_mtime > _ABANDONED:
                _remove_unless_in_use(temporary)


def publish(target: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Write one file, and clear away what an interrupted attempt at it left."""
    clear_stale(target)
    temporary = stage(target, write)
    try:
        temporary.replace(target)
    except OSError as error:
        raise WriteError(target, error) from error
    finally:
        temporary.unlink(missing_ok=True)

"""Files that appear whole or not at all: written under a temporary name, then renamed."""

import hashlib
import os
import re
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import IO

_TEMPORARY = re.compile(r"\.gpudiff-[0-9a-f]{12}-[0-9a-f]{8}\.tmp")


def is_temporary(name: str) -> bool:
    """Whether a file name is one of our temporary ones."""
    return _TEMPORARY.fullmatch(name) is not None


def _prefix(target: Path) -> str:
    return f".gpudiff-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"


def stage(target: Path, write: Callable[[IO[bytes]], object]) -> Path:
    """Write a temporary file beside `target`, through to the disk, and return it."""
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f"{_prefix(target)}{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("x+b") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    return temporary


def publish(target: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Write one file, and clear away what an interrupted attempt at it left."""
    for stale in target.parent.glob(f"{_prefix(target)}*.tmp"):
        stale.unlink(missing_ok=True)
    temporary = stage(target, write)
    try:
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)

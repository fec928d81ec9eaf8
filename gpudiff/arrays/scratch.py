"""Arrays that are too large for memory. They lie in files, of which little is resident."""

import io
import mmap
import os
import tempfile
import threading
import time
import weakref
from collections.abc import Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..settings.context import holding

LARGEST_IN_MEMORY = 1 << 28  # bytes
_SHED_EVERY = 0.01  # seconds
_folder = ContextVar[Path | None]("folder", default=None)


def beside(target: Path) -> AbstractContextManager[Path]:
    """Keep this thread's scratch files on the output's disk. The system's own may be memory."""
    return holding(_folder, next(parent for parent in target.absolute().parents if parent.is_dir()))


def temporary_file() -> IO[bytes]:
    """One that goes when it is closed."""
    return tempfile.TemporaryFile(dir=_folder.get())


def is_large(shape: Sequence[int], dtype: Any) -> bool:
    """Whether such an array is kept in a file."""
    return prod(shape) * np.dtype(dtype).itemsize > LARGEST_IN_MEMORY


def empty(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """Like `np.empty`."""
    if not is_large(shape, dtype):
        return np.empty(shape, dtype)
    with temporary_file() as file:
        size = prod(shape) * np.dtype(dtype).itemsize
        if hasattr(os, "posix_fallocate"):  # A full disk is then an error, and not a signal.
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
        return mapped(file, 0, shape, dtype, mmap.ACCESS_WRITE)


def empty_like(model: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Like `np.empty_like`."""
    dtype = dtype or model.dtype
    return (
        empty(model.shape, dtype) if is_large(model.shape, dtype) else np.empty_like(model, dtype)
    )


class Pile:
    """Arrays of one shape and type, which arrive one by one and become a single array."""

    def __init__(self, *, in_memory: bool) -> None:
        self._file: IO[bytes] = io.BytesIO()
        if not in_memory:
            self._file = tempfile.TemporaryFile(dir=_folder.get())  # noqa: SIM115

    def add(self, values: np.ndarray) -> None:
        """Take a copy."""
        self._shape, self._dtype = values.shape, values.dtype
        self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)

    def stacked(self) -> np.ndarray:
        """All of them, along a new first axis. This ends the pile."""
        count = self._file.tell() // (prod(self._shape) * self._dtype.itemsize)
        if isinstance(self._file, io.BytesIO):
            return np.frombuffer(self._file.getbuffer(), self._dtype).reshape(count, *self._shape)
        with self._file as file:
            file.flush()
            return mapped(file, 0, (count, *self._shape), self._dtype, mmap.ACCESS_READ)


def mapped(file: Any, offset: int, shape: Sequence[int], dtype: Any, access: int) -> np.ndarray:
    """An array that lies in a file."""
    memory = mmap.mmap(file.fileno(), 0, access=access)
    if hasattr(memory, "madvise"):
        threading.Thread(target=_shed, args=[weakref.ref(memory)], daemon=True).start()
    return np.frombuffer(memory, dtype, prod(shape), offset).reshape(shape)


def _shed(reference: "weakref.ref[mmap.mmap]") -> None:
    """Hand pages back to the system's cache, which keeps their content, while the array lives."""
    while (memory := reference()) is not None:
        memory.madvise(mmap.MADV_DONTNEED)
        del memory
        time.sleep(_SHED_EVERY)

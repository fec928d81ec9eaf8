"""Arrays that are too large for memory. They lie in files, of which little is resident."""

import io
import mmap
import os
import tempfile
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from .document import FileError

LARGEST_IN_MEMORY = 1 << 28  # bytes
_SHED_EVERY = 0.02  # seconds
_BLOCK = 1 << 24
_folder = ContextVar[Path | None]("folder", default=None)


@contextmanager
def beside(target: Path) -> Iterator[None]:
    """Keep this thread's scratch files on the output's disk. The system's own may be memory."""
    token = _folder.set(next(parent for parent in target.absolute().parents if parent.is_dir()))
    try:
        yield
    finally:
        _folder.reset(token)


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
        return _mapped(file, 0, shape, dtype, mmap.ACCESS_WRITE)


def empty_like(model: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Like `np.empty_like`."""
    dtype = dtype or model.dtype
    return (
        empty(model.shape, dtype) if is_large(model.shape, dtype) else np.empty_like(model, dtype)
    )


def read(file: Any, shape: Sequence[int], dtype: Any) -> np.ndarray:
    """The values that come next in a file, which may be a compressed stream."""
    size = prod(shape) * np.dtype(dtype).itemsize
    if isinstance(file, io.BufferedReader):
        found = max(os.fstat(file.fileno()).st_size - file.tell(), 0)
        _check_whole(found, size)
        if is_large(shape, dtype):
            return _mapped(file, file.tell(), shape, dtype, mmap.ACCESS_READ)
    values = empty(shape, dtype)
    found = 0
    data = values.reshape(-1).view(np.uint8)
    while count := file.readinto(data[found : found + _BLOCK]):
        found += count
    _check_whole(found, size)
    return values


def _check_whole(found: int, size: int) -> None:
    if found < size:
        raise FileError(
            f"It is truncated: it has {found:,} of {size:,} bytes of voxels. "
            "Copy it again from its source."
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
            return _mapped(file, 0, (count, *self._shape), self._dtype, mmap.ACCESS_READ)


def _mapped(file: Any, offset: int, shape: Sequence[int], dtype: Any, access: int) -> np.ndarray:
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

"""Reading the plain values that follow a header."""

import io
import mmap
import os
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from ..arrays import scratch
from .document import FileError

_BLOCK = 1 << 24


def read_voxels(file: Any, shape: Sequence[int], dtype: Any) -> np.ndarray:
    """The values that come next in a file, which may be a compressed stream."""
    size = prod(shape) * np.dtype(dtype).itemsize
    if isinstance(file, io.BufferedReader):
        found = max(os.fstat(file.fileno()).st_size - file.tell(), 0)
        _check_whole(found, size)
        if scratch.is_large(shape, dtype):
            return scratch.mapped(file, file.tell(), shape, dtype, mmap.ACCESS_READ)
    values = scratch.empty(shape, dtype)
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

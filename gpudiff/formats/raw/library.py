"""LibRaw, through rawpy."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import IO, Any

import numpy as np

from ..document import optional_library

_LOOK_SIDE = 384  # about the most pixels that the longer side of a look has
_lock = threading.Lock()
_users: list[int | None] = []  # for each thread inside LibRaw, C's own `stderr`


def load() -> Any:
    """rawpy."""
    return optional_library("rawpy", "A camera raw file", "raw")


@contextmanager
def opened(file: IO[bytes]) -> Iterator[Any]:
    """The file, whose pixels are unpacked when they are first asked for."""
    file.seek(0)
    with _silenced(), load().RawPy() as raw:
        raw.open_buffer(file)
        yield raw


def has_balance(raw: Any) -> bool:
    """Whether the file states a white balance."""
    return bool(min(raw.camera_whitebalance[:3]) > 0)


def look(raw: Any, *, estimating: bool = False, **options: Any) -> np.ndarray:
    """A small, upright development in linear sRGB, from 0 to 1, with the camera's white balance.

    If that is unknown it is daylight, unless LibRaw is `estimating` it, which noise would sway.
    """
    pixels = raw.postprocess(
        half_size=True,
        use_camera_wb=estimating or has_balance(raw),
        no_auto_bright=True,
        adjust_maximum_thr=0,
        gamma=(1, 1),
        output_bps=16,
        **options,
    )
    step = -(-max(pixels.shape) // _LOOK_SIDE) | 1  # An odd one meets every place of a pattern.
    return pixels[::step, ::step] / np.float32(2**16 - 1)


@cache
def _streams() -> tuple[ctypes.c_void_p, int] | None:
    """C's variable `stderr`, and a stream that leads nowhere."""
    for name in ("stderr", "__stderrp") if os.name == "posix" else ():
        with suppress(ValueError):
            c = ctypes.CDLL(None)
            c.fopen.restype = ctypes.c_void_p
            return ctypes.c_void_p.in_dll(c, name), c.fopen(os.devnull.encode(), b"w")
    return None


@contextmanager
def _silenced() -> Iterator[None]:
    """LibRaw prints each fault that it also raises. Python's own messages take another way."""
    if (streams := _streams()) is None or not streams[1]:
        yield
        return
    variable, nowhere = streams
    with _lock:
        _users.append(_users[0] if _users else variable.value)
        variable.value = nowhere
    try:
        yield
    finally:
        with _lock:
            own = _users.pop()
            if not _users:
                variable.value = own

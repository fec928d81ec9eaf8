"""Making the same launches again, without the Python that worked them out.

To denoise a picture takes about sixty launches. If it is small, the host may take longer to size
them and to allocate their arrays than the device takes to run them.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from .. import Array
from . import device

_MOST_KEPT = 4  # recordings
_LARGEST_KEPT = 1 << 20  # values of input, whose arrays take up to about 100 MB
_PLACES = (object(), object())  # in a recording, where each call's own arrays go

_lock = threading.Lock()
_idle: dict[Hashable, "Recording"] = {}


@dataclass
class Recording:
    """Launches, which hold on to their arrays, and what the function that made them returned."""

    key: Hashable
    launches: list[tuple[device.Launch, bool]]  # each with whether it takes the call's own arrays
    result: Any
    table: Array
    reusable: bool

    def release(self) -> None:
        """Let another call use its arrays. It must be on the same stream, if work is pending."""
        with _lock:
            if self.reusable:
                _idle[self.key] = self
            while len(_idle) > _MOST_KEPT:
                del _idle[next(iter(_idle))]


def launched(
    key: Hashable,
    function: Callable[..., Any],
    arrays: Sequence[Array],
    table: np.ndarray | None = None,
) -> Recording:
    """Launch what `function(*arrays)` does, with a copy of the `table` as its last argument.

    The `key` stands for all but the values of those.
    """
    key = int(cupy.cuda.runtime.getDevice()), key
    with _lock:
        recording = _idle.pop(key, None)
    if recording:
        if table is not None:
            device.upload_into(recording.table, table)
        for launch, has_places in recording.launches:
            device.issue(_substituted(launch, _PLACES, arrays) if has_places else launch)
        return recording
    reusable = arrays[0].size <= _LARGEST_KEPT
    with ExitStack() as stack:
        launches = stack.enter_context(device.recording()) if reusable else []
        tables = [] if table is None else [device.GPU.upload(table)]
        result = function(*arrays, *tables)
    identities = set(map(id, arrays))
    kept = [
        (
            _substituted(launch, arrays, _PLACES),
            not identities.isdisjoint(map(id, launch.arguments)),
        )
        for launch in launches
    ]
    return Recording(key, kept, result, next(iter(tables), None), reusable)


def forget() -> None:
    """Free the arrays of all recordings that are not in use."""
    with _lock:
        _idle.clear()


def _substituted(launch: device.Launch, old: Sequence[Any], new: Sequence[Any]) -> device.Launch:
    by_identity = dict(zip(map(id, old), new, strict=False))
    arguments = tuple(map(by_identity.get, map(id, launch.arguments), launch.arguments))
    return device.Launch(launch.kernel, launch.grid, launch.block, arguments)

"""Making the same launches again, without the Python that worked them out.

To denoise a picture takes about sixty launches. If it is small, the host may take longer to size
them and to allocate their arrays than the device takes to run them.

A recording's key is made here, from the function and from all that the function is given. So the
function must be a module's own, which has no other way to know of the call.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from ctypes import Structure
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from .. import Array
from . import device

_MOST_KEPT = 4  # recordings
_LARGEST_KEPT = 1 << 20  # values of input, whose arrays take up to about 100 MB
_PLACES = (object(), object())  # in a recording, where each call's own arrays go

_lock = threading.RLock()  # The garbage collector may release a recording at any time.
_idle: dict[Hashable, "Recording"] = {}


@dataclass
class Recording:
    """Launches, which hold on to their arrays, and what the function that made them returned."""

    key: Hashable | None  # if it may be used again
    launches: list[tuple[device.Launch, bool]]  # each with whether it takes the call's own arrays
    result: Any
    table: Array = None
    stream: Any = None  # While this is held, no other stream gets its handle.

    def release(self) -> None:
        """Let another call on the same stream use its arrays."""
        with _lock:
            if self.key:
                _idle[self.key] = self
            while len(_idle) > _MOST_KEPT:
                del _idle[next(iter(_idle))]


def launched(
    function: Callable[..., Any],
    settings: tuple[Any, ...],
    arrays: Sequence[Array],
    table: np.ndarray | None = None,
) -> Recording:
    """Launch what `function(*settings, *arrays)` does, with a copy of a `table` as a last argument.

    Only the values of the one or two device arrays and of the table may differ in a replay.
    """
    stream = cupy.cuda.get_current_stream()
    thread = threading.get_ident() if stream.ptr == cupy.cuda.Stream.ptds.ptr else None
    place = int(cupy.cuda.runtime.getDevice()), stream.ptr, thread
    layouts = tuple((each.shape, each.strides, each.dtype, each is arrays[0]) for each in arrays)
    key = place, function, _frozen(settings), layouts, None if table is None else table.shape
    with _lock:
        recording = _idle.pop(key, None)
    if recording:
        if table is not None:
            device.upload_into(recording.table, table)
        for launch, has_places in recording.launches:
            device.issue(_substituted(launch, _PLACES, arrays) if has_places else launch)
        return recording
    tables = [] if table is None else [device.GPU.upload(table)]
    if arrays[0].size > _LARGEST_KEPT:
        return Recording(None, [], function(*settings, *arrays, *tables))
    with device.recording() as launches:
        result = function(*settings, *arrays, *tables)
    kept = [_substituted(launch, arrays, _PLACES) for launch in launches]
    if _reach_into(kept, arrays):
        return Recording(None, [], result)
    marked = [(launch, any(a is b for a in launch.arguments for b in _PLACES)) for launch in kept]
    return Recording(key, marked, result, next(iter(tables), None), stream)


def forget() -> None:
    """Free the arrays of all recordings that are not in use."""
    with _lock:
        _idle.clear()


def _frozen(value: Any) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_frozen, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    return bytes(value) if isinstance(value, Structure) else value


def _reach_into(launches: list[device.Launch], arrays: Sequence[Array]) -> bool:
    """Whether an argument is a view of the call's own arrays, which the next call would misread."""
    own = {id(each.data.mem) for each in arrays}
    arguments = (each for launch in launches for each in launch.arguments)
    return any(isinstance(each, cupy.ndarray) and id(each.data.mem) in own for each in arguments)


def _substituted(launch: device.Launch, old: Sequence[Any], new: Sequence[Any]) -> device.Launch:
    by_identity = dict(zip(map(id, old), new, strict=False))
    arguments = tuple(map(by_identity.get, map(id, launch.arguments), launch.arguments))
    return device.Launch(launch.kernel, launch.grid, launch.block, arguments)

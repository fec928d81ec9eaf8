"""The window filters: median, trimmed mean, sigma and symmetric nearest neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from ctypes import Structure, c_double, c_int64
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..backends import Array, Backend, selection, work_type
from ..backends.native import Native
from ..backends.native.device import boxes_of
from ..backends.numpy import NumPy
from ..backends.structs import Layout, c_type, type_code
from ..backends.tiling import in_rounds
from ..settings.parameters import MODE
from .operation import Operation, SelfTest
from .plan import Job, Overlap

if TYPE_CHECKING:
    from ..backends.cuda.backend import Cuda


_PADDING = {"reflect": "symmetric", "nearest": "edge", "constant": "constant"}


REDUCTIONS = ("median", "trimmed-mean", "sigma", "snn")
_NEAREST_VALUE = 3  # A hole's nearest value lies within this times the halo.
_MOST_READS = 1 << 20  # by one thread of a GPU, which waits for each of them


class _Pass(Structure):
    """`Window` in `kernels/window.h`."""

    _fields_ = (
        ("tolerance", c_double),
        *((name, c_int64) for name in ("reduction", "size", "border", "dropped")),
    )


@dataclass(frozen=True)
class Window(Operation):
    """Passes of a square window filter over each plane."""

    reduction: str
    size: int
    iterations: int
    mode: str
    dropped: int = 0
    nearness: float = 0.0  # the most that a value may differ from the centre, for "sigma"
    missing: bool = False

    gpu_bytes, CHANNELS_APART = 24, True

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along the last two axes."""
        return [self.iterations * (self.size // 2)] * 2

    @property
    def _pass(self) -> _Pass:
        kinds = REDUCTIONS.index(self.reduction), self.size, MODE.choices.index(self.mode)
        return _Pass(self.nearness, *kinds, self.dropped)

    def overlap(self, axes: int) -> Overlap:
        """Any part may turn out to have holes to fill."""
        halo, grid = super().overlap(axes)
        return [_NEAREST_VALUE * reach for reach in halo], grid

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """The slices of a volume go through as the channels of a flat image do."""
        return (Job(self, source[c], target[c]) for c in np.ndindex(source.shape[:-3]))

    def self_test(self, source: Array) -> SelfTest:
        """Windows over 9 pixels wide share a kernel."""
        size = min(self.size, 9)
        small = Window(self.reduction, size, 1, self.mode, size // 2, 40.0)
        return SelfTest(self.reduction, small, (2, 11, 13), work_type(source.dtype))

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """A window sees the nearest value of its plane in place of a NaN. The NaN itself stays."""
        if not self.missing:
            super().run(backend, source, target)
            return
        from scipy.ndimage import distance_transform_edt

        with backend.on_host(source, target) as (values, result), np.errstate(invalid="ignore"):
            holes, filled = np.isnan(values), np.nan_to_num(values)
            for plane, missing in zip(filled, holes, strict=True):
                if not missing.all():
                    plane[...] = plane[tuple(distance_transform_edt(missing, None, False, True))]
            super().run(backend, filled, result)
            np.copyto(result, values, "unsafe", holes)

    def definition(self, u: np.ndarray) -> np.ndarray:
        """One pass over (channels, y, x) floats."""
        count = self.size**2
        margin = (self.size // 2,) * 2
        padded = np.pad(u, ((0, 0), margin, margin), _PADDING[self.mode])  # type: ignore[call-overload]
        windows = sliding_window_view(padded, (self.size,) * 2, (1, 2))
        values = windows.reshape(*u.shape, count)
        if self.reduction == "median":
            return np.sort(values)[..., count // 2]
        if self.reduction == "trimmed-mean":
            return np.sort(values)[..., self.dropped : count - self.dropped].mean(-1)
        d = values - u[..., None]
        if self.reduction == "sigma":
            return u + d.mean(-1, where=np.abs(d) <= self.nearness)
        a = d[..., : count // 2]
        b = d[..., : count // 2 : -1]
        nearer = np.where(np.abs(a) < np.abs(b), a, np.where(np.abs(b) < np.abs(a), b, (a + b) / 2))
        return u + nearer.sum(-1) / (count // 2 + 1)

    def on_numpy(self, numpy: NumPy, source: np.ndarray, target: np.ndarray) -> None:
        """Filter tiles, one pass at a time."""

        def work(_: int, before: np.ndarray, after: np.ndarray) -> None:
            side = max(1024 // self.size, 8)
            for plane, result in zip(before[:, None], after[:, None], strict=True):
                numpy.in_tiles(self.definition, plane, result, side, [self.size // 2] * 2)

        scratch = partial(np.empty, source.shape, work_type(source.dtype))
        in_rounds(self.iterations, 1, source, target, scratch, work)

    def on_native(self, native: Native, source: np.ndarray, target: np.ndarray) -> None:
        """Filter bands of rows, one pass at a time."""
        work = work_type(source.dtype)
        # A median is one of its inputs, so it loses nothing by staying in their type.
        between = source.dtype if self.reduction == "median" else work
        updates = source.size * self.size ** (1 if self.size <= 7 else 4)
        boxes = boxes_of(source, [source.shape[2]], updates, apart=True)
        scratch = partial(np.empty, source.shape, between)

        def work_pass(_: int, before: np.ndarray, after: np.ndarray) -> None:
            arrays = (before, Layout(before), after, Layout(after))
            native.kernels().on_boxes(
                "filter", boxes, updates, *arrays, self._pass, type_code(work)
            )

        in_rounds(self.iterations, 1, source, target, scratch, work_pass)

    def on_cuda(self, cuda: Cuda, source: Array, target: Array) -> None:
        """If even one pixel would outlast a display's watchdog, the CPU does the work."""
        if self._reads(work_type(source.dtype)) <= _MOST_READS:
            super().on_cuda(cuda, source, target)
        else:
            with cuda.on_host(source, target) as arrays:
                self.run(selection.on_cpu(), *arrays)

    def launch(self, gpu: Any, source: Array, target: Array) -> None:
        """On the GPU, one pass a launch. Small windows have kernels that hold them in registers."""
        work = work_type(source.dtype)
        window = self._pass
        unrolled = self.size if self.size in ((3, 5, 7) if work == np.float32 else (3, 5)) else 0
        kernel = f"filter<{c_type(work)}, {window.reduction}, {unrolled}>"
        u = gpu.convert(source, gpu.empty(*source.shape, dtype=work))
        spare = gpu.empty(*source.shape, dtype=work)
        cost = self.size**2 if unrolled else self._reads(work)
        for n in range(self.iterations):
            gpu.pace(n)
            gpu.launch(kernel, u.size, u, spare, *u.shape[1:], window, cost=cost)
            u, spare = spare, u
        gpu.convert(u, target)

    def _reads(self, work: np.dtype) -> int:
        """How many values one pixel reads. A rank is found with a pass for each bit."""
        ranks = {"median": 1, "trimmed-mean": 2}.get(self.reduction, 0)
        return self.size**2 * (1 + ranks * (8 * work.itemsize + 2))

"""An operation is a plan that the backends compute. It checks its kernels before first use."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, Device, store, work_type
from ..backends.native import Native
from ..backends.numpy import NumPy
from ..backends.tiling import Tile
from .plan import Job, Overlap, Plan, execute

if TYPE_CHECKING:
    from ..backends.cuda.backend import Cuda

_TOLERANCE = 0.001  # how far a backend may be from the definition, on values of about 128


class Operation(Plan):
    """To add one, give it a `halo` and a `definition`. A `launch` of kernels then makes it fast.

    The methods `on_numpy`, `on_native` and `on_cuda` are for schedules that suit one backend.
    """

    @property
    def gpu_bytes(self) -> int:
        """The device memory for each float32 value of a tile, roughly and generously."""
        return 64

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each of the last axes."""
        return []

    @property
    def grid(self) -> list[int]:
        """What a part's start must be a multiple of, along each of the last axes."""
        return []

    def overlap(self, axes: int) -> Overlap:
        """The halo and the grid, for so many axes."""
        return ([0] * axes + self.halo)[-axes:], ([1] * axes + self.grid)[-axes:]

    def definition(self, values: np.ndarray) -> np.ndarray:
        """The result for contiguous (channels, *spatial) floats, which it may overwrite."""
        raise NotImplementedError

    def launch(self, device: Device, source: Array, target: Array) -> None:
        """Launch the kernels that the CPU and the GPU share. With none, the host does the work."""
        device.convert(source, values := device.empty(*source.shape, dtype=work_type(source.dtype)))
        device.convert(device.upload(self.definition(device.download(values))), target)

    def self_test(self, source: Array) -> SelfTest:
        """A small job that runs the same kernels as this plan does on that array."""
        return SelfTest.like(source, type(self).__name__, self)

    def test_values(self, values: np.ndarray) -> None:
        """Add to a self-test's random image what else the kernels must meet."""

    def check(self, backend: Backend, source: Array) -> None:
        """Raise a BackendError unless the kernels agree with NumPy. Each is compared once."""
        if backend.name != "numpy":
            test = self.self_test(source)
            backend.check(test, test.name, partial(test.mismatch, backend))

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """Check the kernels, and run them. With no iterations, the image is copied."""
        if not getattr(self, "iterations", 1):
            COPY.run(backend, source, target)
            return
        self.check(backend, source)
        getattr(self, f"on_{backend.name}")(backend, source, target)

    def on_numpy(self, _: NumPy, source: np.ndarray, target: np.ndarray) -> None:
        """Apply the definition to the whole image."""
        with np.errstate(all="ignore"):
            store(self.definition(source.astype(work_type(source.dtype), order="C")), target)

    def on_native(self, native: Native, source: np.ndarray, target: np.ndarray) -> None:
        """Launch on the whole image. The threads share each kernel."""
        self.launch(native.kernels(), source, target)

    def on_cuda(self, cuda: Cuda, source: Array, target: Array) -> None:
        """Launch on the whole image if it fits the device, or else on tiles."""
        gpu = cuda.kernels()

        def work(data: Array, result: Array, tile: Tile) -> None:
            part = self.for_part(tile.outer[1:])
            if data.shape == result.shape:
                part.launch(gpu, data, result)
            else:
                part.launch(gpu, data, with_halo := gpu.empty(*data.shape, dtype=result.dtype))
                gpu.convert(with_halo[tile.crop], result)

        axes = source.ndim - 1
        halo, grid = Operation.overlap(self, axes)
        divisible = [False] + [not self.needs_whole_image(axes)] * axes
        sides, cost = list(source.shape), self.gpu_bytes * work_type(source.dtype).itemsize // 4
        cuda.in_tiles(work, source, target, sides, [0, *halo], divisible, cost, [1, *grid])


@dataclass(frozen=True)
class Copy(Operation):
    """The plan that changes nothing but the type."""

    gpu_bytes, CHANNELS_APART = 24, True

    def definition(self, values: np.ndarray) -> np.ndarray:
        """The values stay as they are."""
        return values

    def launch(self, device: Device, source: Array, target: Array) -> None:
        """One conversion."""
        device.convert(source, target)

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """A kernel takes at most four axes."""
        return (Job(self, source[n], target[n]) for n in np.ndindex(source.shape[:-4]))

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """Host arrays of one type need no kernel."""
        if isinstance(source, np.ndarray) and source.dtype == target.dtype:
            target[...] = source
        else:
            super().run(backend, source, target)


COPY = Copy()


class SelfTest(NamedTuple):
    """A small job, to compare a backend with the NumPy definition."""

    name: str
    plan: Plan
    shape: tuple[int, ...]
    dtype: Any = np.float32

    @classmethod
    def like(cls, source: Array, name: str, plan: Plan) -> SelfTest:
        """The test of a plan on a small image with the source's axes and precision."""
        shape = (2, 13, 19) if source.ndim == 3 else (1, 5, 6, 11)
        return cls(name, plan, shape, work_type(source.dtype))

    def source(self) -> np.ndarray:
        """The image that it runs on."""
        values = np.random.default_rng(0).normal(128, 20, self.shape).round().astype(self.dtype)
        values.flat[::37] = 255
        if isinstance(self.plan, Operation):
            self.plan.test_values(values)
        if getattr(self.plan, "missing", False):
            values.flat[40::53] = np.nan
        return values

    def mismatch(self, backend: Backend) -> str | None:
        """Run it. Returns where and how the backend's result is wrong, if it is."""
        source = self.source()
        result, expected = np.empty_like(source), np.empty_like(source)
        execute(backend, self.plan, source, result)
        execute(NumPy(), self.plan, source, expected)
        wrong = np.argwhere(~np.isclose(result, expected, 0, _TOLERANCE, equal_nan=True))
        if not len(wrong):
            return None
        at = tuple(wrong[0].tolist())
        return f"gives {result[at]:g} at {at}, and the reference {expected[at]:g}"

"""What the filters with a 3 x 3 stencil share: planes with a mirrored margin, and differences."""

from collections.abc import Callable, Sequence
from ctypes import Structure, c_double, c_int64
from math import prod
from typing import Any

import numpy as np

from ..backends import Array, Device, progress, work_type
from ..backends.native.device import Cpu
from ..backends.structs import c_type, type_code


class Grid(Structure):
    """The part of a stack of padded planes that a stencil visits. A flat image has one slice."""

    _fields_ = (
        ("shape", c_int64 * 3),
        ("stride", c_int64 * 3),
        *((name, c_int64) for name in ("plane", "first", "axes")),
    )


class Terms(Structure):
    """A stencil's constants. Each stencil says what they mean to it."""

    _fields_ = (
        ("scale", c_double * 3),
        *((name, c_double) for name in ("rate", "threshold", "guard")),
        *((name, c_int64) for name in ("count", "step")),
    )


class Planes:
    """The layout of padded planes for one image, and the operations on stacks of them."""

    def __init__(
        self, device: Device, source: Array, margins: Sequence[int], *, missing: bool = True
    ) -> None:
        """The CPU's stencils are faster if they are told that no pixel is `missing`."""
        self._missing = missing
        self.device = device
        self.dtype = work_type(source.dtype)
        self.axes = source.ndim - 1
        self.shape = self.three(source.shape[1:], 1)
        self.margins = self.three(margins, 0)
        self.padded = [n + 2 * margin for n, margin in zip(self.shape, self.margins, strict=True)]
        self.padded[2] = (self.padded[2] + 31) // 16 * 16  # Room for a whole vector at the end.
        self.strides = (self.padded[1] * self.padded[2], self.padded[2], 1)
        self.sums: Array = None  # for `GradientEnergy`, made on first use

    def three(self, values: Sequence[Any], flat: Any) -> tuple[Any, ...]:
        """A value for each of z, y and x."""
        return (flat,) * (3 - self.axes) + tuple(values)

    def stack(self, count: int) -> Array:
        """New planes."""
        return self.device.empty(count, *self.padded, dtype=self.dtype)

    def inside(self, stack: Array) -> Array:
        """A (planes, *spatial) view without the margins."""
        view = stack[:, *(slice(m, m + n) for m, n in zip(self.margins, self.shape, strict=True))]
        return view if self.axes == 3 else view[:, 0]

    def mirror(self, stack: Array, axis: int, reach: int = 1, sign: int = 1) -> None:
        """Fill that much of the margin on both sides of one of the three axes."""
        inner = self.strides[axis]
        lines = len(stack) * prod(self.padded[:axis])
        sizes = (self.padded[axis], self.margins[axis], self.shape[axis], reach, inner)
        self.device.launch("mirror", lines * 2 * reach * inner, stack, stack.itemsize, *sizes, sign)

    def surround(self, stack: Array) -> Array:
        """Repeat the edge pixels once on every side."""
        for axis in range(2, 2 - self.axes, -1):
            self.mirror(stack, axis)
        return stack

    def grid(self, shape: Sequence[int] | None = None) -> Grid:
        """The pixels, or another shape that starts at the first pixel."""
        first = sum(m * stride for m, stride in zip(self.margins, self.strides, strict=True))
        return Grid(tuple(shape or self.shape), self.strides, prod(self.padded), first, self.axes)

    def apply(self, name: str, terms: Terms, source: Array, guide: Array, target: Array) -> Array:
        """Run a stencil at every pixel."""
        self.launch(name, self.grid(), terms, source, guide, target)
        return target

    def launch(self, name: str, grid: Grid, terms: Terms, *arrays: Array) -> None:
        """Run a stencil of `kernels/stencils.h` on a grid, from (source, guide) to a target."""
        count = prod(grid.shape)
        if isinstance(self.device, Cpu):  # on bands of rows
            variant = (type_code(self.dtype), int(self._missing))
            updates = 3 * count * max(terms.count // 4, 1)
            rows = prod(grid.shape[:2])
            self.device.share(f"run{name}", rows, updates, *variant, grid, terms, *arrays)
        else:  # with a thread for each pixel
            kernel = f"stencil<{name}, {c_type(self.dtype)}, {grid.axes}>"
            self.device.launch(kernel, count, grid, terms, *arrays, cost=27 + 2 * terms.count)

    def by_channel(
        self, source: Array, target: Array, count: int, steps: int, take_step: Callable[..., None]
    ) -> None:
        """Filter each channel on `count` planes. A step goes from the first to the second."""
        buffers = [self.stack(1) for _ in range(count)]

        def step(n: int) -> None:
            take_step(n, *buffers)
            buffers[:2] = buffers[1::-1]

        def channel(c: int) -> None:
            self.device.convert(source[c : c + 1], self.inside(buffers[0]))
            progress.each(range(steps), step)
            self.device.convert(self.inside(buffers[0]), target[c : c + 1])

        progress.each(range(len(source)), channel)


def shifted(u: np.ndarray) -> Callable[..., np.ndarray]:
    """A function that gives the image as seen after some steps, each one (axis, 1 or -1)."""
    padded = np.pad(u, 1, "edge")

    def at(*steps: tuple[int, int]) -> np.ndarray:
        starts = [1 + dict(steps).get(axis, 0) for axis in range(u.ndim)]
        return padded[tuple(slice(s, s + n) for s, n in zip(starts, u.shape, strict=True))]

    return at


def difference(to: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`to - start`, or zero where either is missing."""
    d = to - start
    d[np.isnan(d)] = 0
    return d


def central(at: Callable[..., np.ndarray], axis: int, *steps: tuple[int, int]) -> np.ndarray:
    """The central difference along an axis, at the pixel that `steps` lead to."""
    before, here, after = (at(*steps, (axis, n)) for n in (-1, 0, 1))
    return (difference(after, here) + difference(here, before)) / 2

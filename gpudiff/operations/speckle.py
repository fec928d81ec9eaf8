"""Speckle-reducing anisotropic diffusion.

Edge pixels repeat beyond the border. A missing neighbour counts as equal to the pixel itself.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from ..backends import Array, Device, progress
from ..backends.native import Native
from ..backends.native.device import parts
from ..backends.structs import type_code
from ..backends.threads import for_each
from ..backends.tiling import Tile, tiles
from .operation import Operation, SelfTest
from .planes import Planes, Terms, difference, shifted

_SIDE = 1024  # of a tile on the CPU
_MOST_STEPS = 64  # With more, halos would be too large a part of each tile.


@dataclass(frozen=True)
class Speckle(Operation):
    """Speckle-reducing anisotropic diffusion (Yu and Acton, 2002)."""

    speckle: float
    iterations: int
    dt: float
    spacing: tuple[float, ...]

    @property
    def weights(self) -> list[float]:
        """For each axis, the share of one neighbour in the mean of them all."""
        total = 2 * sum(h**-2 for h in self.spacing)
        return [h**-2 / total for h in self.spacing]

    def variance(self, step: int) -> float:
        """The speckle's variance over its squared mean. The deviation falls as exp(-time / 6)."""
        return max(self.speckle**2 * math.exp(-step * self.dt / 3), 1e-12)

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each axis."""
        return [2 * self.iterations] * len(self.spacing)

    def self_test(self, source: Array) -> SelfTest:
        """Two steps on a small image."""
        return SelfTest.like(source, "srad", Speckle(0.15, 2, 0.5, (1.0,) * len(self.spacing)))

    def definition(self, values: np.ndarray) -> np.ndarray:
        """Each channel is filtered alone."""
        progress.each(list(values), self._despeckle)
        return values

    def _despeckle(self, u: np.ndarray) -> None:
        faces = [(axis, side, w) for axis, w in enumerate(self.weights) for side in (-1, 1)]

        def step(n: int) -> None:
            at = shifted(u)
            q0 = self.variance(n)
            rises = [difference(at((axis, side)), u) for axis, side, _ in faces]
            laplacian = sum(w * d for (*_, w), d in zip(faces, rises, strict=True))
            mean = u + laplacian
            # Yu and Acton's q^2, with the pixel's value cancelled out so that it may be zero.
            q = sum(2 * w * (d / mean) ** 2 for (*_, w), d in zip(faces, rises, strict=True))
            q -= (laplacian / mean) ** 2
            c = shifted(np.where(mean > 0, np.minimum(q0 * (1 + q0) / (q + q0 * q0), 1), 0))
            for (axis, side, w), d in zip(faces, rises, strict=True):
                u[...] += self.dt * w * c((axis, max(side, 0))) * d

        progress.each(range(self.iterations), step)

    def launch(self, device: Device, source: Array, target: Array) -> None:
        """Two stencils for each step."""
        planes = Planes(device, source, [1] * len(self.spacing))

        def step(n: int, u: Array, result: Array, c: Array) -> None:
            terms = Terms(planes.three(self.weights, 0), self.dt, self.variance(n))
            planes.apply("SpeckleConductance", terms, planes.surround(u), u, c)
            planes.apply("SpeckleStep", terms, u, planes.surround(c), result)

        planes.by_channel(source, target, 3, self.iterations, step)

    def on_native(self, native: Native, source: np.ndarray, target: np.ndarray) -> None:
        """In a flat image, each thread takes a tile of its own through all the steps."""
        if source.ndim > 3 or self.iterations > _MOST_STEPS:
            super().on_native(native, source, target)
            return
        variances = np.array([self.variance(n) for n in range(self.iterations)])
        rows = -(-source.shape[1] // parts(source[0].size * self.iterations))
        sides = (1, min(max(rows, 4 * self.halo[0], 1), _SIDE), _SIDE)
        pieces = tiles(source.shape, sides, (0, *self.halo))
        report = progress.listener()
        done = count(1)

        def work(tile: Tile, _: object) -> None:
            part = source[tile.outer]
            planes = Planes(cpu := native.kernels(), part, (1, 16))  # Rows start on a cache line.
            stack = planes.stack(3)
            inside = planes.inside(stack)
            cpu.convert(part, inside[:1])
            missing = int(np.isnan(part.max()))
            constants = (planes.grid(), Terms(planes.three(self.weights, 0), self.dt), variances)
            cpu.library.call(
                "despeckle", type_code(stack.dtype), missing, *constants, len(variances), stack
            )
            cpu.convert(inside[len(variances) % 2, None][tile.crop], target[tile.inner])
            report(next(done) / len(pieces))

        for_each(work, pieces, brief=True)

"""ITK's three filters, each of which is one 3 x 3 stencil.

Edge pixels repeat beyond the border. A missing neighbour counts as equal to the pixel itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ..backends import Array, Device, progress
from .operation import Operation, SelfTest
from .plan import WHOLE, Overlap
from .planes import Planes, Terms, central, difference, shifted

_SUMMED_ROWS = 32  # by each element of `GradientEnergy`


@dataclass(frozen=True)
class Stencil(Operation):
    """Steps of `u += dt f(u)`, where f is the 3 x 3 stencil that `kind` names.

    With a `contrast`, f has an edge threshold that follows the image's mean slope, as in ITK.
    Differences are divided by `unit`, so that their powers fit a float. `tiny` is the factor that
    turns ITK's guards against dividing by zero into that unit.
    """

    kind: str
    contrast: float | None
    iterations: int
    dt: float
    spacing: tuple[float, ...]
    unit: float = 1.0
    tiny: float = 1.0
    missing: bool = True  # whether the image may hold a NaN

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each axis, apart from its mean over the image."""
        return [self.iterations] * len(self.spacing)

    def overlap(self, axes: int) -> Overlap:
        """With a contrast, each step takes a mean over the image."""
        return ([WHOLE] * axes, [1] * axes) if self.contrast else super().overlap(axes)

    def self_test(self, source: Array) -> SelfTest:
        """Two steps on a small image."""
        small = Stencil(self.kind, self.contrast and 3.0, 2, 0.05, (1.0,) * len(self.spacing))
        return SelfTest.like(source, self.kind, small)

    def definition(self, values: np.ndarray) -> np.ndarray:
        """Each channel is filtered alone."""

        def step(u: np.ndarray, _: int) -> None:
            u += self.dt * self.unit * RATES[self.kind](self, u / self.unit)

        progress.each(
            list(values), lambda u: progress.each(range(self.iterations), partial(step, u))
        )
        return values

    def launch(self, device: Device, source: Array, target: Array) -> None:
        """One stencil for each step."""
        planes = Planes(device, source, [1] * len(self.spacing), missing=self.missing)
        planes.by_channel(source, target, 2, self.iterations, partial(self._step, planes))

    def _step(self, planes: Planes, _: int, u: Array, result: Array) -> None:
        scales = planes.three([1 / (h * self.unit) for h in self.spacing], 0)
        terms = Terms(scales, self.dt * self.unit, self.unit, 1e-9 * self.tiny)
        planes.surround(u)
        if self.contrast:
            mean = _mean_squared_gradient(planes, terms, u)
            terms.threshold = min(1 / (2 * self.contrast**2 * mean), 1e30) if mean else 0
            terms.rate = terms.rate if mean else 0
            terms.guard = 1e-10 * self.tiny
        planes.apply(self.kind.title().replace("-", ""), terms, u, u, result)


def _mean_squared_gradient(planes: Planes, terms: Terms, u: Array) -> float:
    """The kernel sums short columns, so the order of the sum does not depend on the threads."""
    depth, height, width = planes.shape
    terms.count = _SUMMED_ROWS
    runs = -(-height // _SUMMED_ROWS)
    if planes.sums is None:
        planes.sums = planes.device.empty(depth, runs, 2, planes.padded[2], dtype=planes.dtype)
    sums = planes.sums
    terms.step = height
    planes.launch("GradientEnergy", planes.grid((depth, runs, width)), terms, u, u, sums)
    energy, known = planes.device.download(sums)[..., :width].sum((0, 1, 3), np.float64)
    return float(energy / max(known, 1))


def _diffusion(plan: Stencil, u: np.ndarray, *, curvature: bool) -> np.ndarray:
    assert plan.contrast
    at = shifted(u)
    h = plan.spacing
    axes = range(u.ndim)
    slopes = [central(at, j) / h[j] for j in axes]
    energy = sum(float(np.square(c).sum(dtype=np.float64)) for c in slopes)
    if not energy:
        return np.zeros_like(u)
    k = 2 * plan.contrast**2 * energy / int(np.count_nonzero(u == u))
    speed, above, below = np.zeros((3, *u.shape), u.dtype)
    for i in axes:
        for side in (-1, 1):
            d = difference(at((i, side)), u) / h[i]
            m = d * d + sum(
                ((slopes[j] + central(at, j, (i, side)) / h[j]) / 2) ** 2 for j in axes if j != i
            )
            flux = np.exp(-m / k) * d
            if curvature:
                flux /= np.sqrt(m + 1e-10 * plan.tiny)
                above, below = above + np.maximum(d, 0) ** 2, below + np.minimum(d, 0) ** 2
            speed += flux
    if curvature:
        speed *= np.sqrt(np.where(speed > 0, above, below))
    return speed


def _curvature(plan: Stencil, u: np.ndarray) -> np.ndarray:
    at = shifted(u)
    h = plan.spacing
    axes = range(u.ndim)
    slopes = [central(at, i) / h[i] for i in axes]
    bends = [(difference(at((i, 1)), u) + difference(at((i, -1)), u)) / h[i] ** 2 for i in axes]
    speed = np.zeros_like(u)
    for i, j in combinations(axes, 2):
        twist = (central(at, j, (i, 1)) - central(at, j, (i, -1))) / (2 * h[i] * h[j])
        speed += slopes[i] ** 2 * bends[j] + slopes[j] ** 2 * bends[i]
        speed -= 2 * slopes[i] * slopes[j] * twist
    steepness = sum(c * c for c in slopes)
    return np.where(steepness < 1e-9 * plan.tiny, 0, speed / steepness)


# Each kind's rate of change. `kernels/stencils.h` has the same, under the same name in CamelCase.
RATES: dict[str, Callable[[Stencil, np.ndarray], np.ndarray]] = {
    "gradient-diffusion": partial(_diffusion, curvature=False),
    "curvature-diffusion": partial(_diffusion, curvature=True),
    "curvature-flow": _curvature,
}

"""Speckle-reducing diffusion and ITK's three filters, as defined, for one channel.

Edge pixels repeat beyond the border. A missing neighbour counts as equal to the pixel itself.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np

from .. import progress
from ..plans import Speckle, Stencil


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


def despeckle(plan: Speckle, u: np.ndarray) -> None:
    """Take all steps, in place."""
    faces = [(axis, side, w) for axis, w in enumerate(plan.weights) for side in (-1, 1)]

    def step(n: int) -> None:
        at = shifted(u)
        q0 = plan.variance(n)
        rises = [difference(at((axis, side)), u) for axis, side, _ in faces]
        laplacian = sum(w * d for (*_, w), d in zip(faces, rises, strict=True))
        mean = u + laplacian
        # Yu and Acton's q^2, with the pixel's value cancelled out so that it may be zero.
        q = sum(2 * w * (d / mean) ** 2 for (*_, w), d in zip(faces, rises, strict=True))
        q -= (laplacian / mean) ** 2
        c = shifted(np.where(mean > 0, np.minimum(q0 * (1 + q0) / (q + q0 * q0), 1), 0))
        for (axis, side, w), d in zip(faces, rises, strict=True):
            u[...] += plan.dt * w * c((axis, max(side, 0))) * d

    progress.each(range(plan.iterations), step)


def evolve(plan: Stencil, u: np.ndarray) -> None:
    """Take all steps, in place."""

    def step(_: int) -> None:
        u[...] += plan.dt * plan.unit * RATES[plan.kind](plan, u / plan.unit)

    progress.each(range(plan.iterations), step)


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

"""Following white noise that changes more abruptly than a plan's coarse map can.

The finest diagonal detail holds little of any scene, so it bounds the noise from above. Where the
other two orientations hold no more than it does, as in white noise, it is the noise.
"""

from dataclasses import dataclass

import numpy as np

from ..backends import Array, Backend
from ..models.shapes import GRID
from .plan import Job, Nested, Overlap
from .trained.definition import deviation
from .trained.plan import Restoration
from .trained.repair import find_damage, find_padding
from .trained.scheduling import restore

_REACH = 16
_WIDTH = _REACH / 5  # of the Gaussian that averages the details, in pixels
_MARGIN = 1.5  # A variance that is measured so locally is often off by this factor.
_TEXTURE, _WHITE = 0.5, 0.75  # the diagonal detail's energy, over that of the other two


@dataclass(frozen=True)
class LocalNoise(Nested):
    """A flat image's restoration, with its map of the noise corrected from the pixels nearby."""

    plans: tuple[Restoration]

    def overlap(self, axes: int) -> Overlap:
        """The map reaches further than the stages do."""
        halo, grid = super().overlap(axes)
        return [reach + _REACH for reach in halo], grid

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """The map is made on the host, and the stages run on the backend."""
        with backend.on_host(source, target) as (source, target):
            _, height, width = source.shape
            margins = ((0, 0), (0, -height % GRID), (0, -width % GRID))
            padded = np.pad(source, margins, "symmetric")
            result = np.empty(padded.shape, target.dtype)
            restoration = self.plans[0].with_missing(bool(np.isnan(source).any()))
            restore(backend, [Job(restoration, padded, result, _variance(restoration, padded))])
            target[...] = result[:, :height, :width]


def _variance(plan: Restoration, source: np.ndarray) -> np.ndarray:
    """(1, y / 2, x / 2): that of each cell's noise, in the plan's units."""
    from scipy.ndimage import gaussian_filter

    values = ((source - np.float64(plan.offset)) / plan.noise.sigma).astype(np.float32)
    values[find_padding(source, plan.faults) | find_damage(source, plan.faults)] = np.nan
    values = np.pad(values, ((0, 0), (0, 1), (0, 1)), "reflect")
    a, b, c, d = values[:, :-1, :-1], values[:, :-1, 1:], values[:, 1:, :-1], values[:, 1:, 1:]
    known = ~np.isnan(a + b + c + d).any(0)

    def blurred(plane: np.ndarray) -> np.ndarray:
        cells = np.where(known, plane, 0).reshape(len(plane) // 2, 2, -1, 2).mean((1, 3))
        return gaussian_filter(cells, _WIDTH / 2)

    weight = blurred(np.ones(known.shape, np.float32)) + 1e-6
    diagonal = blurred(np.square(a - b - c + d).mean(0) / 4) / weight
    others = blurred((np.square(a + b - c - d) + np.square(a - b + c - d)).mean(0) / 8) / weight
    brightness = blurred(a.mean(0)) / weight
    expected = np.square(deviation(plan, brightness[None], 0))[0]
    whiteness = ((diagonal / (others + 1e-9) - _TEXTURE) / (_WHITE - _TEXTURE)).clip(0, 1)
    surprise = (diagonal / expected / _MARGIN - 1).clip(0, 1)
    raised = expected + whiteness * surprise * (diagonal - expected)
    # Beside holes there is too little to measure, and where counts are few, often nothing at all.
    bound = np.where(weight > 0.5, np.maximum(_MARGIN * diagonal, expected / 25), np.inf)
    return np.minimum(raised, bound)[None].astype(np.float32)

"""What the manifest says about the noise that the default method found."""

from collections.abc import Iterator
from functools import lru_cache
from math import inf
from typing import Any

import numpy as np

from ..backends.plans import Mosaic, PerChannel, Plan, Restoration, Series
from ..noise.estimation import Estimate
from ..weights.shapes import SCALES


def describe(plan: PerChannel, found: list[Estimate], *, untouched: bool) -> dict[str, Any]:
    """The spectrum and the factors are those of the noisiest channel.

    An image that is `untouched` on request counts as copied only if it has no noise.
    """
    noise = max((estimate.noise for estimate in found), key=lambda noise: noise.sigma)
    plans = list(_restorations(plan))
    spectra = [np.reshape(estimate.noise.spectrum, (-1, SCALES)) for estimate in found]
    return {
        "sigma": float(np.mean([e.noise.sigma if plans else e.sigma for e in found])),
        "correlated": any(bool(bands[0, 2] > 1.5 * bands[0, 0]) for bands in spectra),
        "spectrum": _rounded(noise.spectrum),
        "direction": _rounded(noise.direction),
        "by_brightness": _rounded(noise.curve),
        "by_place": _rounded((min(noise.places), max(noise.places))),
        "salt_and_pepper": max(estimate.faults.speck_share for estimate in found),
        "hot_pixels": any(part.faults.hot_height < inf for part in plans),
        "color": "rgb" if plan.parts[0][1] == 3 else "independent",
        "mosaic": any(isinstance(part, Mosaic) for _, _, part in plan.parts),
        "copied": not (any(estimate.noisy for estimate in found) if untouched else plans),
    }


def _restorations(plan: Plan) -> Iterator[Restoration]:
    if isinstance(plan, Restoration):
        yield plan
    elif isinstance(plan, Mosaic):
        yield from (each for part in plan.planes for each in _restorations(part))
    elif isinstance(plan, Series):
        yield from plan.frames
    elif isinstance(plan, PerChannel):
        yield from (each for _, _, part in plan.parts for each in _restorations(part))


def _rounded(factors: tuple[float, ...]) -> list[float]:
    """To two decimals. A batch keeps every file's record, so equal numbers share one object."""
    return [_hundredths(round(100 * factor)) for factor in factors]


@lru_cache(maxsize=1024)
def _hundredths(count: int) -> float:
    return count / 100

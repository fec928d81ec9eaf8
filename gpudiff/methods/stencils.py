"""Planning the filters that are one 3 x 3 stencil, and speckle-reducing diffusion."""

from math import frexp
from typing import Any

import numpy as np

from ..arrays.checking import check_spacing
from ..arrays.image import Image
from ..arrays.sampling import take
from ..noise.examining.statistics import split
from ..noise.measures import measure_contrast
from ..noise.sampling import indices
from ..operations.speckle import Speckle
from ..operations.stencil import Stencil
from .table import Step

_ENOUGH_BLOCKS = 1024  # to measure speckle within about 1%
# ITK guards its divisions with fixed numbers. Below this contrast they shrink with the image.
_FAINT = 0.01


def plan(
    image: Image,
    *,
    kind: str,
    step: Step,
    iterations: int,
    dt: float | None,
    spacing: tuple[float, ...] | None,
    contrast: float | None = None,
) -> tuple[Stencil, dict[str, Any]]:
    """The plan, and the options that were worked out."""
    spacing = check_spacing(image, spacing)
    dt = step.check(dt, spacing)
    spread = measure_contrast(image) or 1.0
    unit = 2.0 ** frexp(spread)[1]  # A power of two changes no digit.
    tiny = max((min(spread / _FAINT, 1) / unit) ** 2, 1e-20)
    plan = Stencil(kind, contrast, iterations, dt, spacing, unit, tiny)
    return plan, {"dt": dt, "spacing": spacing}


def plan_srad(
    image: Image,
    *,
    step: Step,
    speckle: float | None,
    iterations: int,
    dt: float | None,
    spacing: tuple[float, ...] | None,
) -> tuple[Speckle, dict[str, Any]]:
    """The plan, and the options that were worked out."""
    spacing = check_spacing(image, spacing)
    dt = step.check(dt, spacing)
    speckle = _measure_speckle(image) if speckle is None else speckle
    plan = Speckle(speckle, iterations if speckle else 0, dt, spacing)
    return plan, {"speckle": speckle, "dt": dt, "spacing": spacing}


def _measure_speckle(image: Image) -> float:
    """The median of the deviation over the mean, in the blocks of 8 x 8 pixels that vary."""
    values = take(image, indices(image.shape, in_phase=False))
    values = values.reshape(-1, *values.shape[-2:])
    side = min(8, *values.shape[1:])
    blocks = split(values, side).reshape(-1, side * side) if side > 1 else values.reshape(1, -1)
    usable = np.flatnonzero((blocks.sum(1) > 0) & (blocks != blocks[:, :1]).any(1))
    if not len(usable):
        return 0.0
    blocks = blocks[usable[:: len(usable) // _ENOUGH_BLOCKS or 1]]
    return float(np.median((blocks / blocks.mean(1, keepdims=True)).std(1, ddof=1)))

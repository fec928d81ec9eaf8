"""Planning speckle-reducing diffusion, and ITK's three filters."""

from math import frexp, sqrt
from typing import Any

import numpy as np

from ..arrays.image import Image
from ..backends.plans import ItkFlow, Speckle
from ..noise.estimation import measure_contrast, mosaic
from ..noise.features import split
from .diffuse import check_spacing, stable, step_limit

ITK_STEPS = {"gradient-diffusion": 0.125, "curvature-diffusion": 0.0625, "curvature-flow": 0.05}
_SRAD_STEP = 0.8
_ENOUGH_BLOCKS = 1024  # to measure speckle within about 1%
# ITK guards its divisions with fixed numbers. Below this contrast they shrink with the image.
_FAINT = 0.01


def check_flow_step(method: str, dt: float | None, spacing: tuple[float, ...]) -> float:
    """A stable step: the one given, or the default, which shrinks where the spacing needs that."""
    if method == "srad":
        return stable(dt or _SRAD_STEP, 1, spacing)
    limit = {
        "gradient-diffusion": 1 / (2 * sum(1 / h for h in spacing)),
        "curvature-diffusion": sqrt(step_limit(spacing)) / (2 * len(spacing)),
        "curvature-flow": step_limit(spacing),
    }[method]
    return stable(dt or min(ITK_STEPS[method], limit), limit, spacing)


def plan_itk_flow(
    image: Image,
    method: str,
    *,
    iterations: int,
    dt: float | None,
    spacing: tuple[float, ...] | None,
    contrast: float = 1.0,
) -> tuple[ItkFlow, dict[str, Any]]:
    """The plan, and the options that were worked out."""
    spacing = check_spacing(image, spacing)
    dt, spread = check_flow_step(method, dt, spacing), measure_contrast(image) or 1.0
    unit = 2.0 ** frexp(spread)[1]  # A power of two changes no digit.
    tiny = max((min(spread / _FAINT, 1) / unit) ** 2, 1e-20)
    plan = ItkFlow(method, contrast, iterations, dt, spacing, unit, tiny)
    return plan, {"dt": dt, "spacing": spacing}


def plan_srad(
    image: Image,
    *,
    speckle: float | None,
    iterations: int,
    dt: float | None,
    spacing: tuple[float, ...] | None,
) -> tuple[Speckle, dict[str, Any]]:
    """The plan, and the options that were worked out."""
    spacing = check_spacing(image, spacing)
    dt = check_flow_step("srad", dt, spacing)
    speckle = _measure_speckle(image) if speckle is None else speckle
    plan = Speckle(speckle, iterations if speckle else 0, dt, spacing)
    return plan, {"speckle": speckle, "dt": dt, "spacing": spacing}


def _measure_speckle(image: Image) -> float:
    """The median of the deviation over the mean, in the blocks of 8 x 8 pixels that vary."""
    values = mosaic(image)
    values = values.reshape(-1, *values.shape[-2:])
    side = min(8, *values.shape[1:])
    blocks = split(values, side).reshape(-1, side * side) if side > 1 else values.reshape(1, -1)
    usable = np.flatnonzero((blocks.sum(1) > 0) & (blocks != blocks[:, :1]).any(1))
    if not len(usable):
        return 0.0
    blocks = blocks[usable[:: len(usable) // _ENOUGH_BLOCKS or 1]]
    return float(np.median((blocks / blocks.mean(1, keepdims=True)).std(1, ddof=1)))

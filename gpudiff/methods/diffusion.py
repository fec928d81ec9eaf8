"""Planning Perona-Malik diffusion."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays.checking import check_spacing
from ..arrays.image import Image
from ..operations import Diffusion
from ..settings.naming import named
from .table import DIFFUSION_STEP, METHODS, Step

_FAR_ABOVE = 10  # times the range, where the conductance of every edge is over 0.99
# kappa over the noise's standard deviation, near the best PSNR at the default steps.
_KAPPA_PER_SIGMA = {
    "neighbor": {"exponential": 1.4, "rational": 0.6, "tukey": 2.4, "charbonnier": 0.2},
    "central": {"exponential": 0.75, "rational": 0.4, "tukey": 1.2, "charbonnier": 0.12},
}


def plan(image: Image, *, step: Step, **options: Any) -> tuple[Diffusion, dict[str, Any]]:
    """The plan, and the options that were worked out."""
    found = plan_diffusion(image, **METHODS["perona-malik"].defaults | options)
    return found, {name: getattr(found, name) for name in options}


def plan_diffusion(image: Image, **options: Any) -> Diffusion:
    """Resolve all the options of perona-malik against an image."""
    spacing = check_spacing(image, options["spacing"])
    options.update(spacing=spacing, dt=DIFFUSION_STEP.check(options["dt"], spacing))
    plan = Diffusion(**options)
    if image.channels == 1:
        plan = replace(plan, color="independent")
    elif plan.color == "opponent" and image.channels != 3:
        raise ValueError(
            f"{named('color', 'opponent')} needs 3 channels (RGB), but the image has "
            f"{image.channels}. Use {named('color', 'coupled')}, or drop the alpha channel."
        )
    if options["kappa"] is not None:
        _warn_of_a_blur(plan, image)
        return plan
    if plan.conductance == "linear" or plan.iterations == 0:
        return replace(plan, kappa=1.0)
    from ..noise.measures import measure_noise  # A given kappa needs no estimator.

    kappa = usual_kappa(plan, measure_noise(image))
    return replace(plan, kappa=kappa) if kappa else replace(plan, kappa=1.0, iterations=0)


def _warn_of_a_blur(plan: Diffusion, image: Image) -> None:
    """A kappa for 0 to 255 is often given with an image of 0 to 1. A GPU is not made to wait."""
    if image.library != "numpy" or plan.conductance == "linear":
        return
    limit = plan.kappa * min(plan.spacing) / _FAR_ABOVE
    some = image.array[tuple(slice(None, None, side // 8 + 1) for side in image.array.shape)]
    if _range(some) < limit and 0 < _range(image.array) < limit:
        warnings.warn(
            f"{named('kappa', plan.kappa)} is far above the image's whole range of values, so it "
            "only blurs. Give it in the image's units, or leave it out.",
            stacklevel=2,
        )


def _range(values: np.ndarray) -> float:
    values = np.ma.getdata(values)
    return float(np.fmax.reduce(values, None)) - float(np.fmin.reduce(values, None))


def usual_kappa(plan: Diffusion, sigma: float) -> float:
    """A good kappa for noise of that standard deviation. Presmoothing hides part of the noise."""
    finest = min(plan.spacing)
    hidden = 1 + (2.7 if plan.scheme == "neighbor" else 0.6) * (plan.presmooth / finest) ** 1.4
    return _KAPPA_PER_SIGMA[plan.scheme].get(plan.conductance, 1.0) * sigma / finest / hidden

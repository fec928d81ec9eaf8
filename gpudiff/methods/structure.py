"""Planning the filters that follow structure: edge-enhancing and coherence-enhancing diffusion."""

from math import ceil, cos, pi, sqrt
from typing import Any

from ..arrays.checking import check_spacing
from ..arrays.image import Image
from ..noise.measures import measure_contrast, measure_noise
from ..operations.tensor_diffusion import TensorDiffusion
from ..settings import parameters as p

# By whether the filter enhances coherence. Times are in units of the finest spacing, squared.
_CYCLE_LENGTH = {False: 1.25, True: 5.0}  # The tensor is found again after at most this long.
_KAPPA_PER_SIGMA = {False: 0.4, True: 0.05}
_KAPPA_PER_CONTRAST = 0.01  # for an image with little noise
_WIDEST_BLUR = 100  # pixels


def plan(
    image: Image,
    *,
    coherence: bool,
    usual_time: float,
    kappa: float | None,
    presmooth: float,
    time: float | None,
    spacing: tuple[float, ...] | None,
    window: float = 0.0,
) -> tuple[TensorDiffusion, dict[str, Any]]:
    """The plan, and the options that were worked out."""
    spacing = check_spacing(image, spacing)
    finest = min(spacing)
    time = usual_time * finest**2 if time is None else time
    cycles = time / finest**2 / _CYCLE_LENGTH[coherence]
    if max(presmooth, window) > _WIDEST_BLUR * finest or cycles > p.MOST_ITERATIONS / 10:
        longest = p.MOST_ITERATIONS / 10 * _CYCLE_LENGTH[coherence] * finest**2
        raise ValueError(
            f"At spacing {spacing}, presmooth and window may be at most {_WIDEST_BLUR * finest:g}, "
            f"and time at most {longest:g}, but "
            f"they are {presmooth:g}, {window:g} and {time:g}. Give them in the spacing's units."
        )
    if kappa is None:
        noise = _KAPPA_PER_SIGMA[coherence] * measure_noise(image) * sqrt(image.channels)
        kappa = max(noise, _KAPPA_PER_CONTRAST * measure_contrast(image)) / finest or 1.0
    count = ceil(cycles - 1e-9)
    schedule = fast_explicit_steps if coherence else equal_steps
    steps = schedule(time / count, finest**2 / 2) if count else ()
    plan = TensorDiffusion(coherence, kappa, presmooth, window, count, steps, spacing)
    return plan, {"kappa": kappa, "time": time, "spacing": spacing}


def equal_steps(time: float, limit: float) -> tuple[float, ...]:
    """Steps of at most half the `limit`. They leave less of the finest noise than fast ones do."""
    n = ceil(2 * time / limit - 1e-9)
    return (time / n,) * n


def fast_explicit_steps(time: float, limit: float) -> tuple[float, ...]:
    """Steps that add up to `time`, and are stable together though some are over the `limit`.

    Grewenig, Weickert and Bruhn, 2010. The limit is given a margin, so that the finest patterns,
    which lie right on it, are damped too.
    """
    n = ceil(sqrt(3 * time / (0.8 * limit) + 0.25) - 0.5)
    scale = 3 * time / (n * (n + 1))
    return tuple(scale / (2 * cos(pi * (2 * i + 1) / (4 * n + 2)) ** 2) for i in range(n))

"""From an estimate of the noise to the model that removes it."""

from dataclasses import dataclass, replace
from math import inf, log
from typing import NamedTuple

import numpy as np

from ..arrays.checking import check_spacing
from ..arrays.image import Image, white_level
from ..backends.plans import Diffusion, Exposure, LocalNoise, Noise, Plan, Restoration, copying
from ..noise.estimation import Estimate

_NEGLIGIBLE = 1e-5  # Noise below this share of an image's range is lost in float32.
_NEARLY_WHITE = 0.15  # Each band of such a spectrum is within about this share of white noise.
_TOO_LOW = 1.15  # A given level is suspect if the measured one is this times as high.
_SPECKLE = 1.04  # Grey noise whose second band is this times its first is an instrument's.
_UNEVEN = 1.5  # the most of the noise over the least, on its map
_THICKEST = 10  # The model for volumes saw slices up to this many pixels apart.
# How likely noise must be for it to be removed. What an instrument wrote is seldom free of it.
_LIKELY, _LIKELY_FROM_AN_INSTRUMENT = 0.5, 0.1
# sRGB is near a square of the distance from this share of white. Not all that denoising removes
# is noise, so not all of its light is given back.
_CURVE_ORIGIN, _LIGHT_SHARE = -0.055, 0.7
# By channels, and by whether the noise is white: the usual model, and the fast one. White noise on
# sharp pictures needs more stages at full size.
_FLAT_MODELS = {
    (1, False): ("grey", "grey-fast"),
    (1, True): ("grey-white", "grey-fast"),
    (3, False): ("colour", "colour-fast"),
    (3, True): ("colour-white", "colour-white-fast"),
}


@dataclass(frozen=True)
class Request:
    """The default method's options."""

    sigma: float | None
    strength: float
    spacing: tuple[float, ...] | None
    fast: bool
    color: str
    assume_noisy: bool
    stripes: str | None
    grain: float


class Part(NamedTuple):
    """A run of channels, its plan, and what that is for."""

    first: int
    end: int
    plan: Plan
    estimates: list[Estimate]


class Planned(NamedTuple):
    """An image's plan, and what that is for."""

    plan: Plan
    estimates: list[Estimate]
    guard: str | None = None  # what the guard found that denoising would have harmed


def is_noisy(request: Request, image: Image, estimate: Estimate) -> bool:
    """Whether there is noise to remove."""
    least = _LIKELY_FROM_AN_INSTRUMENT if image.facts.instrument else _LIKELY
    return request.assume_noisy or estimate.likelihood > least


def restoration(request: Request, image: Image, estimate: Estimate) -> Restoration | Diffusion:
    """The model sees the image in units of its noise, so the image's own units do not matter.

    Told too low a level, the stages would take some noise for structure. So a strength below 1
    removes all the noise, and then puts a share of it back. So does a `sigma` that is plainly too
    low. Of one that may be, the stages are warned.
    """
    low, high = float(np.min(estimate.limits)), float(np.max(estimate.limits))
    noise = replace(estimate.noise, sigma=estimate.noise.sigma * max(request.strength, 1))
    faults = estimate.faults
    share = min(request.strength, 1) * (1 if request.assume_noisy else estimate.discount)
    if estimate.measured > _TOO_LOW * noise.sigma > 0:
        if estimate.plainly_white:
            share *= noise.sigma / estimate.measured
            noise = replace(noise, sigma=estimate.measured)
        else:
            noise = replace(noise, traits=noise.traits._replace(given_level=1.0))
    removes = is_noisy(request, image, estimate) and noise.sigma > _NEGLIGIBLE * (high - low)
    if not removes:  # In a picture without noise, lone bright pixels are part of the picture.
        faults = replace(faults, hot_height=inf)
        noise = Noise(high - low or 1.0)
    if not (request.strength and (removes or faults.repairs) and high >= low):
        return copying(len(image.shape))
    model = _flat_model(noise, fast=request.fast)
    if len(image.shape) == 3:
        noise = replace(noise, profile=_at_each_slice(noise.profile, image.shape[0]))
        if image.shape[0] > 1 and not estimate.apart:
            steps = check_spacing(image, request.spacing)
            step = log(min(steps[0] / min(steps), _THICKEST))
            model = "volume"
            noise = replace(noise, traits=noise.traits._replace(log_slice_step=step))
    offset = float(np.mean(estimate.limits))
    size = image.shape[-2:]
    result = Restoration(model if removes else None, noise, faults, offset, estimate.limits, size)
    result = replace(result, share=share, grain=request.grain, contrast=(high - low) / noise.sigma)
    curved = estimate.tone_mapped > 0.5 and low >= 0 and not image.facts.linear
    if removes and curved and len(image.shape) == 2 and not image.facts.instrument:
        origin = _CURVE_ORIGIN * white_level(image.dtype, high)
        return replace(result, exposure=Exposure(_LIGHT_SHARE, origin))
    return result


def following_local_noise(plan: Restoration | Diffusion, image: Image) -> Plan:
    """White noise that is uneven over a flat image may be far more so than its coarse map shows."""
    if not (isinstance(plan, Restoration) and plan.model and len(image.shape) == 2):
        return plan
    noise = plan.noise
    white = np.abs([*np.log(noise.spectrum), *noise.direction]).max() < _NEARLY_WHITE
    return LocalNoise(plan) if white and max(noise.places) > _UNEVEN * min(noise.places) else plan


def for_any_noise(model: str) -> str:
    """The model that stands in for one that was trained on white noise. Others stay."""
    return model.replace("-white", "")


def _flat_model(noise: Noise, *, fast: bool) -> str:
    """The name of the model that was trained for this noise."""
    even = np.abs([*np.log(noise.spectrum), *noise.direction]).max() < _NEARLY_WHITE
    finest, fine = noise.spectrum[:2]
    even = even and (noise.channels == 3 or fine < _SPECKLE * finest)
    usual, quicker = _FLAT_MODELS[noise.channels, even and noise.traits.micrograph < 0.5]
    return quicker if fast else usual


def _at_each_slice(profile: tuple[float, ...], slices: int) -> tuple[float, ...]:
    if not profile:
        return ()
    at = np.linspace(0, len(profile) - 1, slices)
    return tuple(np.exp(np.interp(at, range(len(profile)), np.log(profile))).tolist())

"""Planning the default method: from an estimate of the noise to the models that remove it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf, log
from typing import Any

import numpy as np

from ..arrays.checking import check_spacing
from ..arrays.image import Image, usual_white
from ..backends.plans import (
    Diffusion,
    Exposure,
    Mosaic,
    Noise,
    PerChannel,
    Plan,
    Restoration,
    copying,
)
from ..noise.estimation import Channels, Estimate, estimates
from ..noise.frames import as_one_series
from ..noise.measures import mosaic_planes
from ..noise.rules import within_the_greens
from ..noise.sampling import sample_values
from ..settings.naming import named
from . import series
from .records import describe

_NEGLIGIBLE = 1e-5  # Noise below this share of an image's range is lost in float32.
_NEARLY_WHITE = 0.15  # Each band of such a spectrum is within about this share of white noise.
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

Part = tuple[int, int, Plan, list[Estimate]]  # a run of channels, its plan, and what that is for


@dataclass(frozen=True)
class Request:
    """The method's options."""

    sigma: float | None
    strength: float
    spacing: tuple[float, ...] | None
    fast: bool
    color: str
    assume_noisy: bool


def plan(image: Image, **options: Any) -> Iterator[tuple[Plan, dict[str, Any]]]:
    """For each image of a batch: its plan, and a record of the noise that it is for."""
    request = Request(**options)
    if request.color == "rgb" and image.channels not in (1, 3, 4):
        raise ValueError(
            f"{named('color', 'rgb')} needs 3 channels, or 4 with alpha, but the image has "
            f"{image.channels}. Leave it out, or check {named('channel_axis')}."
        )
    turned, spacing = _across_slices(image, request.spacing), check_spacing(image, request.spacing)
    order = tuple(map(image.plan_axes.index, turned.plan_axes))
    for parts in (_apart if image.time_axis is None else _together)(request, turned):
        whole = PerChannel(tuple(part[:3] for part in parts), order)
        record = describe(
            whole, [each for part in parts for each in part[3]], untouched=not request.strength
        )
        yield whole, record | {"spacing": spacing}


def _apart(request: Request, image: Image) -> Iterator[list[Part]]:
    for row in image.items(keep=1):
        found = list(estimates(row, request.color, request.sigma))
        if row.batch_axes and row.facts.frames and request.sigma is None:
            found = as_one_series(found, row)
        for item, runs in zip(row.items(), found, strict=True):
            yield [(*run[:2], *_part(request, item, run)) for run in runs]


def _together(request: Request, image: Image) -> Iterator[list[Part]]:
    plans = partial(
        series.plans, color=request.color, sigma=request.sigma, alone=partial(restoration, request)
    )
    for item in image.items():
        assert item.time_axis is not None
        grey = item.channels == 1 and len(item.shape) == 2 and min(item.shape) >= 2
        if grey and (
            item.facts.mosaic or next(estimates(item.at(item.time_axis, 0)))[0].estimate.mosaic
        ):
            planes = [plans(plane)[0] for plane in mosaic_planes(item)]
            yield [
                (
                    0,
                    1,
                    Mosaic(tuple(plane[2] for plane in planes)),
                    [e for plane in planes for e in plane[3]],
                )
            ]
        else:
            yield list(plans(item))


def _across_slices(image: Image, spacing: tuple[float, ...] | None) -> Image:
    """A volume is cut into slices across the axis along which its voxels are farthest apart."""
    if len(image.shape) < 3:
        return image
    steps = check_spacing(image, spacing)
    axis = max(range(3), key=lambda n: (image.shape[n] == 1, steps[n] * (1 - 0.05 * n)))
    return replace(image, slice_axis=image.spatial_axes[axis])


def _part(request: Request, image: Image, run: Channels) -> tuple[Plan, list[Estimate]]:
    flat_grey = len(image.shape) == 2 and run.end - run.first == 1 and min(image.shape) >= 2
    if not (flat_grey and (image.facts.mosaic or run.estimate.mosaic)):
        return restoration(request, image, run.estimate), [run.estimate]
    channel = image if image.channel_axis is None else image.at(image.channel_axis, run.first)
    planes = list(mosaic_planes(channel))
    found = [next(estimates(plane, sigma=request.sigma))[0].estimate for plane in planes]
    # The planes are one exposure, so they share the verdict of the most certain.
    likelihood = max(estimate.likelihood for estimate in found)
    factor = within_the_greens(sample_values(channel)[0]) if request.sigma is None else 1.0
    found = [replace(e, likelihood=likelihood, doubt=e.doubt * factor) for e in found]
    pairs = zip(planes, found, strict=True)
    return Mosaic(tuple(restoration(request, *pair) for pair in pairs)), found


def restoration(request: Request, image: Image, estimate: Estimate) -> Restoration | Diffusion:
    """The model sees the image in units of its noise, so the image's own units do not matter."""
    low, high = float(np.min(estimate.limits)), float(np.max(estimate.limits))
    factor = request.strength * (1 if request.assume_noisy else estimate.doubt)
    noise, faults = replace(estimate.noise, sigma=estimate.noise.sigma * factor), estimate.faults
    least = _LIKELY_FROM_AN_INSTRUMENT if image.facts.instrument else _LIKELY
    noisy = request.assume_noisy or estimate.likelihood > least
    removes = noisy and noise.sigma > _NEGLIGIBLE * (high - low)
    if not removes:  # In a picture without noise, lone bright pixels are part of the picture.
        faults, noise = replace(faults, hot_height=inf), Noise(high - low or 1.0)
    if not (request.strength and (removes or faults.repairs) and high >= low):
        return copying(len(image.shape))
    model = _flat_model(noise, fast=request.fast)
    if len(image.shape) == 3:
        noise = replace(noise, profile=_at_each_slice(noise.profile, image.shape[0]))
        if image.shape[0] > 1 and not estimate.apart:
            steps = check_spacing(image, request.spacing)
            step = log(min(steps[0] / min(steps), _THICKEST))
            model, noise = (
                "volume",
                replace(noise, traits=noise.traits._replace(log_slice_step=step)),
            )
    offset, size = float(np.mean(estimate.limits)), image.shape[-2:]
    result = Restoration(model if removes else None, noise, faults, offset, estimate.limits, size)
    curved = estimate.before_curve > 0.5 and low >= 0 and not image.facts.linear
    if removes and curved and len(image.shape) == 2 and not image.facts.instrument:
        origin = _CURVE_ORIGIN * usual_white(image.dtype, high)
        return replace(result, exposure=Exposure(_LIGHT_SHARE, origin))
    return result


def _flat_model(noise: Noise, *, fast: bool) -> str:
    """The name of the model that was trained for this noise."""
    even = np.abs([*np.log(noise.spectrum), *noise.direction]).max() < _NEARLY_WHITE
    usual, quicker = _FLAT_MODELS[noise.channels, even and noise.traits.micrograph < 0.5]
    return quicker if fast else usual


def _at_each_slice(profile: tuple[float, ...], slices: int) -> tuple[float, ...]:
    if not profile:
        return ()
    at = np.linspace(0, len(profile) - 1, slices)
    return tuple(np.exp(np.interp(at, range(len(profile)), np.log(profile))).tolist())

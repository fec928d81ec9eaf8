"""Planning the default method: stripes first, then the noise, and then a check of that plan."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from math import inf, prod
from typing import Any

import numpy as np

from ..arrays.checking import check_spacing
from ..arrays.image import Image
from ..arrays.running import run
from ..backends import progress
from ..backends.plans import (
    Destriped,
    Faults,
    Interleaved,
    Joint,
    Noise,
    Pattern,
    PerChannel,
    Plan,
    Restoration,
    copying,
)
from ..backends.protocol import work_type
from ..noise import components, compression, mosaics
from ..noise.estimation import Channels, Estimate, estimates, row_estimates
from ..noise.findings import Finding
from ..noise.measures import interleaved_planes
from ..noise.stacks import in_step
from ..noise.temporal import some_frames
from ..settings.naming import named
from . import deblocking, guarding, temporal_denoising
from .records import describe
from .restoring import Part, Planned, Request, following_local_noise, restored


def plan(image: Image, options: list[dict[str, Any]]) -> Iterator[tuple[Plan, dict[str, Any]]]:
    """For each image of a batch, from its options: its plan, and a record of its noise.

    Only `sigma` and `strength` may differ between the images.
    """
    requests = [Request(**each) for each in options]
    request = requests[0]
    if request.color == "rgb" and image.channels not in (1, 3, 4):
        raise ValueError(
            f"{named('color', 'rgb')} needs 3 channels, or 4 with alpha, but the image has "
            f"{image.channels}. Leave it out, or check {named('channel_axis')}."
        )
    spacing = check_spacing(image, request.spacing)
    if request.stripes:
        each: Iterator[Planned] = map(_destriped, requests, image.items())
    else:
        each = _denoised(requests, image)
    for own, planned in zip(requests, each, strict=True):
        yield planned.plan, describe(planned, untouched=not own.strength) | {"spacing": spacing}


def _destriped(request: Request, image: Image) -> Planned:
    from ..noise import stripes  # It loads SciPy, which takes longer than a small picture does.

    exact = _exact_values(image)
    measured = []
    for kind in ["columns", "rows"] if request.stripes == "both" else [request.stripes]:
        measured.append(stripes.measure(image, rows=kind == "rows", exact=exact))
        alone = Destriped(measured[-1], copying(len(image.plan_axes)))
        with progress.listening(None):
            image = replace(image, array=run(alone, image, "auto", work_type(image.dtype)))
    (planned,) = _denoised([request], image)
    for each in reversed(measured):
        planned = planned._replace(plan=Destriped(each, planned.plan))
    return planned


def _exact_values(image: Image) -> tuple[float, ...]:
    """Those of padding and of specks, which no stripe has moved."""
    found = [
        run.estimate.faults
        for frame in some_frames(image).values()
        for run in next(estimates(frame))
    ]
    values = {value for each in found for value in (each.pepper, each.salt, *dict(each.padding))}
    return tuple(sorted(value for value in values if not np.isnan(value)))


def _denoised(requests: list[Request], image: Image) -> Iterator[Planned]:
    if requests[0].color == "joint":
        yield from map(_jointly, requests, image.items())
        return
    each = zip(requests, image.items(), _by_channel(requests, image), strict=True)
    for request, item, planned in each:
        if request.sigma is None:
            planned = guarding.checked(planned, item, partial(_again, request), request.strength)
        yield planned


def _again(request: Request, image: Image, noisy: bool) -> Planned:
    return next(_by_channel([replace(request, assume_noisy=request.assume_noisy or noisy)], image))


def _by_channel(requests: list[Request], image: Image) -> Iterator[Planned]:
    turned = _across_slices(image, requests[0].spacing)
    order = tuple(map(image.plan_axes.index, turned.plan_axes))
    if image.time_axis is None:
        each = _frames_alone(requests, turned)
    else:
        each = map(_frames_together, requests, turned.items())
    for parts in each:
        whole = PerChannel(tuple(part[:3] for part in parts), order)
        yield Planned(whole, [each for part in parts for each in part.estimates])


def _jointly(request: Request, image: Image) -> Planned:
    """Channels that share too little are denoised one by one."""
    found = components.find(image, request.sigma) if request.strength else None
    if found is None:
        planned = next(_denoised([replace(request, color="independent")], image))
        effect = "The channels were denoised one by one, since they share too little."
        return planned._replace(findings=(*planned.findings, Finding("apart", 1, 0.5, effect)))
    turned = _across_slices(image, request.spacing)
    order = tuple(map(image.plan_axes.index, turned.plan_axes))
    white = [Estimate(Noise.white(1.0, 1), Faults(), (ends,), 1.0, 1.0) for ends in found.limits]
    each = [restored(replace(request, sigma=None), turned, estimate).plan for estimate in white]
    plans = tuple(PerChannel(((0, 1, component),), order) for component in each)
    least_share = max(found.least_share, 1 - min(request.strength, 1) * (1 - request.grain))
    sigmas = found.noise[np.isfinite(found.noise)].tolist()
    shown = [replace(white[0], noise=Noise.white(sigma, 1), sigma=sigma) for sigma in sigmas]
    return Planned(Joint(found.mean, found.noise, found.basis, plans, least_share), shown)


def _frames_alone(requests: list[Request], image: Image) -> Iterator[list[Part]]:
    remaining = iter(requests)
    for row in image.items(keep=1):
        own = list(islice(remaining, prod(row.batch_shape)))
        found = list(row_estimates(row, own[0].color, [request.sigma for request in own]))
        if row.batch_axes and row.facts.frames and own[0].sigma is None:
            found = in_step(found)
        for request, item, runs in zip(own, row.items(), found, strict=True):
            blind = len(item.shape) == 2 and request.sigma is None
            if blind and (quantisation := compression.find(item, runs[0].estimate.grid)):
                yield deblocking.parts(request, item, runs, quantisation)
            else:
                yield [Part(*run[:2], *_channels(request, item, run)[:2]) for run in runs]


def _frames_together(request: Request, image: Image) -> list[Part]:
    if not _is_a_series_of_mosaics(image):
        return temporal_denoising.parts(request, image)
    period = mosaics.period_of(image)
    apart = interleaved_planes(image, period)
    planes = [temporal_denoising.parts(request, plane)[0] for plane in apart]
    found = [each for plane in planes for each in plane.estimates]
    return [Part(0, 1, Interleaved(tuple(plane.plan for plane in planes), period), found)]


def _is_a_series_of_mosaics(image: Image) -> bool:
    if image.channels > 1 or len(image.shape) > 2 or min(image.shape) < 2:
        return False
    votes = [next(estimates(frame))[0].estimate.mosaic for frame in some_frames(image).values()]
    return image.facts.mosaic or bool(image.facts.pattern) or 2 * sum(votes) >= len(votes)


def _across_slices(image: Image, spacing: tuple[float, ...] | None) -> Image:
    """A volume is cut into slices across the axis along which its voxels are farthest apart."""
    if len(image.shape) < 3:
        return image
    steps = check_spacing(image, spacing)
    axis = max(range(3), key=lambda n: (image.shape[n] == 1, steps[n] * (1 - 0.05 * n)))
    return replace(image, slice_axis=image.spatial_axes[axis])


def _channels(request: Request, image: Image, run: Channels) -> Planned:
    flat_grey = len(image.shape) == 2 and run.end - run.first == 1 and min(image.shape) >= 2
    two_by_two = image.facts.mosaic or run.estimate.mosaic
    if flat_grey and (two_by_two or image.facts.pattern or run.estimate.peaked):
        channel = image if image.channel_axis is None else image.at(image.channel_axis, run.first)
        pattern = image.facts.pattern or mosaics.find_pattern(channel)
        if planned := _mosaic(request, channel, pattern, run.estimate, two_by_two=two_by_two):
            effect = "It was denoised as a colour mosaic."
            finding = Finding("mosaic", len(pattern) or 2, 2, effect)
            return planned._replace(estimates=[each.noting(finding) for each in planned.estimates])
    return following_local_noise(restored(request, image, run.estimate), image)


def _mosaic(
    request: Request, image: Image, pattern: Pattern, whole: Estimate, *, two_by_two: bool
) -> Planned | None:
    """Its colours together if their pattern is known. If not, or if that must be `fast`, apart."""
    found = mosaics.estimate(image, pattern, request.sigma, whole) if pattern else None
    if two_by_two and len(pattern) <= 2:
        planes = list(interleaved_planes(image))
        each = [next(estimates(plane, sigma=request.sigma))[0].estimate for plane in planes]
        if found and not found.faults.repairs:  # A glint lights the other colours beside it too.
            each = [replace(own, faults=replace(own.faults, hot_height=inf)) for own in each]
        # Faulty pixels show, and are filled, only among their own colour.
        if not found or request.fast or any(estimate.faults.repairs for estimate in each):
            # The planes are one exposure, so they share the verdict of the most certain.
            likelihood = max(estimate.likelihood for estimate in each)
            each = [
                mosaics.of_a_plane(found, own) if found else replace(own, likelihood=likelihood)
                for own in each
            ]
            apart = list(map(partial(restored, request), planes, each))
            plan = Interleaved(tuple(plane.plan for plane in apart))
            return Planned(plan, [estimate for plane in apart for estimate in plane.estimates])
    if not found:
        return None
    planned = restored(request, image, replace(found, faults=Faults(padding=found.faults.padding)))
    if not isinstance(planned.plan, Restoration):
        return planned
    return planned._replace(plan=replace(planned.plan, model="mosaic", pattern=pattern))

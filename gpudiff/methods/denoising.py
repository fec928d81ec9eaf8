"""Planning the default method: stripes first, then the noise, and then a check of that plan."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from math import inf, prod
from typing import Any

import numpy as np

from ..arrays.checking import check_spacing
from ..arrays.image import Facts, Image
from ..arrays.lazy import LazyArray
from ..arrays.sampling import cut_out
from ..backends import work_type
from ..noise import compression, mosaics
from ..noise.blocks import usable
from ..noise.estimation import Channels, Estimate, estimates, row_estimates
from ..noise.findings import Finding
from ..noise.measures import interleaved_planes
from ..noise.rules import is_mosaic
from ..noise.sampling import sampled
from ..noise.stacks import in_step
from ..noise.temporal import some_frames
from ..operations import (
    COPY,
    Faults,
    Interleaved,
    InTurn,
    Pattern,
    PerChannel,
    Plan,
    Restoration,
    Stripes,
)
from ..operations.stripes import MOST_EXACT
from ..settings.naming import named
from . import deblocking, guarding, joint, own_model, temporal_denoising
from .records import describe
from .restoring import (
    ChannelsPlan,
    DenoiseOptions,
    PlanWithEstimates,
    following_local_noise,
    restored,
)


def plan(image: Image, given: list[dict[str, Any]]) -> Iterator[tuple[Plan, dict[str, Any]]]:
    """For each image of a batch, from its options: its plan, and a record of its noise.

    Only `sigma` and `strength` may differ between the images.
    """
    by_image = [DenoiseOptions(**each) for each in given]
    if (model := by_image[0].model) and model.scope and image.channels == 3:
        color = model.scope.color if by_image[0].color == "auto" else by_image[0].color
        by_image = [replace(each, color=color) for each in by_image]
    options = by_image[0]
    if options.color == "rgb" and image.channels not in (1, 3, 4):
        raise ValueError(
            f"{named('color', 'rgb')} needs 3 channels, or 4 with alpha, but the image has "
            f"{image.channels}. Leave it out, or check {named('channel_axis')}."
        )
    spacing = check_spacing(image, options.spacing)
    if options.stripes:
        each: Iterator[PlanWithEstimates] = map(_destriped, by_image, image.items())
    else:
        each = _denoised(by_image, image)
    for own, planned in zip(by_image, each, strict=True):
        planned = planned._replace(
            findings=planned.findings + own_model.passed_over(model, planned.plan)
        )
        yield planned.plan, describe(planned, untouched=not own.strength) | {"spacing": spacing}


def _destriped(options: DenoiseOptions, image: Image) -> PlanWithEstimates:
    from ..noise import stripes  # It loads SciPy, which takes longer than a small picture does.

    found = [
        run.estimate for frame in some_frames(image).values() for run in next(estimates(frame))
    ]
    mosaic = image.facts.mosaic or image.facts.pattern or all(each.mosaic for each in found)
    period = mosaics.period_of(image) if mosaic and image.channels == 1 else (1, 1)
    steps, findings = [], []
    for kind in ["columns", "rows"] if options.stripes == "both" else [options.stripes]:
        step, said = stripes.measure(image, rows=kind == "rows", exact=_exact(found), period=period)
        findings += said
        if step:
            steps.append(step)
            source = cut_out(image, [None] * len(image.plan_axes))
            change = partial(_without_stripes, step, image)
            image = replace(image, array=LazyArray(source, change, work_type(image.dtype)))
    (planned,) = _denoised([options], image)
    plan = InTurn((*steps, planned.plan)) if steps else planned.plan
    return PlanWithEstimates(plan, planned.estimates, (*findings, *planned.findings))


def _without_stripes(
    stripes: Stripes, image: Image, values: np.ndarray, places: list[np.ndarray]
) -> np.ndarray:
    """Correct, in place, the values that come from some places of an image."""
    channels = [0] if image.channel_axis is None else places[image.channel_axis]
    there = stripes.at([channels, *(places[axis] for axis in image.plan_axes)])
    there.definition(image.planes(values))
    return values


def _exact(found: list[Estimate]) -> tuple[float, ...]:
    """The values of padding and of specks, which no stripe has moved."""
    faults = (each.faults for each in found)
    values = {value for each in faults for value in (each.pepper, each.salt, *dict(each.padding))}
    return tuple(sorted(value for value in values if not np.isnan(value)))[:MOST_EXACT]


def _denoised(by_image: list[DenoiseOptions], image: Image) -> Iterator[PlanWithEstimates]:
    if by_image[0].color == "joint":
        yield from map(_jointly, by_image, image.items())
        return
    each = zip(by_image, image.items(), _by_channel(by_image, image), strict=True)
    for options, item, planned in each:
        if options.sigma is None:
            planned = guarding.checked(planned, item, partial(_again, options), options.strength)
        yield planned


def unguarded(options: DenoiseOptions, image: Image) -> Plan:
    """The plan for an image's noise, with no check of what that removes."""
    return _again(options, image, False).plan


def _again(options: DenoiseOptions, image: Image, noisy: bool) -> PlanWithEstimates:
    return next(_by_channel([replace(options, assume_noisy=options.assume_noisy or noisy)], image))


def _by_channel(by_image: list[DenoiseOptions], image: Image) -> Iterator[PlanWithEstimates]:
    turned, order = _across_slices(image, by_image[0].spacing)
    if image.time_axis is None:
        each = _frames_alone(by_image, turned)
    else:
        each = map(_frames_together, by_image, turned.items())
    for parts in each:
        whole = PerChannel(tuple(part[:3] for part in parts), order)
        yield PlanWithEstimates(whole, [each for part in parts for each in part.estimates])


def _jointly(options: DenoiseOptions, image: Image) -> PlanWithEstimates:
    """Channels that would not gain are denoised as they are by default."""
    found = joint_plan(options, image) if options.strength else None
    if isinstance(found, PlanWithEstimates):
        return found
    planned = next(_denoised([replace(options, color="auto")], image))
    return planned._replace(findings=(*planned.findings, found)) if found else planned


def joint_plan(
    options: DenoiseOptions, image: Image, most_error: float = 1.0
) -> PlanWithEstimates | Finding:
    """The plan for all channels together, if it leaves under that share of the default's error."""
    turned, order = _across_slices(image, options.spacing)
    spacing = options.spacing and tuple(options.spacing[axis] for axis in order)
    alone = replace(options, color="independent", strength=1, grain=0, spacing=spacing)
    facts = Facts(instrument=image.facts.instrument, linear=image.facts.linear)

    def apart(part: Image) -> Plan:
        return unguarded(alone, replace(part, facts=facts))

    found = joint.planned(options, turned, apart, most_error)
    if isinstance(found, Finding):
        return found
    return found._replace(plan=PerChannel(((0, image.channels, found.plan),), order))


def _frames_alone(by_image: list[DenoiseOptions], image: Image) -> Iterator[list[ChannelsPlan]]:
    remaining = iter(by_image)
    for row in image.items(keep=1):
        own = list(islice(remaining, prod(row.batch_shape)))
        found = list(row_estimates(row, own[0].color, [options.sigma for options in own]))
        if row.batch_axes and row.facts.frames and own[0].sigma is None:
            found = in_step(found)
        for options, item, runs in zip(own, row.items(), found, strict=True):
            blind = len(item.shape) == 2 and options.sigma is None
            if blind and (quantisation := compression.find(item, runs[0].estimate.grid)):
                yield deblocking.parts(options, item, runs, quantisation)
            else:
                yield [ChannelsPlan(*run[:2], *_channels(options, item, run)[:2]) for run in runs]


def _frames_together(options: DenoiseOptions, image: Image) -> list[ChannelsPlan]:
    if not _is_a_series_of_mosaics(image):
        return temporal_denoising.parts(options, image)
    period = mosaics.period_of(image)
    apart = interleaved_planes(image, period)
    planes = [temporal_denoising.parts(options, plane)[0] for plane in apart]
    found = [each for plane in planes for each in plane.estimates]
    return [ChannelsPlan(0, 1, Interleaved(tuple(plane.plan for plane in planes), period), found)]


def _is_a_series_of_mosaics(image: Image) -> bool:
    if image.channels > 1 or len(image.shape) > 2 or min(image.shape) < 2:
        return False
    samples = (next(sampled(frame)).channel(0) for frame in some_frames(image).values())
    votes = [is_mosaic(usable(sample).summary) for sample in samples]
    return image.facts.mosaic or bool(image.facts.pattern) or 2 * sum(votes) >= len(votes)


def _across_slices(
    image: Image, spacing: tuple[float, ...] | None
) -> tuple[Image, tuple[int, ...]]:
    """A volume is cut into slices across the axis along which its voxels are farthest apart.

    Returns the image with that axis first, and the new order of its axes.
    """
    turned = image
    if len(image.shape) == 3:
        steps = check_spacing(image, spacing)
        axis = max(range(3), key=lambda n: (image.shape[n] == 1, steps[n] * (1 - 0.05 * n)))
        turned = replace(image, slice_axis=image.spatial_axes[axis])
    return turned, tuple(map(image.plan_axes.index, turned.plan_axes))


def _channels(options: DenoiseOptions, image: Image, run: Channels) -> PlanWithEstimates:
    flat_grey = len(image.shape) == 2 and run.end - run.first == 1 and min(image.shape) >= 2
    two_by_two = image.facts.mosaic or run.estimate.mosaic
    if flat_grey and (two_by_two or image.facts.pattern or run.estimate.peaked):
        channel = image if image.channel_axis is None else image.at(image.channel_axis, run.first)
        pattern = image.facts.pattern or mosaics.find_pattern(channel)
        if planned := _mosaic(options, channel, pattern, run.estimate, two_by_two=two_by_two):
            effect = "It was denoised as a colour mosaic."
            finding = Finding("mosaic", len(pattern) or 2, 2, effect)
            return planned._replace(estimates=[each.noting(finding) for each in planned.estimates])
    return following_local_noise(restored(options, image, run.estimate), image)


def _mosaic(
    options: DenoiseOptions, image: Image, pattern: Pattern, whole: Estimate, *, two_by_two: bool
) -> PlanWithEstimates | None:
    """Its colours together if their pattern is known. If not, or if that must be `fast`, apart."""
    found = mosaics.estimate(image, pattern, options.sigma, whole) if pattern else None
    if two_by_two and len(pattern) <= 2:
        planes = list(interleaved_planes(image))
        each = [next(estimates(plane, sigma=options.sigma))[0].estimate for plane in planes]
        if found and not found.faults.repairs:  # A glint lights the other colours beside it too.
            each = [replace(own, faults=replace(own.faults, hot_height=inf)) for own in each]
        # Faulty pixels show, and are filled, only among their own colour.
        if not found or options.fast or any(estimate.faults.repairs for estimate in each):
            # The planes are one exposure, so they share the verdict of the most certain.
            likelihood = max(estimate.likelihood for estimate in each)
            each = [
                mosaics.of_a_plane(found, own) if found else replace(own, likelihood=likelihood)
                for own in each
            ]
            apart = list(map(partial(restored, options), planes, each))
            plan = Interleaved(tuple(plane.plan for plane in apart))
            return PlanWithEstimates(
                plan, [estimate for plane in apart for estimate in plane.estimates]
            )
    if not found:
        return None
    found = replace(found, faults=Faults(padding=found.faults.padding))
    planned = restored(options, image, found, mosaic=True)
    if not isinstance(planned.plan, Restoration) or planned.plan.deblocks:
        return planned._replace(plan=COPY)
    return planned._replace(plan=replace(planned.plan, pattern=pattern))

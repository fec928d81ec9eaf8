"""Planning the default method for frames that are denoised together."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from ..arrays.image import Image
from ..models.model import Model
from ..noise import timeline
from ..noise.estimation import Estimate, estimates
from ..noise.findings import Finding
from ..noise.temporal import Measured, colour_of, measure
from ..operations import COPY, Copy, Exposure, Faults, Noise, Plan, Restoration, Series
from ..operations.series.frames import stand_in
from ..operations.series.plan import FAST_WINDOW
from .restoring import ChannelsPlan, DenoiseOptions, for_any_noise, restored

_SPAN = 64  # about this many frames make one background
_WHITE_SHARE = 0.2  # If that share of the frames has white noise, they all do.
_CLEAN = 1e-3  # the noise that is assumed in a frame without any, over that of the others


def parts(options: DenoiseOptions, image: Image) -> list[ChannelsPlan]:
    """A plan for each run of channels, with some of its estimates."""
    assert image.time_axis is not None
    count = int(image.array.shape[image.time_axis])
    color = colour_of(image, options.color, options.sigma)
    some_values = timeline.thinned(image)
    unlike = timeline.strays(some_values)
    pieces = max(round(count / _SPAN), 1)
    spans = tuple(pairwise(count * n // pieces for n in range(pieces + 1)))
    times = [stand_in(time) if time in unlike else time for time in range(count)]
    measured = [measure(image, times[slice(*span)], color, options.sigma) for span in spans]
    frame = image.at(image.time_axis, 0)
    found = []
    alone = {time: _alone(options, image.at(image.time_axis, time), color) for time in unlike}
    for channels in measured[0]:
        each = [span[channels] for span in measured]
        light = timeline.changing_light(some_values[times, slice(*channels)])
        strays = tuple((time, alone[time][channels]) for time in unlike)
        plan = _series(partial(_plan_for, options, frame), spans, each, light, strays)
        if plan and options.fast:
            plan = replace(plan, window_length=FAST_WINDOW)
        typical = (restored(options, frame, span.frames[_typical(span)]) for span in each)
        shown = [planned.estimates[0].noting(*_of_the_series(each, unlike)) for planned in typical]
        found.append(ChannelsPlan(*channels, plan or COPY, shown))
    return found


def _plan_for(options: DenoiseOptions, frame: Image, estimate: Estimate) -> Plan:
    return restored(options, frame, estimate).plan


def _of_the_series(measured: list[Measured], strays: Collection[int]) -> Iterator[Finding]:
    if strays:
        effect = "So many frames are unlike their neighbours, and were denoised alone."
        yield Finding("stray_frames", len(strays), 0, effect)
    if _is_patterned(measured):
        effect = "A fixed pattern of noise, which all frames share, was removed too."
        share = sum(span.mean is not None for span in measured) / len(measured)
        yield Finding("fixed_pattern", share, 0.5, effect)


def _is_patterned(measured: list[Measured]) -> bool:
    """A sensor's fixed pattern is there all the time."""
    return 2 * sum(span.mean is not None for span in measured) > len(measured)


def _alone(options: DenoiseOptions, frame: Image, color: str) -> dict[tuple[int, int], Plan]:
    runs = next(estimates(frame, color, options.sigma))
    plans = {(first, end): _plan_for(options, frame, found) for first, end, found in runs}
    return defaultdict(Copy, plans)


def _typical(span: Measured) -> int:
    """Which of its frames has the median noise. Blank and clean ones count only if all are."""
    numbers = range(len(span.frames))
    counted = [n for n in numbers if span.frames[n].noisy] or numbers
    return sorted(counted, key=lambda n: span.frames[n].noise.sigma)[len(counted) // 2]


def _shared_models(plans: list[Restoration]) -> dict[Model | None, Model]:
    """One model in place of two that the frames differ on, which would make them flicker.

    Texture may pass for coarse noise, but coarse noise does not pass for white.
    """
    counts = Counter(plan.model for plan in plans if plan.model)
    micrograph = np.median([plan.noise.traits.micrograph for plan in plans]) > 0.5
    shared: dict[Model | None, Model] = {}
    for white in counts:
        general = for_any_noise(white)
        if general != white and counts[general]:
            is_white = counts[white] >= _WHITE_SHARE * len(plans) and not micrograph
            shared[white] = shared[general] = white if is_white else general
    return shared


def _series(
    alone: Callable[[Estimate], Plan],
    spans: tuple[tuple[int, int], ...],
    measured: list[Measured],
    light: timeline.Light | None,
    strays: tuple[tuple[int, Plan], ...],
) -> Series | None:
    """There is no plan if no frame has anything to remove."""
    found = [estimate for span in measured for estimate in span.frames]
    frames = list(map(alone, found))
    noisy = [plan for plan in frames if isinstance(plan, Restoration)]
    # A key frame may be a stray, and its blocks alone are no reason to code a whole video again.
    noisy = noisy or [p for _, p in strays if isinstance(p, Restoration) and not p.deblocks]
    if not noisy:
        return None
    unit = float(np.median([plan.noise.sigma for plan in [p for p in noisy if p.model] or noisy]))
    ends = np.array([estimate.limits for estimate in found])
    lows, highs = np.fmin.reduce(ends[..., 0]), np.fmax.reduce(ends[..., 1])
    limits = tuple(zip(lows.tolist(), highs.tolist(), strict=True))
    clean = Restoration(
        None,
        Noise.white(_CLEAN * unit, len(limits)),
        Faults(),
        float(np.nanmedian(ends.mean((1, 2)))),
        limits,
        noisy[0].size,
    )

    means, gains = light or (np.full(len(frames), clean.offset), np.ones(len(frames)))

    models = _shared_models(noisy)

    def in_common_units(plan: Plan, times: int | slice, factor: float = 1.0) -> Restoration:
        """In these units, frames that differ only in their light are equal."""
        plan = plan if isinstance(plan, Restoration) else clean
        noise = plan.noise if plan.model else clean.noise
        own_unit = unit * gains[times].mean()
        curve = tuple(float(knot * factor * noise.sigma / own_unit) for knot in noise.curve)
        common = replace(noise, sigma=float(own_unit), curve=curve)
        offset = means[times].mean()
        plan = replace(plan, model=models.get(plan.model, plan.model), exposure=Exposure())
        return replace(plan, noise=common, offset=float(offset), limits=limits)

    def background(times: slice, span: Measured) -> Restoration:
        if span.mean and patterned:
            return in_common_units(alone(span.mean), times)
        typical = times.start + _typical(span)
        levels = np.array([frame.noise.sigma for frame in span.frames])
        usual = levels[_typical(span)]
        unevenness = np.sqrt(np.mean(np.square(levels / usual))) if usual else 1.0
        factor = unevenness / np.sqrt(span.repeated.count(False))
        return in_common_units(frames[typical], typical, factor)

    patterned = _is_patterned(measured)
    backgrounds = [background(slice(*ends), s) for ends, s in zip(spans, measured, strict=True)]
    exposures = accumulate(int(not copy) for span in measured for copy in span.repeated)
    return Series(
        tuple(map(in_common_units, frames, range(len(frames)))),
        tuple(exposures),
        spans,
        tuple(backgrounds),
        range(len(frames)),
        strays=strays,
    )

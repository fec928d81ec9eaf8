"""Planning the default method for frames that are denoised together."""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from ..arrays.image import Image
from ..backends.plans import Diffusion, Exposure, Faults, Noise, Restoration, Series, copying
from ..noise.estimation import Estimate
from ..noise.series import Measured, colour_of, measure

_SPAN = 64  # about this many frames make one background
_CLEAN = 1e-3  # the noise that is assumed in a frame without any, over that of the others

Planner = Callable[[Image, Estimate], Restoration | Diffusion]


def plans(
    image: Image, color: str, sigma: float | None, alone: Planner
) -> list[tuple[int, int, Series | Diffusion, list[Estimate]]]:
    """For each run of channels: its ends, its plan, and some of its estimates.

    `alone` gives the plan for one frame by itself.
    """
    assert image.time_axis is not None
    count, color = int(image.array.shape[image.time_axis]), colour_of(image, color, sigma)
    parts = max(round(count / _SPAN), 1)
    spans = tuple(pairwise(count * n // parts for n in range(parts + 1)))
    measured = [measure(image, range(*span), color, sigma) for span in spans]
    frame = image.at(image.time_axis, 0)
    found = {channels: [each[channels] for each in measured] for channels in measured[0]}
    return [
        (
            *channels,
            _series(frame, spans, each, alone),
            [span.frames[len(span.frames) // 2] for span in each],
        )
        for channels, each in found.items()
    ]


def _series(
    frame: Image, spans: tuple[tuple[int, int], ...], measured: list[Measured], alone: Planner
) -> Series | Diffusion:
    estimates = [estimate for span in measured for estimate in span.frames]
    frames = [alone(frame, estimate) for estimate in estimates]
    noisy = [plan for plan in frames if isinstance(plan, Restoration)]
    if not noisy:
        return copying(len(frame.shape))
    unit = float(np.median([plan.noise.sigma for plan in [p for p in noisy if p.model] or noisy]))
    ends = np.array([estimate.limits for estimate in estimates])
    limits = tuple(zip(ends[..., 0].min(0).tolist(), ends[..., 1].max(0).tolist(), strict=True))
    clean = Restoration(
        None,
        Noise.white(_CLEAN * unit, len(limits)),
        Faults(),
        float(np.mean(limits)),
        limits,
        noisy[0].size,
    )

    def in_common_units(plan: Restoration | Diffusion, factor: float = 1.0) -> Restoration:
        plan = plan if isinstance(plan, Restoration) else clean
        noise = plan.noise if plan.model else clean.noise
        curve = tuple(knot * factor * noise.sigma / unit for knot in noise.curve)
        common = replace(noise, sigma=unit, curve=curve)
        return replace(plan, noise=common, offset=clean.offset, limits=limits, exposure=Exposure())

    # A sensor's fixed pattern is there all the time.
    patterned = 2 * sum(span.mean is not None for span in measured) > len(measured)
    backgrounds = [
        in_common_units(alone(frame, span.mean))
        if span.mean and patterned
        else in_common_units(frames[(first + end) // 2], span.repeated.count(False) ** -0.5)
        for (first, end), span in zip(spans, measured, strict=True)
    ]
    exposures = accumulate(int(not copy) for span in measured for copy in span.repeated)
    return Series(
        tuple(map(in_common_units, frames)),
        tuple(exposures),
        spans,
        tuple(backgrounds),
        range(len(frames)),
    )

"""Planning for a picture that was stored as a JPEG."""

from dataclasses import replace
from math import prod

import numpy as np

from ..arrays.image import Image, Quantisation
from ..backends.numpy.statistics import SIDE
from ..backends.plans import Faults, Restoration, copying
from ..noise.blocks import FEWEST_BLOCKS
from ..noise.compression import coding_error, coding_noise, with_compression
from ..noise.estimation import Channels, Estimate
from .restoring import Part, Request, for_any_noise, is_noisy, restoration

_FINEST = 0.95  # Coding with less error than this, in levels, leaves under 0.3 dB to gain.
# Deblocking alone sharpens any noise, while the models for both lose little on a coarse coding that
# has none. So from this error on, this likelihood of noise is enough.
_COARSE, _SUSPECTED = 2.0, 0.1
_HIDDEN = 0.7  # Noise under this times the coding's error is not told from it.
_GRAIN = 6.5  # In a grey picture, noise under this many levels may be the grain of its film.


def parts(
    request: Request, image: Image, runs: list[Channels], quantisation: Quantisation
) -> list[Part]:
    """With noise, the usual models are told of the coding too. Without, it is all the error."""
    count = len(quantisation.tables)
    coded = [run for run in runs if run.first < count]
    others = [run for run in runs if run.first >= count]
    left = [Part(a, b, restoration(request, image, found), [found]) for a, b, found in others]
    if any(_shows_noise(request, image, run.estimate, quantisation) for run in coded):
        return [_with_noise(request, image, run, quantisation) for run in coded] + left
    estimates = [run.estimate for run in coded]
    limits = tuple(ends for estimate in estimates for ends in estimate.limits)
    one_grey = len(coded) == 3 and len({(each.limits, each.sigma) for each in estimates}) == 1
    if count == 3 and quantisation.ycbcr and not one_grey:
        colour = replace(estimates[0], limits=limits)
        return [_deblocked(request, image, Channels(0, 3, colour), quantisation), *left]
    singles = (Channels(c, c + 1, replace(estimates[0], limits=(limits[c],))) for c in range(count))
    return [
        _deblocked(request, image, run, _of_channel(quantisation, run)) for run in singles
    ] + left


def _shows_noise(
    request: Request, image: Image, estimate: Estimate, quantisation: Quantisation
) -> bool:
    error = coding_error(quantisation)
    least = max(_HIDDEN * error, _GRAIN if estimate.noise.channels == 1 else 0)
    measurable = prod(side // SIDE for side in image.shape) >= FEWEST_BLOCKS
    shows = measurable and estimate.noise.sigma > least * quantisation.unit
    may_be = error >= _COARSE and estimate.likelihood > _SUSPECTED
    noisy = request.assume_noisy or (shows and (may_be or is_noisy(request, image, estimate)))
    return noisy or (estimate.faults.speck_share > 0 and error < _FINEST)


def _of_channel(quantisation: Quantisation, run: Channels) -> Quantisation:
    """One channel's coding. Most of the error in red, green or blue is that of luma."""
    table = quantisation.tables[0 if quantisation.ycbcr else run.first]
    return quantisation._replace(tables=(table,), subsampling=(1, 1))


def _with_noise(request: Request, image: Image, run: Channels, quantisation: Quantisation) -> Part:
    # If it is not noise, it is the coding's error. So doubt is no reason to remove less.
    plan = restoration(request, image, replace(run.estimate, likelihood=1.0, discount=1.0))
    if isinstance(plan, Restoration) and plan.model:
        own = quantisation if run.end - run.first == 3 else _of_channel(quantisation, run)
        # The models for white noise saw no JPEG.
        model = plan.model if request.fast else for_any_noise(plan.model)
        plan = replace(plan, model=model, noise=with_compression(plan.noise, own))
    return Part(run.first, run.end, plan, [replace(run.estimate, quantisation=quantisation)])


def _deblocked(request: Request, image: Image, run: Channels, quantisation: Quantisation) -> Part:
    first, end, estimate = run
    if coding_error(quantisation) < _FINEST:
        return Part(first, end, copying(2), [replace(estimate, likelihood=0.0)])
    noise = coding_noise(quantisation)
    found = Estimate(noise, Faults(), estimate.limits, 1.0, noise.sigma)
    if not request.strength:
        return Part(first, end, copying(2), [found])
    # The coefficients of subsampled chroma cannot be told from the decoded pixels.
    tables = quantisation.tables[: 3 if quantisation.subsampling == (1, 1) else 1]
    plan = Restoration(
        "grey-jpeg" if end - first == 1 else "colour-jpeg",
        replace(noise, sigma=noise.sigma * max(request.strength, 1)),
        Faults(),
        float(np.mean(estimate.limits)),
        estimate.limits,
        image.shape,
        share=min(request.strength, 1),
        origin=quantisation.origin,
        contrast=float(np.ptp(estimate.limits)) / noise.sigma,
        bounds=tuple(tuple(step * quantisation.unit / 2 for step in table) for table in tables),
    )
    return Part(first, end, plan, [found])

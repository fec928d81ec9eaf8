"""Planning for a picture that was stored as a JPEG."""

from dataclasses import replace
from math import prod

import numpy as np

from ..arrays.image import Image, Quantisation
from ..models.model import shipped_for
from ..noise.blocks import FEWEST_BLOCKS
from ..noise.compression import coding_error, coding_noise, with_compression
from ..noise.estimation import Channels, Estimate
from ..noise.examining.statistics import SIDE
from ..noise.findings import Finding
from ..noise.jpeg import flat_block_steps, is_standard
from ..operations import COPY, Faults, Restoration
from . import verdict
from .restoring import (
    ChannelsPlan,
    DenoiseOptions,
    PlanWithEstimates,
    deblocking_plan,
    for_any_noise,
    recompressed,
    restored,
    was_compressed,
)

# Errors of coding, in levels. Under the first, specks survive. Under the second, which is a quality
# of 85, nobody sees the blocks, and to remove them would only make the file larger.
_FINEST, _INVISIBLE = 0.95, 1.87
# Under a coding with this much error, noise is hard to see, and the models for noise deblock too.
# So noise that is as strong as the error needs only these odds, and any other far better ones.
_COARSE, _LEAST_ODDS, _ODDS_POWER = 2.0, 0.05, 4
# Such a coding makes noise and texture alike. Over these likelihoods, the share of the noise beyond
# the coding's error that is put down to texture falls to none.
_NEARLY_CERTAIN, _MOST_DOUBT = (0.9, verdict.CERTAIN), 0.7
_SURELY_COARSER = 2.0  # times the last coding's error. That of an earlier one is only estimated.


def parts(
    options: DenoiseOptions, image: Image, runs: list[Channels], quantisation: Quantisation
) -> list[ChannelsPlan]:
    """With noise, the usual models are told of the coding too. Without, it is all the error."""
    count = len(quantisation.tables)
    coded = [run for run in runs if run.first < count]
    others = (run for run in runs if run.first >= count)
    left = [_part(run, restored(options, image, run.estimate)) for run in others]
    error = coding_error(quantisation)
    needed = _needed(max(run.estimate.noise.sigma for run in coded), quantisation)
    measurable = prod(side // SIDE for side in image.shape) >= FEWEST_BLOCKS
    each_run = (verdict.confidence(image, run.estimate, options.model) for run in coded)
    likelihood = measurable * max(each_run)
    if error >= _COARSE:  # It hides noise, but not all traces of a camera's.
        likelihood = max(likelihood, measurable * coded[0].estimate.noise.traits.camera)
    specks = error < _FINEST and any(run.estimate.faults.speck_share for run in coded)
    if options.assume_noisy or likelihood > needed or specks:
        return [_part(run, _with_noise(options, image, run, quantisation)) for run in coded] + left
    estimates = [run.estimate for run in coded]
    limits = tuple(ends for estimate in estimates for ends in estimate.limits)
    first = replace(estimates[0], likelihood=likelihood, findings=())
    first = first.noting(verdict.left_in(likelihood, needed))
    if _tables_mislead(image, first, quantisation):
        each = (replace(run.estimate, findings=first.findings) for run in coded)
        plans = (recompressed(options, image, replace(e, coding=first.coding)) for e in each)
        return [*map(_part, coded, plans), *left]
    one_grey = len(coded) == 3 and len({(each.limits, each.sigma) for each in estimates}) == 1
    if count == 3 and quantisation.ycbcr and not one_grey:
        colour = Channels(0, 3, replace(first, limits=limits))
        return [_part(colour, _deblocked(options, image, colour.estimate, quantisation)), *left]
    singles = (Channels(c, c + 1, replace(first, limits=(limits[c],))) for c in range(count))
    return [
        _part(run, _deblocked(options, image, run.estimate, _of_channel(quantisation, run)))
        for run in singles
    ] + left


def _needed(sigma: float, quantisation: Quantisation) -> float:
    """The likelihood at which a JPEG is taken to have that noise."""
    error = coding_error(quantisation)
    ratio = max(sigma / (error * quantisation.unit), 1e-3)
    if error < _COARSE:  # The share that is removed must outweigh the error of coding it again.
        return verdict.LIKELY + (verdict.SURE - verdict.LIKELY) / max(ratio, 1)
    odds = _LEAST_ODDS * max(ratio, 1 / ratio) ** _ODDS_POWER
    return min(odds / (1 + odds), verdict.SURE)


def _part(run: Channels, planned: PlanWithEstimates) -> ChannelsPlan:
    return ChannelsPlan(run.first, run.end, planned.plan, planned.estimates)


def _tables_mislead(image: Image, estimate: Estimate, tables: Quantisation) -> bool:
    """Whether the blocks are an earlier coding's, or the tables a poor guess from the pixels."""
    if not (estimate.coding and was_compressed(image, estimate)):
        return False
    if tables != image.facts.quantisation and not is_standard(tables.tables[0]):
        return True
    return estimate.coding.error > _SURELY_COARSER * coding_error(tables) * tables.unit


def _of_channel(quantisation: Quantisation, run: Channels) -> Quantisation:
    """One channel's coding. Most of the error in red, green or blue is that of luma."""
    table = quantisation.tables[0 if quantisation.ycbcr else run.first]
    return quantisation._replace(tables=(table,), subsampling=(1, 1))


def _with_noise(
    options: DenoiseOptions, image: Image, run: Channels, quantisation: Quantisation
) -> PlanWithEstimates:
    estimate = replace(run.estimate, quantisation=quantisation)
    coarse = coding_error(quantisation) >= _COARSE
    if coarse:  # Much of what is removed is then the coding's error, which took no light.
        estimate = replace(estimate, tone_mapped=0.0)
    if coarse and not options.assume_noisy:
        # The coding's error is there in any case, so doubt lowers the level and not the share.
        options = replace(options, assume_noisy=True)
        estimate = _lowered_by_doubt(estimate, coding_error(quantisation) * quantisation.unit)
    planned = restored(options, image, estimate)
    plan = planned.plan
    if not (isinstance(plan, Restoration) and plan.model) or plan.noise.traits.compression:
        return planned
    own = quantisation if run.end - run.first == 3 else _of_channel(quantisation, run)
    # The models for white noise saw no JPEG.
    model = plan.model if options.fast else for_any_noise(plan.model)
    effect = "JPEG compression was removed together with the noise."
    finding = Finding("jpeg", coding_error(own), 0, effect)
    plan = replace(plan, model=model, noise=with_compression(plan.noise, own))
    return PlanWithEstimates(plan, [each.noting(finding) for each in planned.estimates])


def _lowered_by_doubt(estimate: Estimate, error: float) -> Estimate:
    """What exceeds the coding's `error` may be texture, unless it looks like a camera's noise."""
    doubt = np.interp(estimate.likelihood, _NEARLY_CERTAIN, (_MOST_DOUBT, 0))
    doubt *= 1 - estimate.noise.traits.camera
    share = float(1 - doubt * max(1 - error / (estimate.noise.sigma or error), 0))
    if round(share, 2) == 1:
        return estimate
    effect = f"Only {share:.0%} of the estimated noise was believed, since it may be texture."
    finding = Finding("nearly_certain", estimate.likelihood, _NEARLY_CERTAIN[1], effect)
    noise = replace(estimate.noise, sigma=share * estimate.noise.sigma)
    return replace(estimate, noise=noise).noting(finding)


def _deblocked(
    options: DenoiseOptions, image: Image, estimate: Estimate, quantisation: Quantisation
) -> PlanWithEstimates:
    error = coding_error(quantisation)
    if error < _INVISIBLE:
        effect = "The JPEG is so finely coded that its blocks cannot be seen."
        return PlanWithEstimates(
            COPY, [estimate.noting(Finding("fine_jpeg", error, _INVISIBLE, effect))]
        )
    # A slope of this much from one block to the next would have left a coefficient in them.
    hidden = quantisation.tables[0][1] * quantisation.unit
    if estimate.grid and (steps := flat_block_steps(image, quantisation.origin)) > hidden:
        effect = "The JPEG was left as it is, since its blocks are the picture's own squares."
        return PlanWithEstimates(
            COPY, [estimate.noting(Finding("flat_blocks", steps, hidden, effect))]
        )
    noise = coding_noise(quantisation)
    finding = Finding("jpeg", error, _INVISIBLE, "JPEG blocks and ringing were removed.")
    found = replace(estimate, noise=noise, sigma=noise.sigma, faults=Faults(), peaked=False)
    found = replace(found, quantisation=quantisation).noting(finding)
    if not options.strength:
        return PlanWithEstimates(COPY, [found])
    # The coefficients of subsampled chroma cannot be told from the decoded pixels.
    tables = quantisation.tables[: 3 if quantisation.subsampling == (1, 1) else 1]
    model = shipped_for("compression", len(estimate.limits), fast=options.fast)
    plan = replace(
        deblocking_plan(model, options, image, found),
        origin=quantisation.origin,
        bounds=tuple(tuple(step * quantisation.unit / 2 for step in table) for table in tables),
    )
    return PlanWithEstimates(plan, [found])

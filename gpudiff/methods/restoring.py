"""From an estimate of the noise to the model that removes it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import exp, inf, log
from typing import NamedTuple

import numpy as np

from ..arrays.checking import check_spacing
from ..arrays.image import Image, white_level
from ..models.model import Model, shipped_for
from ..noise.bounds import BOUNDS
from ..noise.compression import earlier_coding_noise
from ..noise.estimation import Estimate
from ..noise.findings import Finding
from ..operations import COPY, Exposure, Faults, LocalNoise, Noise, Plan, Restoration
from . import own_model, verdict

_NEGLIGIBLE = 1e-5  # Noise below this share of an image's range is lost in float32.
_NEARLY_WHITE = 0.15  # Each band of such a spectrum is within about this share of white noise.
_TOO_LOW = 1.15  # A given level is suspect if the measured one is this times as high.
_SPECKLE = 1.04  # Grey noise whose second band is this times its first is an instrument's.
_UNEVEN = 1.5  # the most of the noise over the least, on its map
_THICKEST = 10  # The model for volumes saw slices up to this many pixels apart.
# sRGB is near a square of the distance from this share of white.
_CURVE_ORIGIN = -0.055
_MAY_BE_CURVED = 0.1  # Under this likelihood of a tone curve, there is too little light to give.
# No value of Gaussian noise lies this many deviations out. Heavier tails reach further.
_MOST_CHANGE, _TAIL_GROWTH = 6.5, 1.5
_HEAVY_TAILS = 0.15  # The models for white noise learnt little of tails beyond this.
# In levels of 0 to 255. A coding with less error leaves nothing to see, and no JPEG has more.
_COARSE_CODINGS = 2.6, 28


@dataclass(frozen=True)
class DenoiseOptions:
    """The default method's options."""

    sigma: float | None
    strength: float
    spacing: tuple[float, ...] | None
    fast: bool
    color: str
    assume_noisy: bool
    stripes: str | None
    grain: float
    model: Model | None = None


class ChannelsPlan(NamedTuple):
    """A run of channels, its plan, and the estimates that the plan was made from."""

    first: int
    end: int
    plan: Plan
    estimates: list[Estimate]


class PlanWithEstimates(NamedTuple):
    """An image's plan, and the estimates and findings that it was made from."""

    plan: Plan
    estimates: list[Estimate]
    findings: tuple[Finding, ...] = ()  # beside those of the estimates


def restored(
    options: DenoiseOptions, image: Image, estimate: Estimate, *, mosaic: bool = False
) -> PlanWithEstimates:
    """The plan for one run of channels: a `Restoration`, or a copy if there is nothing to do."""
    estimate = replace(estimate, likelihood=verdict.confidence(image, estimate, options.model))
    share, doubts = verdict.share_to_remove(1.0 if options.assume_noisy else estimate.likelihood)
    extent = float(np.max(estimate.limits) - np.min(estimate.limits))
    estimate = estimate.noting(*doubts)
    if share and not estimate.noise.sigma > _NEGLIGIBLE * extent:
        effect = "No noise was removed, since it is too faint beside the range."
        faint = Finding("no_noise", estimate.noise.sigma, _NEGLIGIBLE * extent, effect)
        share, estimate = 0, estimate.noting(faint)
    if not (options.strength and extent >= 0):
        return PlanWithEstimates(COPY, [estimate])
    if share:
        plan, findings = _denoising(options, image, estimate, share, mosaic=mosaic)
        return PlanWithEstimates(plan, [estimate.noting(*_of_faults(plan.faults), *findings)])
    if estimate.faults.speck_share:  # Lone bright pixels are part of a picture without noise.
        faults = replace(estimate.faults, hot_height=inf)
        plan = base_plan(None, Noise(extent or 1.0), image, replace(estimate, faults=faults))
        return PlanWithEstimates(plan, [estimate.noting(*_of_faults(faults))])
    if was_compressed(image, estimate):
        return recompressed(options, image, estimate)
    return PlanWithEstimates(COPY, [estimate])


def base_plan(model: Model | None, noise: Noise, image: Image, estimate: Estimate) -> Restoration:
    """The model sees the image in units of its noise, so the image's own units do not matter."""
    limits = estimate.limits
    offset = float(np.mean(limits))
    size = tuple(
        round(n / share) for n, share in zip(image.shape[-2:], image.coverage, strict=True)
    )
    return Restoration(model, noise, estimate.faults, offset, limits, size)


def was_compressed(image: Image, estimate: Estimate) -> bool:
    """Whether a flat picture shows a coarse coding, of which its file need know nothing."""
    if not estimate.coding or len(image.shape) > 2 or image.facts.instrument or image.facts.linear:
        return False
    level = white_level(image.dtype, float(np.max(estimate.limits))) / 255
    least, most = _COARSE_CODINGS
    return estimate.compressed > verdict.LIKELY and least < estimate.coding.error / level < most


def recompressed(options: DenoiseOptions, image: Image, estimate: Estimate) -> PlanWithEstimates:
    """Deblocking with no tables and no grid."""
    assert estimate.coding
    noise = earlier_coding_noise(estimate.coding, estimate.noise.channels)
    effect = "Blocks and ringing from an earlier compression were removed."
    finding = Finding("earlier_compression", estimate.compressed, verdict.LIKELY, effect)
    found = replace(estimate, noise=noise, sigma=noise.sigma, faults=Faults()).noting(finding)
    model = shipped_for("earlier compression", noise.channels)
    plan = replace(deblocking_plan(model, options, image, found), most_change=_MOST_CHANGE)
    return PlanWithEstimates(plan, [found])


def deblocking_plan(
    model: Model, options: DenoiseOptions, image: Image, estimate: Estimate
) -> Restoration:
    """The plan that removes an estimate's error of coding, at the strength that was asked for."""
    noise = replace(estimate.noise, sigma=estimate.noise.sigma * max(options.strength, 1))
    return replace(base_plan(model, noise, image, estimate), share=min(options.strength, 1))


def _denoising(
    options: DenoiseOptions, image: Image, estimate: Estimate, share: float, *, mosaic: bool
) -> tuple[Restoration, list[Finding]]:
    """Told too low a level, the stages would take some noise for structure.

    So a strength below 1 removes all the noise, and then puts a share of it back. So does a `sigma`
    that is plainly too low. Of one that may be, the stages are warned.
    """
    findings = []
    noise = replace(estimate.noise, sigma=estimate.noise.sigma * max(options.strength, 1))
    share *= min(options.strength, 1)
    if estimate.measured > _TOO_LOW * noise.sigma:
        effect = "Some noise stays, since the given sigma is lower than the noise."
        findings.append(Finding("low_sigma", estimate.measured, _TOO_LOW * noise.sigma, effect))
        if estimate.plainly_white:
            share *= noise.sigma / estimate.measured
            noise = replace(noise, sigma=estimate.measured)
        else:
            noise = replace(noise, traits=noise.traits._replace(given_level=1.0))
    model = _flat_model(noise, fast=options.fast)
    if image.facts.video_error is not None:
        # After a codec, the model for white noise gains about 0.1 dB for three times the work.
        model = for_any_noise(model)
    if len(image.shape) == 3:
        noise = replace(noise, profile=_at_each_slice(noise.profile, image.shape[0]))
        if image.shape[0] > 1 and not estimate.apart:
            steps = check_spacing(image, options.spacing)
            step = log(min(steps[0] / min(steps), _THICKEST))
            model = shipped_for("volume", 1)
            noise = replace(noise, traits=noise.traits._replace(log_slice_step=step))
    model = shipped_for("mosaic", 3) if mosaic else model
    if options.model:
        found = own_model.objection(
            options.model, model, estimate.noise, float(np.ptp(estimate.limits))
        )
        findings += [found] if found else []
        model = model if found else options.model
    reach = exp(_TAIL_GROWTH * estimate.log_tails) * max(estimate.measured / noise.sigma, 1)
    plan = base_plan(model, noise, image, estimate)
    plan = replace(plan, share=share, grain=options.grain, most_change=_MOST_CHANGE * reach)
    low, high = float(np.min(estimate.limits)), float(np.max(estimate.limits))
    photograph = len(image.shape) == 2 and not (image.facts.linear or image.facts.instrument)
    if photograph and low >= 0 and estimate.tone_mapped > _MAY_BE_CURVED:
        effect = "Dark areas got back the light that a tone curve took from them."
        findings.append(Finding("tone_curve", estimate.tone_mapped, _MAY_BE_CURVED, effect))
        light = min(estimate.tone_mapped / verdict.LIKELY, 1)
        exposure = Exposure(light, _CURVE_ORIGIN * white_level(image.dtype, high))
        plan = replace(plan, exposure=exposure)
    return plan, findings


def _of_faults(faults: Faults) -> Iterator[Finding]:
    if faults.speck_share:
        yield Finding("specks", faults.speck_share, 0, "Salt-and-pepper specks were filled.")
    if faults.hot_height < inf:
        effect = "Lone pixels that stand this far above their neighbours were filled."
        yield Finding("hot_pixels", faults.hot_height, faults.hot_height, effect)
    for value, _ in faults.padding:
        yield Finding("padding", value, value, "Areas of exactly this value stay as they are.")


def following_local_noise(planned: PlanWithEstimates, image: Image) -> PlanWithEstimates:
    """White noise that is uneven over a flat image may be far more so than its coarse map shows."""
    plan = planned.plan
    if not (isinstance(plan, Restoration) and plan.model and len(image.shape) == 2):
        return planned
    unevenness = max(plan.noise.places) / min(plan.noise.places)
    # Where a bound has cut the noise, to measure it at each place would bring the texture back.
    cut = any(_is_a_deep_cut(found) for each in planned.estimates for found in each.findings)
    if cut or not _is_white(plan.noise) or unevenness <= _UNEVEN:
        return planned
    finding = Finding("uneven_noise", unevenness, _UNEVEN, "The noise was measured at each place.")
    return PlanWithEstimates(
        LocalNoise((plan,)), [each.noting(finding) for each in planned.estimates]
    )


def _is_a_deep_cut(finding: Finding) -> bool:
    return finding.name in BOUNDS and finding.measured > _TOO_LOW * finding.limit


def for_any_noise(model: Model) -> Model:
    """The model that stands in for one that was trained on white noise. Others stay."""
    shape, _, purpose, fast = model.design
    return shipped_for("noise", shape.channels, fast=fast) if purpose == "white noise" else model


def _flat_model(noise: Noise, *, fast: bool) -> Model:
    """The model that was trained for this noise. White noise needs more stages at full size."""
    finest, fine = noise.spectrum[:2]
    white = _is_white(noise) and (noise.channels == 3 or fine < _SPECKLE * finest)
    white = white and noise.traits.micrograph < 0.5 and noise.traits.log_tails < _HEAVY_TAILS
    return shipped_for("white noise" if white else "noise", noise.channels, fast=fast)


def _is_white(noise: Noise) -> bool:
    return bool(np.abs([*np.log(noise.spectrum), *noise.direction]).max() < _NEARLY_WHITE)


def _at_each_slice(profile: tuple[float, ...], slices: int) -> tuple[float, ...]:
    if not profile:
        return ()
    at = np.linspace(0, len(profile) - 1, slices)
    return tuple(np.exp(np.interp(at, range(len(profile)), np.log(profile))).tolist())

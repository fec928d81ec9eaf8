"""The noise of frames that are denoised together, measured from their differences."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays.image import Image
from ..models.shapes import SCALES, Traits
from ..operations import Noise
from .estimation import Estimate, runs_of
from .findings import Finding
from .sampling import from_values, sample_values
from .stacks import ALIKE, smoothed, with_shared_likelihood

_SMOOTHING = 1.5  # pixels. It leaves the network no fine detail to take for noise.
_MARGIN = 1.1  # Differences that show more than this times one frame's noise show motion too.
# Differences mix up bright places and dark ones. So they overrule the frames' own estimates only if
# they show under this much of the coarse noise that a tenth of those claim.
_CLEARLY_LESS = 0.8
_SCENE = 2.0  # Differences that have this times their noise in a band show the scene.
_SURE = 0.9
_SHOWS_THROUGH_A_CODEC = 0.12  # the mean likelihood of noise. Clean clips have about 0.01.
_ESTIMATED_EVERY, _STEADY = 4, 0.03  # frames, while their squared changes differ by this share
_IN_A_VIDEO = 16  # The same within one shot of a video, whose codec makes frames alike.
_FEWEST_SQUARES = 30  # With fewer, a band follows the finer one.
_FIXED_MARGIN = 1.3  # times the noise that averaging should have left
_FAINT_PATTERN, _ANATOMY, _WHITE_PATTERN = 0.25, 1.3, 0.1

Estimates = dict[tuple[int, int], Estimate]  # by the ends of their runs of channels


class Measured(NamedTuple):
    """One run of channels, over a span of frames."""

    frames: list[Estimate]
    mean: Estimate | None  # the noise of their mean, if it is more than averaging would leave
    repeated: list[bool]  # whether each frame is a copy of the one before it


def some_frames(image: Image) -> dict[int, Image]:
    """Up to three frames, by their times, so that no single one decides. An image is one frame."""
    if image.time_axis is None:
        return {0: image}
    count = image.array.shape[image.time_axis]
    return {n: image.at(image.time_axis, n) for n in (k * count // 6 for k in (1, 3, 5))}


def colour_of(image: Image, color: str, sigma: float | None) -> str:
    """How the channels of all the frames are taken: as those of most."""
    if image.channels not in (3, 4) or len(image.shape) > 2:
        return "independent"
    if color != "auto":
        return color
    frames = some_frames(image).values()
    firsts = [runs_of(from_values(sample_values(f)), f, color, sigma)[0] for f in frames]
    return "rgb" if 2 * sum(first.end == 3 for first in firsts) >= len(frames) else "independent"


def measure(
    image: Image, span: list[int], color: str, sigma: float | None
) -> dict[tuple[int, int], Measured]:
    """The noise of each run of channels, in a span of frames."""

    def estimated(values: np.ndarray) -> Estimates:
        return {run[:2]: run.estimate for run in runs_of(from_values(values), image, color, sigma)}

    alone: dict[tuple[int, int], list[Estimate]] = defaultdict(list)
    repeated = list[bool]()
    changes = list[np.ndarray]()
    recent = list[np.ndarray]()
    middle = list[np.ndarray]()
    total = np.zeros(())
    every = _ESTIMATED_EVERY if image.facts.video_error is None else _IN_A_VIDEO
    for n, values in enumerate(_samples(image, span)):
        if recent:
            changes.append(_squared_change(values, recent[-1]))
        unchanged = bool(recent) and not changes[-1].any()
        repeated.append(unchanged and np.array_equal(values, recent[-1], equal_nan=True))
        if n % every == 0 or not _is_steady(changes, alone):
            latest = estimated(values)
        for channels, estimate in latest.items():
            alone[channels].append(estimate)
        recent = recent if repeated[-1] else [*recent[-2:], values]
        total = np.add(total, values, out=total if n else None)
        if n <= len(span) // 2 or len(middle) < 2:
            middle = recent
            at = n
    if sigma is not None:
        return {channels: Measured(each, None, repeated) for channels, each in alone.items()}
    mean = total / len(span)
    count = repeated.count(False)
    found = {}
    of_mean = estimated(mean)
    differs = count > 1 and image.facts.video_error is None
    changing = _temporal_noise(estimated, mean, middle) if differs else {}
    for channels, each in alone.items():
        frames = with_shared_likelihood(smoothed(each))
        if (coding := image.facts.video_error) is not None:
            frames = _through_a_codec(frames, each, coding)
        elif channels in changing:
            still = len(middle) == 3 and _is_still(*(values[slice(*channels)] for values in middle))
            steps = np.sum(
                changes, 1, where=[channels[0] <= c < channels[1] for c in range(len(mean))]
            )
            calm = np.maximum(np.r_[0, steps], np.r_[steps, 0]) < ALIKE * steps[at - 1]
            frames = _with_temporal_noise(frames, frames[at], changing[channels], calm, still=still)
        fixed = has_fixed_pattern(of_mean[channels], frames[at], count)
        found[channels] = Measured(frames, of_mean[channels] if fixed else None, repeated)
    return found


def _squared_change(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """For each channel, over the pixels that both have."""
    change = (new - old).reshape(len(new), -1)
    sums = np.einsum("cn,cn->c", change, change)
    return np.nansum(np.square(change), 1) if np.isnan(sums).any() else sums


def _through_a_codec(frames: list[Estimate], each: list[Estimate], error: float) -> list[Estimate]:
    """A codec wipes much of the noise from most frames, copies it between them, and adds its own.

    So a few frames that show noise speak for all, and their differences are no bound on it.
    """
    likelihood = float(np.mean([frame.likelihood for frame in each if frame.noise.sigma] or 0))
    if likelihood < _SHOWS_THROUGH_A_CODEC:
        return frames
    effect = "All frames were denoised, since the codec hides the noise of most."
    finding = Finding("noise_under_a_codec", likelihood, _SHOWS_THROUGH_A_CODEC, effect)
    most = ALIKE * max(each, key=lambda frame: frame.likelihood).noise.sigma
    owns = (f.noise.sigma if f.noisy else min(f.noise.sigma, most) for f in frames)
    levels = (float(np.hypot(own, min(error, own))) for own in owns)
    return [
        replace(frame, noise=replace(frame.noise, sigma=level), likelihood=1.0).noting(finding)
        for frame, level in zip(frames, levels, strict=True)
    ]


def _is_steady(changes: list[np.ndarray], earlier: dict[tuple[int, int], list[Estimate]]) -> bool:
    """Whether a frame differs from the last as much as that did from one with the same noise.

    Then its noise is the same too.
    """
    if len(changes) < 2 or not changes[-1].all():
        return False
    levels = (sorted(frame.noise.sigma for frame in each[-2:]) for each in earlier.values())
    if any(higher > ALIKE * lower for lower, higher in levels):
        return False
    return bool(np.allclose(changes[-1], changes[-2], rtol=_STEADY, atol=0))


def _samples(image: Image, span: list[int]) -> Iterator[np.ndarray]:
    assert image.time_axis is not None
    part = image.array[(slice(None),) * image.time_axis + (slice(min(span), max(span) + 1),)]
    # One of Dask's chunks may hold many frames, and should be computed once.
    frames = replace(image, array=part.persist() if hasattr(part, "persist") else part)
    return (sample_values(frames.at(image.time_axis, n - min(span))) for n in span)


def _smooth(values: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    known = ~np.isnan(values)
    sums, weights = (
        gaussian_filter(x, _SMOOTHING, axes=(-2, -1))
        for x in (np.where(known, values, 0), known * 1.0)
    )
    return np.where(known, sums / np.maximum(weights, 1e-9), np.nan)


def _temporal_noise(
    estimated: Callable[[np.ndarray], Estimates], mean: np.ndarray, frames: list[np.ndarray]
) -> Estimates:
    """The noise that differs between some frames, for the channels in which little else does."""
    pairs = ((b - a) / np.sqrt(2) for a, b in pairwise(frames))
    change = min(pairs, key=lambda each: np.nansum(each**2))  # One may span an event.
    found = {}
    for channels, estimate in estimated(_smooth(mean) + change).items():
        ratios = _band_ratios(change[slice(*channels)], estimate.noise)
        if ratios.max() < _SCENE:
            # Strong texture passes the smoothing as noise, but the change has none of it.
            noise = estimate.noise.weakened(ratios.clip(max=1))
            found[channels] = replace(estimate, noise=noise, sigma=min(estimate.sigma, noise.sigma))
            if ratios.min() > 1:  # What all bands show beyond the estimate is noise too.
                noise = replace(noise, sigma=noise.sigma * float(ratios.min()))
                found[channels] = replace(estimate, noise=noise, sigma=noise.sigma)
    return found


def _band_ratios(change: np.ndarray, noise: Noise) -> np.ndarray:
    """The deviation in each Haar band, over that of the noise."""
    ratios = np.ones(SCALES)
    if noise.profile or not noise.sigma:
        return ratios
    powers = noise.sigma**2 * np.square(noise.spectrum).reshape(-1, SCALES).mean(0)
    for band, power in enumerate(powers):
        *others, height, width = change.shape
        squares = change[..., : height & ~1, : width & ~1].reshape(
            *others, height // 2, 2, width // 2, 2
        )
        variances = squares.var((-3, -1), ddof=1)
        change = 2 * squares.mean((-3, -1))
        if len(measured := variances[variances > 0]) >= _FEWEST_SQUARES:
            ratios[band:] = np.sqrt(measured.mean() / power)
    return ratios


def _is_still(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> bool:
    """Motion changes a scene more in two steps than in one. Noise does not."""
    return bool(np.nansum((c - a) ** 2) < _MARGIN * np.nansum((c - b) ** 2))


def _with_temporal_noise(
    frames: list[Estimate], beside: Estimate, changing: Estimate, calm: np.ndarray, *, still: bool
) -> list[Estimate]:
    """What changes between two frames is the noise of all that look like the one `beside`.

    A `calm` frame changes no more than that one does, so it is no noisier, however it looks.
    """
    if not changing.noisy:
        return frames
    certain = still and changing.likelihood > _SURE
    lowest = np.quantile([frame.sigma for frame in frames], 0.1)
    missed = certain and (not beside.noisy or lowest < _CLEARLY_LESS * changing.sigma)
    if not (missed or (beside.noisy and _overestimated(frames, beside, changing))):
        return frames
    # The kind of picture shows in the frames. The differences were read on a blurred scene.
    kind = Traits(*np.median([frame.noise.traits for frame in frames], 0).tolist())
    level = beside.noise.sigma
    noise = replace(changing.noise, traits=kind)
    effect = "The noise was measured in the differences between frames."
    finding = Finding("frame_differences", level, noise.sigma, effect)
    return [
        replace(
            changing,
            noise=noise,
            faults=frame.faults,
            limits=frame.limits,
            apart=frame.apart,
            tone_mapped=frame.tone_mapped,
            findings=(*frame.findings, finding),
        )
        if not beside.noisy
        or level / ALIKE <= frame.noise.sigma <= level * ALIKE
        or (is_calm and frame.noise.sigma > min(level, noise.sigma) / ALIKE**2)
        else frame
        for frame, is_calm in zip(frames, calm, strict=True)
    ]


def _overestimated(frames: list[Estimate], beside: Estimate, changing: Estimate) -> bool:
    """Whether what changes is noise rather than motion, and less than some frames claim."""
    shown, *claimed = (each.sigma * each.noise.spectrum[2] for each in (changing, *frames))
    level = max(beside.sigma, float(np.median([frame.sigma for frame in frames])))
    return bool(
        changing.sigma < _MARGIN * level and shown < _CLEARLY_LESS * np.quantile(claimed, 0.9)
    )


def has_fixed_pattern(mean: Estimate, frame: Estimate, count: int) -> bool:
    """Noise that all frames share survives their mean, and leaves no trace in their differences.

    So does fine anatomy, which is seldom white, or is well above the changing noise. To remove a
    faint pattern costs more detail than it is worth.
    """
    least = max(_FIXED_MARGIN / np.sqrt(count), _FAINT_PATTERN) * frame.sigma
    white = np.abs(np.log(mean.noise.spectrum[:3])).max() < _WHITE_PATTERN
    return bool(mean.likelihood > _SURE and least < mean.sigma < _ANATOMY * frame.sigma and white)

"""What the frames or slices of one file say about each other's noise. Their pixels never mix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays.image import Image
from ..backends.numpy.features import knot_position
from ..weights.shapes import KNOTS
from . import components
from .estimation import Channels, Estimate
from .sampling import sample_values

_NEIGHBOURS, ALIKE = 2, 1.35  # A level is averaged with those of its neighbours that are alike.
_PAIRS, _FEWEST_PIXELS = 5, 50
_MARGIN, _UNSHARED_MARGIN = 1.1, 1.15
_SHARED_VALUES = 1 << 21
_MOST_CHANNELS = 300  # The work of finding what frames share grows as their cube.


def with_stack_evidence(frames: list[list[Channels]], batch: Image) -> list[list[Channels]]:
    """The estimates for a batch of one axis, with one verdict and a level that changes smoothly."""
    for key in {run[:2] for frame in frames for run in frame}:
        found = {n: run.estimate for n, f in enumerate(frames) for run in f if run[:2] == key}
        together = with_shared_likelihood(smoothed(list(found.values())))
        if batch.facts.frames == "repeats":
            bound = bound_by_repeats(batch, slice(*key), found)
            together = [estimate.bounded(bound) for estimate in together]
            together = _bounded_by_components(batch, together) if batch.channels == 1 else together
        for n, estimate in zip(found, together, strict=True):
            frames[n] = [Channels(*key, estimate) if run[:2] == key else run for run in frames[n]]
    return frames


def _bounded_by_components(batch: Image, frames: list[Estimate]) -> list[Estimate]:
    """Noise cannot be more than what the other frames fail to predict, however they differ."""
    if len(frames) > _MOST_CHANNELS:
        return frames
    plain = batch if batch.channel_axis is None else batch.at(batch.channel_axis, 0)
    shared = components.find(
        replace(plain, channel_axis=plain.batch_axes[0], batch_axes=()), None, _SHARED_VALUES
    )
    if shared is None:
        return frames
    pairs = zip(frames, _UNSHARED_MARGIN * shared.noise, strict=True)
    return [
        frame.bounded(np.full(KNOTS, most / frame.noise.sigma))
        if frame.noise.sigma > most
        else frame
        for frame, most in pairs
    ]


def with_shared_likelihood(frames: Sequence[Estimate]) -> list[Estimate]:
    """Near the threshold, some slices would be copied and their neighbours smoothed."""
    measured = [frame for frame in frames if frame.noise.sigma]
    if not measured:
        return list(frames)
    likelihood, discount = np.median(
        [(frame.likelihood, frame.discount) for frame in measured], 0
    ).tolist()
    return [replace(frame, likelihood=likelihood, discount=discount) for frame in frames]


def smoothed(frames: Sequence[Estimate]) -> list[Estimate]:
    """Each estimate is a little off in its own way, and the result would flicker."""
    levels = np.array([frame.noise.sigma for frame in frames])
    results = []
    for n, frame in enumerate(frames):
        near = levels[max(n - _NEIGHBOURS, 0) : n + _NEIGHBOURS + 1]
        level = near[(near <= ALIKE * levels[n]) & (ALIKE * near >= levels[n])].mean()
        results.append(replace(frame, noise=replace(frame.noise, sigma=float(level))))
    return results


def bound_by_repeats(batch: Image, channels: slice, frames: dict[int, Estimate]) -> np.ndarray:
    """A factor for each knot. Noise cannot be more than what changes from a frame to the next."""
    pairs = [n for n, frame in frames.items() if n + 1 in frames and frame.noise.sigma]
    ratios = []
    for n in pairs[:: len(pairs) // _PAIRS + 1]:
        a, b = (sample_values(batch.at(batch.batch_axes[0], m))[channels] for m in (n, n + 1))
        known = ~np.isnan(a + b).any(0)
        noise = frames[n].noise
        if np.mean(a == b) > 0.99:  # a copy, not a repeat
            continue
        brightness = (a + b).mean(0)[known] / 2
        curved = noise.brightest > noise.darkest  # A tiny picture has one level for all.
        at = knot_position(brightness, noise.darkest, noise.brightest) if curved else 0 * brightness
        knots = np.rint(at).astype(int)
        squares = np.square((a - b) / noise.sigma).mean(0)[known]
        counts = np.bincount(knots, minlength=KNOTS)
        if len(filled := np.flatnonzero(counts >= _FEWEST_PIXELS)):
            measured = np.sqrt(np.bincount(knots, squares / 2, KNOTS)[filled] / counts[filled])
            ratios.append(np.interp(range(KNOTS), filled, measured / np.take(noise.curve, filled)))
    return _MARGIN * np.median(ratios, 0) if ratios else np.ones(KNOTS)

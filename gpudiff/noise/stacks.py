"""Keeping the estimates of a file's frames or slices in step. Their pixels never mix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .estimation import Channels, Estimate

_NEIGHBOURS, ALIKE = 2, 1.35  # A level is averaged with those of its neighbours that are alike.


def in_step(frames: list[list[Channels]]) -> list[list[Channels]]:
    """The estimates for a batch of one axis, with one verdict and a level that changes smoothly."""
    for key in {run[:2] for frame in frames for run in frame}:
        found = {n: run.estimate for n, f in enumerate(frames) for run in f if run[:2] == key}
        together = with_shared_likelihood(smoothed(list(found.values())), len(frames))
        for n, estimate in zip(found, together, strict=True):
            frames[n] = [Channels(*key, estimate) if run[:2] == key else run for run in frames[n]]
    return frames


def with_shared_likelihood(frames: Sequence[Estimate], reach: int = _NEIGHBOURS) -> list[Estimate]:
    """The median within `reach`. Alone, some frames would be copied and their neighbours not.

    All frames passed through one codec, so the likelihood of its blocks is the median of them all.
    """
    measured = np.array([frame.noise.sigma > 0 for frame in frames])
    likelihoods = np.array([frame.likelihood for frame in frames])
    compressed = float(np.median([frame.compressed for frame in frames]))
    results = []
    for n, frame in enumerate(frames):
        near = np.s_[max(n - reach, 0) : n + reach + 1]
        shared = float(np.median(likelihoods[near][measured[near]])) if measured[n] else 0.0
        results.append(replace(frame, likelihood=shared, compressed=compressed))
    return results


def smoothed(frames: Sequence[Estimate]) -> list[Estimate]:
    """Each estimate is a little off in its own way, and the result would flicker."""
    levels = np.array([frame.noise.sigma for frame in frames])
    results = []
    for n, frame in enumerate(frames):
        near = levels[max(n - _NEIGHBOURS, 0) : n + _NEIGHBOURS + 1]
        level = near[(near <= ALIKE * levels[n]) & (ALIKE * near >= levels[n])].mean()
        results.append(replace(frame, noise=replace(frame.noise, sigma=float(level))))
    return results

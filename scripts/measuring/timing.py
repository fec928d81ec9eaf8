"""Inputs and clocks for the benchmark."""

import time
from collections.abc import Callable

import numpy as np
from skimage import data


def photograph(height: int, width: int, *, colour: bool = False, seed: int = 0) -> np.ndarray:
    """A CC0 photograph, mirrored to fill the size, with noise of sigma 15, as float32."""
    picture = data.chelsea() if colour else data.camera()
    padding = [(0, height), (0, width), (0, 0)][: picture.ndim]
    picture = np.pad(picture, padding, "symmetric")[:height, :width]
    return picture + 15 * np.random.default_rng(seed).standard_normal(picture.shape, np.float32)


def to_bytes(values: np.ndarray) -> np.ndarray:
    """Round and saturate."""
    return values.round().clip(0, 255).astype(np.uint8)


def seconds(call: Callable[[], object], budget: float = 3.0) -> float:
    """The best time, over as many calls as fit in the budget."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(*calls: Callable[[], object], rounds: int = 6) -> list[float]:
    """The best time of each. Taking turns spreads a shared machine's busy spells over them all."""
    times = [[seconds(call, 1.0) for call in calls] for _ in range(rounds)]
    return np.min(times, 0).tolist()


def require_close(ours: np.ndarray, theirs: np.ndarray, tolerance: float, peer: str) -> None:
    """Stop, because the time of a wrong result means nothing."""
    worst = np.abs(ours.astype(np.float64) - theirs).max()
    if not worst <= tolerance:
        raise SystemExit(
            f"gpudiff differs from {peer} by {worst:g}; at most {tolerance:g} is right"
        )

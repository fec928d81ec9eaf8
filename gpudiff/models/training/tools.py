"""Random numbers and filters for the simulator. Images are float32 (y, x, channels or slices)."""

from typing import Any

import cv2
import numpy as np

Random = np.random.Generator
cv2.setNumThreads(1)


def log_uniform(rng: Random, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def chance(rng: Random, probability: float) -> bool:
    """True, that often."""
    return bool(rng.random() < probability)


def pick(rng: Random, items: Any) -> Any:
    """One of a sequence."""
    return items[rng.integers(len(items))]


def white(rng: Random, shape: tuple[int, ...]) -> np.ndarray:
    """White Gaussian noise of unit variance."""
    return rng.standard_normal(shape, np.float32)


def unit(noise: np.ndarray) -> np.ndarray:
    """The noise with a deviation of 1."""
    return noise / noise.std()


def blur(image: np.ndarray, width: float, down: float | None = None) -> np.ndarray:
    """A Gaussian blur within each channel. `down` is its width along y, if that differs."""
    if width < 0.2:
        return image
    image = np.ascontiguousarray(image, np.float32)
    return cv2.GaussianBlur(image, (0, 0), width, sigmaY=down or width).reshape(image.shape)


def resize(image: np.ndarray, side: int, how: int | None = None) -> np.ndarray:
    """A square of that side. By default it is reduced by area, or enlarged by cubics."""
    if how is None:
        how = cv2.INTER_AREA if side < len(image) else cv2.INTER_CUBIC
    image = np.atleast_3d(image).astype(np.float32, copy=False)
    groups = [np.ascontiguousarray(image[..., c : c + 4]) for c in range(0, image.shape[2], 4)]
    return np.dstack([cv2.resize(group, (side, side), interpolation=how) for group in groups])


def field(rng: Random, side: int, scale: float) -> np.ndarray:
    """A smooth random field of about unit variance, with bumps about `scale` pixels wide."""
    return resize(white(rng, (min(int(side / scale) + 2, side),) * 2), side, cv2.INTER_CUBIC)


def sharpen(image: np.ndarray, amount: float, radius: float) -> np.ndarray:
    """An unsharp mask."""
    return image + amount * (image - blur(image, radius))

"""Noise other than a camera's. Each function gives (the mean of many exposures, one exposure)."""

import numpy as np
from scipy import special

from .tools import Random, blur, chance, field, log_uniform, pick, sharpen, white

Pair = tuple[np.ndarray, np.ndarray]


def microscope(scene: np.ndarray, rng: Random) -> Pair:
    """Counted photons, with a detector's gain, offset and read-out."""
    photons = log_uniform(rng, 5, 400) if chance(rng, 0.75) else log_uniform(rng, 0.5, 20000)
    mean = (scene / 255 + log_uniform(rng, 0.001, 0.25)) * photons
    counts = rng.poisson(mean).astype(np.float32)
    detector = pick(rng, ["counter", "multiplier", "multiplier", "chip", "chip"])
    if detector == "counter":
        return mean, counts
    excess, read = 0.0, log_uniform(rng, 0.7, 8)
    if detector == "multiplier":  # Each photon is amplified by a different amount.
        excess, read = rng.uniform(0.1, 1), log_uniform(rng, 0.02, 0.7)
        counts = rng.standard_gamma(counts / excess, dtype=np.float32) * excess
    readout = white(rng, mean.shape)
    if chance(rng, 0.2):
        lines = pick(rng, [(len(mean), 1, mean.shape[2]), (1, *mean.shape[1:])])
        readout += white(rng, lines) * rng.uniform(0.05, 0.4)
    noise, kind = counts - mean + read * readout, rng.random()
    before = float(noise.std()) + 1e-9
    if kind < 0.15:  # A slow amplifier smears each line.
        noise = blur(noise, rng.uniform(0.3, 0.9), 0.1)
    elif kind < 0.45:  # Interpolation, binning and cross-talk smear both ways.
        noise = blur(noise, rng.uniform(0.35, 1.1)) + noise * rng.uniform(0, 0.2) * chance(rng, 0.5)
    if chance(rng, 0.35):
        return mean, mean + noise
    # An 8-bit converter, whose black level may cut into the noise.
    gain, offset = 255 / photons * log_uniform(rng, 0.3, 1.4), rng.uniform(-1, 8)
    deviation = np.sqrt(mean * (1 + excess) + read**2) * (gain * float(noise.std()) / before)
    clean, noisy = clipped(mean * gain + offset, noise * gain, deviation)
    return clean, np.rint(noisy)


def clipped(clean: np.ndarray, noise: np.ndarray, deviation: np.ndarray | float) -> Pair:
    """Clip to 0..255. That shifts the mean, here by as much as it would for Gaussian noise."""

    def excess(distance: np.ndarray) -> np.ndarray:
        z = distance / deviation
        return distance * special.ndtr(z) + deviation * np.exp(-z * z / 2) * 0.39894

    return excess(clean) - excess(clean - 255), (clean + noise).clip(0, 255)


def speckle(scene: np.ndarray, rng: Random) -> Pair:
    """Multiplicative noise, as in radar and ultrasound."""
    looks, clean = log_uniform(rng, 1, 60), scene + log_uniform(rng, 1, 30)
    grain = rng.standard_gamma(looks, scene.shape, np.float32) / looks
    return clean, clean * blur(grain, rng.uniform(0.4, 1.3) * chance(rng, 0.35))


def rician(scene: np.ndarray, rng: Random) -> Pair:
    """The magnitude of a complex signal, as in MRI."""
    sigma = log_uniform(rng, 3, 35) * unevenness(rng, len(scene), 0.3)
    noisy = np.hypot(scene + sigma * white(rng, scene.shape), sigma * white(rng, scene.shape))
    x = (scene / sigma) ** 2 / 4
    return sigma * 1.25331 * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x)), noisy


def grain(scene: np.ndarray, rng: Random) -> Pair:
    """Gaussian noise that may be correlated, uneven, tied to brightness, or clipped."""
    noise, sigma = white(rng, scene.shape), log_uniform(rng, 2, 45)
    if chance(rng, 0.45):
        width = rng.uniform(0.4, 1.5)
        noise = blur(noise, width, width * log_uniform(rng, 0.7, 1.4))
        if chance(rng, 0.3):  # Back-projection leaves little at low frequencies.
            noise = sharpen(noise, rng.uniform(1, 6), 2 * width)
        noise, sigma = noise / noise.std(), log_uniform(rng, 3, 28)
    if scene.shape[2] > 1 and chance(rng, 0.2):  # Shared by neighbouring channels or slices.
        noise = (
            noise + rng.uniform(0.1, 0.5) * (np.roll(noise, 1, 2) + np.roll(noise, -1, 2))
        ) / 1.1
    deviation = sigma * unevenness(rng, len(scene), 0.35)
    if chance(rng, 0.4):
        deviation = deviation * ((scene + 5) / (scene.mean() + 5)) ** rng.uniform(-0.2, 0.7)
    if chance(rng, 0.5):
        return scene, scene + noise * deviation
    clean, noisy = clipped(scene, noise * deviation, deviation)
    return clean, np.rint(noisy)


def unevenness(rng: Random, side: int, probability: float) -> np.ndarray:
    """A factor on the noise over the frame: none, a smooth one, or the seam of stitched tiles."""
    if not chance(rng, probability):
        return np.ones((1, 1, 1), np.float32)
    if chance(rng, 0.7):
        return np.exp(rng.uniform(0.15, 0.6) * field(rng, side, log_uniform(rng, 130, 400)))
    seam = np.where(np.arange(side) < side * rng.uniform(0.2, 0.8), 1, log_uniform(rng, 0.25, 2.5))
    return seam.astype(np.float32).reshape(pick(rng, [(-1, 1, 1), (1, -1, 1)]))


def hot_pixels(noisy: np.ndarray, height: float, rng: Random) -> np.ndarray:
    """A few pixels raised by up to some tens of times `height`."""
    hot = rng.random(noisy.shape, np.float32) < log_uniform(rng, 1e-4, 3e-3)
    noisy = noisy.copy()
    noisy[hot] += height * np.exp(rng.uniform(1.4, 3, hot.sum()))
    return noisy

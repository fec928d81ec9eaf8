"""Noise other than a camera's. Each function gives (the mean of many exposures, one exposure)."""

from collections.abc import Callable
from math import cos, sin

import numpy as np
from scipy import special

from .tools import Random, blur, chance, field, log_uniform, pick, sharpen, unit, white

Pair = tuple[np.ndarray, np.ndarray]


def microscope(scene: np.ndarray, rng: Random, photons: float | None = None) -> Pair:
    """Counted photons, with a detector's gain, offset and read-out."""
    if photons is None:
        photons = log_uniform(rng, 5, 400) if chance(rng, 0.75) else log_uniform(rng, 0.5, 20000)
    mean = (scene / 255 + log_uniform(rng, 0.001, 0.25)) * photons
    counts = rng.poisson(mean).astype(np.float32)
    detector = pick(rng, ["counter", "multiplier", "multiplier", "chip", "chip"])
    if detector == "counter":
        return mean, counts
    excess = 0.0
    read = log_uniform(rng, 0.7, 8)
    if detector == "multiplier":  # Each photon is amplified by a different amount.
        excess = rng.uniform(0.1, 1)
        read = log_uniform(rng, 0.02, 0.7)
        counts = rng.standard_gamma(counts / excess, dtype=np.float32) * excess
    readout = white(rng, mean.shape)
    if detector == "chip" and chance(rng, 0.5):
        readout = heavy_tailed(rng, mean.shape)
    if chance(rng, 0.2):
        lines = pick(rng, [(len(mean), 1, mean.shape[2]), (1, *mean.shape[1:])])
        readout += white(rng, lines) * rng.uniform(0.05, 0.4)
    noise = counts - mean + read * readout
    kind = rng.random()
    before = float(noise.std()) + 1e-9
    if kind < 0.15:  # A slow amplifier smears each line.
        noise = blur(noise, rng.uniform(0.3, 0.9), 0.1)
    elif kind < 0.45:  # Interpolation, binning and cross-talk smear both ways.
        noise = blur(noise, rng.uniform(0.35, 1.1)) + noise * rng.uniform(0, 0.2) * chance(rng, 0.5)
    if chance(rng, 0.35):
        return mean, mean + noise
    # An 8-bit converter, whose black level may cut into the noise.
    gain = 255 / photons * log_uniform(rng, 0.3, 1.4)
    offset = rng.uniform(-1, 8)
    deviation = np.sqrt(mean * (1 + excess) + read**2) * (gain * float(noise.std()) / before)
    clean, noisy = clipped(mean * gain + offset, noise * gain, deviation)
    return clean, np.rint(noisy)


def heavy_tailed(rng: Random, shape: tuple[int, ...]) -> np.ndarray:
    """The read noise of a CMOS sensor, in which each pixel has an amplifier of its own."""
    deviations = np.exp(rng.uniform(0.15, 0.7) * white(rng, shape))
    if chance(rng, 0.3):  # A few pixels jump between two levels.
        deviations += (rng.random(shape, np.float32) < log_uniform(rng, 1e-3, 2e-2)) * rng.uniform(
            1, 4
        )
    return unit(deviations * white(rng, shape))


def clipped(clean: np.ndarray, noise: np.ndarray, deviation: np.ndarray | float) -> Pair:
    """Clip to 0..255. That shifts the mean, here by as much as it would for Gaussian noise."""

    def excess(distance: np.ndarray) -> np.ndarray:
        z = distance / deviation
        return distance * special.ndtr(z) + deviation * np.exp(-z * z / 2) * 0.39894

    return excess(clean) - excess(clean - 255), (clean + noise).clip(0, 255)


def speckle(scene: np.ndarray, rng: Random) -> Pair:
    """Multiplicative noise, as in radar and ultrasound."""
    looks = log_uniform(rng, 1, 60)
    clean = scene + log_uniform(rng, 1, 30)
    grain = rng.standard_gamma(looks, scene.shape, np.float32) / looks
    return clean, clean * blur(grain, rng.uniform(0.4, 1.3) * chance(rng, 0.35))


def rician(scene: np.ndarray, rng: Random, level: float | None = None) -> Pair:
    """The magnitude of a complex signal, as in MRI."""
    sigma = (level or log_uniform(rng, 3, 35)) * unevenness(rng, len(scene), 0.3)
    width = rng.uniform(0.3, 0.7) * chance(rng, 0.3)  # Filtering or padding k-space smooths it.
    real, imaginary = (unit(blur(white(rng, scene.shape), width)) for _ in range(2))
    noisy = np.hypot(scene + sigma * real, sigma * imaginary)
    x = (scene / sigma) ** 2 / 4
    return sigma * 1.25331 * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x)), noisy


def grain(scene: np.ndarray, rng: Random) -> Pair:
    """Gaussian noise that may be correlated, uneven, tied to brightness, or clipped."""
    noise = heavy_tailed(rng, scene.shape) if chance(rng, 0.1) else white(rng, scene.shape)
    sigma = log_uniform(rng, 2, 45)
    if chance(rng, 0.45):
        width = rng.uniform(0.4, 1.5)
        noise = blur(noise, width, width * log_uniform(rng, 0.7, 1.4))
        if chance(rng, 0.3):  # Back-projection leaves little at low frequencies.
            noise = sharpen(noise, rng.uniform(1, 6), 2 * width)
        noise = noise / noise.std()
        sigma = log_uniform(rng, 3, 28)
    if scene.shape[2] > 1 and chance(rng, 0.2):  # Shared by neighbouring channels or slices.
        noise = (
            noise + rng.uniform(0.1, 0.5) * (np.roll(noise, 1, 2) + np.roll(noise, -1, 2))
        ) / 1.1
    deviation = sigma * unevenness(rng, len(scene), 0.35)
    if chance(rng, 0.4):
        deviation = deviation * ((scene + 5) / (scene.mean() + 5)) ** rng.uniform(-0.2, 0.7)
    if chance(rng, 0.5):
        return scene, scene + noise * deviation
    if chance(rng, 0.2):  # A black or white point that cuts off much of the picture.
        scene = scene - np.quantile(scene[::4, ::4], rng.uniform(0.1, 0.6)) + 255 * chance(rng, 0.2)
    clean, noisy = clipped(scene, noise * deviation, deviation)
    return clean, np.rint(noisy)


def smeared(scene: np.ndarray, rng: Random) -> Pair:
    """Gaussian noise that is blurred far more along one axis, perhaps with whole stripes."""
    widths = [log_uniform(rng, 0.7, 4), rng.uniform(0.2, 0.9) if chance(rng, 0.5) else 0.2]
    noise = unit(blur(white(rng, scene.shape), *widths))
    if chance(rng, 0.2):
        noise = unit(noise + white(rng, (len(scene), 1, 1)) * rng.uniform(0.2, 0.8))
    if chance(rng, 0.3):
        noise = unit(noise + white(rng, scene.shape) * rng.uniform(0.1, 0.6))
    noise = noise.swapaxes(0, 1) if chance(rng, 0.5) else noise
    deviation = log_uniform(rng, 4, 30) * unevenness(rng, len(scene), 0.15)
    if chance(rng, 0.3):
        deviation = deviation * ((scene + 5) / (scene.mean() + 5)) ** rng.uniform(0, 0.6)
    return scene, scene + noise * deviation


def two_sizes(scene: np.ndarray, rng: Random) -> Pair:
    """Fine noise, and coarser grain beside it. Either may follow the brightness."""
    relative = (scene.clip(0) + 5) / (scene.mean() + 5)
    fine = unit(blur(white(rng, scene.shape), rng.uniform(0.3, 0.6) * chance(rng, 0.3)))
    fine = fine * relative ** (rng.uniform(0, 0.5) * chance(rng, 0.4))
    coarse = unit(blur(white(rng, scene.shape), log_uniform(rng, 0.9, 2.5)))
    coarse = coarse * relative ** (rng.uniform(0, 1.1) * chance(rng, 0.6))
    return scene, scene + log_uniform(rng, 5, 30) * (fine + log_uniform(rng, 0.12, 0.8) * coarse)


def coverage(rng: Random, side: int) -> np.ndarray:
    """The share of some shifted and turned exposures that reach each pixel, as in a stack."""
    y, x = np.indices((side, side, 1), np.float32)[:2] - side / 2
    exposures = round(log_uniform(rng, 3, 40))
    reach = rng.uniform(0.28, 0.6, 2) * side
    shift = log_uniform(rng, 3, 40)
    turn = rng.uniform(0, 0.4) * chance(rng, 0.6)
    count = np.zeros_like(y)
    for angle in rng.uniform(-turn, turn, exposures).tolist():
        down = y * cos(angle) - x * sin(angle) + rng.normal(0, shift)
        across = x * cos(angle) + y * sin(angle) + rng.normal(0, shift)
        count += (np.abs(down) < reach[0]) & (np.abs(across) < reach[1])
    return count / exposures


def film(scene: np.ndarray, rng: Random) -> Pair:
    """Grain that all channels share, with perhaps a little of their own."""
    noise = white(rng, (*scene.shape[:2], 1)) * np.asarray(
        rng.uniform(0.9, 1.1, scene.shape[2]), "f4"
    )
    noise = noise + white(rng, scene.shape) * log_uniform(rng, 0.05, 0.6) * chance(rng, 0.35)
    noise = unit(blur(noise, rng.uniform(0.35, 1.3) * chance(rng, 0.65)))
    deviation = np.full_like(scene[..., :1], log_uniform(rng, 4, 28))
    if chance(rng, 0.4):  # strongest in the middle tones
        tone = scene.mean(2, keepdims=True).clip(0, 255) / 255
        deviation *= 0.4 + 3 * tone * (1 - tone)
    clean, noisy = clipped(scene, noise * deviation, deviation)
    return clean, np.rint(noisy)


def path_tracer(scene: np.ndarray, rng: Random) -> Pair:
    """Light times a skewed factor that the channels share, and fireflies, under a tone curve."""
    samples = log_uniform(rng, 2, 120)
    shape = (*scene.shape[:2], 1)
    factor = rng.standard_gamma(samples, shape, np.float32) / samples

    def shown(light: np.ndarray) -> np.ndarray:
        return 255 * light.clip(0, 1) ** 0.45

    clean = expected(lambda level, f: shown((level / 255) ** 2.2 * f), scene, factor)
    tint = white(rng, scene.shape) * rng.uniform(0, 0.4) * chance(rng, 0.4) / samples**0.5
    factor = factor * (1 + tint)
    fireflies = rng.random(shape) < log_uniform(rng, 1e-4, 5e-3) * chance(rng, 0.7)
    factor = np.where(fireflies, factor * np.exp(rng.uniform(1, 3, shape)), factor)
    return clean, np.rint(shown((scene / 255) ** 2.2 * factor)).astype(np.float32)


def expected(
    outcome: Callable[[np.ndarray, np.ndarray], np.ndarray], scene: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """The mean of `outcome(level, draw)` over the draws, for each level of a scene on 0..255."""
    levels = np.arange(256.0)
    typical = np.quantile(draws[::2, ::2], (np.arange(200) + 0.5) / 200)
    return np.interp(scene, levels, outcome(levels[:, None], typical).mean(1)).astype(np.float32)


def unevenness(rng: Random, side: int, probability: float) -> np.ndarray:
    """A factor on the noise over the frame: none, a ramp, a smooth one, or a seam of tiles."""
    if not chance(rng, probability):
        return np.ones((1, 1, 1), np.float32)
    if chance(rng, 0.2):  # A steady rise, as with depth in tissue.
        ramp = np.linspace(-1, 1, side, dtype="f4") * pick(rng, [1, -1]) * rng.uniform(0.3, 1.3)
        return (np.exp(ramp) / np.exp(ramp).mean()).reshape(pick(rng, [(-1, 1, 1), (1, -1, 1)]))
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

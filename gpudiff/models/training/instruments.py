"""The noise of telescopes, CT scanners, echoes and electron microscopes, as in `sensors.py`."""

import numpy as np
from scipy import fft

from .sensors import Pair, expected, unevenness
from .tools import Random, blur, chance, field, log_uniform, pick, unit, white


def telescope(sky: np.ndarray, rng: Random) -> Pair:
    """Noise from far below the blend of faint stars to a little above it, perhaps resampled."""
    blend = float(np.median(np.abs(sky - blur(sky, 3)))) * 1.5 + 1e-9
    scene = sky * (10 / (blend * log_uniform(rng, 0.025, 2)))
    noise = unit(blur(white(rng, scene.shape), rng.uniform(0.4, 1.0) * chance(rng, 0.6)))
    excess = (scene - np.median(scene)).clip(0) / log_uniform(rng, 100, 10_000)
    noisy = scene + 10 * np.sqrt(1 + excess) * noise
    full = np.quantile(scene, 1 - log_uniform(rng, 1e-5, 3e-3)) + 100  # Bright stars saturate.
    return np.minimum(scene, full), np.minimum(noisy, full)


def back_projection(scene: np.ndarray, rng: Random) -> Pair:
    """Each direction of rays adds ramp-filtered streaks, as strong as the body there is thick."""
    side = len(scene)
    fy = fft.fftfreq(side)[:, None, None]
    fx = fft.rfftfreq(side)[:, None]
    radius, angle = np.hypot(fy, fx), np.arctan2(fy, fx)
    gain = np.sqrt(radius) * np.exp(-((radius / log_uniform(rng, 0.14, 0.7)) ** rng.uniform(2, 4)))
    noise = np.zeros_like(scene)
    for n in range(3):
        lobe = np.cos(angle - rng.uniform(0, np.pi)) ** 2
        rays = gain * lobe ** log_uniform(rng, 1, 200) if n else gain
        spectrum = fft.rfft2(white(rng, scene.shape), axes=(0, 1)) * rays.astype("f4")
        share = np.exp(0.5 * field(rng, side, 150)) * rng.random() ** 2 if n else 1
        noise += unit(fft.irfft2(spectrum, (side, side), axes=(0, 1))) * share
    if scene.shape[2] > 1 and chance(rng, 0.4):  # Slices overlap.
        noise = noise + rng.uniform(0.1, 0.6) * (np.roll(noise, 1, 2) + np.roll(noise, -1, 2))
    return scene, np.rint(
        scene + unit(noise) * log_uniform(rng, 2.5, 40) * unevenness(rng, side, 0.4)
    )


def tilt_series(scene: np.ndarray, rng: Random, depth: int) -> Pair:
    """An electron tomogram: filtered back-projection, with a wedge of directions missing.

    Noise is correlated between slices, so the result is the middle `depth` of a deeper scene.
    """
    frequencies = [fft.fftfreq(length).astype("f4") for length in scene.shape]
    frequencies[2] = fft.rfftfreq(scene.shape[2]).astype("f4")
    grid = np.meshgrid(*frequencies, indexing="ij", sparse=True)
    order = pick(rng, [(0, 1, 2), (1, 0, 2)] * 3 + [(2, 0, 1), (0, 2, 1)])
    axis, across, beam = (grid[n] for n in order)
    seen = np.abs(beam) <= np.tan(np.radians(rng.uniform(45, 75))) * np.abs(across) + 1e-9
    ramp = np.hypot(across, beam) ** rng.uniform(0.1, 0.7)
    fading = np.exp(-(axis**2 + across**2 + beam**2) / log_uniform(rng, 0.04, 0.8))
    clean = fft.irfftn(fft.rfftn(scene) * seen, scene.shape)
    noise = fft.irfftn(fft.rfftn(white(rng, scene.shape)) * (seen * ramp * fading), scene.shape)
    noisy = clean + unit(noise) * (clean.std() + 5) * log_uniform(rng, 0.3, 5)
    middle = np.s_[..., (scene.shape[2] - depth) // 2 : (scene.shape[2] + depth) // 2]
    return clean[middle].astype("f4"), noisy[middle].astype("f4")


def echoes(scene: np.ndarray, rng: Random) -> Pair:
    """Speckle as wide as the beam and as deep as the pulse, shown on a compressed scale."""
    if chance(rng, 0.5):  # Light is sampled about once for each grain, and sound several times.
        widths = (rng.uniform(0.2, 0.7), rng.uniform(0.2, 1))
    else:
        widths = (rng.uniform(1, 3.5), rng.uniform(0.4, 1.3))
    looks = pick(rng, [1, 1, 1, 2, 4])
    waves = blur(white(rng, (*scene.shape[:2], 2 * looks)), *widths)
    grain = np.square(unit(waves)).mean(2, keepdims=True)
    decades = rng.uniform(1.5, 5)
    power = pick(rng, [0.02, 0.02, 0.25, 0.5])
    floor = log_uniform(rng, 0.3, 10)
    black = log_uniform(rng, 0.03, 3)

    def shown(level: np.ndarray, draw: np.ndarray) -> np.ndarray:
        intensity = (10 ** (level / 255 * decades) + floor) * draw
        ends = black**power, (3 * 10**decades) ** power
        return 255 * ((intensity**power - ends[0]) / (ends[1] - ends[0])).clip(0, 1)

    scene = scene.clip(0, 255)
    return expected(shown, scene, grain), np.rint(shown(scene, grain)).astype(np.float32)


def interferometer(scene: np.ndarray, rng: Random) -> Pair:
    """Optical coherence tomography: the detector's white noise, and coarser speckle from tissue.

    The two add as waves, so the grain grows with the signal. The scale is logarithmic.
    """
    decades = rng.uniform(1, 4)
    black = log_uniform(rng, 0.03, 1)
    signal = 10 ** (scene.clip(0, 255) / 255 * decades) - 1
    # Tissue is sampled more finely than the beam only in part, and the eye moves between lines.
    coarse_share = rng.uniform(0.15, 0.8) * signal / (signal + 1)
    shape = (*scene.shape[:2], 2 * pick(rng, [1, 1, 1, 2]))
    speckle = unit(blur(white(rng, shape), *rng.uniform(0.6, 2, 2)))
    waves = np.sqrt(coarse_share) * speckle + np.sqrt(1 - coarse_share) * white(rng, shape)
    grain = np.square(waves).mean(2, keepdims=True)

    def shown(level: np.ndarray, draw: np.ndarray) -> np.ndarray:
        decibels = np.log10(10 ** (level / 255 * decades) * draw / black + 1e-9)
        return 255 * (decibels / np.log10(3 * 10**decades / black)).clip(0, 1)

    scene = scene.clip(0, 255)
    return expected(shown, scene, grain), np.rint(shown(scene, grain)).astype(np.float32)


def electron_detector(scene: np.ndarray, rng: Random) -> Pair:
    """Counted electrons, spread by a scintillator or along a scan line. Contrast may be tiny."""
    contrast = log_uniform(rng, 0.1, 1)
    sigma = log_uniform(rng, 4, 40)
    clean = 128 + (blur(scene, rng.uniform(0.3, 1.2)) - scene.mean()) * contrast
    gain = sigma**2 / 128
    noise = (rng.poisson(clean.clip(0) / gain) * gain - clean.clip(0)).astype(np.float32)
    width = rng.uniform(0.4, 1.3)
    kind = rng.random()
    if kind < 0.6:
        spread = blur(noise, width, width if kind < 0.4 else 0.1)
        noise = unit(spread + noise * rng.uniform(0, 0.25)) * sigma * 0.7
    return clean, np.rint(clean + noise)

"""Training noise: white, or correlated and brightness-dependent as a camera's is."""

import numpy as np

SCALES = 4
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
WHITE_SHARE = {1: 0.8, 3: 0.65}


def corrupt(clean: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Noise for a (channels, y, x) patch, with what the model is told about it.

    Returns the noise, its standard deviation in each Haar band (channels, SCALES), and its
    relative strength at each pixel. The last two are slightly wrong, as estimates will be.
    """
    channels, size, _ = clean.shape
    noise: np.ndarray = rng.standard_normal(clean.shape, np.float32)
    strength = np.ones((1, size, size))
    if rng.random() < WHITE_SHARE[channels]:
        sigma = _log_uniform(rng, 11, 60) if rng.random() < 0.85 else _log_uniform(rng, 2, 11)
        return noise * sigma, np.full((channels, SCALES), sigma), strength

    fy, fx = np.meshgrid(np.fft.fftfreq(size), np.fft.fftfreq(size), indexing="ij")
    luma, chroma = _spectrum(rng, fy**2 + fx**2, 1.2, 0.6), _spectrum(rng, fy**2 + fx**2, 3.5, 0.15)
    chroma *= _log_uniform(rng, 0.15, 1.2)
    gain = np.stack([luma, chroma, chroma * _log_uniform(rng, 0.6, 1.4)])[:channels]
    gain *= _log_uniform(rng, 2.5, 25) * channels**0.25
    noise = np.fft.ifft2(np.fft.fft2(noise) * gain).real
    bands = np.empty((channels, SCALES))
    passed = np.ones_like(fy)
    for scale in range(SCALES):
        low = (np.cos(np.pi * fy * 2**scale) * np.cos(np.pi * fx * 2**scale)) ** 2
        band = passed * (1 - low)
        bands[:, scale] = np.sqrt((gain**2 * band).sum((1, 2)) / band.sum())
        passed = passed * low
    bands *= np.exp(rng.normal(0, 0.05, bands.shape) * np.arange(1, SCALES + 1))
    if rng.random() < 0.5:
        level = clean[:1].clip(0) + 40
        strength = (level / level.mean()) ** rng.uniform(-0.6, 0.6)
    return noise * strength, bands, strength


def _spectrum(
    rng: np.random.Generator, frequency2: np.ndarray, widest: float, grain: float
) -> np.ndarray:
    """The amplitude of unit noise that was blurred, with some grain and some blotches added."""

    def blurred(width: float) -> np.ndarray:
        power = np.exp(-4 * np.pi**2 * width**2 * frequency2)
        return power / power.mean()

    width = rng.uniform(0.15, 1) * widest
    power = blurred(width) + _log_uniform(rng, grain / 100, grain)
    power += rng.random() ** 2 * 0.6 * blurred(2.2 * width)
    power += rng.random() ** 2 * 0.15 * blurred(min(4.5 * width, 6))
    return np.sqrt(power / power.mean())


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))

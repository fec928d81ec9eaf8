"""Destriping sinograms, against the best of algotom's methods."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data, transform

import gpudiff

from .table import Row

_SIDE, _ANGLES, _PHOTONS = 320, 240, 8000


def _specimens(rng: np.random.Generator) -> dict[str, np.ndarray]:
    radius = np.hypot(*np.indices((_SIDE, _SIDE)) - _SIDE // 2) / _SIDE
    field = ndimage.gaussian_filter(rng.normal(size=radius.shape), 5)
    return {
        "a head": 2.5 * transform.resize(data.shepp_logan_phantom(), radius.shape),
        "foam": (field > 0) * (radius < 0.42) * 1.0,
        "grains in a tube": (field > field.std()) * (radius < 0.33) + (abs(radius - 0.4) < 0.012),
    }


def striped_sinograms() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Name, truth and input. Each column has a gain, some a far larger one, and five are dead."""
    rng = np.random.default_rng(0)
    for name, specimen in _specimens(rng).items():
        angles = np.linspace(0, 180, _ANGLES, endpoint=False)
        depth = transform.radon(ndimage.gaussian_filter(1.0 * specimen, 0.7), angles).T
        clean = _PHOTONS * np.exp(-depth / 100)
        for spread in 0.01, 0.04:
            gains = rng.normal(1, spread, _SIDE)
            gains[rng.integers(_SIDE, size=6)] *= rng.uniform(0.75, 1.25, 6)
            striped = rng.poisson(clean * gains).astype(np.float32)
            dead, pair, stuck = rng.choice(np.arange(10, _SIDE - 10, 10), 3, replace=False)
            striped[:, [dead, pair, pair + 1]] = 0
            striped[:, stuck : stuck + 2] = 1.5 * _PHOTONS
            yield f"{name}, gains of {spread:.0%}", clean, striped


def _rivals() -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    from algotom.prep import removal

    def after_dead_lines(method: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        return method(removal.remove_dead_stripe(values, size=21))

    methods = [removal.remove_stripe_based_fft, removal.remove_stripe_based_wavelet_fft]
    methods += [removal.remove_stripe_based_regularization, removal.remove_stripe_based_fitting]
    for size in 5, 11, 21:
        yield partial(removal.remove_all_stripe, la_size=2 * size + 9, sm_size=size)
        methods += [
            partial(removal.remove_stripe_based_sorting, size=size),
            partial(removal.remove_stripe_based_filtering, size=size),
            partial(removal.remove_stripe_based_normalization, sigma=size / 4),
        ]
    yield from methods
    yield from (partial(after_dead_lines, method) for method in methods)


def sinograms(_: Path) -> Iterator[Row]:
    """Our lead in dB. The best of algotom's results is also given to `denoise`, if that helps."""
    for name, clean, striped in striped_sinograms():

        def error(result: np.ndarray, clean: np.ndarray = clean) -> float:
            return float(np.nan_to_num(np.mean(np.square(result - clean)), nan=np.inf))

        best = min((rival(striped.copy()) for rival in _rivals()), key=error)
        theirs = min(error(best), error(gpudiff.denoise(best)))
        ours = error(gpudiff.denoise(striped, stripes="columns"))
        yield Row(f"{name}: dB ahead of algotom", 10 * np.log10(theirs / ours), 0, 1)

"""Volumes to train on, about 0 to 1: tissues, grains, foams, tubes, sheets and beads."""

import numpy as np
from scipy import fft, ndimage

from .tools import Random, chance, log_uniform, pick, white

SIDE = 128
_FREQUENCIES = np.meshgrid(
    *[fft.fftfreq(SIDE).astype("f4")] * 2,
    fft.rfftfreq(SIDE).astype("f4"),
    indexing="ij",
    sparse=True,
)


def _field(rng: Random, width: float, stretch: np.ndarray) -> np.ndarray:
    """A Gaussian random field of unit variance. Some have a tail of finer detail."""
    radius = sum((f * float(s * width)) ** 2 for f, s in zip(_FREQUENCIES, stretch, strict=True))
    gain = np.exp(-20 * radius) if chance(rng, 0.5) else (1 + 25 * radius) ** -rng.uniform(1.7, 3)
    values = fft.irfftn(fft.rfftn(white(rng, (SIDE,) * 3)) * gain)
    return (values - values.mean()) / values.std()


def _step(values: np.ndarray) -> np.ndarray:
    """The share of each voxel in which a smooth field is positive."""
    slope = np.sqrt(sum(np.square(d) for d in np.gradient(values))) + 1e-6
    return (0.5 + values / slope).clip(0, 1)


def materials(rng: Random, shape: tuple[int, ...]) -> np.ndarray:
    """Each voxel is wholly one material, as in a computed phantom. Some are then blurred."""
    width = log_uniform(rng, 1.5, 12)
    field = ndimage.gaussian_filter(white(rng, (*shape[:2], shape[2] + 16)), width)[..., 8:-8]
    cuts = np.quantile(field[::3, ::3], np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 4))))
    volume = rng.permutation(np.linspace(0, 1, len(cuts) + 1))[np.digitize(field, cuts)]
    for _ in range(rng.integers(4)):
        volume[tuple(slice(*np.sort(rng.integers(n + 1, size=2))) for n in shape)] = rng.random()
    ramp = np.indices(shape).T @ rng.normal(0, 0.002, 3) * chance(rng, 0.4)
    blur = rng.uniform(0.3, 0.7) * chance(rng, 0.3)
    return ndimage.gaussian_filter(volume + ramp.T, blur).astype(np.float32)


def tissue(rng: Random) -> np.ndarray:
    """Layers and inclusions of even materials, as MRI and CT show them."""
    stretch = np.exp(rng.normal(0, 0.35, 3) * chance(rng, 0.5))
    width = log_uniform(rng, 1.8, 9)
    folds = _field(rng, width, stretch) + rng.uniform(0, 1.5) * _field(rng, 3 * width, stretch)
    if chance(rng, 0.4):
        folds = np.abs(folds) * 1.7 - 1.2  # Narrow clefts, lined on both sides.
    cuts = np.sort(rng.normal(0, 0.8, rng.integers(1, 5)))
    levels = rng.random(len(cuts) + 1)
    levels = np.sort(levels) if chance(rng, 0.5) else levels
    volume = levels[0] + sum(
        float(rise) * _step(folds - float(cut))
        for cut, rise in zip(cuts, np.diff(levels), strict=True)
    )
    for _ in range(rng.integers(3)):
        inside = _step(_field(rng, log_uniform(rng, 1.2, 16), stretch) - rng.uniform(0.7, 2.5))
        volume = volume + inside * (rng.random() - volume)
    if chance(rng, 0.7):
        texture = _field(rng, log_uniform(rng, 0.7, 5), stretch)
        volume = volume * (1 + log_uniform(rng, 0.005, 0.1) * texture)
    return _blurred(volume, rng.uniform(0, 0.75) if chance(rng, 0.8) else rng.uniform(0.7, 1.5))


def grains(rng: Random) -> np.ndarray:
    """Packed grains or the walls of a foam."""
    seeds = rng.random((SIDE,) * 3, np.float32) > log_uniform(rng, 3e-5, 2e-3)
    distance, nearest = ndimage.distance_transform_edt(seeds, return_indices=True)
    shades = rng.random((SIDE,) * 3, np.float32)[tuple(nearest)]
    if chance(rng, 0.5):
        volume = (0.4 + 0.6 * shades) * (np.median(distance) - distance + 0.5).clip(0, 1)
    else:
        walls = ndimage.maximum_filter(shades, 2) != ndimage.minimum_filter(shades, 2)
        volume = walls * rng.uniform(0.3, 1) + shades * rng.uniform(0, 0.5)
    return _blurred(volume, rng.uniform(0.6, 1.2))


def specimen(rng: Random) -> np.ndarray:
    """Stained cells, tubes, sheets and beads, before the microscope blurs them along its axis."""
    volume = np.zeros((SIDE,) * 3, np.float32)
    even = np.ones(3)
    for _ in range(rng.integers(1, 4)):
        kind = pick(rng, ["cells", "cells", "tubes", "sheets", "beads"])
        shape = _field(rng, log_uniform(rng, 3, 12), even)
        if kind == "cells":
            mottle = rng.uniform(0, 0.4) * _field(rng, log_uniform(rng, 0.8, 3), even)
            part = _step(shape - rng.uniform(0.3, 1.8)) * np.exp(mottle)
        elif kind == "beads":
            count = log_uniform(rng, 3e-5, 5e-3)
            part = _blurred(rng.random(shape.shape, np.float32) < count, rng.uniform(0.5, 1.5))
        else:
            part = 1 - np.abs(2 * _step(shape) - 1)
            if kind == "tubes":
                part *= 1 - np.abs(2 * _step(_field(rng, log_uniform(rng, 4, 14), even)) - 1)
            part *= np.exp(0.5 * _field(rng, 8, even))
        part = _blurred(part, rng.uniform(0.6, 1.3))
        volume += part * (rng.uniform(0.3, 1) / (np.percentile(part[::3], 99.95) + 1e-6))
    return volume


def _blurred(volume: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(volume.astype(np.float32), width)


def head(rng: Random, brain: np.ndarray | None) -> np.ndarray:
    """A small head in empty space, at a few millimetres a voxel. `brain` is a scan to reduce."""
    if brain is None:
        width = log_uniform(rng, 1.4, 3.5)
        even = np.ones(3)
        folds = np.abs(_field(rng, width, even)) + 0.3 * _field(rng, 3 * width, even)
        shades = np.interp(folds, [0.1, 0.35, 0.9, 1.1], rng.uniform(0.3, 1, 4))
        axes = np.ix_(*[np.linspace(-1, 1, SIDE) / rng.uniform(0.6, 1.3) for _ in range(3)])
        radius = sum(axis**2 for axis in axes) + 0.04 * _field(rng, 12, even)
        scalp = np.exp(-(((radius - 1.2) / 0.05) ** 2)) * rng.uniform(0, 0.8)
        fine = shades * (radius < 1) + scalp
        zoom = 0.5
    else:  # Other sequences give the tissues other shades.
        shades = np.r_[0, rng.uniform(0.3, 1, 4)]
        fine = np.interp(brain / np.median(brain[brain > 0]), [0, 0.3, 0.75, 1, 1.25], shades)
        fine = np.pad(fine, rng.integers(2, 25))
        zoom = rng.uniform(0.25, 0.5)
    volume = ndimage.zoom(_blurred(fine, rng.uniform(0.2, 0.45) / zoom), zoom, order=1)
    # Vessels and dropouts mottle it, and the coil lights it unevenly.
    for width, most in ((rng.uniform(0.4, 1), 0.12), (12, 0.25)):
        shade = _blurred(white(rng, volume.shape), width)
        volume = volume * np.exp(shade * (rng.uniform(0, most) / shade.std()))
    ghost = np.roll(volume, len(volume) // 2, 0) * rng.uniform(0, 0.04) * chance(rng, 0.5)
    return (volume + ghost).astype(np.float32)

"""Joint denoising of a diffusion scan, against dipy's MP-PCA."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

import gpudiff

from .table import Row

_SHAPE, _DIRECTIONS = (16, 40, 40), 30
_ALONG, _ACROSS, _FREE = 1.7, 0.3, 0.8  # diffusivities, times the weighting
_UNWEIGHTED = 1000.0
# Each scan's shape, directions, weighting and noise.
_SCANS = (
    ((8, 10, 10), 60, 1, 30),
    ((8, 10, 10), 20, 1, 15),
    ((32, 64, 64), 30, 1, 30),
    ((16, 48, 48), 60, 2.5, 10),
)


def _phantom(directions: np.ndarray) -> np.ndarray:
    """(z, y, x, scans): bundles two voxels wide, which cross in every slice."""
    _, y, x = np.indices(_SHAPE)
    bundles = {(0, 0, 1): y % 10 < 2, (0, 1, 0): x % 12 < 2, (0, 0.71, 0.71): (y - x) % 17 < 2}
    shares = np.stack([ndimage.gaussian_filter(1.0 * inside, 0.4) for inside in bundles.values()])
    shares /= np.maximum(shares.sum(0), 1)
    decays = np.exp(-_ACROSS - (_ALONG - _ACROSS) * np.square(np.array([*bundles]) @ directions.T))
    weighted = np.tensordot(shares, decays, (0, 0)) + (1 - shares.sum(0))[..., None] * np.exp(
        -_FREE
    )
    return _UNWEIGHTED * np.concatenate([np.ones((*_SHAPE, 1)), weighted], -1)


def _anisotropy(scans: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The fractional anisotropy of a tensor that is fitted to each voxel."""
    design = np.einsum("ni,nj->nij", directions, directions).reshape(-1, 9)
    logarithms = np.log(scans.clip(1))
    tensors = (logarithms[..., :1] - logarithms[..., 1:]) @ np.linalg.pinv(design).T
    values = np.linalg.eigvalsh(tensors.reshape(-1, 3, 3))
    return np.sqrt(1.5 * values.var(1) / np.square(values).mean(1))


def _unit_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _tissue(shape: tuple[int, ...], count: int, weighting: float) -> np.ndarray:
    """(z, y, x, scans): fluid and two sets of fibres, whose directions turn within a few voxels."""
    rng = np.random.default_rng(1)
    fields = ndimage.gaussian_filter(rng.normal(size=(*shape, 3, 3)), 2, axes=(0, 1, 2))
    shares = np.exp(3 * fields[..., 0, :] / fields.std())
    cosines = _unit_vectors(fields[..., 1:, :]) @ _unit_vectors(rng.normal(size=(count, 3))).T
    fibres = _ACROSS + (_ALONG - _ACROSS) * np.square(cosines)
    decays = np.exp(-weighting * np.concatenate([fibres, np.full((*shape, 1, count), _FREE)], 3))
    weighted = np.einsum("...k,...kn->...n", shares / shares.sum(3, keepdims=True), decays)
    texture = 1 + 0.3 * ndimage.gaussian_filter(rng.normal(size=(*shape, 1)), 0.7)
    return _UNWEIGHTED * texture * np.concatenate([np.ones((*shape, 1)), weighted], -1)


def _rician(clean: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    return np.hypot(rng.normal(clean, sigma), rng.normal(0, sigma, clean.shape))


def channels(_: Path) -> Iterator[Row]:
    """The error of the anisotropy over the input's, and that of the signal over MP-PCA's."""
    from dipy.denoise.localpca import mppca

    rng = np.random.default_rng(0)
    directions = _unit_vectors(rng.normal(size=(_DIRECTIONS, 3)))
    clean = _phantom(directions)
    truth = _anisotropy(clean, directions)
    for sigma in 20, 50:
        noisy = _rician(clean, sigma, rng)
        results = {
            "each volume alone": gpudiff.denoise(noisy, axes="ZYXN"),
            "joint": gpudiff.denoise(noisy, axes="ZYXC", color="joint"),
            "MP-PCA": mppca(noisy),
        }
        before = np.linalg.norm(_anisotropy(noisy, directions) - truth)
        for name, result in results.items():
            share = float(np.linalg.norm(_anisotropy(result, directions) - truth) / before)
            yield Row(f"anisotropy's error left, noise {sigma}, {name}", share, 1, at_most=True)
    for shape, count, weighting, sigma in _SCANS:
        noisy = _rician(clean := _tissue(shape, count, weighting), sigma, rng)
        ours = gpudiff.denoise(noisy, axes="ZYXC", color="joint")
        ratio = float(np.linalg.norm(ours - clean) / np.linalg.norm(mppca(noisy) - clean))
        name = f"{' x '.join(map(str, shape))}, {count} directions, noise {sigma}"
        yield Row(f"{name}: error over MP-PCA's", ratio, 1, 0.9, at_most=True)

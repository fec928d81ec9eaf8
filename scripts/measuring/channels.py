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


def channels(_: Path) -> Iterator[Row]:
    """The error of the anisotropy, over the input's. The noise is Rician."""
    from dipy.denoise.localpca import mppca

    rng = np.random.default_rng(0)
    directions = rng.normal(size=(_DIRECTIONS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    clean = _phantom(directions)
    truth = _anisotropy(clean, directions)
    for sigma in 20, 50:
        noisy = np.hypot(rng.normal(clean, sigma), rng.normal(0, sigma, clean.shape))
        results = {
            "each volume alone": gpudiff.denoise(noisy, axes="ZYXN"),
            "joint": gpudiff.denoise(noisy, axes="ZYXC", color="joint"),
            "MP-PCA": mppca(noisy),
        }
        before = np.linalg.norm(_anisotropy(noisy, directions) - truth)
        for name, result in results.items():
            share = float(np.linalg.norm(_anisotropy(result, directions) - truth) / before)
            yield Row(f"anisotropy's error left, noise {sigma}, {name}", share, 1, at_most=True)

"""`denoise`: measure the noise, then remove it with trained diffusion."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays.image import Image, inspect
from ..arrays.running import run
from ..backends.numpy.repair import find_impulses
from ..backends.plans import (
    Curve,
    Diffusion,
    Impulses,
    PerChannel,
    Plan,
    Restoration,
    copying,
    opponent_basis,
)
from ..backends.protocol import Array
from ..noise.estimation import Noise, analyse, channel_groups, mosaic
from ..noise.impulses import detect
from ..settings import parameters as p
from .diffuse import check_spacing
from .search import best_for_volume

_WEAKEST_BAND = 0.03  # relative to the others; the models saw nothing weaker
_NEGLIGIBLE = 1e-5  # Noise below this share of an image's range is lost in float32.


def denoise(
    image: Array,
    *,
    sigma: float | None = p.SIGMA.default,
    strength: float = p.STRENGTH.default,
    channel_axis: int | str | None = "auto",
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """Remove noise, with nothing to set.

    The noise is measured by scale, channel and brightness, salt-and-pepper specks are filled from
    their neighbours, and diffusion with trained filters does the rest. A volume gets 3-D
    Perona-Malik diffusion, tuned on a sample of itself. Results may improve between releases;
    those of `diffuse` with a given kappa do not change.

    Parameters
    ----------
    image
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask. NaN and
        masked pixels stay missing.
    sigma
        The standard deviation of white noise, in the image's units, in place of the measurement.
    strength
        A factor on the noise: below 1 keeps more grain, and 0 changes nothing.
    channel_axis
        "auto" takes a last axis of at most 4 entries as channels. None means no channels. Three
        channels are taken for RGB.
    spacing
        The distance between voxels on each axis of a volume.
    backend
        "cuda", "native", "numpy", or "auto" for the first of those that works.

    Returns
    -------
    A new array of the same shape, dtype and library, on the same device.

    References
    ----------
    Y. Chen and T. Pock, "Trainable nonlinear reaction diffusion", IEEE TPAMI 39(6), 2017.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(denoise(noisy).std() < 2)
    True
    """
    checked = inspect(image, channel_axis)
    settings = p.settings("auto", sigma=sigma, strength=strength, spacing=spacing)
    return run(plan_denoising(checked, **settings.options)[0], checked, backend)


def plan_denoising(
    image: Image, *, sigma: float | None, strength: float, spacing: tuple[float, ...] | None
) -> tuple[Plan, dict[str, Any]]:
    """The plan, and a record of the noise that it is for."""
    spacing, flat = check_spacing(image, spacing), len(image.shape) == 2
    values = mosaic(image)
    groups = channel_groups(values) if flat else [(c, c + 1) for c in range(image.channels)]
    parts, noises, shares = [], [], []
    for first, end in groups:
        group = values[first:end]
        impulses = detect(group) if flat and strength else Impulses()
        noise = (
            _noise(group, impulses) if sigma is None else Noise.white(np.full(len(group), sigma))
        )
        if flat:
            part = _restoration(group, noise.bands * strength, noise.curve, impulses)
        else:
            part = best_for_volume(image, first, noise.sigma * strength, spacing)
        parts.append((first, end, part))
        noises.append(noise)
        shares.append(impulses.share)
    return PerChannel(tuple(parts)), {
        "sigma": float(np.mean([noise.sigma for noise in noises])),
        "correlated": any(noise.correlated for noise in noises),
        "salt_and_pepper": max(shares),
        "strength": strength,
        "spacing": spacing,
    }


def _noise(values: np.ndarray, impulses: Impulses) -> Noise:
    return analyse(
        np.where(find_impulses(values, impulses), np.nan, values) if impulses.share else values
    )


def _restoration(
    values: np.ndarray, bands: np.ndarray, curve: Curve, impulses: Impulses
) -> Restoration | Diffusion:
    """Put the noise in the model's units, which makes the result independent of the image's."""
    known = values[~np.isnan(values)] if np.isnan(values).any() else values
    offset, extent = (float(known.mean()), float(np.ptp(known))) if known.size else (0.0, 0.0)
    if bands.max() <= _NEGLIGIBLE * extent:
        return Restoration(offset, extent, (), Curve(), impulses) if impulses.share else copying(2)
    relative = np.maximum(bands / bands.max(), _WEAKEST_BAND)
    size = np.sqrt(np.mean(relative**2))
    unit, luma = float(size * bands.max()), offset * opponent_basis(len(values))[0].sum()
    if curve != Curve():
        curve = replace(curve, start=(curve.start - luma) / unit, step=curve.step / unit)
    return Restoration(offset, unit, tuple(map(tuple, (relative / size).tolist())), curve, impulses)

"""`denoise`: measure the noise, then remove it with trained diffusion."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from math import inf, log
from typing import Any

import numpy as np

from ..arrays.image import Image, inspect
from ..arrays.running import run_each
from ..backends.plans import Diffusion, Noise, PerChannel, Plan, Restoration, copying
from ..backends.protocol import Array
from ..noise.estimation import Estimate, estimates
from ..settings import parameters as p
from ..weights.shapes import SCALES
from .diffuse import check_spacing

_NEGLIGIBLE = 1e-5  # Noise below this share of an image's range is lost in float32.
_NEARLY_WHITE = 0.15  # Each band of such a spectrum is within about this share of white noise.
_THICKEST = 10  # The model for volumes saw slices up to this many pixels apart.


def denoise(
    image: Array,
    *,
    sigma: float | None = p.SIGMA.default,
    strength: float = p.STRENGTH.default,
    color: str = p.CHANNELS.default,
    fast: bool = p.FAST.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """Remove noise, with nothing to set.

    A learnt estimate finds the noise's spectrum, and its strength at each brightness and place.
    Specks and hot pixels are filled from their neighbours. Diffusion with trained filters does the
    rest, in three dimensions for a volume. An image with no noise worth removing is copied.

    No value leaves the input's range, and constant padding stays as it is. Results may improve
    between releases; those of `diffuse` with a given kappa do not change.

    Parameters
    ----------
    image
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask. NaN and
        masked pixels stay missing.
    sigma
        The standard deviation of white noise, in the image's units, in place of the measurement.
    strength
        A factor on the noise: below 1 keeps more grain, and 0 changes nothing.
    color
        "rgb" takes three channels for one colour picture, and "independent" denoises each alone,
        as unrelated stains need. "auto" tells from the image. A volume's channels are always alone.
    fast
        Use a model with fewer stages: 2 to 3 times as fast, and a little less clean.
        Volumes have only one model.
    channel_axis
        "auto" takes a last axis of at most 4 entries as channels. None means no channels.
    batch_axis
        An axis of separate images, such as time points. Each is measured and denoised alone.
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
    checked = inspect(image, channel_axis, batch_axis)
    given = {"sigma": sigma, "strength": strength, "spacing": spacing, "fast": fast, "color": color}
    options = p.settings("auto", **given).options
    return run_each(lambda item: plan_denoising(item, **options)[0], checked, backend)


def plan_denoising(
    image: Image,
    *,
    sigma: float | None,
    strength: float,
    spacing: tuple[float, ...] | None,
    fast: bool,
    color: str,
) -> tuple[Plan, dict[str, Any]]:
    """The plan, and a record of the noise that it is for."""
    spacing, volume = check_spacing(image, spacing), len(image.shape) == 3
    if color == "rgb" and image.channels not in (1, 3, 4):
        raise ValueError(
            f"color='rgb' needs 3 channels, or 4 with alpha, but the image has {image.channels}. "
            "Leave color out, or check channel_axis."
        )
    # A volume is cut into slices across the axis along which its voxels are farthest apart.
    axis, thickness = 0, 1.0
    if volume:
        axis = max(range(3), key=lambda n: (image.shape[n] == 1, spacing[n] * (1 - 0.05 * n)))
        thickness = spacing[axis] / min(spacing)
        image = replace(image, slice_axis=axis)
    parts, found = [], []
    for first, end, estimate in estimates(image, color):
        if sigma is not None:
            white = Noise(sigma, (1.0,) * SCALES * (end - first))
            noise = replace(white, traits=(0.0, *estimate.noise.traits[1:]))
            estimate = replace(estimate, noise=noise, worth_removing=True)
        model = _flat_model(estimate.noise, end - first, fast=fast)
        if volume and image.shape[0] > 1 and not estimate.unrelated:
            traits = (*estimate.noise.traits[:2], log(min(thickness, _THICKEST)))
            model, estimate = (
                "volume",
                replace(estimate, noise=replace(estimate.noise, traits=traits)),
            )
        parts.append((first, end, _restoration(estimate, model, strength, image.shape)))
        found.append(estimate)
    plan = PerChannel(tuple(parts), axis)
    asked = {"strength": strength, "spacing": spacing, "fast": fast}
    return plan, _record(plan, found) | asked


def _flat_model(noise: Noise, channels: int, *, fast: bool) -> str:
    """The name of the model that was trained for this kind of picture and noise."""
    if fast:
        return "grey-fast" if channels == 1 else "colour-fast"
    if channels == 1:
        return "micrograph" if noise.traits[1] > 0.5 else "grey"
    return "colour-white" if np.abs(np.log(noise.spectrum)).max() < _NEARLY_WHITE else "colour"


def _restoration(
    estimate: Estimate, model: str, strength: float, shape: tuple[int, ...]
) -> Restoration | Diffusion:
    """The model sees the image in units of its noise, so the image's own units do not matter."""
    low, high = np.min(estimate.limits), np.max(estimate.limits)
    noise = replace(estimate.noise, sigma=estimate.noise.sigma * strength)
    removes = estimate.worth_removing and noise.sigma > _NEGLIGIBLE * (high - low)
    faults = estimate.faults
    if not removes:  # In a picture without noise, lone bright pixels are part of the picture.
        faults, noise = replace(faults, hot_height=inf), Noise(float(high - low) or 1.0)
    if not (strength and (removes or faults.repairs) and high >= low):
        return copying(len(shape))
    offset = float(np.mean(estimate.limits))
    return Restoration(
        model if removes else None, noise, faults, offset, estimate.limits, shape[-2:]
    )


def _record(plan: PerChannel, found: list[Estimate]) -> dict[str, Any]:
    """What the manifest says. The spectrum and the factors are those of the noisiest channel."""
    noise = max((estimate.noise for estimate in found), key=lambda noise: noise.sigma)
    plans = [part for _, _, part in plan.parts if isinstance(part, Restoration)]
    spectra = [np.reshape(estimate.noise.spectrum, (-1, SCALES)) for estimate in found]
    return {
        "sigma": float(np.mean([estimate.noise.sigma for estimate in found])),
        "correlated": any(bool(bands[0, 2] > 1.5 * bands[0, 0]) for bands in spectra),
        "spectrum": _rounded(noise.spectrum),
        "by_brightness": _rounded(noise.curve),
        "by_place": _rounded((min(noise.places), max(noise.places))),
        "salt_and_pepper": max(estimate.faults.speck_share for estimate in found),
        "hot_pixels": any(part.faults.hot_height < inf for part in plans),
        "color": "rgb" if plan.parts[0][1] == 3 else "independent",
        "copied": not plans,
    }


def _rounded(factors: tuple[float, ...]) -> list[float]:
    """To two decimals. A batch keeps every file's record, so equal numbers share one object."""
    return [_hundredths(round(100 * factor)) for factor in factors]


@lru_cache(maxsize=1024)
def _hundredths(count: int) -> float:
    return count / 100

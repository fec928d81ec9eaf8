"""Edges and segmentations of a diffused image. A backend diffuses; SciPy does the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from ..arrays.checking import inspect
from ..arrays.image import Image, like, to_floats
from ..backends import Array, work_type
from ..methods.choosing import Settings, settings
from ..noise.measures import measure_contrast, measure_noise
from ..operations.trained.noise import opponent_basis
from ..pipeline.filtering import Piece, prepare
from ..settings import parameters as p
from ..settings.naming import named

# Unlike denoising, this should flatten texture too, so it runs longer and ties kappa to contrast.
DEFAULTS = {"conductance": "rational", "iterations": 40, "color": "coupled", "presmooth": 1.0}
_KAPPA_PER_CONTRAST, _KAPPA_PER_SIGMA = 0.03, 0.12
_BLUR = 1.2  # Rounds the staircase that diffusion leaves along a slanted edge.
_CHROMA = 3.0  # Shading changes luma only, so a change of chroma counts this much more.
_STRONG = 2.1  # An edge starts at this many times the typical slope,
_NOISE_SLOPE = 0.35  # and above the steepest that noise alone leaves, in sigmas a pixel.


def edges(
    image: Array,
    *,
    low: float | None = p.LOW.default,
    high: float | None = p.HIGH.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
    **options: Any,
) -> Array:
    """Thin, connected edges.

    An edge is a ridge of `edge_strength` that stays above `low` and somewhere passes `high`
    (Canny, 1986).

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    low, high : float, optional
        In the image's units a pixel. Left out, they are chosen from its contrast and noise.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.
    **options
        Those of `diffuse`. By default it smooths hard enough to flatten texture.

    Returns
    -------
    array of bool
        With the image's axes, less that of its channels.

    Examples
    --------
    >>> edges(np.repeat([[0, 0, 0, 5, 9, 9, 9]], 5, 0))[2].nonzero()
    (array([3]),)
    """
    find = partial(_edges, *check_thresholds(low, high), backend, options)
    return _for_each_image(find, inspect(image, channel_axis, batch_axis, axes))


def _for_each_image(find: Callable[[Image], np.ndarray], batch: Image) -> Array:
    """The maps of all images, with the array's axes in their order, less that of the channels."""
    batch = batch.frames_apart()
    maps = np.stack([find(image) for image in batch.items()])
    order = np.argsort([*batch.batch_axes, *batch.spatial_axes])
    return like(maps.reshape(batch.batch_shape + batch.shape).transpose(order), batch.array)


def _edges(
    low: float | None, high: float | None, backend: str, options: dict[str, Any], checked: Image
) -> np.ndarray:
    strength, across = _gradient(_diffused(checked, backend, options))
    if high is None:
        typical = float(np.sqrt(strength.mean() * np.sqrt(np.mean(strength**2))))
        chosen = max(
            min(_STRONG * typical, strength.max() / 2), _NOISE_SLOPE * measure_noise(checked)
        )
        high = max(chosen, low or 0)
    low = high / 2 if low is None else low

    at = np.nonzero(strength > low)
    step = across[:, strength > low]
    step /= np.abs(step).max(0, initial=1e-30)  # to the edge of the pixel's neighbourhood
    step *= np.sign(np.take_along_axis(step, np.abs(step).argmax(0)[None], 0))
    before, after = (
        ndimage.map_coordinates(strength, at + sign * step, order=1, mode="nearest")
        for sign in (-1, 1)
    )
    ridge = np.zeros(strength.shape, bool)
    here = strength[at] * (1 + 1e-4)
    # Of two equal pixels, the first wins.
    ridge[at] = (here >= after) & (here > before * (1 + 2e-4))
    labels, _ = ndimage.label(ridge, np.ones((3,) * ridge.ndim))
    return np.isin(labels, np.unique(labels[ridge & (strength > high)]))


def edge_strength(
    image: Array,
    *,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
    **options: Any,
) -> Array:
    """The diffused image's steepest slope over all channels.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.
    **options
        Those of `diffuse`. By default it smooths hard enough to flatten texture.

    Returns
    -------
    array of float32
        In the image's units a pixel.

    Examples
    --------
    >>> int(edge_strength(np.repeat([[0, 0, 0, 5, 9, 9, 9]], 5, 0))[2].argmax())
    3
    """

    def find(one: Image) -> np.ndarray:
        return _gradient(_diffused(one, backend, options))[0].astype(np.float32)

    return _for_each_image(find, inspect(image, channel_axis, batch_axis, axes))


def segment(
    image: Array,
    *,
    threshold: float | None = p.THRESHOLD.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
    **options: Any,
) -> Array:
    """Where the diffused image's mean over channels is above a threshold.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    threshold : float, optional
        In the image's units. Left out, the one that best splits the histogram (Otsu, 1979).
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.
    **options
        Those of `diffuse`. By default it smooths hard enough to flatten texture.

    Returns
    -------
    array of bool
        With the image's axes, less that of its channels.

    Examples
    --------
    >>> segment([[0, 0, 9, 9]], threshold=4, iterations=0)
    array([[False, False,  True,  True]])
    """
    threshold = p.THRESHOLD.check(threshold)

    def find(one: Image) -> np.ndarray:
        grey = _diffused(one, backend, options).mean(0)
        return grey > (otsu(grey) if threshold is None else threshold)

    return _for_each_image(find, inspect(image, channel_axis, batch_axis, axes))


def check_thresholds(low: float | None, high: float | None) -> tuple[float | None, float | None]:
    """The two thresholds, if they are in order."""
    low, high = p.LOW.check(low), p.HIGH.check(high)
    if low is not None and high is not None and low > high:
        raise ValueError(
            f"{named('low')} must be at most {named('high')}, but got {low:g} and {high:g}. "
            "Swap them."
        )
    return low, high


def otsu(values: np.ndarray) -> float:
    """The threshold with the most variance between its two classes."""
    known = values[~np.isnan(values)].astype(np.float64)
    if not known.size or np.ptp(known) <= 1e-9 * np.abs(known).max():
        return float(known.max(initial=-np.inf))
    counts, bounds = np.histogram(known, 256)
    share = np.cumsum(counts) / known.size
    moment = np.cumsum(counts * np.arange(256)) / known.size
    between = (moment[-1] * share - moment)[:-1] ** 2 / (share * (1 - share))[:-1]
    return float(bounds[1:-1][between == between.max()].mean())


def _diffused(image: Image, backend: str, options: dict[str, Any]) -> np.ndarray:
    """(channels, *spatial) floats."""
    chosen = dict(settings("perona-malik", **DEFAULTS | options).options)
    if chosen["kappa"] is None:
        contrast = measure_contrast(image)
        chosen["kappa"] = (
            _KAPPA_PER_CONTRAST * contrast + _KAPPA_PER_SIGMA * measure_noise(image) or 1.0
        )
    work = work_type(image.dtype)
    prepared = prepare(Piece(image), Settings("perona-malik", chosen), backend)
    return image.planes(to_floats(prepared.apply(dtype=work), work))


def _gradient(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steepest slope of the colour, and its direction (Di Zenzo, 1986)."""
    missing = np.isnan(u)
    axes = range(1, u.ndim)
    if missing.any():  # Holes take the nearest value, so that their rims are not edges.
        nearest = ndimage.distance_transform_edt(missing, (1e9, *[1] * len(axes)), False, True)
        u = np.nan_to_num(u[tuple(nearest)])
    if len(u) == 3:
        weights = opponent_basis(3) * np.array([[1], [_CHROMA], [_CHROMA]])
        u = np.tensordot(weights.astype(u.dtype), u, 1)
    unit = float(np.ptp(u)) or 1.0
    u = ndimage.gaussian_filter(u / unit, (0, *[_BLUR] * len(axes)))
    slopes = np.stack([ndimage.correlate1d(u, [-0.5, 0, 0.5], n, mode="nearest") for n in axes])
    tensor = np.einsum("ic...,jc...->ij...", slopes, slopes) / len(u)
    # Power iteration, from the steepest axis.
    steepest = np.einsum("ii...->i...", tensor).argmax(0)
    across = np.stack([steepest == n for n in range(len(axes))]).astype(u.dtype)
    for _ in range(3):
        across = np.einsum("ij...,j...->i...", tensor, across)
        size = np.sqrt((across**2).sum(0))
        across /= np.maximum(size, 1e-18)
    return np.where(missing.all(0), 0, unit * np.sqrt(size)), across

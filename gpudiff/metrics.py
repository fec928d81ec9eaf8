"""Measures of images, in float64 on the CPU. NaN and masked pixels are left out."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from .arrays.checking import check_spacing, inspect
from .arrays.image import to_floats, to_host
from .backends import Array
from .settings import parameters as p

__all__ = ["energy", "mse", "psnr", "region_statistics", "ssim"]

Peak = float | Literal["max"] | None

_WINDOW = 7
# P / kappa^2 as a function of t = (s / kappa)^2, where P'(s) = s g(s).
_POTENTIALS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda t: -np.expm1(-t) / 2,
    "rational": lambda t: np.log1p(t) / 2,
    "tukey": lambda t: (1 - np.maximum(1 - t / 2, 0) ** 3) / 6,
    "charbonnier": lambda t: t / (np.sqrt(1 + t) + 1),
    "linear": lambda t: t / 2,
}


def mse(reference: Array, image: Array) -> float:
    """The mean squared difference.

    Parameters
    ----------
    reference, image : array
        Of one shape, in the same units.

    Returns
    -------
    float
        In the square of the images' units.

    Examples
    --------
    >>> mse(np.uint8([[0, 255]]), np.uint8([[255, 255]]))
    32512.5
    """
    a, b = _pair(reference, image)
    return _mean((a - b) ** 2)


def psnr(reference: Array, image: Array, *, peak: Peak = None) -> float:
    """The peak signal-to-noise ratio, `10 log10(peak^2 / MSE)`.

    Parameters
    ----------
    reference, image : array
        Of one shape, in the same units.
    peak : float or "max", optional
        The range of values, in the images' units, or "max" for the reference's maximum. Left out,
        it is the range of the reference's integer type, or 1 for floats that lie within 1 of zero.

    Returns
    -------
    float
        In dB; infinite for equal images.

    Examples
    --------
    >>> psnr([[0.0, 0.0]], [[1.0, 1.0]], peak=100)
    40.0
    """
    error = mse(reference, image)
    top = _peak(reference, peak)
    return float(10 * np.log10(top**2 / error)) if error else np.inf


def ssim(
    reference: Array,
    image: Array,
    *,
    peak: Peak = None,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
) -> float:
    """Structural similarity (Wang et al., 2004), with scikit-image's window of 7 equal weights.

    Parameters
    ----------
    reference, image : array
        Of one shape, in the same units.
    peak : float or "max", optional
        The range of values, in the images' units, or "max" for the reference's maximum. Left out,
        it is the range of the reference's integer type, or 1 for floats that lie within 1 of zero.
    channel_axis, batch_axis, axes
        As in `gpudiff.diffuse`.

    Returns
    -------
    float
        At most 1. Of a batch, it is the mean.

    Examples
    --------
    >>> round(ssim(np.eye(8), np.eye(8)), 9)
    1.0
    """
    from scipy.ndimage import uniform_filter

    layout = inspect(reference, channel_axis, batch_axis, axes).frames_apart()
    top = _peak(reference, peak)
    if min(layout.shape) < _WINDOW:
        raise ValueError(
            f"SSIM needs {_WINDOW} pixels on each axis, but the shape is {layout.shape}."
        )
    a, b = (
        layout.planes(values).reshape(-1, *layout.shape) / top for values in _pair(reference, image)
    )
    dimensions = len(layout.shape)
    missing = np.isnan(a + b)

    def local(values: np.ndarray) -> np.ndarray:
        means = uniform_filter(np.where(missing, 0.0, values), (1, *[_WINDOW] * dimensions))
        return means[(slice(None), *[slice(_WINDOW // 2, -(_WINDOW // 2))] * dimensions)]

    mean_a = local(a)
    mean_b = local(b)
    unbias = _WINDOW**dimensions / (_WINDOW**dimensions - 1)
    squares = mean_a**2 + mean_b**2
    variances = unbias * (local(a * a + b * b) - squares)
    covariance = unbias * (local(a * b) - mean_a * mean_b)
    c1, c2 = 0.01**2, 0.03**2
    similarity = (
        (2 * mean_a * mean_b + c1) * (2 * covariance + c2) / (squares + c1) / (variances + c2)
    )
    return _mean(similarity[local(np.ones_like(a)) > 1 - 1e-6])


def region_statistics(image: Array, region: Sequence[slice] = ()) -> tuple[float, float]:
    """The mean and standard deviation of `image[region]`.

    Parameters
    ----------
    image : array
        Of any shape.
    region : sequence of slice
        In pixels, such as `numpy.s_[10:40, 50:90]`. Left out, all of it.

    Returns
    -------
    tuple of float
        Both, in the image's units.

    Examples
    --------
    >>> region_statistics([[1, 3, 9]], np.s_[:, :2])
    (2.0, 1.0)
    """
    values = to_floats(image)[tuple(region)]
    mean = _mean(values)
    return mean, float(np.sqrt(_mean((values - mean) ** 2)))


def energy(
    image: Array,
    *,
    kappa: float | None = None,
    conductance: str = p.CONDUCTANCE.default,
    scheme: str = p.SCHEME.default,
    color: str = p.COLOR.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
) -> float:
    """What `diffuse` descends with these options: the sum of `P(s)`, where `P'(s) = s g(s)`.

    s is each difference between neighbours or, in the central scheme, each pixel's gradient.
    With no `kappa`, it is the heat equation's energy, the sum of `s^2 / 2`.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    kappa : float, optional
        In the image's units.
    conductance, scheme, color, spacing
        As in `gpudiff.diffuse`.
    channel_axis, batch_axis, axes
        As in `gpudiff.diffuse`.

    Returns
    -------
    float
        In the square of the image's units. Of a batch, it is the sum.

    Examples
    --------
    >>> energy([[0, 4]])
    8.0
    """
    checked = inspect(image, channel_axis, batch_axis, axes).frames_apart()
    kappa = p.KAPPA.check(kappa)
    potential = _POTENTIALS[p.CONDUCTANCE.check(conductance)] if kappa else _POTENTIALS["linear"]
    # The images of a batch follow the channels, and the energies of all are summed.
    u = checked.planes(to_floats(checked.array)).reshape(-1, checked.channels, *checked.shape)
    u = u.swapaxes(0, 1)
    scale = kappa or 1.0
    rises = [
        np.nan_to_num(np.diff(u, axis=axis, append=u.take([-1], axis))) / (h * scale)
        for axis, h in enumerate(check_spacing(checked, p.SPACING.check(spacing)), 2)
    ]
    t = np.square(rises)
    if p.SCHEME.check(scheme) == "central":
        t = np.sum([((d + np.roll(d, 1, n)) / 2) ** 2 for n, d in enumerate(rises, 2)], 0)[None]
    if p.COLOR.check(color) != "independent":
        return float(len(u) * scale**2 * potential(t.mean(1)).sum())
    return float(scale**2 * potential(t).sum())


def _pair(reference: Array, image: Array) -> tuple[np.ndarray, np.ndarray]:
    a, b = to_host(reference), to_host(image)
    if a.shape != b.shape:
        raise ValueError(f"The images must have one shape, but have {a.shape} and {b.shape}.")
    if not {a.dtype.kind, b.dtype.kind} <= set("buif"):
        raise ValueError(f"The images must hold real numbers, but hold {a.dtype} and {b.dtype}.")
    return to_floats(a), to_floats(b)


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    if not known.size:
        raise ValueError("There are no pixels to measure: the region is empty, or all missing.")
    return float(known.mean())


def _peak(reference: Array, peak: Peak) -> float:
    if peak not in (None, "max"):
        return float(p.PEAK.check(peak))
    values = to_host(reference)
    if peak is None and values.dtype.kind in "ui":
        return float(np.iinfo(values.dtype).max) - np.iinfo(values.dtype).min
    floats = to_floats(values)
    if peak == "max":
        return float(p.PEAK.check(np.nanmax(floats)))
    if (largest := np.nanmax(np.abs(floats))) > 1:
        raise ValueError(
            f"The reference holds floats up to {largest:g}, so its range is unknown. "
            "Give the peak, as a number such as 255, or as 'max'."
        )
    return 1.0

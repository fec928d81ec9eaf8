"""Window filters, and diffusion filters for fibres, for speckle, and as ITK has them.

The window filters work on each channel, and each slice of a volume, alone.

The diffusion filters work in two or three dimensions, with `spacing`. NaN pixels stay missing.
"""

from collections.abc import Sequence
from typing import Any

from .arrays.checking import inspect
from .arrays.tensors import outside_graphs
from .backends import Array
from .methods.choosing import settings
from .pipeline.filtering import filter_array
from .settings import parameters as p

__all__ = [
    "coherence_enhancing",
    "curvature_diffusion",
    "curvature_flow",
    "edge_enhancing",
    "gradient_diffusion",
    "median",
    "sigma",
    "snn_mean",
    "srad",
    "trimmed_mean",
]


@outside_graphs
def median(
    image: Array,
    size: int = p.SIZE.default,
    *,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
) -> Array:
    """The middle value of each window. Removes specks, and rounds corners.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    size : int
        The side of the window in pixels, an odd number.
    iterations : int
        How many passes. Floats are kept between them.
    mode : str
        What a window sees past the border: "reflect", "nearest" or "constant" (zeros).
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> row = np.array([[1.0, 2.0, 9.0, 4.0, 5.0]])
    >>> median(row, 3)
    array([[1., 2., 4., 5., 5.]])
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "median",
        size=size,
        iterations=iterations,
        mode=mode,
    )


@outside_graphs
def trimmed_mean(
    image: Array,
    size: int = p.SIZE.default,
    *,
    alpha: float = p.ALPHA.default,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
) -> Array:
    """The mean of each window without its `floor(alpha n)` lowest values and as many highest.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    size : int
        The side of the window in pixels, an odd number.
    iterations : int
        How many passes. Floats are kept between them.
    mode : str
        What a window sees past the border: "reflect", "nearest" or "constant" (zeros).
    alpha : float
        The share of the window that is dropped at each end. 0 gives the mean, and 0.5 the median.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> row = np.array([[1.0, 2.0, 9.0, 4.0, 5.0]])
    >>> trimmed_mean(row, 3, alpha=0)[0, 1:4].round(3)
    array([4., 5., 6.])
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "trimmed-mean",
        size=size,
        iterations=iterations,
        mode=mode,
        alpha=alpha,
    )


@outside_graphs
def sigma(
    image: Array,
    size: int = p.SIZE.default,
    *,
    sigma: float | None = p.SIGMA.default,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
) -> Array:
    """Lee's filter: the mean of the values within `2 sigma` of each window's centre.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    size : int
        The side of the window in pixels, an odd number.
    iterations : int
        How many passes. Floats are kept between them.
    mode : str
        What a window sees past the border: "reflect", "nearest" or "constant" (zeros).
    sigma : float, optional
        The noise's standard deviation, in the image's units. Left out, it is estimated.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> row = np.array([[1.0, 2.0, 9.0, 4.0, 5.0]])
    >>> sigma(row, 3, sigma=1)[0, 1:4].round(3)
    array([1.5, 9. , 4.5])
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "sigma",
        size=size,
        iterations=iterations,
        mode=mode,
        sigma=sigma,
    )


@outside_graphs
def snn_mean(
    image: Array,
    size: int = p.SIZE.default,
    *,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
) -> Array:
    """The mean of the centre and, from each pair of opposite values, the one nearer to it.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    size : int
        The side of the window in pixels, an odd number.
    iterations : int
        How many passes. Floats are kept between them.
    mode : str
        What a window sees past the border: "reflect", "nearest" or "constant" (zeros).
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> snn_mean(np.array([[0.0, 0.0, 9.0, 9.0]]), 3)
    array([[0., 0., 9., 9.]])
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "snn",
        size=size,
        iterations=iterations,
        mode=mode,
    )


@outside_graphs
def edge_enhancing(
    image: Array,
    *,
    kappa: float | None = p.KAPPA.default,
    presmooth: float = p.EDGE_PRESMOOTH.default,
    time: float | None = p.TIME.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """Smooth along edges but not across them, which cleans noisy edges and membranes.

    Solves ``u_t = div(D grad u)`` (Weickert, 1998). D is 1 along an edge. Across it, it is
    ``1 - exp(-3.31488 / (s / kappa)^8)``, where s is the slope of the image blurred by
    `presmooth`. All channels share one D, and the mean is kept.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    kappa : float, optional
        Slopes above this are edges. It is in the image's units for each unit of `spacing`. Left
        out, it follows from the noise.
    presmooth : float
        The width of the Gaussian blur in which edges are found, in the units of `spacing`.
    time : float, optional
        Flat regions are blurred by a variance of twice this. Left out, 5 pixels squared.
    spacing : sequence of float, optional
        The distance between pixels on each spatial axis.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0, 10, (32, 32))
    >>> bool(edge_enhancing(noisy, kappa=20).std() < 5)
    True
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "edge-enhancing",
        kappa=kappa,
        presmooth=presmooth,
        time=time,
        spacing=spacing,
    )


@outside_graphs
def coherence_enhancing(
    image: Array,
    *,
    kappa: float | None = p.KAPPA.default,
    presmooth: float = p.FIBRE_PRESMOOTH.default,
    window: float = p.WINDOW.default,
    time: float | None = p.TIME.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """Smooth along fibres, ridges and layers, which closes the gaps in them.

    Solves ``u_t = div(D grad u)`` (Weickert, 1999). D is 0.001 across a structure. Along it, D
    rises to 1 as ``exp(-kappa^4 / (mu_1 - mu_i)^2)``, with the structure tensor's eigenvalues mu.
    All channels share one D, and the mean is kept. Pure noise is drawn out into swirls.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    kappa : float, optional
        Structures with slopes well below this are left alone. It is in the image's units for each
        unit of `spacing`. Left out, it follows from the noise.
    presmooth : float
        The width of the Gaussian blur in which slopes are measured, in the units of `spacing`.
    window : float
        The width over which their directions are averaged. Make it wider than the gaps to close.
    time : float, optional
        Fibres are blurred lengthwise by a variance of twice this. Left out, 15 pixels squared.
    spacing : sequence of float, optional
        The distance between pixels on each spatial axis.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> fibres = np.tile([[0.0], [0.0], [9.0], [9.0]], (8, 32))
    >>> fibres[14, 15] = 0
    >>> bool(coherence_enhancing(fibres, kappa=0.1)[14, 15] > 6)
    True
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "coherence-enhancing",
        kappa=kappa,
        presmooth=presmooth,
        window=window,
        time=time,
        spacing=spacing,
    )


@outside_graphs
def srad(
    image: Array,
    *,
    speckle: float | None = p.SPECKLE.default,
    iterations: int = p.SRAD_STEPS.default,
    dt: float | None = p.DT.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """Remove the speckle of ultrasound and radar: noise that is in proportion to brightness.

    This is speckle-reducing anisotropic diffusion (Yu and Acton, IEEE TIP 11(11), 2002), on each
    channel alone. It is meant for positive values. Zeros are fine, and a pixel whose neighbours
    have a mean of zero or less has a conductance of zero.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    speckle : float, optional
        The speckle's standard deviation over its mean: ``1 / sqrt(looks)`` for intensities. It is
        taken to fall as ``exp(-t / 6)`` while the filter runs. Left out, it is estimated.
    dt : float, optional
        The step, at most 1. Left out, 0.8.
    iterations : int
        How many steps to take.
    spacing : sequence of float, optional
        The distance between pixels on each spatial axis.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 10, (32, 32))
    >>> bool(srad(noisy, speckle=0.1).std() < 5)
    True
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "srad",
        speckle=speckle,
        iterations=iterations,
        dt=dt,
        spacing=spacing,
    )


@outside_graphs
def gradient_diffusion(
    image: Array,
    *,
    contrast: float = p.EDGE_CONTRAST.default,
    iterations: int = p.ITK_STEPS.default,
    dt: float | None = p.DT.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """ITK's `GradientAnisotropicDiffusion`, on each channel alone.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    contrast : float
        ITK's conductance parameter: edges are slopes above about that many times the image's root
        mean square slope. That mean is taken again at each step, so an image cannot be cut into
        Dask chunks.
    iterations : int
        How many steps to take.
    dt : float, optional
        The step, at most ``1 / (2 sum(1 / spacing))``. Left out, ITK's 0.125.
    spacing : sequence of float, optional
        The distance between pixels on each spatial axis.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0, 10, (32, 32))
    >>> bool(gradient_diffusion(noisy).std() < 5)
    True
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "gradient-diffusion",
        contrast=contrast,
        iterations=iterations,
        dt=dt,
        spacing=spacing,
    )


@outside_graphs
def curvature_diffusion(
    image: Array,
    *,
    contrast: float = p.EDGE_CONTRAST.default,
    iterations: int = p.ITK_STEPS.default,
    dt: float | None = p.DT.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """ITK's `CurvatureAnisotropicDiffusion`, which sharpens edges less than `gradient_diffusion`.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    contrast : float
        ITK's conductance parameter: edges are slopes above about that many times the image's root
        mean square slope. That mean is taken again at each step, so an image cannot be cut into
        Dask chunks.
    iterations : int
        How many steps to take.
    dt : float, optional
        The step: at a spacing of 1, at most 0.125 in 2-D and 0.068 in 3-D. Left out, ITK's 0.0625.
    spacing : sequence of float, optional
        The distance between pixels on each spatial axis.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0, 10, (32, 32))
    >>> bool(curvature_diffusion(noisy).std() < 5)
    True
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "curvature-diffusion",
        contrast=contrast,
        iterations=iterations,
        dt=dt,
        spacing=spacing,
    )


@outside_graphs
def curvature_flow(
    image: Array,
    *,
    iterations: int = p.ITK_STEPS.default,
    dt: float | None = p.DT.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """ITK's `CurvatureFlow`: contours move by their curvature, so corners round and specks shrink.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    iterations : int
        How many steps to take.
    dt : float, optional
        The step, at most ``1 / (2 sum(1 / spacing**2))``. Left out, ITK's 0.05.
    spacing : sequence of float, optional
        The distance between pixels on each spatial axis.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.

    Returns
    -------
    array
        Of the same shape, dtype and library, on the same device.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0, 10, (32, 32))
    >>> bool(curvature_flow(noisy).std() < 8)
    True
    """
    return _filtered(
        image,
        (channel_axis, batch_axis, axes),
        backend,
        "curvature-flow",
        iterations=iterations,
        dt=dt,
        spacing=spacing,
    )


def _filtered(
    image: Array, layout: tuple[Any, ...], backend: str, method: str, **options: Any
) -> Array:
    return filter_array(settings(method, **options), inspect(image, *layout), backend)

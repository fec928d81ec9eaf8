"""Window filters, and diffusion filters for fibres, for speckle, and as ITK has them.

All take `channel_axis`, `batch_axis`, `axes` and `backend` as `gpudiff.diffuse` does. The result
has the input's shape, dtype and library.

The window filters work on each channel, and each slice of a volume, alone. They take an odd `size`,
a number of `iterations` (floats are kept between passes), and SciPy's `mode` for the border:
"reflect", "nearest" or "constant" (zeros).

The diffusion filters work in two or three dimensions, with `spacing`. NaN pixels stay missing.
"""

from collections.abc import Sequence

from .arrays.checking import inspect
from .backends.protocol import Array
from .methods.choosing import settings
from .methods.planning import apply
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
    """The middle value of each window. Removes specks, and rounds corners."""
    chosen = settings("median", size=size, iterations=iterations, mode=mode)
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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

    An `alpha` of 0 gives the mean, and 0.5 the median.
    """
    chosen = settings("trimmed-mean", size=size, iterations=iterations, mode=mode, alpha=alpha)
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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

    Left out, `sigma` comes from `estimate_noise`.
    """
    chosen = settings("sigma", size=size, iterations=iterations, mode=mode, sigma=sigma)
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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
    """The mean of the centre and, from each pair of opposite values, the one nearer to it."""
    chosen = settings("snn", size=size, iterations=iterations, mode=mode)
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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
    kappa
        Slopes above this are edges. Left out, it follows from the noise.
    presmooth
        The width of the Gaussian blur in which edges are found, in the units of `spacing`.
    time
        Flat regions are blurred by a variance of twice this. Left out, 5 pixels squared.
    """
    chosen = settings(
        "edge-enhancing", kappa=kappa, presmooth=presmooth, time=time, spacing=spacing
    )
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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
    kappa
        Structures with slopes well below this are left alone. Left out, it follows from the noise.
    presmooth
        The width of the Gaussian blur in which slopes are measured, in the units of `spacing`.
    window
        The width over which their directions are averaged. Make it wider than the gaps to close.
    time
        Fibres are blurred lengthwise by a variance of twice this. Left out, 15 pixels squared.
    """
    chosen = settings(
        "coherence-enhancing",
        kappa=kappa,
        presmooth=presmooth,
        window=window,
        time=time,
        spacing=spacing,
    )
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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
    speckle
        The speckle's standard deviation over its mean: ``1 / sqrt(looks)`` for intensities. It is
        taken to fall as ``exp(-t / 6)`` while the filter runs. Left out, it is estimated.
    dt
        The step, at most 1. Left out, 0.8.
    """
    chosen = settings("srad", speckle=speckle, iterations=iterations, dt=dt, spacing=spacing)
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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

    `contrast` is ITK's conductance parameter: edges are slopes above about that many times the
    image's root mean square slope. That mean is taken again at each step, so an image cannot be
    cut into Dask chunks. `dt` is at most ``1 / (2 sum(1 / spacing))``; left out, ITK's 0.125.
    """
    chosen = settings(
        "gradient-diffusion", contrast=contrast, iterations=iterations, dt=dt, spacing=spacing
    )
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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

    `contrast` and the rule for Dask are as there. At a spacing of 1, `dt` is at most 0.125 in 2-D
    and 0.068 in 3-D; left out, it is ITK's 0.0625.
    """
    chosen = settings(
        "curvature-diffusion", contrast=contrast, iterations=iterations, dt=dt, spacing=spacing
    )
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)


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

    `dt` is at most ``1 / (2 sum(1 / spacing**2))``; left out, ITK's 0.05.
    """
    chosen = settings("curvature-flow", iterations=iterations, dt=dt, spacing=spacing)
    return apply(chosen, inspect(image, channel_axis, batch_axis, axes), backend)

"""Window filters, and diffusion filters for fibres, for speckle, and as ITK has them.

All take `channel_axis`, `batch_axis` and `backend` as `gpudiff.diffuse` does. The result has the
input's shape, dtype and library.

The window filters work on each channel, and each slice of a volume, alone. They take an odd `size`,
a number of `iterations` (floats are kept between passes), and SciPy's `mode` for the border:
"reflect", "nearest" or "constant" (zeros).

The diffusion filters work in two or three dimensions, with `spacing`. NaN pixels stay missing.
"""

from collections.abc import Sequence
from typing import Any

from .arrays.image import inspect
from .arrays.running import run_each
from .backends.protocol import Array
from .operations.methods import plan_method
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
    backend: str = p.BACKEND.default,
) -> Array:
    """The middle value of each window. Removes specks, and rounds corners."""
    options = {"size": size, "iterations": iterations, "mode": mode}
    return _filter("median", image, channel_axis, batch_axis, backend, options)


def trimmed_mean(
    image: Array,
    size: int = p.SIZE.default,
    *,
    alpha: float = p.ALPHA.default,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    backend: str = p.BACKEND.default,
) -> Array:
    """The mean of each window without its `floor(alpha n)` lowest values and as many highest.

    An `alpha` of 0 gives the mean, and 0.5 the median.
    """
    options = {"size": size, "iterations": iterations, "mode": mode, "alpha": alpha}
    return _filter("trimmed-mean", image, channel_axis, batch_axis, backend, options)


def sigma(
    image: Array,
    size: int = p.SIZE.default,
    *,
    sigma: float | None = p.SIGMA.default,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    backend: str = p.BACKEND.default,
) -> Array:
    """Lee's filter: the mean of the values within `2 sigma` of each window's centre.

    Left out, `sigma` comes from `estimate_noise`.
    """
    options = {"size": size, "iterations": iterations, "mode": mode, "sigma": sigma}
    return _filter("sigma", image, channel_axis, batch_axis, backend, options)


def snn_mean(
    image: Array,
    size: int = p.SIZE.default,
    *,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    backend: str = p.BACKEND.default,
) -> Array:
    """The mean of the centre and, from each pair of opposite values, the one nearer to it."""
    options = {"size": size, "iterations": iterations, "mode": mode}
    return _filter("snn", image, channel_axis, batch_axis, backend, options)


def edge_enhancing(
    image: Array,
    *,
    kappa: float | None = p.KAPPA.default,
    presmooth: float = p.EDGE_PRESMOOTH.default,
    time: float | None = p.TIME.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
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
    options = {"kappa": kappa, "presmooth": presmooth, "time": time, "spacing": spacing}
    return _filter("edge-enhancing", image, channel_axis, batch_axis, backend, options)


def coherence_enhancing(
    image: Array,
    *,
    kappa: float | None = p.KAPPA.default,
    presmooth: float = p.FIBRE_PRESMOOTH.default,
    window: float = p.WINDOW.default,
    time: float | None = p.TIME.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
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
    options = {
        "kappa": kappa,
        "presmooth": presmooth,
        "window": window,
        "time": time,
        "spacing": spacing,
    }
    return _filter("coherence-enhancing", image, channel_axis, batch_axis, backend, options)


def srad(
    image: Array,
    *,
    speckle: float | None = p.SPECKLE.default,
    iterations: int = p.SRAD_STEPS.default,
    dt: float | None = p.DT.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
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
    options = {"speckle": speckle, "iterations": iterations, "dt": dt, "spacing": spacing}
    return _filter("srad", image, channel_axis, batch_axis, backend, options)


def gradient_diffusion(
    image: Array,
    *,
    contrast: float = p.EDGE_CONTRAST.default,
    iterations: int = p.ITK_STEPS.default,
    dt: float | None = p.DT.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """ITK's `GradientAnisotropicDiffusion`, on each channel alone.

    `contrast` is ITK's conductance parameter: edges are slopes above about that many times the
    image's root mean square slope. That mean is taken again at each step, so an image cannot be
    cut into Dask chunks. `dt` is at most ``1 / (2 sum(1 / spacing))``; left out, ITK's 0.125.
    """
    options = {"contrast": contrast, "iterations": iterations, "dt": dt, "spacing": spacing}
    return _filter("gradient-diffusion", image, channel_axis, batch_axis, backend, options)


def curvature_diffusion(
    image: Array,
    *,
    contrast: float = p.EDGE_CONTRAST.default,
    iterations: int = p.ITK_STEPS.default,
    dt: float | None = p.DT.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """ITK's `CurvatureAnisotropicDiffusion`, which sharpens edges less than `gradient_diffusion`.

    `contrast` and the rule for Dask are as there. At a spacing of 1, `dt` is at most 0.125 in 2-D
    and 0.068 in 3-D; left out, it is ITK's 0.0625.
    """
    options = {"contrast": contrast, "iterations": iterations, "dt": dt, "spacing": spacing}
    return _filter("curvature-diffusion", image, channel_axis, batch_axis, backend, options)


def curvature_flow(
    image: Array,
    *,
    iterations: int = p.ITK_STEPS.default,
    dt: float | None = p.DT.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """ITK's `CurvatureFlow`: contours move by their curvature, so corners round and specks shrink.

    `dt` is at most ``1 / (2 sum(1 / spacing**2))``; left out, ITK's 0.05.
    """
    options = {"iterations": iterations, "dt": dt, "spacing": spacing}
    return _filter("curvature-flow", image, channel_axis, batch_axis, backend, options)


def _filter(
    method: str,
    image: Array,
    channel_axis: int | str | None,
    batch_axis: int | None,
    backend: str,
    options: dict[str, Any],
) -> Array:
    checked, settings = inspect(image, channel_axis, batch_axis), p.settings(method, **options)
    # Window filters estimate nothing, unless it is `sigma`.
    alike = "size" in options and options.get("sigma", 0) is not None
    return run_each(lambda item: plan_method(settings, item)[0], checked, backend, alike=alike)

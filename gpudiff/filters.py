"""Window filters. Each channel, and each slice of a volume, is filtered on its own.

All take an odd `size`, a number of `iterations` (floats are kept between passes), and SciPy's
`mode` for the border: "reflect", "nearest" or "constant" (zeros). The result has the input's
shape, dtype and library.
"""

from typing import Any

from .arrays.image import inspect
from .arrays.running import run
from .backends.protocol import Array
from .operations.methods import plan_method
from .settings import parameters as p

__all__ = ["median", "sigma", "snn_mean", "trimmed_mean"]


def median(
    image: Array,
    size: int = p.SIZE.default,
    *,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    backend: str = p.BACKEND.default,
) -> Array:
    """The middle value of each window. Removes specks, and rounds corners."""
    options = {"size": size, "iterations": iterations, "mode": mode}
    return _filter("median", image, channel_axis, backend, options)


def trimmed_mean(
    image: Array,
    size: int = p.SIZE.default,
    *,
    alpha: float = p.ALPHA.default,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    backend: str = p.BACKEND.default,
) -> Array:
    """The mean of each window without its `floor(alpha n)` lowest values and as many highest.

    An `alpha` of 0 gives the mean, and 0.5 the median.
    """
    options = {"size": size, "iterations": iterations, "mode": mode, "alpha": alpha}
    return _filter("trimmed-mean", image, channel_axis, backend, options)


def sigma(
    image: Array,
    size: int = p.SIZE.default,
    *,
    sigma: float | None = p.SIGMA.default,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    backend: str = p.BACKEND.default,
) -> Array:
    """Lee's filter: the mean of the values within `2 sigma` of each window's centre.

    Left out, `sigma` comes from `estimate_noise`.
    """
    options = {"size": size, "iterations": iterations, "mode": mode, "sigma": sigma}
    return _filter("sigma", image, channel_axis, backend, options)


def snn_mean(
    image: Array,
    size: int = p.SIZE.default,
    *,
    iterations: int = p.PASSES.default,
    mode: str = p.MODE.default,
    channel_axis: int | str | None = "auto",
    backend: str = p.BACKEND.default,
) -> Array:
    """The mean of the centre and, from each pair of opposite values, the one nearer to it."""
    options = {"size": size, "iterations": iterations, "mode": mode}
    return _filter("snn", image, channel_axis, backend, options)


def _filter(
    method: str, image: Array, channel_axis: int | str | None, backend: str, options: dict[str, Any]
) -> Array:
    checked = inspect(image, channel_axis)
    plan, _ = plan_method(p.settings(method, **options), checked)
    return run(plan, checked, backend)

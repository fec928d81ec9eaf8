"""The textbook filter: `diffuse`, and `evolve` to watch it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from ..arrays import gpu
from ..arrays.checking import inspect
from ..arrays.image import Image
from ..arrays.tensors import outside_graphs
from ..backends import Array, work_type
from ..methods.choosing import Settings, array_settings
from ..operations import Diffusion, PerItem, Plan
from ..pipeline.filtering import Piece, PreparedFilter, filter_array, prepare
from ..settings import parameters as p

_FAR_APART = 1e9  # A signal is one row, and rows this far apart add nothing to the limit on dt.


@outside_graphs
def diffuse(
    image: Array,
    *,
    kappa: float | Array | None = p.KAPPA.default,
    iterations: int = p.ITERATIONS.default,
    dt: float | None = p.DT.default,
    conductance: str | Callable[[Array], Array] = p.CONDUCTANCE.default,
    scheme: str = p.SCHEME.default,
    presmooth: float = p.PRESMOOTH.default,
    color: str = p.COLOR.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> Array:
    """Smooth an image but not its edges, by Perona-Malik diffusion.

    Takes forward Euler steps of ``u_t = div(g(|grad u|) grad u)``. Nothing flows across the
    border, or to or from a NaN or masked pixel.

    Parameters
    ----------
    image
        A 1-D signal, 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    kappa
        Differences well above this, in the image's units, are kept as edges. Left out, it follows
        from `estimate_noise`, and an image without noise comes back as it is. An array has a value
        for each image of a batch.
    iterations
        More steps smooth more.
    dt
        The step, at most ``1 / (2 sum(1 / spacing**2))``. Left out, 4/7 of that.
    conductance
        g: "exponential" favours strong edges, "rational" wide regions, "tukey" stops entirely at
        edges, "charbonnier" is total variation, and "linear" a Gaussian blur. Or a function of
        an array of differences' sizes over kappa, with values from 0 to 1. It gets NumPy arrays, or
        CuPy's for an image on a GPU, and is far slower.
    scheme
        "neighbor" takes g from the difference between two pixels, "central" from the gradient.
    presmooth
        Take g from a copy blurred by a Gaussian this wide, so that noise is not kept as edges.
    color
        "independent" channels; "coupled", with one g for all; or "opponent", which is coupled RGB
        with luma flowing a quarter as fast as chroma.
    channel_axis
        "auto" takes a last axis of at most 4 entries as channels. None means no channels.
    batch_axis
        An axis of separate images, such as time points. The result equals a loop over them.
    axes
        A letter for each axis, as in "TZCYX", in place of those two. Z, Y and X (or D, H and W)
        are space, and C channels. N, which may be repeated, and T are separate images.
    spacing
        The distance between pixels on each spatial axis.
    backend
        "cuda", "native", "numpy", or "auto" for the first of those that works.

    Returns
    -------
    A new array of the same shape, dtype and library, on the same device.

    References
    ----------
    P. Perona and J. Malik, IEEE TPAMI 12(7), 1990.

    Examples
    --------
    >>> diffuse([[0.0, 8.0]], kappa=8, dt=0.25, iterations=1, conductance="rational")
    array([[1., 7.]])
    """
    signal = np.ndim(image) == 1 and axes is None and batch_axis is None
    if signal:
        image = image[None] if hasattr(image, "shape") else np.array([image])
        steps = [1.0] if spacing is None else np.ravel(spacing).tolist()
        spacing = (_FAR_APART * steps[0], *steps)
    checked = inspect(image, channel_axis, batch_axis, axes)
    chosen = array_settings(
        "perona-malik",
        kappa=kappa,
        iterations=iterations,
        dt=dt,
        conductance=conductance,
        scheme=scheme,
        presmooth=presmooth,
        color=color,
        spacing=spacing,
    )
    _check_backend(chosen, checked, backend)
    result = filter_array(chosen, checked, backend)
    return result[0] if signal else result


def _check_backend(chosen: Settings, image: Image, backend: str) -> None:
    own = "numpy" if gpu.device_of(image) is None else "cuda"
    if callable(chosen.options["conductance"]) and backend not in ("auto", own):
        raise ValueError(
            f"A function for the conductance runs where the image is, on backend {own!r}, but got "
            f"{backend!r}. Leave out the backend."
        )


def evolve(
    image: Array,
    steps: Iterable[int] | None = None,
    *,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
    **options: Any,
) -> Iterator[tuple[int, Array]]:
    """Watch one diffusion.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    steps : iterable of int, optional
        The counts of steps to stop at, in order. Left out, 1, 2, 3 and on for ever.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.
    **options
        The others of `diffuse`, but not `iterations`.

    Returns
    -------
    iterator of (int, array)
        Each count, and what `diffuse` gives for that many iterations.

    Examples
    --------
    >>> [u for _, u in evolve([[0.0, 8.0]], [1, 2], conductance="linear", dt=0.25)]
    [array([[2., 6.]]), array([[3., 5.]])]
    """
    if "iterations" in options:
        raise ValueError("evolve takes no iterations. Pass the steps to stop at, such as [5, 20].")
    checked = inspect(image, channel_axis, batch_axis, axes).frames_apart()
    chosen = array_settings("perona-malik", **options)
    _check_backend(chosen, checked, backend)
    prepared = prepare(Piece(checked), chosen, backend)
    return _snapshots(prepared, count(1) if steps is None else steps)


def _snapshots(prepared: PreparedFilter, steps: Iterable[int]) -> Iterator[tuple[int, Array]]:
    def after(steps: int, values: Array, dtype: np.dtype) -> Array:
        return replace(prepared, plan=_with_steps(prepared.plan, steps)).apply(values, dtype=dtype)

    image = prepared.image
    state, done = image.array, 0
    for step in steps:
        step = p.count("each step", done, "", least=done).check(step)
        state, done = after(step - done, state, work_type(image.dtype)), step
        yield step, image.rewrap(after(0, state, image.dtype))


def _with_steps(plan: Plan, steps: int) -> Plan:
    """An image without noise takes none."""
    if isinstance(plan, PerItem):
        return plan.mapped(lambda each: _with_steps(each, steps))
    assert isinstance(plan, Diffusion)
    return replace(plan, iterations=steps if plan.iterations else 0)

"""The textbook filter: `diffuse`, and `evolve` to watch it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from ..arrays.checking import inspect
from ..arrays.image import Image
from ..arrays.running import run
from ..backends.plans import Diffusion
from ..backends.protocol import Array, work_type
from ..methods.choosing import settings
from ..methods.diffusion import plan_diffusion
from ..methods.planning import apply
from ..settings import parameters as p


def diffuse(
    image: Array,
    *,
    kappa: float | None = p.KAPPA.default,
    iterations: int = p.ITERATIONS.default,
    dt: float | None = p.DT.default,
    conductance: str = p.CONDUCTANCE.default,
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
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    kappa
        Differences well above this, in the image's units, are kept as edges. Left out, it follows
        from `estimate_noise`, and an image without noise comes back as it is.
    iterations
        More steps smooth more.
    dt
        The step, at most ``1 / (2 sum(1 / spacing**2))``. Left out, 4/7 of that.
    conductance
        g: "exponential" favours strong edges, "rational" wide regions, "tukey" stops entirely at
        edges, "charbonnier" is total variation, and "linear" a Gaussian blur.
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
        A letter for each axis, as in "TZCYX", in place of those two. Z, Y and X are space, and C
        channels. N, which may be repeated, and T are separate images.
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
    checked = inspect(image, channel_axis, batch_axis, axes)
    chosen = settings(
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
    return apply(chosen, checked, backend)


def evolve(
    image: Array,
    steps: Iterable[int] | None = None,
    *,
    channel_axis: int | str | None = "auto",
    backend: str = p.BACKEND.default,
    **options: Any,
) -> Iterator[tuple[int, Array]]:
    """Watch one diffusion: yield (step, image) at each of `steps`, or at 1, 2, 3 and on for ever.

    Each image is what `diffuse` gives for that many iterations and the same `options`.

    >>> [u for _, u in evolve([[0.0, 8.0]], [1, 2], conductance="linear", dt=0.25)]
    [array([[2., 6.]]), array([[3., 5.]])]
    """
    if "iterations" in options:
        raise ValueError("evolve takes no iterations. Pass the steps to stop at, such as [5, 20].")
    checked = inspect(image, channel_axis)
    plan = plan_diffusion(checked, **settings("perona-malik", **options).options)
    return _snapshots(plan, checked, count(1) if steps is None else steps, backend)


def _snapshots(
    plan: Diffusion, image: Image, steps: Iterable[int], backend: str
) -> Iterator[tuple[int, Array]]:
    state = image
    done = 0
    for step in steps:
        step = p.count("each step", done, "", least=done).check(step)
        more = replace(plan, iterations=step - done if plan.iterations else 0)
        state = replace(image, array=run(more, state, backend, work_type(image.dtype)))
        done = step
        yield step, image.rewrap(run(replace(plan, iterations=0), state, backend, image.dtype))

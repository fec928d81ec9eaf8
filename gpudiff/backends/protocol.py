"""What a backend does, and the rules of arithmetic that all of them follow."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np

from .plans import Diffusion, Flow, Plan, Restoration, Series, Window

Array = Any  # NumPy's, CuPy's, torch's or Dask's
Execute = Callable[[Plan, Array, Array], None]  # runs a plan from a source into a target


class BackendError(RuntimeError):
    """A backend cannot run here. The message gives the cause and the fix."""


class Restore(NamedTuple):
    """One image to denoise, as (layers, y, x): one or three channels, or a volume's slices.

    If there is a `variance`, it takes the place of the plan's curve and map. It has the noise of
    each slice's cells of 2 x 2 pixels, and the image's sides must be multiples of the plan's grid.
    """

    plan: Restoration
    source: Array
    target: Array
    variance: Array = None


class Backend(Protocol):
    """Runs plans from `source` into `target`: (channels, *spatial) views of any strides and type.

    All backends take NumPy arrays, and `cuda` takes CuPy arrays too.
    """

    name: str
    together: int  # how many values of small images are worth denoising in one go

    def describe(self) -> str:
        """The hardware and versions in use."""

    def survey(self, source: Array) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""

    def on_host(
        self, source: Array, target: Array
    ) -> AbstractContextManager[tuple[np.ndarray, np.ndarray]]:
        """The source's values on the host, and an array there whose values end up in the target."""

    def diffuse(self, plan: Diffusion, source: Array, target: Array) -> None:
        """Diffuse. With no iterations, this converts."""

    def filter(self, plan: Window, source: Array, target: Array) -> None:
        """Filter flat images, once or more."""

    def flow(self, plan: Flow, source: Array, target: Array) -> None:
        """Run one of the filters with a 3 x 3 stencil: a tensor's, a speckle's or a plain one."""

    def restore(self, jobs: list[Restore]) -> None:
        """Denoise views of one array. They have the same shape, strides and model."""

    def series(self, plan: Series, source: Array, target: Array) -> None:
        """Denoise (time, layers, y, x) views."""


def work_type(dtype: np.dtype) -> np.dtype:
    """float32, unless it cannot hold every value of `dtype`."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def store(values: np.ndarray, target: np.ndarray) -> None:
    """Write floats into an array of any type. Integers are rounded half to even, and saturate."""
    if target.dtype.kind == "f":
        target[...] = values
        return
    limits = np.iinfo(target.dtype)
    with np.errstate(invalid="ignore"):
        target[...] = np.rint(values).clip(limits.min, limits.max)
    if limits.bits == 64:  # The upper limit rounds up as a float, and then overflows.
        target[values >= limits.max] = limits.max

"""The backends: their memory, launches and threads. Nothing here is public.

This module says what each of them does, and has the rules of arithmetic that all of them follow.
"""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np

Array = Any  # NumPy's, CuPy's, torch's or Dask's


class BackendError(RuntimeError):
    """A backend cannot run here. The message gives the cause and the fix."""


class Backend:
    """Where operations run, on (channels, *spatial) views of any strides and type.

    All backends take NumPy arrays, and `cuda` takes CuPy arrays too. These methods are the host's.
    """

    name: str
    together = 0  # how many values of small images are worth denoising in one go

    def describe(self) -> str:
        """The hardware and versions in use."""
        return f"NumPy {np.__version__}"

    def survey(self, source: Array) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        ends = [np.fmin.reduce(source, None), np.fmax.reduce(source, None)]
        return bool(np.isnan(source.max())), bool(np.isinf(ends).any())

    def on_host(
        self, source: Array, target: Array
    ) -> AbstractContextManager[tuple[np.ndarray, np.ndarray]]:
        """The source's values on the host, and an array there whose values end up in the target."""
        return nullcontext((source, target))

    def check(self, key: Hashable, name: str, test: Callable[[], str | None]) -> None:
        """Run a self-test, once for each key. Raise a BackendError if it returns a mismatch."""


class Device(Protocol):
    """Where the kernels that the CPU and the GPU share run."""

    cached_values: int  # in each of a dozen arrays that are used again and again

    def empty(self, *shape: int, dtype: Any = np.float32) -> Array:
        """A new array."""

    def upload(self, values: np.ndarray) -> Array:
        """Host values, where the kernels can read them."""

    def download(self, array: Array) -> np.ndarray:
        """The values of a contiguous array, on the host."""

    def scope(self) -> AbstractContextManager[None]:
        """A block whose arrays are not needed after it."""

    def nearby(self, array: Array) -> Array:
        """An array of any strides, on the host or here, where the kernels can read it."""

    def writing(self, target: Array) -> AbstractContextManager[Array]:
        """An array that the kernels can write, whose values end up in such an array."""

    def address(self, array: Array) -> int:
        """Where an array's first value is."""

    def convert(self, source: Array, target: Array) -> Array:
        """Copy between (channels, *spatial) arrays of any strides and types. Returns the target."""

    def launch(self, kernel: str, count: int, *arguments: Any, cost: float = 1) -> None:
        """Run a kernel that takes a `Span`, over `count` elements.

        The `cost` of each is about that of reading so many scattered values.
        """

    def constant(self, name: str, make: Callable[[], np.ndarray]) -> Array:
        """What `make` gives, such as a model's weights. It is made and uploaded once."""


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

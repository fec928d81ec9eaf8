"""What the two compiled backends share: the kernels' arguments, and sequences of launches."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from ..protocol import Array
from .structs import Cells, Grid, Terms


class Device(Protocol):
    """Where kernels run."""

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

    def convert(self, source: Array, target: Array) -> object:
        """Copy between (channels, *spatial) arrays of any strides and types."""

    def launch(self, kernel: str, count: int, *arguments: Any, cost: float = 1) -> None:
        """Run a kernel that takes a `Span`, over `count` elements.

        The `cost` of each is about that of reading so many scattered values.
        """

    def weights(self, model: str) -> Array:
        """What `restoration.packed_weights` gives, where the kernels can read it."""

    def stage(self, shape: int, cells: Cells, *arrays: Array) -> None:
        """Run a trained stage of the `shape`-th shape. `kernels/trained.h` names the arrays."""

    def blur(self, taps: Array, planes: Array, blurred: Array) -> None:
        """Blur (planes, y, x) down and across, by an odd number of symmetric taps."""

    def stencil(self, name: str, grid: Grid, terms: Terms, *arrays: Array) -> None:
        """Run a stencil of `kernels/stencils.h`, from (source, guide) to a target."""

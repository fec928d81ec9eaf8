"""An array that is computed only where it is read, so that planning can sample a result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array
from .image import to_floats, to_host


class LazyArray:
    """`change(values, places)` for the values of a NumPy or Dask array, as floats of a `dtype`.

    `places` has, for each axis of the whole array, the indices that the values come from. This
    class takes whole numbers and slices as indices, or one array of them.
    """

    def __init__(
        self,
        source: Array,
        change: Callable[[np.ndarray, list[np.ndarray]], np.ndarray],
        dtype: np.dtype,
        places: list[Any] | None = None,
    ) -> None:
        self._source, self._change = source, change
        self._places = places or list(map(np.arange, source.shape))
        self.shape, self.dtype = source.shape, dtype

    def __getitem__(self, key: tuple[Any, ...]) -> "LazyArray":
        keys = iter(key)
        places = [at[next(keys, slice(None))] if np.ndim(at) else at for at in self._places]
        return LazyArray(self._source[key], self._change, self.dtype, places)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        places = list(map(np.ravel, self._places))
        values = to_floats(self._source, self.dtype).reshape(list(map(len, places)))
        return self._change(values, places).reshape(self.shape)

    def persist(self) -> "LazyArray":
        """As Dask's method: read the source once, for many samples."""
        return LazyArray(to_host(self._source), self._change, self.dtype, self._places)

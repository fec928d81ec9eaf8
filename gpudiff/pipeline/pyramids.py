"""The smaller levels of a pyramid."""

from typing import Any

import numpy as np

from ..arrays.image import rounded_to
from ..formats.document import FileError


class Reduction:
    """Each value of a level is the mean of those that it covers in the level before."""

    def __init__(self, larger: Any, smaller: Any, factors: np.ndarray, name: str) -> None:
        self._larger = larger
        self._smaller = smaller
        self._starts = []
        for big, small, factor in zip(larger.shape, smaller.shape, factors, strict=True):
            if small > big:
                raise FileError(
                    f"Its level {name} is larger than the one before it. Correct its metadata."
                )
            whole = max(round(factor), 1)
            factor = whole if abs(big / whole - small) < 1 else big / small
            self._starts.append((np.arange(small + 1) * factor).astype(int).clip(0, big))

    def fill(self, region: tuple[slice, ...]) -> None:
        """Compute that part of the smaller level."""
        bounds = [
            at[part.start : part.stop + 1] for at, part in zip(self._starts, region, strict=True)
        ]
        values = np.asarray(self._larger[tuple(slice(at[0], at[-1]) for at in bounds)])
        for axis, at in enumerate(bounds):
            counts = np.diff(at).reshape(-1, *[1] * (values.ndim - 1 - axis))
            values = np.add.reduceat(values, at[:-1] - at[0], axis, np.float64) / counts
        self._smaller[region] = rounded_to(values, self._smaller.dtype)

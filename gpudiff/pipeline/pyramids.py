"""The smaller levels of a pyramid. Each value is the mean of those that it covers in the last."""

from typing import Any

import numpy as np

from ..arrays.image import rounded_to
from ..formats.document import FileError


def starts_along(larger: int, smaller: int, factor: float, name: str) -> np.ndarray:
    """Where each value of a level's axis begins in the level before, and where the last ends."""
    if smaller > larger:
        raise FileError(f"Its level {name} is larger than the one before it. Correct its metadata.")
    whole = max(round(factor), 1)
    factor = whole if abs(larger / whole - smaller) < 1 else larger / smaller
    return (np.arange(smaller + 1) * factor).astype(int).clip(0, larger)


def reduce_part(
    larger: Any, smaller: Any, starts: list[np.ndarray], region: tuple[slice, ...]
) -> None:
    """Compute that part of the smaller level."""
    bounds = [at[part.start : part.stop + 1] for at, part in zip(starts, region, strict=True)]
    values = np.asarray(larger[tuple(slice(at[0], at[-1]) for at in bounds)])
    for axis, at in enumerate(bounds):
        counts = np.diff(at).reshape(-1, *[1] * (values.ndim - 1 - axis))
        values = np.add.reduceat(values, at[:-1] - at[0], axis, np.float64) / counts
    smaller[region] = rounded_to(values, smaller.dtype)

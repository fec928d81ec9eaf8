"""A sample of an image, to estimate parameters from."""

from collections.abc import Sequence

import numpy as np

from ..backends import Array, selection
from ..backends.tiling import select
from . import gpu, scratch
from .image import Image, to_host


def sample(image: Image, counts: Sequence[int], lengths: Sequence[int]) -> np.ndarray:
    """A mosaic of the image as (channels, *spatial) floats, with NaN for what is not finite.

    Each axis is cut down to `counts` evenly spread runs of `lengths` pixels, if it is longer. The
    choice depends on the shape alone, so every kind of array gives the same sample.
    """
    sizes = [image.array.shape[axis] for axis in image.plan_axes]
    return take(image, list(map(runs, sizes, counts, lengths)))


def runs(size: int, count: int, length: int) -> np.ndarray:
    """The indices of `count` runs, from one end of an axis to the other, or else of all of it."""
    if size <= count * length:
        return np.arange(size)
    grid = 16 if length >= 16 else 1  # Whole JPEG blocks stay together.
    starts = np.linspace(0, size - length, count).astype(int) // grid * grid
    starts[-1] = size - length
    return (starts[:, None] + np.arange(length)).ravel()


def take(image: Image, indices: list[np.ndarray]) -> np.ndarray:
    """The values at some indices along each spatial axis, as (channels, *spatial) floats."""
    device = gpu.device_of(image)
    if device is not None and (backend := selection.if_allowed("cuda", device)):
        with gpu.as_cupy(image.array) as array:
            gathered = gpu.gather(image.planes(array), [np.arange(image.channels), *indices])
            values = backend.kernels().download(gathered).astype(float, copy=False)
    else:
        array = cut_out(image, indices)
        values = np.ma.filled(image.planes(to_host(array)).astype(np.float64, order="C"), np.nan)
    if image.dtype.kind == "f" and (infinite := np.isinf(values)).any():
        values[infinite] = np.nan
    return values


def cut_out(image: Image, indices: Sequence[np.ndarray | None]) -> Array:
    """The array at some indices, or at all, along each of `plan_axes`. A lazy one stays lazy."""
    array = to_host(image.array) if image.library in ("cupy", "torch") else image.array
    wholes = list(map(np.arange, array.shape))
    places = [
        slice(None) if at is None or np.array_equal(at, whole) else at
        for at, whole in zip(image.with_channels(indices, None), wholes, strict=True)
    ]
    several = sum(not isinstance(at, slice) for at in places) > 1
    if several and isinstance(array, np.ndarray) and scratch.is_large(array.shape, array.dtype):
        # One axis at a time is faster, but would first copy whole planes.
        return array[np.ix_(*(whole[at] for whole, at in zip(wholes, places, strict=True)))]
    return select(array, places)

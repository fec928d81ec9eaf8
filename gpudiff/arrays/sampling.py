"""A sample of an image, to estimate parameters from."""

from collections.abc import Sequence

import numpy as np

from ..backends import selection
from ..backends.protocol import BackendError
from . import gpu
from .image import Image, to_floats, to_host


def sample(image: Image, counts: Sequence[int], lengths: Sequence[int]) -> np.ndarray:
    """A mosaic of the image as (channels, *spatial) floats, with NaN for what is not finite.

    Each axis is cut down to `counts` evenly spread runs of `lengths` pixels, if it is longer. The
    choice depends on the shape alone, so every kind of array gives the same sample.
    """
    runs = []
    for size, count, length in zip(image.shape, counts, lengths, strict=True):
        grid = min(length, 16)  # Whole JPEG blocks stay together.
        starts = [(size * (2 * n + 1) // count - length) // 2 // grid * grid for n in range(count)]
        whole = size <= count * length
        runs.append([slice(0, size)] if whole else [slice(s, s + length) for s in starts])
    if _on_working_gpu(image):
        values = gpu.gather(image, runs)
    else:
        array = image.array if image.library == "dask" else to_host(image.array)
        indices = [np.r_[tuple(parts)] for parts in runs]
        for axis, index in enumerate(image.with_channels(indices, None)):
            if index is not None and len(index) < array.shape[axis]:
                array = array[(slice(None),) * axis + (index,)]
        values = to_floats(image.planes(array))
    values[np.isinf(values)] = np.nan
    return values


def _on_working_gpu(image: Image) -> bool:
    device = gpu.device_of(image)
    try:
        return device is not None and bool(selection.load("cuda", device))
    except BackendError:
        return False

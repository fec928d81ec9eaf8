"""Single figures for an image's noise and contrast."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays.checking import inspect
from ..arrays.image import Image
from ..backends import Array
from .estimation import estimates, overall_sigma
from .sampling import sample_values


def estimate_noise(
    image: Array,
    *,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
) -> float:
    """The standard deviation of an image's noise, in the image's units.

    Noise that neighbouring pixels share, as a camera's, is counted in full. Where the noise varies
    with brightness or place, or among the images of a batch, this is its root mean square.
    Empty channels do not count.
    An image without noise, such as a drawing, gives 0. Large images are sampled.

    Parameters
    ----------
    image : array
        A 2-D image or 3-D volume, with or without channels: NumPy, CuPy, torch or Dask.
    channel_axis, batch_axis, axes
        As in `gpudiff.diffuse`.

    Returns
    -------
    float
        In the image's units.

    Examples
    --------
    >>> round(estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256))))
    5
    """
    return measure_noise(inspect(image, channel_axis, batch_axis, axes).frames_apart())


def measure_noise(image: Image) -> float:
    """One figure for all channels and items."""
    return overall_sigma([run.estimate for item in estimates(image) for run in item])


def measure_contrast(image: Image) -> float:
    """The standard deviation of a sample's values."""
    values = sample_values(image)
    values = values[~np.isnan(values)]
    largest = float(np.abs(values).max(initial=0))
    return largest and largest * float(np.std(values / largest))


def interleaved_planes(image: Image, period: tuple[int, int] = (2, 2)) -> Iterator[Image]:
    """The pictures that are woven into one: by default, the four planes of a colour mosaic."""
    stack = [slice(None)] * (len(image.plan_axes) - 2)
    for starts in np.ndindex(period):
        sides = [slice(start, None, step) for start, step in zip(starts, period, strict=True)]
        yield replace(image, array=image.array[image.with_channels([*stack, *sides], slice(None))])

"""Checking an image once, whichever library's array it is, and reading parts of it."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..backends.protocol import Array, store

MOST_CHANNELS = 4  # that "auto" takes for colour


@dataclass(frozen=True)
class Image:
    """A checked array, and what its axes mean."""

    array: Array
    channel_axis: int | None
    batch_axis: int | None = None
    slice_axis: int = 0  # the spatial axis that counts as the first

    @property
    def library(self) -> str:
        """numpy, cupy, torch or dask."""
        return library(self.array)

    @property
    def dtype(self) -> np.dtype:
        """The type of the values, as NumPy names it."""
        if self.library == "torch":
            name = str(self.array.dtype).removeprefix("torch.")
            return np.dtype("float32" if name == "bfloat16" else name)
        return np.dtype(self.array.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial axes' lengths."""
        return tuple(self.array.shape[axis] for axis in self.spatial_axes)

    @property
    def spatial_axes(self) -> list[int]:
        """The axes that hold neither channels nor items."""
        others = (self.channel_axis, self.batch_axis)
        axes = [axis for axis in range(len(self.array.shape)) if axis not in others]
        return [axes.pop(self.slice_axis), *axes] if self.slice_axis else axes

    @property
    def channels(self) -> int:
        """How many channels there are."""
        return 1 if self.channel_axis is None else int(self.array.shape[self.channel_axis])

    def planes(self, array: Array) -> Array:
        """A (channels, *spatial) view of an array with this image's axes; a batch's come first."""
        leading = [axis for axis in (self.batch_axis, self.channel_axis) if axis is not None]
        view = array.transpose([*leading, *self.spatial_axes])
        return (
            view if self.channel_axis is not None else view[(slice(None),) * len(leading) + (None,)]
        )

    def with_channels(self, spatial: Any, other: Any) -> tuple[Any, ...]:
        """A value for each of the array's axes, from one for each spatial axis and one more."""
        values = dict(zip(self.spatial_axes, spatial, strict=True))
        return tuple(values.get(axis, other) for axis in range(len(self.array.shape)))

    @property
    def items(self) -> int:
        """How many images a batch holds."""
        return 1 if self.batch_axis is None else int(self.array.shape[self.batch_axis])

    def item(self, index: int) -> "Image":
        """One image of a batch."""
        assert self.batch_axis is not None
        channels = self.channel_axis
        channels = None if channels is None else channels - (channels > self.batch_axis)
        return Image(self.array[(slice(None),) * self.batch_axis + (index,)], channels)


def library(array: Array) -> str:
    """Which library an array is from, told without importing any."""
    modules = {kind.__module__.partition(".")[0] for kind in type(array).__mro__}
    return next((name for name in ("cupy", "torch", "dask") if name in modules), "numpy")


def inspect(array: Array, channel_axis: int | str | None, batch_axis: int | None = None) -> Image:
    """Check that an array is an image or a batch of them, and settle what its axes mean."""
    if library(array) == "numpy" and not isinstance(array, np.ma.MaskedArray):
        if isinstance(array, str | bytes) or hasattr(array, "__fspath__"):
            raise ValueError(
                f"The image must be an array, but got the path {array!r}. "
                "Read the file first, or use gpudiff.batch.run."
            )
        array = np.asarray(array)
    dtype, shape = Image(array, None).dtype, tuple(array.shape)
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        raise ValueError(
            f"The image must hold integers or real floats of up to 64 bits, but got {dtype}. "
            "Convert it, for example with .astype('float32'), or with abs() if it is complex."
        )
    if not all(length > 0 for length in shape):
        raise ValueError(f"The image is empty: its shape is {shape}. Each axis needs a length.")
    batch = None if batch_axis is None else _axis(shape, batch_axis, "batch_axis must be None")
    image = Image(array, _channel_axis(shape, channel_axis, batch), batch)
    if len(image.shape) not in (2, 3):
        raise ValueError(
            f"An image has 2 or 3 spatial axes, but shape {shape} with channel_axis="
            f"{channel_axis!r} and batch_axis={batch_axis!r} leaves {len(image.shape)}. "
            "Set those two, or reshape the array."
        )
    return image


def _channel_axis(shape: tuple[int, ...], given: int | str | None, batch: int | None) -> int | None:
    if given is None:
        return None
    if given != "auto":
        axis = _axis(shape, given, "channel_axis must be 'auto', None")
        if axis == batch:
            raise ValueError(f"channel_axis and batch_axis are both axis {axis}. Change one.")
        return axis
    axes = [axis for axis in range(len(shape)) if axis != batch]
    if len(axes) < 3 or (len(axes) == 3 and min(shape[axes[0]], shape[axes[2]]) > MOST_CHANNELS):
        return None
    if shape[axes[-1]] <= MOST_CHANNELS:
        return axes[-1]
    raise ValueError(
        f"Shape {shape} is ambiguous. Pass channel_axis={axes[0]} if that axis holds channels, "
        "another number if another does, or channel_axis=None for a volume."
        + " Pass batch_axis if an axis holds separate images."
        * (batch is None)
    )


def _axis(shape: tuple[int, ...], given: int | str, allowed: str) -> int:
    whole = isinstance(given, Integral) and not isinstance(given, bool)
    if whole and -len(shape) <= int(given) < len(shape):
        return int(given) % len(shape)
    raise ValueError(f"{allowed} or an axis of shape {shape}, but got {given!r}.")


def to_host(array: Array) -> np.ndarray:
    """The values as a NumPy array, copied only if they are elsewhere."""
    match library(array):
        case "torch":
            array = array.detach().cpu().resolve_neg()
            return (array.float() if "bfloat16" in str(array.dtype) else array).numpy()
        case "cupy":
            return array.get()
        case "dask":
            return to_host(array.compute())
    return np.asanyarray(array)


def to_floats(array: Array, dtype: Any = np.float64) -> np.ndarray:
    """A new NumPy array of floats, with NaN where a masked array is masked."""
    return np.ma.filled(to_host(array).astype(dtype), np.nan)


def rounded_to(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Floats in another type. Integers are rounded, and saturate."""
    store(values, result := np.empty(values.shape, dtype))
    return result


def like(values: np.ndarray, original: Array) -> Array:
    """NumPy values as an array of the original's library, on its device."""
    match library(original):
        case "torch":
            import torch

            result = torch.from_numpy(values).to(original.device)
            bfloat = original.dtype == torch.bfloat16 and values.dtype == np.float32
            return result.to(torch.bfloat16) if bfloat else result
        case "cupy":
            import cupy

            with original.device:
                return cupy.asarray(values)
        case "dask":
            import dask.array

            return dask.array.from_array(values)
    return values

"""An array of any library, what its axes mean, and moving its values to and from the host."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..backends import Array, store


class Quantisation(NamedTuple):
    """How JPEG coding rounded the cosine transform of each block of 8 x 8 pixels.

    `tables` has the 64 steps of each component, row by row, in levels of 0 to 255. One level is
    `unit` in the image. `origin` is where in the image a block starts.
    """

    tables: tuple[tuple[int, ...], ...]
    subsampling: tuple[int, int] = (1, 1)  # of chroma, along y and x
    origin: tuple[int, int] = (0, 0)
    unit: float = 1.0
    ycbcr: bool = True  # Three components are luma and chroma, not the channels as they are.


class Facts(NamedTuple):
    """What a file states about an image. A bare array states nothing."""

    mosaic: bool = False  # Its pixels lie under a 2 x 2 pattern of colour filters.
    instrument: bool = False  # A scanner, a telescope or a microscope wrote it.
    linear: bool = False  # Its values are in proportion to light.
    # The last axis of a batch may hold the "slices" of one subject, or "repeats" of one scene.
    frames: Literal["slices", "repeats"] | None = None
    mri: bool = False  # It is an MRI scan, or in a format that was made for those.
    quantisation: Quantisation | None = None  # if it was stored as a JPEG
    pattern: tuple[tuple[int, ...], ...] = ()  # of its colour filters: 0 is red, 1 green, 2 blue
    noise_level: tuple[float, float] | None = None  # The variance is `a * value + b`.
    video_error: float | None = None  # the deviation that a lossy video codec added; 0 if unknown


def _as_it_is(result: Array) -> Array:
    return result


@dataclass(frozen=True)
class Image:
    """A checked array, and what its axes mean."""

    array: Array
    channel_axis: int | None
    batch_axes: tuple[int, ...] = ()
    time_axis: int | None = None  # of frames that are denoised together
    slice_axis: int | None = None  # the spatial axis that counts as the first
    facts: Facts = field(default_factory=Facts)
    coverage: tuple[float, float] = (1, 1)  # of the height and width of what it is a sample of
    rewrap: Callable[[Array], Array] = _as_it_is  # gives a result what the input had besides values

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
        """The axes that hold neither channels, items nor frames."""
        others = (self.channel_axis, self.time_axis, *self.batch_axes)
        axes = [axis for axis in range(len(self.array.shape)) if axis not in others]
        return sorted(axes, key=lambda axis: axis != self.slice_axis)

    @property
    def plan_axes(self) -> list[int]:
        """The axes along which a plan mixes values: time if there is any, and then space."""
        return self.spatial_axes if self.time_axis is None else [self.time_axis, *self.spatial_axes]

    @property
    def channels(self) -> int:
        """How many channels there are."""
        return 1 if self.channel_axis is None else int(self.array.shape[self.channel_axis])

    def planes(self, array: Array) -> Array:
        """A (*items, channels, *plan_axes) view of an array with this image's axes."""
        if self.channel_axis is None:
            view = array.transpose([*self.batch_axes, *self.plan_axes])
            return view[(slice(None),) * len(self.batch_axes) + (None,)]
        return array.transpose([*self.batch_axes, self.channel_axis, *self.plan_axes])

    def with_channels(self, values: Any, other: Any) -> tuple[Any, ...]:
        """A value for each of the array's axes, from one for each of `plan_axes` and one more."""
        chosen = dict(zip(self.plan_axes, values, strict=True))
        return tuple(chosen.get(axis, other) for axis in range(len(self.array.shape)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """How many images a batch holds along each of its axes."""
        return tuple(int(self.array.shape[axis]) for axis in self.batch_axes)

    def at(self, axis: int, index: int) -> "Image":
        """The image at one place on an axis of items, frames or slices."""

        def moved(other: int | None) -> int | None:
            return None if other is None or other == axis else other - (other > axis)

        return Image(
            self.array[(slice(None),) * axis + (index,)],
            moved(self.channel_axis),
            tuple(other - (other > axis) for other in self.batch_axes if other != axis),
            moved(self.time_axis),
            moved(self.slice_axis),
            self.facts,
            self.coverage,
        )

    def items(self, keep: int = 0) -> Iterator["Image"]:
        """Each image of a batch, in order. The last `keep` axes of the batch stay as they are."""
        if len(self.batch_axes) <= keep:
            yield self
            return
        for index in range(self.batch_shape[0]):
            yield from self.at(self.batch_axes[0], index).items(keep)

    def frames_apart(self) -> "Image":
        """The same array, with its frames as separate images."""
        if self.time_axis is None:
            return self
        return replace(self, batch_axes=(*self.batch_axes, self.time_axis), time_axis=None)


def library(array: Array) -> str:
    """Which library an array is from, told without importing any."""
    modules = {kind.__module__.partition(".")[0] for kind in type(array).__mro__}
    return next((name for name in ("cupy", "torch", "dask") if name in modules), "numpy")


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


def white_level(dtype: np.dtype, largest: float) -> float:
    """The value of white: an integer type's largest, or the first of 1 and 255 that is enough."""
    if dtype.kind != "f":
        return float(np.iinfo(dtype).max)
    return 1.0 if largest <= 1 else max(255.0, largest)

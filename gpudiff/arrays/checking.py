"""Checking an image once, whichever library's it is, and settling what its axes mean."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral

import numpy as np

from ..backends.protocol import Array
from ..settings.naming import named, names_flags
from ..settings.parameters import AXES
from .image import Image, library

MOST_CHANNELS = 4  # that "auto" takes for colour


def inspect(
    array: Array,
    channel_axis: int | str | None,
    batch_axis: int | None = None,
    axes: str | None = None,
) -> Image:
    """Check that an array is an image, a series or a batch of either."""
    if isinstance(array, str | bytes) or hasattr(array, "__fspath__"):
        raise ValueError(
            f"The image must be an array, but got the path {array!r}. "
            "Read the file first, or use gpudiff.batch.run."
        )
    array, dress = _undressed(array)
    dtype, shape = Image(array, None).dtype, tuple(array.shape)
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        raise ValueError(
            f"The image must hold integers or real floats of up to 64 bits, but got {dtype}. "
            "Convert it, for example with .astype('float32'). Only denoise takes complex numbers."
        )
    if not all(length > 0 for length in shape):
        raise ValueError(f"The image is empty: its shape is {shape}. Each axis needs a length.")
    if axes is None:
        image = _by_numbers(array, channel_axis, batch_axis)
    elif channel_axis == "auto" and batch_axis is None:
        image = _by_letters(array, AXES.check(axes).upper())
    else:
        other = named("channel_axis" if batch_axis is None else "batch_axis")
        raise ValueError(f"{named('axes')} takes the place of {other}. Give only one of them.")
    return image if dress is None else replace(image, dress=dress)


def is_complex(array: Array) -> bool:
    """Whether an array of any library holds complex numbers."""
    dtype = getattr(array, "dtype", None)
    return getattr(dtype, "kind", "") == "c" or getattr(dtype, "is_complex", False)


def _undressed(array: Array) -> tuple[Array, Callable[[Array], Array] | None]:
    """The values of an xarray or a Pillow image, and what makes a result like it again."""
    modules = {kind.__module__.partition(".")[0] for kind in type(array).__mro__}
    if "xarray" in modules and hasattr(array, "variable"):
        return array.data, lambda result: array.copy(deep=False, data=result)
    if "PIL" in modules:
        return _colours(array)
    if library(array) == "numpy" and not isinstance(array, np.ma.MaskedArray):
        return np.asarray(array), None
    return array, None


def _colours(picture: Array) -> tuple[Array, Callable[[Array], Array] | None]:
    """As in a file: a palette is looked up, alpha stays, and clear pixels take no part."""
    if picture.mode in ("P", "PA"):
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    values = np.asarray(picture)
    if picture.mode[-1] not in "Aa":
        return values, None
    colours, alpha = values[..., :-1], values[..., -1:]
    shown = (
        colours
        if alpha.all()
        else np.ma.masked_where(alpha.repeat(colours.shape[2], 2) == 0, colours)
    )
    return shown, lambda result: np.concatenate([np.ma.getdata(result), alpha], 2)


def _by_letters(array: Array, axes: str) -> Image:
    if len(axes) != len(array.shape):
        raise ValueError(
            f"{named('axes', axes)} has {len(axes)} letters, but shape {tuple(array.shape)} has "
            f"{len(array.shape)} axes. Give a letter for each."
        )
    channels, time, depth = (axes.index(letter) if letter in axes else None for letter in "CTZ")
    items = tuple(axis for axis, letter in enumerate(axes) if letter == "N")
    return Image(array, channels, items, time, depth)


def _by_numbers(array: Array, channel_axis: int | str | None, batch_axis: int | None) -> Image:
    shape = tuple(array.shape)
    batch = () if batch_axis is None else (_axis(shape, batch_axis, "batch_axis must be None"),)
    image = Image(array, _channel_axis(shape, channel_axis, batch), batch)
    if len(image.shape) not in (2, 3):
        given = named("channel_axis", channel_axis)
        given += "" if batch_axis is None else f" and batch_axis={batch_axis}"
        raise ValueError(
            f"An image has 2 or 3 spatial axes, but shape {shape} with {given} leaves "
            f"{len(image.shape)}. Name each axis, as in {named('axes', 'TZCYX')}, or reshape it."
        )
    return image


def _channel_axis(
    shape: tuple[int, ...], given: int | str | None, batch: tuple[int, ...]
) -> int | None:
    if given is None:
        return None
    if given != "auto":
        others = "auto, none" if names_flags() else "'auto', None"
        axis = _axis(shape, given, f"{named('channel_axis')} must be {others}")
        if axis in batch:
            raise ValueError(f"channel_axis and batch_axis are both axis {axis}. Change one.")
        return axis
    axes = [axis for axis in range(len(shape)) if axis not in batch]
    if len(axes) < 3 or (len(axes) == 3 and min(shape[axes[0]], shape[axes[2]]) > MOST_CHANNELS):
        return None
    if shape[axes[-1]] <= MOST_CHANNELS:
        return axes[-1]
    raise ValueError(
        f"Shape {shape} is ambiguous. Pass {named('channel_axis', axes[0])} if that axis holds "
        f"channels, another number if another does, or {named('channel_axis', None)} for a "
        f"volume. Or name each axis, as in {named('axes', 'TZYX'[-len(shape) :])}."
    )


def _axis(shape: tuple[int, ...], given: int | str, allowed: str) -> int:
    whole = isinstance(given, Integral) and not isinstance(given, bool)
    if whole and -len(shape) <= int(given) < len(shape):
        return int(given) % len(shape)
    raise ValueError(f"{allowed} or an axis of shape {shape}, but got {given!r}.")


def check_spacing(image: Image, spacing: tuple[float, ...] | None) -> tuple[float, ...]:
    """The spacing of each of the image's `spatial_axes`, from one in the array's own order."""
    axes = image.spatial_axes
    if spacing is not None and len(spacing) != len(axes):
        raise ValueError(
            f"{named('spacing')} needs a number for each of the {len(axes)} spatial axes of shape "
            f"{image.shape}, but got {spacing}."
        )
    return tuple(spacing[sorted(axes).index(axis)] if spacing else 1.0 for axis in axes)

"""Reading what an array's axes mean, from letters or from numbers."""

from numbers import Integral

from ..backends import Array
from ..settings.naming import named, names_flags
from ..settings.parameters import AXES, in_zyx
from .image import Image

MOST_CHANNELS = 4  # that "auto" takes for colour


def with_axes(
    array: Array, channel_axis: int | str | None, batch_axis: int | None, axes: str | None
) -> Image:
    """The array as an image, a series or a batch of either."""
    if axes is None:
        return _by_numbers(array, channel_axis, batch_axis)
    if channel_axis == "auto" and batch_axis is None:
        return _by_letters(array, in_zyx(AXES.check(axes)))
    other = named("channel_axis" if batch_axis is None else "batch_axis")
    raise ValueError(f"{named('axes')} takes the place of {other}. Give only one of them.")


def letters_of(image: Image) -> str:
    """The letters for a single image's axes."""
    return "".join(image.with_channels("ZYX"[-len(image.shape) :], "C"))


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
    usual = "NCHW" if len(shape) == 4 and shape[1] <= MOST_CHANNELS else "TZYX"[-len(shape) :]
    raise ValueError(
        f"Shape {shape} is ambiguous. Pass {named('channel_axis', axes[0])} if that axis holds "
        f"channels, another number if another does, or {named('channel_axis', None)} for a "
        f"volume. Or name each axis, as in {named('axes', usual)}."
    )


def _axis(shape: tuple[int, ...], given: int | str, allowed: str) -> int:
    whole = isinstance(given, Integral) and not isinstance(given, bool)
    if whole and -len(shape) <= int(given) < len(shape):
        return int(given) % len(shape)
    raise ValueError(f"{allowed} or an axis of shape {shape}, but got {given!r}.")

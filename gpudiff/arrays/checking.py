"""Checking an image once, whichever library's it is."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backends import Array
from ..settings.naming import named
from . import tensors
from .axes import with_axes
from .image import Image, library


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
    array, rewrap = _unwrapped(array)
    dtype = Image(array, None).dtype
    shape = tuple(array.shape)
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        raise ValueError(
            f"The image must hold integers or real floats of up to 64 bits, but got {dtype}. "
            "Convert it, for example with .astype('float32'). Only denoise takes complex numbers."
        )
    if not all(length > 0 for length in shape):
        raise ValueError(f"The image is empty: its shape is {shape}. Each axis needs a length.")
    image = with_axes(array, channel_axis, batch_axis, axes)
    if image.library == "torch" and axes is None and batch_axis is None:
        tensors.warn_of_blending(image)
    return image if rewrap is None else replace(image, rewrap=rewrap)


def is_complex(array: Array) -> bool:
    """Whether an array of any library holds complex numbers."""
    dtype = getattr(array, "dtype", None)
    return getattr(dtype, "kind", "") == "c" or getattr(dtype, "is_complex", False)


def _unwrapped(array: Array) -> tuple[Array, Callable[[Array], Array] | None]:
    """The values of an xarray, a Pillow image or a tensor, and what makes a result like it."""
    modules = {kind.__module__.partition(".")[0] for kind in type(array).__mro__}
    if "xarray" in modules and hasattr(array, "variable"):
        return array.data, lambda result: array.copy(deep=False, data=result)
    if "PIL" in modules:
        return _colours(array)
    if "torch" in modules:
        return tensors.unwrapped(array)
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


def check_spacing(image: Image, spacing: tuple[float, ...] | None) -> tuple[float, ...]:
    """The spacing of each of the image's `spatial_axes`, from one in the array's own order."""
    axes = image.spatial_axes
    if spacing is not None and len(spacing) != len(axes):
        raise ValueError(
            f"{named('spacing')} needs a number for each of the {len(axes)} spatial axes of shape "
            f"{image.shape}, but got {spacing}."
        )
    return tuple(spacing[sorted(axes).index(axis)] if spacing else 1.0 for axis in axes)

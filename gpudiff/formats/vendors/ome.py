"""Collecting a microscope's images, and writing them as OME-TIFF."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from typing import IO, Any

import numpy as np
import tifffile

from ...arrays.image import Facts
from ..document import Document, Picture

_ORDER = "TCZYXS"
_SMALLEST = 1e-15  # Some programs give a tiny number for a size that they do not know.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_QUICK_LOOK = 64  # Of so many rows, one is enough to show that most planes were taken.
_MOST_CLASSIC = 2**31


@dataclass
class Source:
    """OME's description of each picture, and the vendor's own of the file."""

    header: str
    images: list[dict[str, Any]] = field(default_factory=list)


def new_document(vendor: str, header: str = "") -> Document:
    """One that has no images yet."""
    note = f"{vendor} is not written, so the result is OME-TIFF."
    return Document("tiff", [], native=Source(header), notes=[note], separate=True, copyable=False)


def add(
    document: Document,
    pixels: np.ndarray,
    axes: Sequence[str],
    name: str,
    steps: Mapping[str, float | None],
    channels: Sequence[str] = (),
    not_measured: str | None = None,
) -> None:
    """Add an image. `steps` are in metres and seconds, for any of T, Z, Y and X.

    Along an axis that OME has no letter for, such as that of tiles, lie images of their own.
    """
    axes = list(axes)
    for axis in {*"YX"} - {*axes}:  # A scan along a line has no Y.
        pixels = pixels[..., None]
        axes = [*axes, axis]
    known = [axis for axis in _ORDER if axis in axes]
    others = [n for n, axis in enumerate(axes) if axis not in known]
    pixels = pixels.transpose([*others, *map(axes.index, known)])
    sizes = {a: abs(float(s)) for a, s in steps.items() if s and isfinite(s) and abs(s) > _SMALLEST}
    shared: dict[str, Any] = {
        f"PhysicalSize{a}": sizes[a] * 1e6 for a in "ZYX" if a in sizes and a in axes
    }
    shared |= {"TimeIncrement": sizes["T"]} if "T" in sizes and "T" in axes else {}
    count = pixels.shape[len(others) + known.index("C")] if "C" in known else 1
    if len(channels) == count:
        shared["Channel"] = {"Name": list(map(_text, channels))}
    spacing = tuple(sizes[axis] for axis in "ZYX") if sizes.keys() >= {*"ZYX"} else None
    for index in np.ndindex(pixels.shape[: len(others)]):
        facts = Facts(instrument=True)
        picture = Picture(
            pixels[index], "".join(known), spacing=spacing, facts=facts, not_measured=not_measured
        )
        picture.channel_names = tuple(channels)
        picture.kept = _unacquired_planes(picture)
        document.pictures.append(picture)
        where = (f" {axes[n]}{at + 1}" for n, at in zip(others, index, strict=True))
        document.native.images.append(shared | {"Name": _text(name + "".join(where))})


def _unacquired_planes(picture: Picture) -> np.ndarray | None:
    """The planes that a reader filled with zeros, as when a channel has one plane of a Z stack."""
    planes = picture.planes()
    taken = np.zeros(planes.shape[:-3], bool)
    for index in np.ndindex(taken.shape):
        taken[index] = planes[index][::_QUICK_LOOK].any() or planes[index].any()
    return (
        None
        if taken.all()
        else ~taken.reshape(taken.shape + (1,) * (picture.pixels.ndim - taken.ndim))
    )


def write(document: Document, file: IO[bytes]) -> None:
    """Write each picture as an image. The vendor's header becomes a comment on the first."""
    source: Source = document.native
    big = sum(picture.pixels.nbytes for picture in document.pictures) > _MOST_CLASSIC
    comment = {"CommentAnnotation": _text(source.header)} if source.header else {}
    with tifffile.TiffWriter(file, bigtiff=big, ome=True) as writer:
        for picture, described in zip(document.pictures, source.images, strict=True):
            planes = picture.planes()
            colour = "S" in picture.axes
            each = (planes[index] for index in np.ndindex(planes.shape[:-3]))
            dtype = _ome_type(picture.pixels.dtype)
            writer.write(
                (np.asarray(plane if colour else plane[..., 0], dtype) for plane in each),
                shape=picture.pixels.shape,
                dtype=dtype,
                photometric="rgb" if colour else "minisblack",
                metadata=described
                | comment
                | {"axes": picture.axes, "Description": document.history},
            )
            comment = {}


def _ome_type(dtype: np.dtype) -> np.dtype:
    """OME has no integers of 64 bits."""
    return np.dtype(np.float64) if dtype.itemsize == 8 else dtype.newbyteorder("=")


def _text(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text)

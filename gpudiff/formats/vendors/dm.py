"""Gatan's DM3 and DM4."""

from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..document import Document, FileError, SizeCheck
from ..units import METRES
from ..voxels import read_voxels
from . import ome
from .dm_tags import Tags

_TYPES = {
    1: "i2",
    2: "f4",
    6: "u1",
    7: "i4",
    9: "i1",
    10: "u2",
    11: "u4",
    12: "f8",
    14: "u1",
    39: "i8",
    40: "u8",
}
_BGRA = 23
_SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6}


def read(path: Path, admit: SizeCheck) -> Document:
    """Read every image but the thumbnails. Spectra are kept as they are."""
    document = ome.new_document("DigitalMicrograph's format")
    with path.open("rb") as file:
        tags = Tags(file, path.stat().st_size)
        root = tags.group()
        thumbnails = {entry.get("ImageIndex") for entry in root.get("Thumbnails", {}).values()}
        images = [
            image for n, image in enumerate(root["ImageList"].values()) if n not in thumbnails
        ]
        count = sum(prod(image["ImageData"]["Dimensions"].values()) for image in images)
        admit(count, sum(image["ImageData"]["Data"].size for image in images))
        for image in images:
            _add(document, file, tags, image)
    if not document.pictures:
        raise FileError("It holds no image of real numbers. Transform it back to an image first.")
    return document


def _add(document: Document, file: IO[bytes], tags: Tags, image: dict[str, Any]) -> None:
    data = image["ImageData"]
    name = tags.text(image.get("Name"))
    shape = tuple(data["Dimensions"].values())[::-1]
    colour = data["DataType"] == _BGRA
    if data["DataType"] not in _TYPES and not colour:
        document.notes.append(f"Left out {name!r}, which holds complex numbers.")
        return
    dtype = np.dtype("u1" if colour else tags.order + _TYPES[data["DataType"]])
    if prod(shape) * (4 if colour else dtype.itemsize) != data["Data"].size:
        raise FileError(f"It is damaged: its size {shape} does not fit its pixels. Copy it again.")
    file.seek(data["Data"].offset)
    pixels = (
        read_voxels(file, (*shape, 4), dtype)[..., 2::-1]
        if colour
        else read_voxels(file, shape, dtype)
    )
    scales = list(data.get("Calibrations", {}).get("Dimension", {}).values())[::-1]
    scales = scales if len(scales) == len(shape) else [{}] * len(shape)
    units = [tags.text(scale.get("Units")) for scale in scales]
    axes = _axes(units)
    steps = {
        axis: scale.get("Scale", 0) * (_SECONDS if axis == "T" else METRES).get(unit, 0)
        for axis, scale, unit in zip(axes, scales, units, strict=True)
    }
    kind = tags.text(image.get("ImageTags", {}).get("Meta Data", {}).get("Format"))
    spectral = (
        len(shape) == 1 or kind.startswith("Spectrum") or any(unit.endswith("eV") for unit in units)
    )
    what = f"the spectrum {name!r}" if spectral else None
    ome.add(document, pixels, [*axes, *("S" if colour else "")], name, steps, not_measured=what)


def _axes(units: list[str]) -> list[str]:
    """A third axis is depth if it has a length, and channels if it has an energy."""
    if len(units) != 3:
        return [*(f"axis {n}-" for n in range(1, len(units) - 1)), "Y", "X"][-len(units) :]
    return ["Z" if units[0] in METRES else "C" if units[0].endswith("eV") else "T", "Y", "X"]

"""The files of a series as one volume."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...arrays.image import rounded_to
from ..document import Document, FileError, Picture
from . import geometry
from .library import pydicom
from .reading import header

_ALIKE = (
    "Rows",
    "Columns",
    "SamplesPerPixel",
    "BitsAllocated",
    "PixelRepresentation",
    "PhotometricInterpretation",
)


class Series(NamedTuple):
    """Names of files. If they make a `regular` volume, they are in the order of their positions."""

    names: list[str]
    regular: bool


class _Slice(NamedTuple):
    name: str
    instance: str
    kind: tuple[str, ...]
    plane: geometry.Plane | None


def find_series(folder: Path, names: list[str]) -> list[Series]:
    """The series of more than one single-frame file, among some DICOM files."""
    found = defaultdict(list)
    for name in names:
        with suppress(FileError, OSError), pydicom("reading its header"):  # Reading it will say so.
            tags = header(folder / name)
            if tags.get("SeriesInstanceUID") and int(tags.get("NumberOfFrames") or 1) == 1:
                kind = tuple(str(tags.get(key)) for key in _ALIKE)
                entry = _Slice(name, str(tags.get("SOPInstanceUID")), kind, geometry.plane(tags))
                found[str(tags.SeriesInstanceUID)].append(entry)
    groups = defaultdict(list)
    for uid, slices in found.items():
        copied = len({entry.instance for entry in slices}) < len(slices)  # to a second folder
        for entry in slices:
            groups[uid, Path(entry.name).parent if copied else None].append(entry)
    return [_ordered(slices) for slices in groups.values() if len(slices) > 1]


def _ordered(slices: list[_Slice]) -> Series:
    alike = len({entry.kind for entry in slices}) == 1
    stack = geometry.stacked([entry.plane for entry in slices]) if alike else None
    return Series(
        [slices[n].name for n in (stack[0] if stack else range(len(slices)))], bool(stack)
    )


def _scale(document: Document) -> tuple[float, float]:
    with pydicom("reading its header"):
        return document.pictures[0].unit, float(document.native.get("RescaleIntercept") or 0)


def join(documents: list[Document]) -> Document:
    """One volume from the slices in order. If their scales differ, it holds their real values."""
    pictures = [document.pictures[0] for document in documents]
    with pydicom("reading its header"):
        stack = geometry.stacked([geometry.plane(document.native) for document in documents])
    volume = replace(pictures[0], axes="Z" + pictures[0].axes, spacing=stack and stack[1])
    if (
        len(
            {
                (_scale(d), p.nodata, p.nodata_limit)
                for d, p in zip(documents, pictures, strict=True)
            }
        )
        == 1
    ):
        return Document("dicom", [replace(volume, pixels=np.stack([p.pixels for p in pictures]))])
    real = [replace(d.pictures[0], zero=_scale(d)[1]).real_values().astype("f4") for d in documents]
    return Document(
        "dicom", [Picture(np.stack(real), volume.axes, spacing=volume.spacing, zero=0.0)]
    )


def split(volume: Document, documents: list[Document]) -> list[Document]:
    """The slices again, with the pixels of a volume that `join` made."""
    results, (joined,) = [], volume.pictures
    for pixels, document in zip(joined.pixels, documents, strict=True):
        (before,) = document.pictures
        if joined.zero is not None:
            slope, intercept = _scale(document)
            values = np.where(np.isnan(pixels), before.pixels, (pixels - intercept) / slope)
            pixels = rounded_to(values, before.pixels.dtype)
            if before.nodata is not None:
                pixels = np.where(before.is_nodata(pixels), before.pixels, pixels)
        results.append(replace(document, pictures=[replace(before, pixels=pixels)]))
    return results

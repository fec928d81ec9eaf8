"""NIfTI-1 and NIfTI-2. The header and its extensions are copied byte for byte."""

from math import prod
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np

from ..arrays.image import Facts
from . import zipping
from .document import Document, FileError, Picture, SizeCheck
from .meaning import surface_values
from .voxels import read_voxels

_MEASUREMENTS = (0, 1001, 2001, 2003, 2004)  # intents: none, an estimate, a time series, colours
_LABELS = (1002, 1003)


def _header(start: bytes) -> Any:
    kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
    return kind(start[: kind.sizeof_hdr], check=False)


def read(path: Path, admit: SizeCheck) -> Document:
    """Read the stored values, without their scaling. Axes past the third never mix."""
    with zipping.opened(path) as (file, zipped):
        header = _header(file.read(540))
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        admit(prod(shape), prod(shape) * dtype.itemsize)
        file.seek(0)
        before = file.read(max(header.get_data_offset(), header.single_vox_offset))
        samples = len(dtype.names or ())
        pixels = read_voxels(
            file, shape[::-1] + ((samples,) if samples else ()), "u1" if samples else dtype
        )
    picture = Picture(
        pixels,
        "XYZTUVW"[: len(shape)][::-1] + ("S" if samples else ""),
        facts=Facts(instrument=True, mri=True),
    )
    picture.alpha = 3 if samples == 4 else None
    picture.spacing = tuple(abs(float(step)) for step in header["pixdim"][3:0:-1])
    if slope := float(np.nan_to_num(header["scl_slope"])):
        picture.unit = slope
        picture.zero = float(np.nan_to_num(header["scl_inter"]))
    if (intent := int(header["intent_code"])) not in _MEASUREMENTS:
        picture.not_measured = "a label map" if intent in _LABELS else "statistics or vectors"
    picture.not_measured = picture.not_measured or surface_values(shape[::-1])
    return Document("nifti", [picture], native=before, zipped=zipped)


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write under the source's header."""
    before = document.native
    pixels = document.pictures[0].pixels
    header = _header(before)
    if pixels.dtype.kind == "f" and pixels.dtype != header.get_data_dtype():
        if "S" in document.pictures[0].axes:
            raise FileError("NIfTI cannot hold colours as floats. Add --format tiff.")
        header.set_data_dtype(pixels.dtype.name)
        before = header.binaryblock + before[header.sizeof_hdr :]
        pixels = pixels.astype(header.get_data_dtype())
    zipping.write(file, [before, np.ascontiguousarray(pixels).data], document.zipped)

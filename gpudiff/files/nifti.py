"""NIfTI-1 and NIfTI-2. The header and its extensions are copied byte for byte."""

from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import nibabel
import numpy as np

from . import zipping
from .document import Admit, Document, FileError, Picture


class Source(NamedTuple):
    """All of the file that comes before the voxels, and whether it is gzipped."""

    header: bytes
    zipped: bool


def _header(start: bytes) -> Any:
    kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
    return kind(start[: kind.sizeof_hdr], check=False)


def read(path: Path, admit: Admit) -> Document:
    """Read the stored values, without their scaling. Axes past the third never mix."""
    with zipping.opened(path) as (file, zipped):
        header = _header(file.read(540))
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        size = prod(shape) * dtype.itemsize
        admit(prod(shape), size)
        file.seek(0)
        before = file.read(max(header.get_data_offset(), header.single_vox_offset))
        data = file.read(size)
    if len(data) < size:
        raise FileError(f"It is truncated: it has {len(data):,} of {size:,} bytes of voxels.")
    samples = len(dtype.names or ())
    pixels = np.frombuffer(data, "u1" if samples else dtype)
    pixels = pixels.reshape(*shape[::-1], samples) if samples else pixels.reshape(shape[::-1])
    picture = Picture(pixels, "XYZTUVW"[: len(shape)][::-1] + "S" * bool(samples))
    picture.alpha = 3 if samples == 4 else None
    picture.spacing = tuple(abs(float(step)) for step in header["pixdim"][3:0:-1])
    picture.unit = abs(float(np.nan_to_num(header["scl_slope"]))) or 1.0
    return Document("nifti", [picture], native=Source(before, zipped))


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write under the source's header."""
    before, pixels = document.native.header, document.pictures[0].pixels
    header = _header(before)
    if pixels.dtype.kind == "f" and pixels.dtype != header.get_data_dtype():
        if "S" in document.pictures[0].axes:
            raise FileError("NIfTI cannot hold colours as floats. Add --format tiff.")
        header.set_data_dtype(pixels.dtype.name)
        before, pixels = (
            header.binaryblock + before[header.sizeof_hdr :],
            pixels.astype(header.get_data_dtype()),
        )
    zipping.write(file, [before, np.ascontiguousarray(pixels).data], document.native.zipped)

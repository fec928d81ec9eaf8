"""NIfTI-1 and NIfTI-2. The header and its extensions are copied byte for byte."""

import gzip
from math import prod
from pathlib import Path
from typing import IO, NamedTuple

import nibabel
import numpy as np

from .document import Admit, Document, FileError, Picture


class Source(NamedTuple):
    """All of the file that comes before the voxels, and whether it is gzipped."""

    header: bytes
    zipped: bool


def read(path: Path, admit: Admit) -> Document:
    """Read the stored values, without their scaling. Axes past the third never mix."""
    with path.open("rb") as raw:
        zipped = raw.peek(2)[:2] == b"\x1f\x8b"
        file = gzip.GzipFile(fileobj=raw) if zipped else raw
        start = file.read(540)
        kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        size = prod(shape) * dtype.itemsize
        admit(prod(shape), size)
        file.seek(0)
        before = file.read(max(header.get_data_offset(), kind.single_vox_offset))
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
    parts = [document.native.header, np.ascontiguousarray(document.pictures[0].pixels).data]
    if document.native.zipped:
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as zipped:
            zipped.writelines(parts)
    else:
        file.writelines(parts)

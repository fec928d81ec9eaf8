"""FreeSurfer's MGH and MGZ. What comes before and after the voxels is copied byte for byte."""

import io
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader

from ..arrays.image import Facts
from . import zipping
from .document import Document, Picture, SizeCheck
from .meaning import SURFACE, surface_values
from .voxels import read_voxels

_TYPE, _FLOAT = slice(20, 24), (3).to_bytes(4)
_INTENT = 2  # the byte of the version that holds it
_NOT_MEASURED = {1: "a label map", 2: SURFACE, 3: "a displacement field", 4: "a displacement field"}


def read(path: Path, admit: SizeCheck) -> Document:
    """Read a volume, or several in time."""
    with zipping.opened(path) as (file, zipped):
        before = file.read(DATA_OFFSET)
        header = MGHHeader(before[: MGHHeader._hdrdtype.itemsize], check=False)
        shape = tuple(map(int, header.get_data_shape()))[::-1]
        dtype = header.get_data_dtype()
        admit(prod(shape), size := prod(shape) * dtype.itemsize)
        pixels = read_voxels(file, shape, dtype)
        file.seek(DATA_OFFSET + size, io.SEEK_SET)
        after = file.read()
    picture = Picture(pixels, "TZYX"[-len(shape) :], facts=Facts(instrument=True, mri=True))
    picture.spacing = tuple(header["delta"].tolist())[::-1]
    picture.not_measured = _NOT_MEASURED.get(before[_INTENT]) or surface_values(shape)
    return Document("mgh", [picture], native=(before, after), zipped=zipped)


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write between the source's header and its tags."""
    before, after = document.native
    pixels = document.pictures[0].pixels
    if pixels.dtype.kind == "f":
        before = before[: _TYPE.start] + _FLOAT + before[_TYPE.stop :]
    data = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(">")).data
    zipping.write(file, [before, data, after], document.zipped)

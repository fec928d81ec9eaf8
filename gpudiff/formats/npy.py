"""NumPy's `.npy`. Nothing in it names the axes, so its picture's `axes` are empty."""

from pathlib import Path
from typing import IO

import numpy as np

from .document import Document, FileError, Picture, SizeCheck
from .voxels import read_voxels


def read(path: Path, admit: SizeCheck) -> Document:
    """Read an array of numbers. Pickles are refused."""
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        start = file.tell()
    if dtype.kind not in "buif" or len(shape) < 2:
        raise FileError(
            f"It holds {dtype} of shape {shape}, but an image has 2 or more axes of real numbers."
        )
    count = int(np.prod(shape, dtype=object))
    admit(count // shape[-1] if 0 < shape[-1] <= 4 else count, count * dtype.itemsize)
    with path.open("rb") as file:
        file.seek(start)
        pixels = (
            read_voxels(file, shape[::-1], dtype).T if fortran else read_voxels(file, shape, dtype)
        )
    return Document("npy", [Picture(pixels, "")])


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write the picture, or several stacked on a new first axis."""
    arrays = [picture.pixels for picture in document.pictures]
    np.save(file, arrays[0] if len(arrays) == 1 else np.stack(arrays), allow_pickle=False)

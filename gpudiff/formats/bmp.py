"""BMP."""

import io
import struct
from pathlib import Path
from typing import IO

import imagecodecs
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from . import pillow
from .document import Document, SizeCheck


def read(path: Path, admit: SizeCheck) -> Document:
    """Read, with any palette looked up."""
    data = path.read_bytes()
    image = BmpImageFile(io.BytesIO(data))
    document = Document(
        "bmp", pillow.pictures(image, admit, len(data)), pillow.metadata(image.info)
    )
    if data[14] == 124 and data[70:74] == b"DEBM":  # a version 5 header, with an embedded profile
        start, length = struct.unpack_from("<II", data, 126)
        document.metadata.icc = data[14 + start :][:length]
        document.notes.append("A BMP is written without its ICC profile; --format png keeps it.")
    return document


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write uncompressed."""
    picture = document.pictures[0]
    dpi = document.metadata.dpi or (0, 0)
    image = Image.fromarray(picture.pixels)
    if picture.alpha is None:
        image.save(file, "BMP", dpi=dpi)
    else:  # Pillow's header has no place for alpha.
        per_metre = (round(dpi[0] / 0.0254), round(dpi[1] / 0.0254))
        file.write(imagecodecs.bmp_encode(image.convert("RGBA"), ppm=per_metre))

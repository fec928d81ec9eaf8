"""AVIF. Pillow carries the metadata but only 8 bits; imagecodecs carries 10 and 12."""

import io
import struct
from pathlib import Path
from typing import IO

import imagecodecs
from PIL.AvifImagePlugin import AvifImageFile

from . import pillow
from .document import Admit, Document, FileError, Picture

_QUALITY = 90


def read(path: Path, admit: Admit) -> Document:
    """Read at the file's own depth."""
    data = path.read_bytes()
    image = AvifImageFile(io.BytesIO(data))
    found, flags = pillow.metadata(image.info), data[data.find(b"av1C") + 6]
    found.plays = 0
    if not flags & 0x40:
        return Document("avif", pillow.pictures(image, admit), found)
    if image.n_frames > 1:
        raise FileError("It is an AVIF sequence of over 8 bits. Split it into frames first.")
    admit(image.width * image.height, image.width * image.height * 8)
    picture = Picture.flat(imagecodecs.avif_decode(data), white=4095 if flags & 0x20 else 1023)
    at = data.find(b"colrnclx")
    colours = struct.unpack_from(">HH", data, at + 8) if at > 0 else (None, None)
    return Document("avif", [picture], found, colours)


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write without chroma subsampling."""
    picture, options = document.pictures[0], pillow.options(document.metadata)
    if not picture.white:
        image, frames = pillow.animation(document.pictures)
        grey = picture.pixels.ndim == 2
        options |= frames | {"subsampling": "4:0:0" if grey else "4:4:4"}
        image.save(file, "AVIF", quality=quality or _QUALITY, **options)
        return
    if options:
        raise FileError(
            "It is an AVIF of over 8 bits with metadata, and no AVIF encoder here keeps both. "
            "Use --format png or --format tiff, which do."
        )
    (primaries, transfer), bits = document.native, picture.white.bit_length()
    level = min(quality or _QUALITY, 99)
    file.write(
        imagecodecs.avif_encode(
            picture.pixels, level, bitspersample=bits, primaries=primaries, transfer=transfer
        )
    )

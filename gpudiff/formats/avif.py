"""AVIF. Pillow carries the metadata but only 8 bits; imagecodecs carries 10 and 12."""

import io
from pathlib import Path
from typing import IO

import imagecodecs
from PIL.AvifImagePlugin import AvifImageFile

from . import pillow
from .document import Document, FileError, Picture, SizeCheck

_QUALITY = 90
_COLOURS = b"colrnclx"  # The codes of the primaries and of the transfer curve follow this.


def read(path: Path, admit: SizeCheck) -> Document:
    """Read at the file's own depth."""
    data = path.read_bytes()
    image = AvifImageFile(io.BytesIO(data))
    found = pillow.metadata(image.info)
    flags = data[data.find(b"av1C") + 6]
    found.plays = 0
    colours = data.partition(_COLOURS)[2][:4]
    if not flags & 0x40:
        return Document("avif", pillow.pictures(image, admit, len(data)), found, colours)
    if image.n_frames > 1:
        raise FileError("It is an AVIF sequence of over 8 bits. Split it into frames first.")
    admit(image.width * image.height, image.width * image.height * 8)
    picture = Picture.flat(imagecodecs.avif_decode(data), white=4095 if flags & 0x20 else 1023)
    return Document("avif", [picture], found, colours)


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write without chroma subsampling, in the source's colour space."""
    start, box, rest = _encoded(document, quality or _QUALITY).partition(_COLOURS)
    colours = document.native if box and document.native else b""
    file.writelines([start, box, colours, rest[len(colours) :]])


def _encoded(document: Document, quality: int) -> bytes:
    picture = document.pictures[0]
    options = pillow.options(document.metadata)
    if not picture.white:
        image, frames = pillow.animation(document.pictures)
        coded = io.BytesIO()
        subsampling = "4:0:0" if picture.pixels.ndim == 2 else "4:4:4"
        image.save(coded, "AVIF", quality=quality, subsampling=subsampling, **options | frames)
        return coded.getvalue()
    if options:
        raise FileError(
            "It is an AVIF of over 8 bits with metadata, and no AVIF encoder here keeps both. "
            "Use --format png or --format tiff, which do."
        )
    bits = picture.white.bit_length()
    return bytes(imagecodecs.avif_encode(picture.pixels, quality, bitspersample=bits))

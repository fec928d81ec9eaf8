"""JPEG. The source's metadata segments and quantisation tables are used again as they are."""

import io
import re
import struct
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile, get_sampling

from . import pillow
from .document import Admit, Document, FileError, Picture

_QUALITY = 95  # for a source that is not a JPEG
_SCAN, _END, _COMMENT = 0xDA, 0xD9, 0xFE
_MARKER = re.compile(rb"\xff[^\x00\xff\xd0-\xd7]")


class _Source(NamedTuple):
    segments: list[bytes]
    options: dict[str, Any]


def read(path: Path, admit: Admit) -> Document:
    """Read the main picture."""
    data = path.read_bytes()
    image = JpegImageFile(io.BytesIO(data))
    admit(image.width * image.height, image.width * image.height * len(image.getbands()))
    picture = Picture.flat(np.asarray(image), cmyk=image.mode == "CMYK")
    segments, end = _segments(data, whole=True)
    kept = [s for s in segments if _is_metadata(s) and not s.startswith(b"MPF\0", 4)]
    document = Document(
        "jpeg", [picture], pillow.metadata(image.info), _Source(kept, _coding(image))
    )
    if "jfif_density" not in image.info or not image.info.get("jfif_unit"):
        document.metadata.dpi = None  # Pillow makes one up.
    if trailing := len(data[end:].strip(b"\0\xff")):
        what = (
            "embedded extra pictures" if b"\xff\xd8\xff" in data[end:] else "data, such as a video"
        )
        document.notes.append(f"Dropped {trailing:,} bytes of {what} after the main picture.")
    return document


def _segments(data: bytes, *, whole: bool) -> tuple[list[bytes], int]:
    """The segments, and the offset of the image's end or, unless `whole`, of its first scan."""
    segments: list[Any] = []
    at = 2
    while marker := _MARKER.search(data, at):
        at = marker.start()
        if data[at + 1] == _END:
            return segments, at + 2
        if data[at + 1] == _SCAN and not whole:
            return segments, at
        length = 2 + int.from_bytes(data[at + 2 : at + 4], "big")
        segments.append(data[at : at + length])
        at += length
    return segments, len(data)


def _is_metadata(segment: bytes) -> bool:
    """Adobe's segment is not: it says how the colours are coded."""
    return segment[1] == _COMMENT or (
        segment[1] >> 4 == 0xE and not segment.startswith(b"Adobe", 4)
    )


def _coding(image: JpegImageFile) -> dict[str, Any]:
    """Arguments for `save` that are no coarser than the source."""
    tables = [image.quantization[layer[3]] for layer in image.layer]
    plain_rgb = image.mode == "RGB" and (
        image.info.get("adobe_transform") == 0 or bytes(c[0] for c in image.layer) == b"RGB"
    )
    subsampling = max(get_sampling(image), 0)
    if image.mode == "CMYK" or plain_rgb:  # These are written without luma and chroma.
        tables, subsampling = [np.min(tables, 0).tolist()], 0
    if len(tables) == 3 and tables[1] == tables[2]:
        tables.pop()
    progressive = "progressive" in image.info
    return {
        "qtables": tables,
        "subsampling": subsampling,
        "keep_rgb": plain_rgb,
        "progressive": progressive,
    }


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write as finely as the source, or at `quality`."""
    picture, source, coded = document.pictures[0], document.native, io.BytesIO()
    mode = "CMYK" if picture.cmyk else "RGB" if picture.pixels.ndim == 3 else "L"
    image = Image.frombytes(mode, picture.pixels.shape[1::-1], np.ascontiguousarray(picture.pixels))
    if source is None:
        options: dict[str, Any] = pillow.options(document.metadata) | {
            "subsampling": 0,
            "quality": quality or _QUALITY,
        }
        for name in ("exif", "xmp"):
            if len(options.get(name, b"")) > 65500:
                raise FileError(
                    f"Its {name.upper()} is over the 64 kB that JPEG holds. Use PNG or TIFF."
                )
        image.save(coded, "JPEG", comment=document.metadata.text.get("Comment"), **options)
        file.write(coded.getbuffer())
        return
    options = source.options | ({"qtables": None, "quality": quality} if quality else {})
    try:
        image.save(coded, "JPEG", **options)
    except OSError:  # Pillow's guess at a progressive file's size can fall short.
        coded = io.BytesIO()
        image.save(coded, "JPEG", **options | {"progressive": False})
    segments, scan = _segments(coded.getvalue(), whole=False)
    coding = [segment for segment in segments if not _is_metadata(segment)]
    file.writelines([struct.pack(">H", 0xFFD8), *source.segments, *coding, coded.getvalue()[scan:]])

"""Reading and writing JPEG XL. All boxes but the codestream's are copied."""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np

from ...arrays.image import Facts
from .. import boxes, jpeg
from ..boxes import Box
from ..document import Admit, Document, FileError, Metadata, Picture
from .header import Header, parse

_START = [Box(b"JXL ", b"\r\n\x87\n"), Box(b"ftyp", b"jxl \0\0\0\0jxl ")]
_CODED = (b"jxlc", b"jxlp", b"jxli")
_QUALITY, _EFFORT = 99, 4
_LONGEST_HEADER = 1 << 16


class Source(NamedTuple):
    """A file's other boxes, its header, and the first bytes of its codestream."""

    boxes: list[Box]
    header: Header
    start: bytes


class Recompressed(NamedTuple):
    """A file that holds a JPEG. It is filtered as that JPEG, and packed again."""

    source: Any


def read(path: Path, admit: Admit) -> Document:
    """Read at the file's own depth, the right way up."""
    data = path.read_bytes()
    found = [] if data.startswith(b"\xff\x0a") else boxes.split(data)
    stream = (
        b"".join(
            box.content[4 * (box.name == b"jxlp") :] for box in found if box.name in _CODED[:2]
        )
        or data
    )
    header = parse(stream)
    if header.animated:
        raise FileError(
            "It is an animated JPEG XL, whose timing cannot be kept. Convert it to APNG first."
        )
    admit(header.width * header.height, header.width * header.height * 4 * -(-header.bits // 8))
    if any(box.name == b"jbrd" for box in found):
        inner = jpeg.decode(bytes(imagecodecs.jpegxl_decode_jpeg(data)), admit)
        return replace(inner, format="jxl", native=Recompressed(inner.native))
    pixels = imagecodecs.jpegxl_decode(data)
    white = 2**header.bits - 1 if header.bits % 8 and not header.floats else None
    picture = Picture.flat(pixels, white=white, facts=Facts(linear=header.floats))
    others = [box for box in found if box.name not in _CODED]
    return Document(
        "jxl", [picture], _metadata(others), Source(others, header, stream[:_LONGEST_HEADER])
    )


def _metadata(found: list[Box]) -> Metadata:
    metadata = Metadata()
    for name, content in found:
        if name == b"brob" and len(content) < _LONGEST_HEADER:
            name, content = content[:4], bytes(imagecodecs.brotli_decode(content[4:], out=1 << 22))
        if name == b"Exif":
            metadata.exif = content[4 + int.from_bytes(content[:4]) :]
        elif name == b"xml ":
            metadata.xmp = content
    return metadata


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write without loss, unless the source had some or `quality` asks for it."""
    pixels, source = np.ascontiguousarray(document.pictures[0].pixels), document.native
    if isinstance(source, Recompressed):
        jpeg.write(replace(document, native=source.source), coded := io.BytesIO(), quality)
        file.write(imagecodecs.jpegxl_encode_jpeg(coded.getvalue()))
        return
    if source is None:
        exif, xmp = document.metadata.exif, document.metadata.xmp
        others = (
            _START
            + [Box(b"Exif", bytes(4) + (exif or b""))] * bool(exif)
            + [Box(b"xml ", xmp or b"")] * bool(xmp)
        )
        stream = _encoded(pixels, quality, None)
    elif source.header.srgb:
        others = source.boxes
        stream = _encoded(
            pixels, quality or (_QUALITY if source.header.lossy else None), source.header
        )
    else:
        others, stream = source.boxes, _in_own_colours(pixels, source)
    file.writelines(map(bytes, [*others, Box(b"jxlc", stream)]) if others else [stream])


def _encoded(pixels: np.ndarray, quality: int | None, header: Header | None) -> bytes:
    bits = header.bits if header and not header.floats else None
    options = {
        "effort": _EFFORT,
        "lossless": not quality,
        "bitspersample": bits,
        "usecontainer": False,
    }
    coded = bytes(imagecodecs.jpegxl_encode(pixels, quality, **options))
    if coded.startswith(b"\xff\x0a"):
        return coded
    return b"".join(
        b.content[4 * (b.name == b"jxlp") :] for b in boxes.split(coded) if b.name in _CODED[:2]
    )


def _in_own_colours(pixels: np.ndarray, source: Source) -> bytes:
    """The encoder takes no colour space, so the new frame goes under the source's own header.

    A header's length is not stored. It is the one at which the whole decodes to these pixels.
    """
    new = _encoded(pixels, None, source.header)
    blank = _encoded(np.zeros_like(pixels), None, source.header)
    shared = next(
        (n for n, (a, b) in enumerate(zip(new, blank, strict=False)) if a != b), len(blank)
    )
    if not source.header.lossy:
        for end in range(4, len(source.start)):
            for start in range(4, min(shared, 16)):
                with suppress(RuntimeError, ValueError):
                    imagecodecs.jpegxl_decode(source.start[:end] + blank[start:])
                    whole = source.start[:end] + new[start:]
                    if np.array_equal(imagecodecs.jpegxl_decode(whole), pixels):
                        return whole
    raise FileError(
        "It is a JPEG XL in a colour space other than sRGB, which the encoder cannot keep. "
        "Convert it to PNG or TIFF first, with `djxl`."
    )

"""Reading and writing JPEG XL. All boxes but the codestream's are copied."""

import io
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np

from ...arrays.image import Facts
from .. import boxes, ifd, jpeg
from ..boxes import Box
from ..document import Document, FileError, Metadata, Picture, SizeCheck
from .header import Header, parse

_START = [Box(b"JXL ", b"\r\n\x87\n"), Box(b"ftyp", b"jxl \0\0\0\0jxl ")]
_CODED = (b"jxlc", b"jxlp", b"jxli")
_QUALITY, _EFFORT = 99, 4
_LONGEST_HEADER, _LONGEST_BOX = 1 << 13, 1 << 16


class Source(NamedTuple):
    """A file's other boxes, its header, and the first bytes of its codestream."""

    boxes: list[Box]
    header: Header
    start: bytes


class Recompressed(NamedTuple):
    """A file that holds a JPEG. It is filtered as that JPEG, and packed again."""

    source: Any


def read(path: Path, admit: SizeCheck) -> Document:
    """Read at the file's own depth."""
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
    if header.lossy and header.colours == "ICC":  # The decoder would give other colours.
        raise FileError(
            "It is a lossy JPEG XL with an ICC profile. Convert it to PNG first, with `djxl`."
        )
    pixels = imagecodecs.jpegxl_decode(data, keeporientation=True)
    white = 2**header.bits - 1 if header.bits % 8 and not header.floats else None
    picture = Picture.flat(pixels, white=white, facts=Facts(linear=header.floats))
    picture.colour_space = {"ICC": "an ICC profile", "other": "not sRGB"}.get(header.colours)
    others = [box for box in found if box.name not in _CODED]
    return Document(
        "jxl",
        [picture],
        _metadata(others, header),
        Source(others, header, stream[:_LONGEST_HEADER]),
    )


def _metadata(found: list[Box], header: Header) -> Metadata:
    metadata = Metadata()
    for name, content in found:
        if name == b"brob" and len(content) < _LONGEST_BOX:
            name = content[:4]
            content = bytes(imagecodecs.brotli_decode(content[4:], out=1 << 22))
        if name == b"Exif":
            metadata.exif = content[4 + int.from_bytes(content[:4]) :]
        elif name == b"xml ":
            metadata.xmp = content
    if ifd.orientation(metadata.exif) != header.orientation:  # The codestream's is what counts.
        tags = ifd.from_exif(metadata.exif)
        metadata.exif = ifd.to_exif(
            tags | {ifd.ORIENTATION: ifd.Tag(3, header.orientation.to_bytes(2, "little"))}
        )
    return metadata


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write without loss, unless the source had some or `quality` asks for it."""
    pixels = np.ascontiguousarray(document.pictures[0].pixels)
    source = document.native
    if isinstance(source, Recompressed):
        jpeg.write(replace(document, native=source.source), coded := io.BytesIO(), quality)
        file.write(imagecodecs.jpegxl_encode_jpeg(coded.getvalue()))
        return
    if source is None:
        exif, xmp = document.metadata.exif, document.metadata.xmp
        others = (
            _START
            + ([Box(b"Exif", bytes(4) + (exif or b""))] if exif else [])
            + ([Box(b"xml ", xmp or b"")] if xmp else [])
        )
        stream = _encoded(pixels, quality, None)
    elif quality and (source.header.colours, source.header.orientation) == ("sRGB", 1):
        others = source.boxes
        stream = _encoded(pixels, quality, source.header)
    else:
        others = source.boxes
        stream = _under_own_header(pixels, source, quality or _QUALITY)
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


def _under_own_header(pixels: np.ndarray, source: Source, quality: int) -> bytes:
    """The encoder takes no colour space or orientation, so the new frame gets the source's header.

    A header's length is not stored. It is the one at which the whole decodes as the new stream.
    """
    decode = partial(imagecodecs.jpegxl_decode, keeporientation=True)
    header = source.header
    start = bytearray(source.start)
    lossy = header.lossy and header.colours == "sRGB" and not header.floats
    if header.lossy and not lossy:  # Lossy coding would take the pixels for sRGB.
        start[header.lossy_bit // 8] ^= 1 << header.lossy_bit % 8
    new = _encoded(pixels, quality if lossy else None, header)
    frame = new[parse(new).length :]
    expected = decode(new).astype(np.float32)
    tolerance = int(lossy)
    first = header.length
    for end in range(first - 1, len(start) if header.colours == "ICC" else first + 64):
        with suppress(RuntimeError, ValueError):
            if np.allclose(
                decode(bytes(start[:end]) + frame, numthreads=1), expected, 0, tolerance
            ):
                return bytes(start[:end]) + frame
    raise FileError(
        "It is a JPEG XL whose colour space the encoder cannot keep. "
        "Convert it to PNG or TIFF first, with `djxl`."
    )

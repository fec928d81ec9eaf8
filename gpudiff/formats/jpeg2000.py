"""JPEG 2000, bare or in boxes. All boxes but the codestream's are copied."""

import struct
from pathlib import Path
from typing import IO, NamedTuple

import imagecodecs
import numpy as np

from . import boxes
from .boxes import Box
from .document import Document, FileError, Metadata, Picture, SizeCheck

_START, _END, _CODING = b"\xff\x4f\xff\x51", b"\xff\xd9", 0xFF52
_EXIF, _XMP = b"JpgTiffExif->JP2", bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_YCC = (18).to_bytes(4)
_ALPHA, _PREMULTIPLIED = 1, 2  # kinds of channel
_DECIBELS = 50  # for a source that is lossy


class Source(NamedTuple):
    """How a file was coded. A bare codestream has no boxes."""

    boxes: list[Box]
    bits: int
    lossless: bool
    converted: bool  # Its palette was looked up, or its colours made RGB.


def read(path: Path, admit: SizeCheck) -> Document:
    """Read at the file's own depth."""
    data = path.read_bytes()
    found = [] if data.startswith(_START) else boxes.split(data)
    stream = next((box.content for box in found if box.name == b"jp2c"), data)
    if not stream.startswith(_START) or _END not in stream[-16:]:
        raise FileError(
            "It is truncated: its codestream does not end. Copy it again from its source."
        )
    right, bottom, left, top = struct.unpack_from(">4I", stream, 8)
    samples, bits = struct.unpack_from(">HB", stream, 40)
    count = (right - left) * (bottom - top)
    bits = (bits & 127) + 1
    admit(count, 4 * count * samples)
    pixels = imagecodecs.jpeg2k_decode(data, planar=False)
    header = {
        b.name: b.content for box in found if box.name == b"jp2h" for b in boxes.split(box.content)
    }
    colours = header.get(b"colr", b"\1")
    converted = b"pclr" in header or colours[3:] == _YCC
    bits = 8 * pixels.itemsize if b"pclr" in header else bits
    white = 2**bits - 1 if bits % 8 and pixels.dtype.kind == "u" else None
    metadata = Metadata(icc=colours[3:] if colours[0] > 1 else None)
    for content in (box.content for box in found if box.name == b"uuid"):
        metadata.exif = (
            content[16:].removeprefix(b"Exif\0\0") if content.startswith(_EXIF) else metadata.exif
        )
        metadata.xmp = content[16:] if content.startswith(_XMP) else metadata.xmp
    source = Source(found, bits, _is_reversible(stream), converted)
    picture = Picture(pixels, "YXS"[: pixels.ndim], white=white)
    if opacity := {kind for _, kind, _ in _channels(header.get(b"cdef"))} & {
        _ALPHA,
        _PREMULTIPLIED,
    }:
        picture.alpha = pixels.shape[2] - 1  # The decoder has put the colours first, in order.
        picture.premultiplied = _PREMULTIPLIED in opacity
    return Document("jpeg2000", [picture], metadata, source)


def _channels(definition: bytes | None) -> list[tuple[int, int, int]]:
    """From a `cdef` box: each component's number, its kind, and the colour that it is for."""
    return list(struct.iter_unpack(">3H", definition[2:])) if definition else []


def _in_decoded_order(header: Box) -> Box:
    """The header, for components that are written in the order in which they were decoded."""

    def ordered(definition: bytes) -> bytes:
        channels = sorted(_channels(definition), key=lambda channel: channel[1:])
        entries = (struct.pack(">3H", n, *channel[1:]) for n, channel in enumerate(channels))
        return definition[:2] + b"".join(entries)

    inner = boxes.split(header.content)
    inner = [Box(b.name, ordered(b.content)) if b.name == b"cdef" else b for b in inner]
    return Box(header.name, b"".join(map(bytes, inner)))


def _is_reversible(stream: bytes) -> bool:
    at = 2
    while (marker := struct.unpack_from(">HH", stream, at))[0] != _CODING:
        at += 2 + marker[1]
    return stream[at + 13] == 1


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write without loss, unless the source had some."""
    pixels = np.ascontiguousarray(document.pictures[0].pixels)
    source = document.native
    if source is None:
        file.write(imagecodecs.jpeg2k_encode(pixels, codecformat="jp2", reversible=True))
        return
    level = None if source.lossless else _DECIBELS + 6 * max(source.bits - 8, 0)
    coded = imagecodecs.jpeg2k_encode(
        pixels,
        level,
        codecformat="jp2",
        bitspersample=source.bits,
        reversible=source.lossless,
        planar=False,
    )
    new = {box.name: box for box in boxes.split(bytes(coded))}
    if not source.boxes:
        file.write(new[b"jp2c"].content)
    renewed = (b"jp2c", b"jp2h") if source.converted else (b"jp2c",)
    kept = [_in_decoded_order(box) if box.name == b"jp2h" else box for box in source.boxes]
    file.writelines(bytes(new[box.name] if box.name in renewed else box) for box in kept)

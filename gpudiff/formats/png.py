"""PNG and APNG. libpng decodes; chunks are written here, so that each one can be kept as it was."""

import io
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO

import imagecodecs
import numpy as np

from . import pillow, provenance
from .document import Document, FileError, Metadata, Picture, SizeCheck
from .limits import check_frames

Chunk = tuple[bytes, bytes]

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_XMP = "XML:com.adobe.xmp"
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # by colour type
# These describe how the pixels are stored, or sign them, so they do not outlive filtering.
_REPLACED = b"IHDR PLTE IDAT IEND tRNS hIST acTL fcTL fdAT iDOT dSIG caBX".split()
_INCHES_PER_METRE = 1 / 0.0254
_MOST_TEXT = 1 << 24  # bytes, of all compressed chunks together


def read(path: Path, admit: SizeCheck) -> Document:
    """Palettes, colour keys and depths under 8 bits are expanded."""
    data = path.read_bytes()
    width, height, depth, kind = struct.unpack_from(">IIBB", data, 16)
    chunks = _chunks(data)
    found = dict(chunks)
    document = Document("png", [], _metadata(chunks))
    admit(width * height, width * height * _SAMPLES.get(kind, 4) * max(depth // 8, 1))
    if b"acTL" in found:
        from PIL.PngImagePlugin import PngImageFile

        if depth == 16:
            raise FileError("It is a 16-bit animated PNG. Split it into frames first.")
        document.pictures = pillow.pictures(PngImageFile(io.BytesIO(data)), admit, len(data))
        document.metadata.plays = int.from_bytes(found[b"acTL"][4:8], "big")
    else:
        pixels = imagecodecs.png_decode(
            _without_text(data) if found.keys() & {b"zTXt", b"iTXt"} else data
        )
        if depth == 1 and pixels.ndim == 2:
            pixels = pixels > 0
        elif kind == 3 and b"iCCP" not in found and pillow.is_grey(pixels):
            pixels = pillow.as_grey(pixels)
        document.pictures = [Picture.flat(pixels)]
    kept = [(name, body) for name, body in chunks if name not in _REPLACED]
    document.native = [_adapted(*chunk, found, depth, kind, document.pictures[0]) for chunk in kept]
    return document


def _chunks(data: bytes) -> list[Chunk]:
    """Every chunk, though without the compressed pixels."""
    chunks = []
    at = len(SIGNATURE)
    frames = 0
    while at + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, at)
        chunks.append((name, b"" if name in (b"IDAT", b"fdAT") else data[at + 8 : at + 8 + length]))
        check_frames(frames := frames + (name == b"fcTL"), len(data))
        if name == b"IEND":
            return chunks
        at += 12 + length
    raise FileError("It is truncated: the PNG has no end. Copy it again from its source.")


def _without_text(data: bytes) -> bytes:
    """libpng would inflate each text chunk, without our limit on them all."""
    parts = [SIGNATURE]
    at = len(SIGNATURE)
    while at + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, at)
        parts.append(b"" if name in (b"zTXt", b"iTXt") else data[at : at + 12 + length])
        at += 12 + length
    return b"".join(parts)


def _adapted(
    name: bytes, body: bytes, found: dict[bytes, bytes], depth: int, kind: int, picture: Picture
) -> Chunk:
    """A chunk as it must be once the pixels are expanded."""
    samples = picture.planes().shape[-1]
    if name == b"bKGD" and kind == 3:
        colour = np.frombuffer(found[b"PLTE"], "u1")[3 * body[0] :][: 3 if samples > 2 else 1]
        return name, colour.astype(">u2").tobytes()
    if name == b"bKGD" and depth < 8 and (depth > 1 or b"tRNS" in found):
        return name, struct.pack(">H", body[1] * 255 // (2**depth - 1) % 256)
    if name == b"sBIT":  # Filtering fills the low bits too.
        return name, bytes([1 if picture.pixels.dtype == bool else max(depth, 8)] * samples)
    return name, body


def _metadata(chunks: list[Chunk]) -> Metadata:
    found = Metadata()
    room = _MOST_TEXT

    def inflated(data: bytes) -> bytes:
        nonlocal room
        text = zlib.decompressobj().decompress(data, max(room, 1))
        room -= len(text)
        return text

    for name, body in chunks:
        key, _, rest = body.partition(b"\0")
        try:
            if name == b"eXIf":
                found.exif = body.removeprefix(pillow.EXIF_PREFIX)
            elif name == b"iCCP":
                found.icc = inflated(rest[1:])
            elif name == b"gAMA":
                found.gamma = int.from_bytes(body, "big") / 1e5
            elif name == b"pHYs" and body[8:] == b"\1":
                x, y = struct.unpack(">II", body[:8])
                found.dpi = (x / _INCHES_PER_METRE, y / _INCHES_PER_METRE)
            elif name in (b"tEXt", b"zTXt"):
                text = rest if name == b"tEXt" else inflated(rest[1:])
                title = key.decode("latin-1")
                earlier = found.text.get(title, "") if title == provenance.KEY else ""
                found.text[title] = (earlier and earlier + "\n") + text.decode("latin-1")
            elif name == b"iTXt":
                text = rest[2:].split(b"\0", 2)[-1]
                text = inflated(text) if rest[:1] == b"\1" else text
                found.text[key.decode("latin-1")] = pillow.decoded(text)
        except zlib.error:
            continue  # The damaged chunk is still copied to a PNG.
    found.xmp = found.text.pop(_XMP, "").encode() or None
    return found


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write without interlacing."""
    pixels = np.atleast_3d(document.pictures[0].pixels)
    height, width, samples = pixels.shape
    depth = 1 if pixels.dtype == bool else 8 * pixels.itemsize
    header = struct.pack(">IIBBxxx", width, height, depth, (0, 4, 2, 6)[samples - 1])
    extra = _describing(document.metadata) if document.native is None else document.native
    if document.history:
        extra = [*extra, (b"tEXt", b"gpudiff\0" + document.history.encode())]
    file.write(SIGNATURE)
    for name, body in ((b"IHDR", header), *extra, *_images(document), (b"IEND", b"")):
        file.write(struct.pack(">I4s", len(body), name))
        file.write(body)
        file.write(struct.pack(">I", imagecodecs.deflate_crc32(body, zlib.crc32(name))))


def _describing(found: Metadata) -> Iterator[Chunk]:
    if found.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(found.icc)
    if found.gamma:
        yield b"gAMA", struct.pack(">I", round(found.gamma * 1e5))
    if found.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(d * _INCHES_PER_METRE) for d in found.dpi), 1)
    if found.exif:
        yield b"eXIf", found.exif
    texts = {key: text.encode() for key, text in found.text.items()}
    for key, text in (texts | ({_XMP: found.xmp} if found.xmp else {})).items():
        yield b"iTXt", key.encode("latin-1", "replace")[:79] + bytes(5) + text


def _images(document: Document) -> Iterator[Chunk]:
    """The pixels. A first picture with no duration is the still that older viewers show."""
    timed = sum(picture.duration is not None for picture in document.pictures)
    if timed:
        yield b"acTL", struct.pack(">II", timed, document.metadata.plays)
    sequence = 0
    for index, picture in enumerate(document.pictures):
        if picture.duration is not None:
            seconds = Fraction(picture.duration / 1000)
            delay = seconds.limit_denominator(
                int(65535 / max(float(seconds), 1))
            ).as_integer_ratio()
            size = picture.pixels.shape[1::-1]
            yield b"fcTL", struct.pack(">III8xHHxx", sequence, *size, *delay)
            sequence += 1
        data = _compressed(picture.pixels)
        for start in range(0, len(data), 1 << 30):
            part = data[start : start + (1 << 30)]
            yield (b"fdAT", struct.pack(">I", sequence) + part) if index else (b"IDAT", part)
            sequence += index > 0


def _compressed(pixels: np.ndarray) -> bytes:
    """libdeflate's fastest level, unless the image is so plain that searching costs little."""
    if pixels.dtype == bool:
        pixels = np.packbits(pixels, 1)
    stored = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(">"))
    rows = _paeth(stored.reshape(len(stored), -1).view(np.uint8), stored[0, 0].nbytes)
    data = imagecodecs.deflate_encode(rows, level=1)
    return bytes(imagecodecs.deflate_encode(rows, level=6) if len(data) < rows.size / 6 else data)


def _paeth(rows: np.ndarray, step: int) -> np.ndarray:
    """Each row after PNG's filter number 4. Products stand in for branches, which are slow."""
    result = np.full((len(rows), 1 + rows.shape[1]), 4, np.uint8)
    band = max(2**16 // rows.shape[1], 1)
    padded = np.zeros((1 + band, step + rows.shape[1]), np.int16)
    for top in range(0, len(rows), band):
        part = rows[top : top + band]
        padded[0] = padded[-1]
        padded[1 : 1 + len(part), step:] = part
        left = padded[1:, :-step]
        above = padded[:-1, step:]
        corner = padded[:-1, :-step]
        low, high = np.minimum(left, above), np.maximum(left, above)
        pivot = 3 * corner - low - high
        guess = corner + (low - corner) * (high <= pivot)
        guess += (high - guess) * (pivot <= low)
        np.subtract(part, guess[: len(part)].astype(np.uint8), out=result[top : top + band, 1:])
    return result

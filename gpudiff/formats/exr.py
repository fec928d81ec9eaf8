"""OpenEXR, through the optional library. Colour layers are light; all others are copied."""

import io
import mmap
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..arrays.image import Facts
from . import provenance
from .document import Document, FileError, Picture, SizeCheck, optional_library

_MULTIPART = 0x1000
# Whole words in a layer's name. Some may be run together with a space's name, as in Pworld.
_SPACES = "WORLD|CAM|CAMERA|OBJ|OBJECT|REF|SCREEN"
_NOT_LIGHT = re.compile(
    f"({_SPACES})?(P|N|POS|POSITION|NORMAL|NORM)S?({_SPACES})?|Z?DEPTH|(MOTION)?(VECTOR|VEC)S?|"
    "MOTION|VELOCITY|CRYPTO[A-Z]*|INDEX|MATTES?|MASKS?|MIST|ALBEDO|SAMPLES?|MOMENTS?|VARIANCE|VAR|"
    "ERROR|WEIGHTS?|COVERAGE|Z|NG|UVS?|ST(MAP)?|(OBJECT|MATERIAL)?IDS?|ALPHA"
)
_LOSSLESS = ("NO", "RLE", "ZIPS", "ZIP", "PIZ", "ZSTD", "HTJ2K32", "HTJ2K256")


class Source(NamedTuple):
    """Each part's header and channels, and for each picture its part and channel names."""

    parts: list[tuple[dict[str, Any], dict[str, np.ndarray]]]
    layers: list[tuple[int, list[str]]]
    stand_ins: dict[bytes, bytes]  # for each attribute whose text is not UTF-8, one that is


def _library() -> Any:
    return optional_library("OpenEXR", "OpenEXR", "exr")


def read(path: Path, admit: SizeCheck) -> Document:
    """Read every part. Infinities stay as they are."""
    exr = _library()
    stand_ins = {text: _in_ascii(text) for text in _checked_texts(path) if not _is_utf8(text)}

    def readable() -> Any:
        return io.BytesIO(_replaced(path.read_bytes(), stand_ins)) if stand_ins else str(path)

    with exr.File(readable(), separate_channels=True, header_only=True) as file:
        sizes = [_check(exr, part.header) for part in file.parts]
    admit(sum(count for count, _ in sizes), sum(4 * count * channels for count, channels in sizes))
    file = exr.File(readable(), separate_channels=True)
    source = Source([], [], stand_ins)
    if len(file.parts) < len(sizes):
        raise FileError(
            "It is truncated or damaged: a part cannot be decoded. Copy it again from its source."
        )
    document = Document("exr", [], native=source, separate=True)
    others = []
    lossless = [getattr(exr, f"{name}_COMPRESSION", None) for name in _LOSSLESS]
    for n, part in enumerate(file.parts):
        header = dict(part.header)
        channels = {name: c.pixels for name, c in part.channels.items()}
        if header["compression"] not in lossless:  # Coding it again would change every layer.
            header["compression"] = exr.ZIP_COMPRESSION
        source.parts.append((header, channels))
        layers = _colour_layers(channels, header)
        others += [name for name in channels if not any(name in layer for layer in layers)]
        for names in layers:
            pixels = np.stack([channels[name] for name in names], -1)
            kept = np.isinf(pixels)
            picture = Picture(
                pixels, "YXS", facts=Facts(linear=True), kept=kept if kept.any() else None
            )
            document.pictures.append(picture)
            source.layers.append((n, names))
    if not document.pictures:
        name, pixels = next(iter(source.parts[0][1].items()))
        document.pictures.append(
            Picture(pixels[..., None], "YXS", not_measured="no colour layer, but other data")
        )
        source.layers.append((0, [name]))
    elif others := [name for name in others if name.rpartition(".")[2] != "A"]:
        document.remarks.append(
            f"These channels are not light, and stay as they are: {', '.join(others[:12])}."
        )
    return document


def _is_utf8(attribute: bytes) -> bool:
    text = _text_of(attribute)
    return text.decode("utf-8", "replace").encode() == text


def _text_of(attribute: bytes) -> bytes:
    """What follows its name, its type and its size."""
    return attribute.split(b"\0", 2)[2][4:]


def _in_ascii(attribute: bytes) -> bytes:
    """The library reads only UTF-8. This has the same length, so no offset in the file moves."""
    text = _text_of(attribute)
    return attribute[: -len(text)] + re.sub(rb"[\x80-\xff]", b"?", text)


def _replaced(data: bytes, replacements: dict[bytes, bytes]) -> bytes:
    for old, new in replacements.items():
        data = data.replace(old, new)
    return data


def _checked_texts(path: Path) -> list[bytes]:
    """The attributes that hold text, whole.

    A file whose last chunk is cut off is refused. The library would print a line for each chunk.
    """
    texts = []
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:

        def number(at: int, size: int) -> int:
            if at + size > len(data):
                raise FileError("It is truncated. Copy it again from its source.")
            return int.from_bytes(data[at : at + size], "little")

        at = 8
        several = bool(number(4, 4) & _MULTIPART)
        tiled = False
        while number(at, 1):  # A header is a list of names, types and values.
            tiled = False
            while number(at, 1):
                tiled |= data[at : at + 6] == b"tiles\0"
                start = at
                for _ in range(2):
                    at = data.find(b"\0", at) + 1 or len(data)
                is_text = data[start:at].endswith(b"\0string\0")
                at += 4 + number(at, 4)
                if is_text and at <= len(data):
                    texts.append(data[start:at])
            at += 1
            if not several:
                break
        at = at + several
        first = len(data)
        last = 0
        while at < first:  # The table of the chunks ends where the first one starts.
            first = min(first, number(at, 8))
            last = max(last, number(at, 8))
            at = at + 8
        last += 4 * several + (16 if tiled else 4)
        number(last + 3 + number(last, 4), 1)
    return texts


def _check(exr: Any, header: dict[str, Any]) -> tuple[int, int]:
    """A part's pixels and channels, if it can be written again whole."""
    levelled = "tiles" in header and header["tiles"].mode != exr.ONE_LEVEL
    sparse = any(channel.xSampling * channel.ySampling != 1 for channel in header["channels"])
    if header.get("type") in (exr.deepscanline, exr.deeptile) or levelled or sparse:
        raise FileError(
            "It has deep pixels, smaller levels or subsampled channels. "
            "Save it as a flat RGB image first."
        )
    (left, top), (right, bottom) = (corner.tolist() for corner in header["dataWindow"])
    return (right - left + 1) * (bottom - top + 1), len(header["channels"])


def _colour_layers(channels: dict[str, np.ndarray], header: dict[str, Any]) -> list[list[str]]:
    layers = []
    part = header.get("name", "")
    id_layers = [name for key, name in header.items() if re.fullmatch("cryptomatte/.*/name", key)]
    for prefix in dict.fromkeys(name[: name.rfind(".") + 1] for name in channels):
        words = re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", f"{part} {prefix}")
        declared = any(prefix.startswith(name) for name in id_layers)
        if declared or any(_NOT_LIGHT.fullmatch(word.upper()) for word in words):
            continue
        grey = [] if f"{prefix}X" in channels else ["Y"]
        for colours in ("RGB", "rgb", ["red", "green", "blue"], grey):
            names = [prefix + colour for colour in colours]
            if names and all(
                name in channels and channels[name].dtype.kind == "f" for name in names
            ):
                layers.append(names)
                break
    return layers


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write every part under its own header."""
    exr = _library()
    source = document.native
    for picture, (part, names) in zip(document.pictures, source.layers, strict=True):
        channels = source.parts[part][1]
        for name, plane in zip(names, np.moveaxis(picture.pixels, -1, 0), strict=True):
            channels[name] = np.ascontiguousarray(plane)
    passes = provenance.extended(source.parts[0][0].get(provenance.KEY, ""), document.history)
    history = {provenance.KEY: passes} if passes else {}
    parts = [
        exr.Part({k: v for k, v in header.items() if k != "channels"} | history, channels)
        for header, channels in source.parts
    ]
    if not source.stand_ins:
        exr.File(parts).write(file)
        return
    exr.File(parts).write(coded := io.BytesIO())
    file.write(_replaced(coded.getvalue(), {new: old for old, new in source.stand_ins.items()}))

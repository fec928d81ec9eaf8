"""OpenEXR, through the optional library. Colour layers are light; all others are copied."""

import mmap
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..arrays.image import Facts
from .document import Admit, Document, FileError, Picture, optional_library
from .meaning import names_no_measurement

_MULTIPART = 0x1000
_NOT_LIGHT = re.compile(
    "DEPTH|NORMAL|POSITION|VECTOR|MOTION|VELOCITY|CRYPTO|INDEX|MATTE|MIST|ALBEDO|SAMPLE|MOMENT|"
    "(?<![A-Z])(Z|N|NS|NG|P|PREF|UV|ID|IDS|OBJECTID|MATERIALID|ALPHA)(?![A-Z])"
)


class Source(NamedTuple):
    """Each part's header and channels, and for each picture its part and channel names."""

    parts: list[tuple[dict[str, Any], dict[str, np.ndarray]]]
    layers: list[tuple[int, list[str]]]


def _library() -> Any:
    return optional_library("OpenEXR", "OpenEXR", "exr")


def read(path: Path, admit: Admit) -> Document:
    """Read every part. Infinities stay as they are."""
    exr = _library()
    _check_whole(path)
    with exr.File(str(path), separate_channels=True, header_only=True) as file:
        sizes = [_check(exr, part.header) for part in file.parts]
    admit(sum(count for count, _ in sizes), sum(4 * count * channels for count, channels in sizes))
    file, source = exr.File(str(path), separate_channels=True), Source([], [])
    if len(file.parts) < len(sizes):
        raise FileError(
            "It is truncated or damaged: a part cannot be decoded. Copy it again from its source."
        )
    document, others = Document("exr", [], native=source, separate=True), []
    lossy = (
        exr.PXR24_COMPRESSION,
        exr.B44_COMPRESSION,
        exr.B44A_COMPRESSION,
        exr.DWAA_COMPRESSION,
        exr.DWAB_COMPRESSION,
    )
    for n, part in enumerate(file.parts):
        header, channels = dict(part.header), {name: c.pixels for name, c in part.channels.items()}
        if header["compression"] in lossy:  # Coding them again would change the other layers too.
            header["compression"] = exr.ZIP_COMPRESSION
        source.parts.append((header, channels))
        layers = _colour_layers(channels, header.get("name", ""))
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


def _check_whole(path: Path) -> None:
    """Refuse a file whose last chunk is cut off. The library would print a line for each chunk."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:

        def number(at: int, size: int) -> int:
            if at + size > len(data):
                raise FileError("It is truncated. Copy it again from its source.")
            return int.from_bytes(data[at : at + size], "little")

        at, several, tiled = 8, bool(number(4, 4) & _MULTIPART), False
        while number(at, 1):  # A header is a list of names, types and values.
            tiled = False
            while number(at, 1):
                tiled |= data[at : at + 6] == b"tiles\0"
                for _ in range(2):
                    at = data.find(b"\0", at) + 1 or len(data)
                at += 4 + number(at, 4)
            at += 1
            if not several:
                break
        at, first, last = at + several, len(data), 0
        while at < first:  # The table of the chunks ends where the first one starts.
            first, last, at = min(first, number(at, 8)), max(last, number(at, 8)), at + 8
        last += 4 * several + (16 if tiled else 4)
        number(last + 3 + number(last, 4), 1)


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


def _colour_layers(channels: dict[str, np.ndarray], part: str) -> list[list[str]]:
    layers = []
    for prefix in dict.fromkeys(name[: name.rfind(".") + 1] for name in channels):
        title = re.sub("([a-z])([A-Z])", r"\1 \2", f"{part} {prefix}").upper()
        if _NOT_LIGHT.search(title) or names_no_measurement(title.replace("NOISE", "")):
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
    exr, source = _library(), document.native
    for picture, (part, names) in zip(document.pictures, source.layers, strict=True):
        channels = source.parts[part][1]
        for name, plane in zip(names, np.moveaxis(picture.pixels, -1, 0), strict=True):
            channels[name] = np.ascontiguousarray(plane)
    parts = [
        exr.Part({k: v for k, v in header.items() if k != "channels"}, channels)
        for header, channels in source.parts
    ]
    exr.File(parts).write(file)

"""NRRD. The optional pynrrd parses the header, which is written again line for line."""

import bz2
import gzip
import io
import re
from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..arrays.image import Facts
from . import detached, zipping
from .document import Document, FileError, Picture, SizeCheck, optional_library
from .meaning import vector_remarks
from .voxels import read_voxels

_STORAGE = re.compile(
    rb"(?:data ?file|line ?skip|byte ?skip|encoding|endian|type): ", re.IGNORECASE
)
_SPACE = ("domain", "space", "???", "none")
_NAMES = {"float32": "float", "float64": "double"}


class Source(NamedTuple):
    """The header's lines that do not say how the voxels are stored, and if they were compressed."""

    lines: list[bytes]
    compressed: bool


def _lines(file: IO[bytes]) -> list[bytes]:
    lines = []
    while line := file.readline(detached.LONGEST_HEADER).rstrip(b"\r\n"):
        lines.append(line)
    return lines


def _split(path: Path, lines: list[bytes]) -> tuple[list[bytes], list[Path]]:
    """The header's fields, and its data files."""
    for n, line in enumerate(lines):
        if match := re.match(rb"data ?file: (.+)", line):
            field = match[1].decode().strip()
            following = [each.decode() for each in lines[n + 1 :]]
            rest = [] if field.startswith("LIST") else lines[n + 1 :]
            return lines[:n] + rest, detached.listed(path, field, following)
    return lines, []


def data_files(path: Path) -> list[Path]:
    """Those of a detached header."""
    with path.open("rb") as file:
        return _split(path, _lines(file))[1]


def read(path: Path, admit: SizeCheck) -> Document:
    """Read. Only axes that have a direction in space mix."""
    library = optional_library("nrrd", "NRRD", "nrrd")
    with path.open("rb") as file:
        lines, others = _split(path, _lines(file))
        header = library.read_header([line.decode("utf-8", "replace") for line in lines])
        shape = tuple(header["sizes"].tolist())[::-1]
        dtype = library.reader._determine_datatype(header)
        if len(shape) < 2 or min(shape) < 1:
            raise FileError(f"Its size is {shape}, but an image has 2 or more axes.")
        detached.check_present(others)
        admit(prod(shape), prod(shape) * dtype.itemsize)
        if others:
            parts = []
            for other in others:
                with other.open("rb") as data:
                    parts.append(_voxels(data, header, prod(shape) // len(others), dtype))
            pixels = (np.concatenate(parts) if len(parts) > 1 else parts[0]).reshape(shape)
        else:
            pixels = _voxels(file, header, prod(shape), dtype).reshape(shape)
    source = Source(
        [line for line in lines if not _STORAGE.match(line)], header["encoding"] != "raw"
    )
    picture = _picture(pixels, header)
    document = Document(
        "nrrd",
        [picture],
        native=source,
        notes=[detached.ATTACHED] if others else [],
        copyable=not others,
    )
    if "vector" in header.get("kinds", [""])[0].lower() and not picture.not_measured:
        space = sum(letter in "ZYX" for letter in picture.axes)
        document.remarks = vector_remarks(pixels, shape[-1], space)
    return document


def _voxels(file: Any, header: dict[str, Any], count: int, dtype: np.dtype) -> np.ndarray:
    for _ in range(header.get("line skip", header.get("lineskip", 0))):
        if not file.readline():
            break
    encoding = header["encoding"].lower()
    skip = header.get("byte skip", header.get("byteskip", 0))
    if encoding in ("ascii", "text", "txt"):
        return np.array(file.read().replace(b",", b" ").split()[:count], dtype)
    if encoding not in ("raw", "gzip", "gz", "bzip2", "bz2"):
        raise FileError(f"Its encoding is {encoding}. Save it as raw or gzip.")
    if encoding != "raw":
        file = gzip.GzipFile(fileobj=file) if encoding[0] == "g" else bz2.BZ2File(file)
    file.seek(*((-count * dtype.itemsize, io.SEEK_END) if skip < 0 else (skip, io.SEEK_CUR)))
    return read_voxels(file, (count,), dtype)


def _picture(pixels: np.ndarray, header: dict[str, Any]) -> Picture:
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * pixels.ndim)]
    steps = np.abs(header.get("spacings", np.ones(pixels.ndim)))
    if "space directions" in header:
        steps = np.array(
            [np.nan if d is None else np.linalg.norm(d) for d in header["space directions"]]
        )
        kinds = [
            "list" if k in _SPACE and np.isnan(step) else k
            for k, step in zip(kinds, steps, strict=True)
        ]
    space = [n for n, kind in enumerate(kinds) if kind in _SPACE][:3]
    if len(space) < 2:
        raise FileError(f"It has {len(space)} axes of space, but an image has 2 or 3.")
    letters = ["T" if kind == "time" else "Q" if kind == "list" else "N" for kind in kinds]
    for axis, letter in zip(space, "XYZ", strict=False):
        letters[axis] = letter
    if space[0] == 1:  # Whatever comes before X is stored with each pixel.
        letters[0] = "S"
    if space[:2] not in ([0, 1], [1, 2]):
        raise FileError("Another axis lies between its first two of space. Permute its axes first.")
    picture = Picture(pixels, "".join(letters[::-1]), facts=Facts(instrument=True))
    picture.spacing = tuple(float(steps[axis]) for axis in space[::-1])
    picture.alpha = 3 if kinds[0] == "rgba-color" else None
    if any(key.startswith("Segment") for key in header):
        picture.not_measured = "a segmentation"
    elif any(re.search("matrix|normal|gradient|quaternion|covariant", kind) for kind in kinds):
        picture.not_measured = "vectors or tensors"
    return picture


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write the source's header, with the voxels after it."""
    first, *lines = document.native.lines
    pixels = document.pictures[0].pixels
    storage = [
        f"type: {_NAMES.get(pixels.dtype.name, pixels.dtype.name)}",
        "endian: little",
        f"encoding: {'gzip' if document.native.compressed else 'raw'}",
    ]
    storage += [f"# {document.history}"] if document.history else []
    file.write(b"\n".join([first, *map(str.encode, storage), *lines, b"", b""]))
    data = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<")).data
    zipping.write(file, [data], document.native.compressed)

"""ITK's MetaImage. Its header is a few lines of `name = value`, which are written again."""

import io
import zlib
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..arrays.image import Facts
from . import detached, provenance
from .document import Document, FileError, Picture, SizeCheck
from .meaning import vector_remarks
from .voxels import read_voxels

_TYPES = {
    "CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4",
    "LONG": "i4", "ULONG": "u4", "LONG_LONG": "i8", "ULONG_LONG": "u8",
    "FLOAT": "f4", "DOUBLE": "f8",
}  # fmt: skip
_BYTE_ORDER = ("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
_STORAGE = ("ElementDataFile", "HeaderSize", "CompressedDataSize")


def _header(file: IO[bytes], path: Path) -> tuple[dict[str, str], list[Path]]:
    """The fields, and the data files. The field that names those is always the last."""
    fields: dict[str, str] = {}
    while "ElementDataFile" not in fields:
        name, equals, value = (
            file.readline(detached.LONGEST_HEADER).decode("utf-8", "surrogateescape").partition("=")
        )
        if not name:
            raise FileError(
                "It is truncated: its header has no ElementDataFile. Copy it again from its source."
            )
        fields |= {name.strip(): value.strip()} if equals else {}
    if (where := fields["ElementDataFile"]).upper() == "LOCAL":
        return fields, []
    return fields, detached.listed(path, where, file.read().decode().splitlines())


def data_files(path: Path) -> list[Path]:
    """Those of a detached header."""
    with path.open("rb") as file:
        return _header(file, path)[1]


def _is_true(fields: dict[str, str], *names: str) -> bool:
    """Whether the first of those fields that the header has is true."""
    return next((fields[name][:1] in ("T", "t", "1") for name in names if name in fields), False)


def read(path: Path, admit: SizeCheck) -> Document:
    """Read. A fourth axis is time, and so is the third of a tracked sequence."""
    with path.open("rb") as file:
        fields, others = _header(file, path)
        shape = tuple(map(int, fields["DimSize"].split()))[::-1]
        samples = int(fields.get("ElementNumberOfChannels", 1))
        kind = fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")
        if (
            kind not in _TYPES
            or not 2 <= len(shape) <= 5
            or min(*shape, samples) < 1
            or fields.get("BinaryData") == "False"
        ):
            raise FileError(
                f"It holds {kind} of size {shape}, but an image has 2 to 5 axes of binary numbers."
            )
        dtype = np.dtype("<>"[_is_true(fields, *_BYTE_ORDER)] + _TYPES[kind])
        count = prod(shape) * samples
        detached.check_present(others)
        admit(prod(shape), count * dtype.itemsize)
        parts = [] if others else [_voxels(file, fields, count, dtype)]
    for other in others:
        with other.open("rb") as file:
            parts.append(_voxels(file, fields, count // len(others), dtype))
    pixels = (np.concatenate(parts) if len(parts) > 1 else parts[0]).reshape(
        shape + ((samples,) if samples > 1 else ())
    )
    letters = (
        "TYX" if len(shape) == 3 and any(key.startswith("Seq_Frame") for key in fields) else "NTZYX"
    )
    picture = Picture(
        pixels, letters[-len(shape) :] + ("S" if samples > 1 else ""), facts=Facts(instrument=True)
    )
    picture.spacing = tuple(
        map(float, fields.get("ElementSpacing", fields.get("ElementSize", "")).split())
    )[2::-1]
    notes = [detached.ATTACHED] if others else []
    remarks = vector_remarks(pixels, samples, min(len(shape), 3))
    return Document(
        "metaimage", [picture], native=fields, notes=notes, remarks=remarks, copyable=not others
    )


def _voxels(file: Any, fields: dict[str, str], count: int, dtype: np.dtype) -> np.ndarray:
    size = count * dtype.itemsize
    if skip := int(fields.get("HeaderSize", 0)):
        file.seek(*((-size, io.SEEK_END) if skip < 0 else (skip,)))
    if _is_true(fields, "CompressedData"):
        file = io.BytesIO(zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(file.read(), size))
    return read_voxels(file, (count,), dtype)


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write the source's header, with the voxels after it."""
    fields = {name: value for name, value in document.native.items() if name not in _STORAGE}
    pixels = document.pictures[0].pixels
    if document.history:
        fields["Comment"] = provenance.extended(fields.get("Comment", ""), document.history, "; ")
    if pixels.dtype.name == "float32":
        fields["ElementType"] = "MET_FLOAT"
    data: Any = np.ascontiguousarray(
        pixels, pixels.dtype.newbyteorder(">" if _is_true(fields, *_BYTE_ORDER) else "<")
    ).data
    if _is_true(fields, "CompressedData"):
        data = zlib.compress(data, 1)
        fields["CompressedDataSize"] = str(len(data))
    text = "".join(
        f"{name} = {value}\n" for name, value in (fields | {"ElementDataFile": "LOCAL"}).items()
    )
    file.writelines([text.encode("utf-8", "surrogateescape"), data])

"""MRC, through the optional mrcfile. Both headers are kept, and the statistics are renewed."""

from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..arrays.image import Facts
from . import zipping
from .document import Document, FileError, Picture, SizeCheck, optional_library
from .voxels import read_voxels

_IMOD = (1146047817).to_bytes(4, "little")  # After this stamp, a flag says if bytes have a sign.


class Source(NamedTuple):
    """The header as a record, and the extended header."""

    header: Any
    extended: bytes


def read(path: Path, admit: SizeCheck) -> Document:
    """Read images, a volume, or a stack of volumes."""
    mrcfile = optional_library("mrcfile", "MRC", "mrc")
    with zipping.opened(path) as (file, zipped):
        start = file.read(1024)
        layouts = (mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order) for order in "<>")
        headers = [np.frombuffer(start, layout, 1).copy() for layout in layouts]
        # Many programs write a wrong machine stamp, so the byte order is the one that makes sense.
        header = min(
            headers, key=lambda h: sum(abs(int(h[n][0])) for n in ("nx", "ny", "nz", "mode"))
        )
        fields = header.view(np.recarray)[0]
        dtype = mrcfile.utils.dtype_from_mode(fields.mode).newbyteorder(
            header.dtype["mode"].byteorder
        )
        shape = _shape(fields)
        if dtype.kind == "c":
            raise FileError("It holds a Fourier transform. Transform it back to an image first.")
        size = prod(shape) * dtype.itemsize
        admit(prod(shape), size + int(fields.nsymbt))
        extended = file.read(max(fields.nsymbt, 0))
        unsigned = fields.mode == 0 and start[152:156] == _IMOD and not start[156] & 1
        pixels = read_voxels(file, shape, "u1" if unsigned else dtype)
    picture = Picture(pixels, _axes(path, fields, shape), facts=Facts(instrument=True, linear=True))
    steps = {n + 1: fields.cella[x] / (fields[f"m{x}"] or 1) for n, x in enumerate("xyz")}
    picture.spacing = tuple(float(steps.get(fields[f"map{a}"], 0)) for a in "src")
    return Document("mrc", [picture], native=Source(header, extended), zipped=zipped)


def _axes(path: Path, fields: Any, shape: tuple[int, ...]) -> str:
    """The space group should tell images (0) from volumes, but many programs set it carelessly.

    The suffixes of stacks are more reliable, and so is being a cube, or having the suffix of a map.
    """
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if len(shape) == 4:
        return "NZYX"
    if suffix in (".mrcs", ".st"):
        return "QYX"
    return "ZYX" if fields.ispg or len(set(shape)) == 1 or suffix in (".map", ".rec") else "QYX"


def _shape(fields: Any) -> tuple[int, ...]:
    nz, ny, nx, mz = (int(fields[name]) for name in ("nz", "ny", "nx", "mz"))
    if min(nz, ny, nx) < 1:
        raise FileError(f"It is damaged: its header gives the size {nx} x {ny} x {nz}.")
    return (nz // mz, mz, ny, nx) if fields.ispg > 400 and mz > 0 and nz % mz == 0 else (nz, ny, nx)


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write under the source's headers."""
    source = document.native
    pixels = document.pictures[0].pixels
    header = source.header.copy()
    if pixels.dtype.name == "float32":
        header["mode"] = 2
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(header.dtype["mode"].byteorder))
    sections = pixels.reshape(-1, *pixels.shape[-2:])
    known = sum(np.count_nonzero(s == s) for s in sections) or 1
    mean = sum(np.nansum(s, dtype=np.float64) for s in sections) / known
    variance = sum(np.nansum((s.astype(np.float64) - mean) ** 2) for s in sections) / known
    header["dmin"], header["dmax"] = np.fmin.reduce(pixels, None), np.fmax.reduce(pixels, None)
    header["dmean"], header["rms"] = mean, np.sqrt(variance)
    labels = header["label"][0]
    if document.history and 0 <= (used := int(header["nlabl"][0])) < len(labels):
        labels[used] = document.history.encode()[: labels.itemsize]
        header["nlabl"] = used + 1
    zipping.write(file, [header.tobytes(), source.extended, pixels.data], document.zipped)

"""MRC, through the optional mrcfile. Both headers are kept, and the statistics are renewed."""

from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from . import zipping
from .document import Admit, Document, FileError, Picture, optional_library

_IMOD = (1146047817).to_bytes(4, "little")  # After this stamp, a flag says if bytes have a sign.


class Source(NamedTuple):
    """The header as a record, the extended header, and whether the file is gzipped."""

    header: Any
    extended: bytes
    zipped: bool


def read(path: Path, admit: Admit) -> Document:
    """Read. The space group tells images (0) from a volume, and from a stack of them (401 up)."""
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
        extended, data = file.read(max(fields.nsymbt, 0)), file.read(size)
    if len(data) < size:
        raise FileError(f"It is truncated: it has {len(data):,} of {size:,} bytes of voxels.")
    unsigned = fields.mode == 0 and start[152:156] == _IMOD and not start[156] & 1
    axes = "QYX" if fields.ispg == 0 else "QZYX"[-len(shape) :]
    picture = Picture(np.frombuffer(data, "u1" if unsigned else dtype).reshape(shape), axes)
    steps = {n + 1: fields.cella[x] / (fields[f"m{x}"] or 1) for n, x in enumerate("xyz")}
    picture.spacing = tuple(float(steps.get(fields[f"map{a}"], 0)) for a in "src")
    return Document("mrc", [picture], native=Source(header, extended, zipped))


def _shape(fields: Any) -> tuple[int, ...]:
    nz, ny, nx, mz = (int(fields[name]) for name in ("nz", "ny", "nx", "mz"))
    if min(nz, ny, nx) < 1:
        raise FileError(f"It is damaged: its header gives the size {nx} x {ny} x {nz}.")
    return (nz // mz, mz, ny, nx) if fields.ispg > 400 and mz > 0 and nz % mz == 0 else (nz, ny, nx)


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write under the source's headers."""
    source, pixels = document.native, document.pictures[0].pixels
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
    zipping.write(file, [header.tobytes(), source.extended, pixels.data], source.zipped)

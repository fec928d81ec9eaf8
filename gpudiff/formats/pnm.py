"""PBM, PGM and PPM, with their own maximum value, which Pillow would rescale."""

import re
from pathlib import Path
from typing import IO

import numpy as np

from . import pillow, provenance
from .document import Document, FileError, Picture, SizeCheck
from .limits import check_frames

_NUMBER = rb"(?:\s|#[^\r\n]*[\r\n])+(\d{1,12})"
HEADER = re.compile(rb"\s*P(?:([14])|([2356]))" + _NUMBER * 2 + rb"(?(2)" + _NUMBER + rb")\s")
_COMMENT = re.compile(rb"#([^\r\n]*)")


def read(path: Path, admit: SizeCheck) -> Document:
    """Read each image in the file, binary or plain."""
    data = path.read_bytes()
    document = Document("pnm", [])
    at = 0
    total = 0
    while header := HEADER.match(data, at):
        kind, width, height, top = int(header[1] or header[2]), *map(int, header.groups(b"1")[2:])
        if comments := _COMMENT.findall(header[0]):
            document.metadata.text["Comment"] = pillow.decoded(b"\n".join(comments))
        shape = (height, width, 3) if kind % 3 == 0 else (height, width)
        if not 0 < top < 65536:
            raise FileError(f"It is damaged: its maximum value is {top}, not from 1 to 65535.")
        total += width * height
        admit(total, total * 6)
        check_frames(len(document.pictures) + 1, len(data))
        dtype = np.dtype(">u2" if top > 255 else "u1")
        at = header.end()
        stored = (height, -(-width // 8)) if kind == 4 else shape
        count = int(np.prod(stored))
        if kind < 4:
            numbers = re.findall(rb"\d" if kind == 1 else rb"\d+", _COMMENT.sub(b"", data[at:]))
            values = np.array(list(map(int, numbers[:count])), dtype)
            at = len(data)
        else:
            values = np.frombuffer(data, dtype, min(count, (len(data) - at) // dtype.itemsize), at)
            at += values.nbytes
        if len(values) < count:
            raise FileError(f"It is truncated: it has {len(values):,} of {count:,} values.")
        pixels = values.reshape(stored).astype(dtype.newbyteorder("="))
        if kind in (1, 4):
            pixels = (np.unpackbits(pixels, 1, width) if kind == 4 else pixels) == 0
        if kind not in (1, 4) and pixels.size and pixels.max() > top:
            raise FileError(
                f"It is damaged: it has a value of {pixels.max()}, and states that none is over "
                f"{top}. Copy it again from its source."
            )
        full = kind in (1, 4) or top in (255, 65535)
        document.pictures.append(Picture.flat(pixels, white=None if full else top))
    return document


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write in binary."""
    lines = provenance.extended(
        document.metadata.text.get("Comment", ""), document.history
    ).splitlines()
    comments = "".join(f"#{line}\n" for line in lines)
    for picture in document.pictures:
        pixels = picture.pixels
        height, width = picture.pixels.shape[:2]
        if pixels.dtype == bool:
            file.write(f"P4\n{comments}{width} {height}\n".encode())
            file.write(np.packbits(~pixels, 1).tobytes())
            continue
        top = picture.white or np.iinfo(pixels.dtype).max
        file.write(f"P{pixels.ndim + 3}\n{comments}{width} {height}\n{top}\n".encode())
        file.write(pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())

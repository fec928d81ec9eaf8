"""The container of JPEG XL, JPEG 2000 and HEIC: a row of boxes, each with a length and a name."""

import struct
from typing import NamedTuple

from .document import FileError


class Box(NamedTuple):
    """Its name has four letters."""

    name: bytes
    content: bytes

    def __bytes__(self) -> bytes:
        return struct.pack(">I4s", 8 + len(self.content), self.name) + self.content


def split(data: bytes) -> list[Box]:
    """All the boxes."""
    boxes = []
    start = 0
    while start + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, start)
        skip = 8
        if length == 1:
            length = int.from_bytes(data[start + 8 : start + 16])
            skip = 16
        length = length or len(data) - start
        if not skip <= length <= len(data) - start:
            raise FileError(
                "It is truncated: a box lies past its end. Copy it again from its source."
            )
        boxes.append(Box(name, data[start + skip : start + length]))
        start += length
    return boxes

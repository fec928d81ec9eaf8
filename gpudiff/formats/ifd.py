"""TIFF directories, which EXIF uses too, with each tag's type and bytes kept as they are.

tifffile cannot write the EXIF and GPS directories, and Pillow changes the types of tags.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

ORIENTATION, SUB_IMAGES = 274, 330
BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, SIGNED_RATIONAL = 1, 2, 3, 4, 5, 7, 10
_DTYPES = {1: "u1", 3: "u2", 4: "u4", 5: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4", 10: "i4"}
_DTYPES |= {11: "f4", 12: "f8", 16: "u8"}
_POINTERS = (34665, 34853, 40965)  # EXIF, GPS, interoperability
# For each type: the bytes in a number, and the numbers in a value.
_TYPES = dict.fromkeys((1, 2, 6, 7), (1, 1)) | dict.fromkeys((3, 8), (2, 1))
_TYPES |= dict.fromkeys((4, 9, 11, 13), (4, 1)) | dict.fromkeys((5, 10), (4, 2))
_TYPES |= dict.fromkeys((12, 16, 17, 18), (8, 1))


class Tag(NamedTuple):
    """A TIFF type, and values of it in little-endian order."""

    type: int
    data: bytes
    offset: int | None = None  # where they are in the file already, if they need no writing

    @property
    def number(self) -> int:
        """The first value, of an unsigned type."""
        return int.from_bytes(self.data[: _TYPES[self.type][0]], "little")


Directory = dict[int, "Tag | Directory"]


def numbers(tag: Tag) -> np.ndarray:
    """The values of a tag of numbers, as floats."""
    values = np.frombuffer(tag.data, "<" + _DTYPES[tag.type]).astype(float)
    if tag.type not in (RATIONAL, SIGNED_RATIONAL):
        return values
    return values[::2] / np.where(values[1::2], values[1::2], np.inf)


def tag_of(type: int, values: ArrayLike) -> Tag:
    """A tag of numbers."""
    values = np.ravel(values)
    if type in (RATIONAL, SIGNED_RATIONAL):
        denominators = np.where(values % 1, 10_000, 1)
        values = np.stack([np.rint(values * denominators), denominators], 1)
    return Tag(type, values.astype("<" + _DTYPES[type]).tobytes())


@dataclass(frozen=True)
class Dialect:
    """A byte order, and whether offsets have 64 bits."""

    order: str
    big: bool

    @classmethod
    def of(cls, header: bytes) -> "Dialect":
        """The dialect that a file's first four bytes announce."""
        return cls("<" if header[:2] == b"II" else ">", b"+" in header[2:4])

    @property
    def pointer(self) -> struct.Struct:
        """An offset. The header's comes after as many bytes as it has."""
        return struct.Struct(self.order + "IQ"[self.big])

    def first(self, file: IO[bytes]) -> int:
        """Where the first directory is."""
        file.seek(self.pointer.size)
        return int(self.pointer.unpack(file.read(self.pointer.size))[0])

    def read(self, file: IO[bytes], offset: int, depth: int = 0) -> Directory:
        """A directory and those under it. Tags that point outside the file are passed over."""
        end = file.seek(0, io.SEEK_END)
        size = self.pointer.size
        counter, entry = self._structs()
        if not 0 < offset <= end - counter.size:
            return {}
        file.seek(offset)
        table = file.read(min(counter.unpack(file.read(counter.size))[0], 4096) * entry.size)
        directory: Directory = {}
        seen = set()
        room = 2 * end  # Sound tags share no bytes, so together they are smaller than the file.
        for code, kind, count, data in entry.iter_unpack(
            table[: len(table) // entry.size * entry.size]
        ):
            width, numbers = _TYPES.get(kind, (0, 0))
            length = width * numbers * count
            at = self.pointer.unpack(data)[0]
            if not width or code in seen or (length > size and at + length > end):
                continue
            seen.add(code)
            if length > size:
                if (room := room - length) < 0:
                    break
                file.seek(at)
                data = file.read(length)
            tag = Tag(kind, self._swapped(data[:length], width))
            if code not in _POINTERS:
                directory[code] = tag
            elif depth < 2 and (child := self.read(file, tag.number, depth + 1)):
                directory[code] = child
        return directory

    def chain(self, file: IO[bytes], offset: int) -> Iterator[int]:
        """The offset of a directory and of those that follow it. A loop goes on for ever."""
        end = file.seek(0, io.SEEK_END)
        counter, entry = self._structs()
        while 0 < offset <= end - counter.size:
            yield offset
            file.seek(offset)
            length = counter.unpack(file.read(counter.size))[0] * entry.size
            file.seek(min(offset + counter.size + length, end))
            (offset,) = self.pointer.unpack(
                file.read(self.pointer.size).ljust(self.pointer.size, b"\0")
            )

    def append(self, file: IO[bytes], directory: Directory) -> tuple[int, int]:
        """Write at the end. Returns the directory's offset, and that of its link to the next."""
        counter, entry = self._structs()
        offset = append_bytes(
            file, bytes(counter.size + len(directory) * entry.size + self.pointer.size)
        )
        table = counter.pack(len(directory))
        for code, tag in sorted(directory.items()):
            if isinstance(tag, dict):
                tag = self.offsets([self.append(file, tag)[0]])
            width, numbers = _TYPES[tag.type]
            data = self._swapped(tag.data, width)
            if len(data) > self.pointer.size:
                data = self.pointer.pack(tag.offset or append_bytes(file, data))
            table += entry.pack(code, tag.type, len(tag.data) // width // numbers, data)
        file.seek(offset)
        file.write(table)
        file.seek(0, io.SEEK_END)
        return offset, offset + len(table)

    def offsets(self, values: list[int]) -> Tag:
        """A tag that points at directories."""
        return Tag(16 if self.big else 4, np.array(values, f"<u{self.pointer.size}").tobytes())

    def link(self, file: IO[bytes], at: int, offset: int) -> None:
        """Make the pointer `at` lead to `offset`."""
        file.seek(at)
        file.write(self.pointer.pack(offset))

    def _structs(self) -> tuple[struct.Struct, struct.Struct]:
        counter, entry = ("Q", "HHQ8s") if self.big else ("H", "HHI4s")
        return struct.Struct(self.order + counter), struct.Struct(self.order + entry)

    def _swapped(self, data: bytes, width: int) -> bytes:
        return data if self.order == "<" else np.frombuffer(data, f"u{width}").byteswap().tobytes()


def append_bytes(file: IO[bytes], data: bytes) -> int:
    """Write at the end, on an even offset, and return that."""
    end = file.seek(0, io.SEEK_END)
    file.write(bytes(end % 2) + data)
    return end + end % 2


def from_exif(exif: bytes | None) -> Directory:
    """The main directory of an EXIF block."""
    if not exif or len(exif) < 16 or exif[:2] not in (b"II", b"MM"):
        return {}
    file = io.BytesIO(exif)
    dialect = Dialect.of(exif)
    return dialect.read(file, dialect.first(file))


def to_exif(directory: Directory) -> bytes:
    """An EXIF block."""
    file = io.BytesIO(b"II*\0\0\0\0\0")
    dialect = Dialect("<", big=False)
    dialect.link(file, 4, dialect.append(file, directory)[0])
    return file.getvalue()


def orientation(exif: bytes | None) -> int:
    """EXIF's number, from 1 to 8, for the way up."""
    tag = from_exif(exif).get(ORIENTATION)
    return tag.number if isinstance(tag, Tag) and 1 <= tag.number <= 8 else 1

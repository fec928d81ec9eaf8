"""The tree of tags in Gatan's DM3 and DM4 files."""

import struct
from typing import IO, Any, NamedTuple

from ..document import FileError

_GROUP, _DATA = 20, 21  # kinds of entry
_RECORD, _STRING, _ARRAY = 15, 18, 20  # types of data, beside the numbers
_NUMBERS = dict(enumerate("hiHIfd?bbqQ", 2))
_LONGEST_TEXT, _DEEPEST, _MOST_ENTRIES, _MOST_FIELDS = 4096, 64, 300_000, 1000


class Block(NamedTuple):
    """An array that was passed over."""

    offset: int
    size: int


class Tags:
    """A parser. The structure is big-endian, and the values have the file's own `order`."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file = file
        self._size = size
        self._entries = 0
        self._long = self._take(">I") == 4
        self._count = ">Q" if self._long else ">I"
        self._take(self._count)  # the file's length
        self.order = "<" if self._take(">I") else ">"

    def group(self, depth: int = 0) -> dict[str | int, Any]:
        """The next group. An entry without a name goes under its number."""
        self._take(">H")  # whether it is sorted, and open
        count = self._take(self._count)
        found = dict[str | int, Any]()
        self._entries += count
        if depth > _DEEPEST or self._entries > _MOST_ENTRIES:
            raise _damaged("it claims too many tags")
        for number in range(count):
            kind = self._take(">B")
            name = self._bytes(self._take(">H")).decode("latin-1")
            if self._long:
                self._take(">Q")  # the entry's length
            if kind not in (_GROUP, _DATA):
                raise _damaged("a tag is of no known kind")
            found[name or number] = self.group(depth + 1) if kind == _GROUP else self._data()
        return found

    def _data(self) -> Any:
        if self._bytes(4) != b"%%%%" or not 0 < (count := self._take(self._count)) < _MOST_FIELDS:
            raise _damaged("a tag has no type")
        kind, *details = (self._take(self._count) for _ in range(count))
        if kind in _NUMBERS:
            return self._take(self.order + _NUMBERS[kind])
        if kind == _RECORD:
            return self._skip(_size(details[3::2]))
        if kind == _STRING and details:
            return self._skip(details[0])
        if kind != _ARRAY or len(details) < 2:
            raise _damaged("a tag is of no known type")
        each = _size(details[4:-1:2] if details[0] == _RECORD else details[:1])
        return self._skip(each * details[-1])

    def text(self, block: Any) -> str:
        """An array of UTF-16, or else nothing."""
        if not isinstance(block, Block):
            return ""
        self._file.seek(block.offset)
        data = self._bytes(min(block.size, _LONGEST_TEXT))
        return data.decode("utf-16-le" if self.order == "<" else "utf-16-be", "replace")

    def _skip(self, size: int) -> Block:
        block = Block(self._file.tell(), size)
        if block.offset + size > self._size:
            raise _damaged("it ends within an array")
        self._file.seek(size, 1)
        return block

    def _bytes(self, count: int) -> bytes:
        if len(data := self._file.read(count)) < count:
            raise _damaged("it ends within a tag")
        return data

    def _take(self, layout: str) -> Any:
        return struct.unpack(layout, self._bytes(struct.calcsize(layout)))[0]


def _size(kinds: list[int]) -> int:
    if not _NUMBERS.keys() >= set(kinds):
        raise _damaged("a tag is of no known type")
    return struct.calcsize("=" + "".join(_NUMBERS[kind] for kind in kinds))


def _damaged(why: str) -> FileError:
    return FileError(f"It is truncated or damaged: {why}. Copy it again from its source.")

"""Staying inside a device's memory, with several threads and with CuPy's pool.

The pool keeps freed blocks by stream and by size, so they may not serve the next tile. Windows
spills to slow system memory, so a failed allocation is no guide either. Tiles reserve their room.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import cupy

from . import replay

_KEPT = 1 << 28  # bytes that may stay in the pool after a call, to make the next one quick


class Memory:
    """One device's memory. Its methods need that device to be current."""

    def __init__(self) -> None:
        self._reserved, self._room = 0, 0
        self.batches: list[object] = []  # that are running
        self._changed = threading.Condition()

    def room(self) -> int:
        """The bytes that a tile can have, once those in progress are done."""
        with self._changed:
            if not self._reserved:
                self._room = _free() + cupy.get_default_memory_pool().free_bytes()
            return self._room

    @contextmanager
    def reserved(self, size: int) -> Iterator[None]:
        """Wait until that many bytes are really free, or until no other tile has any."""
        with self._changed:
            while size > _free() - self._reserved:
                replay.forget()
                cupy.get_default_memory_pool().free_all_blocks()
                if size <= _free() - self._reserved or not self._reserved:
                    break
                self._changed.wait()
            self._reserved += size
        try:
            if size <= _free():  # The pool cuts the tile's arrays from this one block.
                with suppress(MemoryError):
                    cupy.cuda.alloc(size)
            yield
        finally:
            with self._changed:
                self._reserved -= size
                self._changed.notify_all()

    def give_back(self) -> None:
        """Empty a large pool, since the caller may need the memory for another library.

        A batch keeps it for its next file: to free memory waits for the whole device.
        """
        pool = cupy.get_default_memory_pool()
        if not self.batches and pool.free_bytes() > min(_KEPT, _free() // 4):
            replay.forget()  # One small array would hold on to all of its block.
            pool.free_all_blocks()


def _free() -> int:
    return int(cupy.cuda.runtime.memGetInfo()[0])

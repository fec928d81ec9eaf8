"""A video's frames, decoded in runs that each see the first frames of the next."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ..backends.tiling import tiles_between
from ..formats.video.reading import Clip, opened


class Run(NamedTuple):
    """Some frames, and the first of those that follow."""

    frames: list[Any]
    following: list[Any]


class Runs(ExitStack):
    """A file's runs. The first is decoded only once, unless a reader goes past it."""

    def __init__(self, source: Path, count: int, length: Callable[[Clip], int], halo: int) -> None:
        """The file has about `count` frames."""
        super().__init__()
        self.source, self.count = source, count
        self._length, self._halo = length, halo
        self._first: Run | None = None

    def from_start(self) -> tuple[Clip, Iterator[Run]]:
        """The open clip, and its runs. Those of an earlier call must not be read any further."""
        if self._first is None:
            self.close()
            self._clip = self.enter_context(opened(self.source))
            self._rest = _decoded(self._clip, self.count, self._length(self._clip), self._halo)
            self._first = next(self._rest)
        return self._clip, self._each()

    def _each(self) -> Iterator[Run]:
        assert self._first
        yield self._first
        self._first = None
        yield from self._rest


def _decoded(clip: Clip, count: int, length: int, halo: int) -> Iterator[Run]:
    """The last run takes all the frames that are left."""
    cuts = [*range(0, max(count - halo, 1), length), count]
    decoded, held = clip.frames(), list[Any]()
    for (inner,), (outer,), _ in tiles_between([cuts], [count], [halo], [1]):
        last = inner.stop == count
        held += islice(decoded, None if last else outer.stop - inner.start - len(held))
        own = len(held) if last else length
        if held:
            yield Run(held[:own], held[own:])
        held = held[own:]

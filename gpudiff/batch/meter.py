"""How far a batch is, counted in pixels. A file that is not open yet is judged by its bytes."""

import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

COPIES = 6  # A file in progress takes about this many times its decoded size.


class Count(NamedTuple):
    """How much is done, of how much in all."""

    done: float
    total: float


class Meter:
    """Hears from all workers, and calls `begin(files, videos)`, then `show(pixels, frames)`.

    The frames are those of the videos that are in progress.
    """

    def __init__(
        self,
        show: Callable[[Count, Count], object] = lambda *_: None,
        begin: Callable[[int, int], object] = lambda *_: None,
    ) -> None:
        self._frames: Mapping[str, int] = {}
        self._show = show
        self._begin = begin
        self._lock = threading.Lock()
        self._waiting: dict[str, int] = {}
        self._open: dict[str, tuple[int, float]] = {}  # pixels, and the share of them that is done
        self._waiting_bytes = self._seen_bytes = self._seen_pixels = self._finished_pixels = 0

    def expect(self, sizes: Mapping[str, int], files: int, frames: Mapping[str, int]) -> None:
        """Begin, with the bytes of each piece of work, and the frames of each video."""
        self._begin(files, len(frames))
        with self._lock:
            self._frames = frames
            self._waiting = dict(sizes)
            self._waiting_bytes = sum(sizes.values())
            self._report()

    def opened(self, name: str, pixels: int) -> None:
        """A header has given the pixels."""
        with self._lock:
            self._take(name, pixels)
            self._report()

    def advanced(self, name: str, share: float) -> None:
        """That share of the pixels is done."""
        with self._lock:
            pixels, done = self._open.get(name, (0, 0))
            self._open[name] = pixels, max(share, done)
            self._report()

    def finished(self, name: str) -> None:
        """The work is over, for better or worse."""
        with self._lock:
            if name in self._waiting:  # It failed unread, or it ran on another machine.
                self._take(name, round(self._waiting[name] * self._pixels_per_byte()))
            self._finished_pixels += self._open.pop(name, (0, 0))[0]
            self._report()

    def _take(self, name: str, pixels: int) -> None:
        size = self._waiting.pop(name, 0)
        self._waiting_bytes = self._waiting_bytes - size
        self._seen_bytes = self._seen_bytes + size
        self._seen_pixels += pixels - self._open.get(name, (0, 0))[0]
        self._open[name] = pixels, 0.0

    def _pixels_per_byte(self) -> float:
        return self._seen_pixels / self._seen_bytes if self._seen_bytes else 1.0

    def _report(self) -> None:
        done = self._finished_pixels + sum(pixels * share for pixels, share in self._open.values())
        pixels = Count(done, self._seen_pixels + self._waiting_bytes * self._pixels_per_byte())
        playing = [(self._frames.get(name, 0), share) for name, (_, share) in self._open.items()]
        frames = Count(sum(n * share for n, share in playing), sum(n for n, _ in playing))
        self._show(pixels, frames)

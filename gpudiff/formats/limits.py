"""Limits that keep a small, damaged or hostile file from costing much time or memory."""

from ..settings.parameters import MAX_PIXELS
from .document import FileError

ALWAYS_ALLOWED, MOST_EXPANSION = 64_000_000, 10_000  # decoded bytes; and for each byte of a file
_LOSSLESS_EXPANSION = 8  # Noise does not compress further than this.
FRAMES_ALWAYS_ALLOWED, BYTES_PER_FRAME = 10_000, 1000


def check_pixels(pixels: int, max_pixels: int) -> None:
    """Refuse more pixels than the user allows."""
    if pixels > max_pixels:
        raise FileError(
            f"Its header claims {pixels:,} pixels, and the limit is {max_pixels:,}. "
            "If that is right, raise --max-pixels."
        )


def check_size(pixels: int, size: int, file_size: int, max_pixels: int) -> None:
    """Refuse a header's claim of that many pixels, or decoded bytes, before taking the memory."""
    # The default limit is against false claims. A long recording really holds its pixels.
    if max_pixels != MAX_PIXELS.default or not 0 < size <= _LOSSLESS_EXPANSION * file_size:
        check_pixels(pixels, max_pixels)
    size = max(size, pixels)
    if size > max(ALWAYS_ALLOWED, MOST_EXPANSION * file_size) and max_pixels <= MAX_PIXELS.default:
        raise FileError(
            f"It is probably damaged: its header claims {pixels:,} pixels, but it has only "
            f"{file_size:,} bytes. If it really is so nearly blank, raise --max-pixels above "
            f"{MAX_PIXELS.default}."
        )


def check_frames(count: int, file_size: int) -> None:
    """Refuse a great number of tiny frames. Each one costs time, however small it is."""
    if count > (most := max(FRAMES_ALWAYS_ALLOWED, file_size // BYTES_PER_FRAME)):
        raise FileError(
            f"It has over {most:,} frames, the limit for a file of {file_size:,} bytes. "
            "If it is not damaged, split it into several files."
        )

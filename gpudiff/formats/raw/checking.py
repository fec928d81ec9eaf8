"""Reading a new DNG back with LibRaw, as users' editors will, and comparing it with its source."""

import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from math import ceil
from typing import IO

import numpy as np

from ..document import FileError
from . import library, tags
from .tags import Negative, Tiles

_CELLS = 8  # along each side of the picture
# A cell's mean may differ by this share of white, of itself, and of what the filter removed from
# it. Noise that is clipped at black has a mean of its own.
_OF_WHITE, _OF_ITSELF, _OF_THE_REMOVED = 0.003, 0.03, 0.6
_SAMPLED_SIDE, _GAIN = 768, 3  # pixels; and what white balance and colour may multiply by
_ADVICE = "Nothing was written. Convert it to DNG with another program first, and please report it."
_DECODED_TILES, _DECODED_ROWS = 12, 256  # about so many of a large picture, and of each
_FRAME_HEADER, _TO_ITS_HEIGHT, _LONGEST_HEADERS = b"\xff\xc3", 5, 512  # of a lossless JPEG


def check(old: Negative, negative: Negative, tiles: Tiles, result: IO[bytes]) -> list[str]:
    """Raise a FileError unless a file is the `old` negative with new values. Returns notes."""
    rawpy = library.load()
    with ThreadPoolExecutor(1) as other_core:  # LibRaw decodes on one.
        source = other_core.submit(_look_of_the_source, old)
        try:
            after = _look_of_the_result(negative, tiles, result)
        except rawpy.LibRawError as error:
            if source.result() is None:
                return ["LibRaw reads neither it nor its result, so the result was not checked."]
            raise FileError(f"LibRaw cannot read its result. {_ADVICE}") from error
    before = source.result()
    if before is not None and (difference := _difference(before, after, _moved(old, negative))):
        raise FileError(f"Its result would develop with {difference}. {_ADVICE}")
    return []


def _look_of_the_source(negative: Negative) -> np.ndarray | None:
    if negative.look is None and negative.source:
        with suppress(library.load().LibRawError), negative.source.open("rb") as file:
            tiles = negative.source_tiles
            look = _look_by_a_sample(file, negative.stored, tiles) if tiles else None
            return _look(file) if look is None else look
    return negative.look


def _look_of_the_result(negative: Negative, tiles: Tiles, result: IO[bytes]) -> np.ndarray:
    stored = negative.stored
    if negative.lossy or stored.dtype.kind == "f" or tags.LINEARISATION in negative.sensor:
        return _look(result)  # LibRaw converts those values.
    if (look := _look_by_a_sample(result, stored, tiles)) is None:
        raise FileError(f"LibRaw reads other values from its result than were written. {_ADVICE}")
    return look


def _look(file: IO[bytes]) -> np.ndarray:
    with library.opened(file) as raw:
        return library.look(raw)


def _look_by_a_sample(file: IO[bytes], stored: np.ndarray, tiles: Tiles) -> np.ndarray | None:
    """A small development, or None if LibRaw does not find the `stored` values.

    Its decoder is slow, so it gets a copy of the file in which the tiles claim to have fewer rows:
    one, or `_DECODED_ROWS` in a sample of them. If those prove right, the rest is filled in.
    """
    offsets = list(tiles)
    sample = {*offsets[:: len(offsets) // _DECODED_TILES + 1], offsets[-1]}
    file.seek(0)
    copy = io.BytesIO(file.read())
    with copy.getbuffer() as data:
        for offset, (rows, _) in tiles.items():
            header = bytes(data[offset : offset + _LONGEST_HEADERS]).find(_FRAME_HEADER)
            if header > 0:  # A row of the JPEG may hold two rows of the picture, or half of one.
                height = data[offset + header + _TO_ITS_HEIGHT :][:2]
                share = min(_DECODED_ROWS / (rows.stop - rows.start), 1) * (offset in sample)
                height[:] = max(ceil(share * int.from_bytes(height)), 1).to_bytes(2)
                height.release()
    with library.opened(copy) as raw:
        read = np.atleast_3d(raw.raw_image)[..., : stored.shape[2]]
        parts = ([each[tiles[n]][:_DECODED_ROWS] for each in (read, stored)] for n in sample)
        if read.shape != stored.shape or not all(np.array_equal(a, b) for a, b in parts):
            return None
        read[...] = stored
        return library.look(raw)


def _moved(old: Negative, new: Negative) -> float:
    """The most that the filter has moved the mean of a small part, as a share of white."""
    step = max(new.stored.shape) // _SAMPLED_SIDE | 1
    before, after = (each.stored[each.active][::step, ::step] / each.white for each in (old, new))
    change = _cells(np.nan_to_num(after - before), before.shape, 2 * _CELLS)
    return float(np.abs(change.mean((1, 3))).max())


def _cells(values: np.ndarray, shape: tuple[int, ...], count: int) -> np.ndarray:
    """(cells, y, cells, x, samples), from the part of that shape."""
    rows, columns = (min(count, side) for side in shape[:2])
    height, width = shape[0] // rows, shape[1] // columns
    return values[: rows * height, : columns * width].reshape(rows, height, columns, width, -1)


def _difference(before: np.ndarray, after: np.ndarray, moved: float) -> str | None:
    """Between two small, linear developments. Sizes may differ by a margin's odd pixel."""
    if np.abs(np.subtract(before.shape, after.shape)).max() > 1:
        return "another size: {1} x {0}, not {3} x {2}, at half scale".format(
            *after.shape[:2], *before.shape[:2]
        )
    shared = tuple(np.minimum(before.shape, after.shape))
    old, new = (_cells(each, shared, _CELLS) for each in (before, after))
    means, shifts = old.mean((1, 3)), (new - old).mean((1, 3))
    allowed = _OF_WHITE + _OF_ITSELF * means + _OF_THE_REMOVED * (new - old).std((1, 3))
    allowed += _GAIN * moved
    wrong = np.abs(shifts) > allowed
    if not wrong.any():
        return None
    at = np.unravel_index(np.argmax(np.abs(shifts) / allowed), shifts.shape)
    what = "another black level" if means[at] < 0.02 else "other colours or brightness"
    return f"{what}: {means[at] + shifts[at]:.1%} of white where it has {means[at]:.1%}"

"""Telling a lossless AV1 stream, of which no decoder here says anything.

It is one whose first frame has a quantiser of 0. The names are those of the AV1 specification.
"""

from collections.abc import Iterator
from typing import NamedTuple

_SEQUENCE_HEADER, _FRAME_HEADERS = 1, (3, 6)
_SELECT = 2  # The frame decides.


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._value = int.from_bytes(data)
        self._left = 8 * len(data)

    def __call__(self, count: int = 1) -> int:
        if count > self._left:
            raise EOFError
        self._left -= count
        return self._value >> self._left & (1 << count) - 1


class _Sequence(NamedTuple):
    size_bits: tuple[int, int]
    size: tuple[int, int]
    frame_id_bits: int
    superblock_bits: int
    screen_content_tools: int
    integer_mv: int
    order_hint_bits: int
    superres: int


def is_lossless(start: bytes) -> bool:
    """From a stream's first packet. False too for a header with rare options."""
    sequence = None
    try:
        for kind, bits in _units(start):
            if kind == _SEQUENCE_HEADER:
                sequence = _sequence(bits)
            elif kind in _FRAME_HEADERS and sequence:
                return _base_q_idx(bits, sequence) == 0
    except (EOFError, IndexError):
        pass
    return False


def _units(data: bytes) -> Iterator[tuple[int, _Bits]]:
    at = 0
    while at < len(data) and data[at] & 2:
        kind = data[at] >> 3 & 15
        at += 1 + (data[at] >> 2 & 1)
        size = 0
        for shift in range(0, 56, 7):
            size |= (data[at] & 127) << shift
            at += 1
            if data[at - 1] < 128:
                break
        yield kind, _Bits(data[at : at + min(size, 256)])
        at += size


def _sequence(f: _Bits) -> _Sequence | None:
    f(4)  # seq_profile, still_picture
    if f() or f():  # reduced_still_picture_header, timing_info_present_flag
        return None
    delays = f()
    for _ in range(f(5) + 1):
        f(12)
        f(f(5) > 7)  # seq_level_idx, seq_tier
        f(4 * (delays and f()))
    size_bits = f(4) + 1, f(4) + 1
    size = f(size_bits[0]) + 1, f(size_bits[1]) + 1
    frame_id_bits = f(4) + f(3) + 3 if f() else 0
    superblock_bits = 6 + f()
    f(6)
    order_hint = f()
    f(2 * order_hint)
    screen_content_tools = _SELECT if f() else f()
    integer_mv = _SELECT if not screen_content_tools or f() else f()
    order_hint_bits = f(3) + 1 if order_hint else 0
    tools = (screen_content_tools, integer_mv, order_hint_bits, f())
    return _Sequence(size_bits, size, frame_id_bits, superblock_bits, *tools)


def _base_q_idx(f: _Bits, sequence: _Sequence) -> int | None:
    if f(4) != 1:  # It must be a new key frame that is shown.
        return None
    disable_cdf_update = f()
    screen = f() if sequence.screen_content_tools == _SELECT else sequence.screen_content_tools
    f(bool(screen) and sequence.integer_mv == _SELECT)
    f(sequence.frame_id_bits)
    size_override = f()
    f(sequence.order_hint_bits)
    size = [f(bits) + 1 for bits in sequence.size_bits] if size_override else sequence.size
    if sequence.superres and f():
        return None
    f(32 * f())  # render_size
    f(screen)  # allow_intrabc
    f(not disable_cdf_update)
    if not f():  # uniform_tile_spacing_flag
        return None
    columns, rows = (-(-side >> sequence.superblock_bits) for side in size)
    least_across = _tile_log2(4096 >> sequence.superblock_bits, columns)
    least = max(
        least_across, _tile_log2(4096 * 2304 >> 2 * sequence.superblock_bits, columns * rows)
    )
    across = _increased(f, least_across, _tile_log2(1, min(columns, 64)))
    down = _increased(f, max(least - across, 0), _tile_log2(1, min(rows, 64)))
    f(across + down and across + down + 2)  # context_update_tile_id, tile_size_bytes_minus_1
    return f(8)


def _tile_log2(size: int, target: int) -> int:
    return (-(-target // size) - 1).bit_length()


def _increased(f: _Bits, value: int, most: int) -> int:
    while value < most and f():
        value += 1
    return value

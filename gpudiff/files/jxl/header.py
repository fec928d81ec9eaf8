"""The start of a JPEG XL codestream, of which the decoder tells nothing. See ISO/IEC 18181-1."""

from typing import NamedTuple

from ..document import FileError

_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_SRGB = 13


class Header(NamedTuple):
    """What decides how a picture must be coded again."""

    width: int
    height: int
    bits: int = 8
    floats: bool = False
    lossy: bool = True  # Its colours are coded as XYB.
    srgb: bool = True
    animated: bool = False


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data[2:256], "little")

    def take(self, count: int) -> int:
        value, self._rest = self._rest & (1 << count) - 1, self._rest >> count
        return value

    def choice(self, *ways: tuple[int, int]) -> int:
        """Two bits choose a number of further bits, and an offset."""
        count, offset = ways[self.take(2)]
        return self.take(count) + offset

    def enum(self) -> int:
        return self.choice((0, 0), (0, 1), (4, 2), (6, 18))

    def size(self) -> tuple[int, int]:
        small = self.take(1)

        def side() -> int:
            return (
                8 * (self.take(5) + 1) if small else self.choice((9, 1), (13, 1), (18, 1), (30, 1))
            )

        height, ratio = side(), _RATIOS[self.take(3)]
        return height * ratio[0] // ratio[1] if ratio else side(), height

    def depth(self) -> tuple[int, bool]:
        if not self.take(1):
            return self.choice((0, 8), (0, 10), (0, 12), (6, 1)), False
        bits, _ = self.choice((0, 32), (0, 16), (0, 24), (6, 1)), self.take(4)
        return bits, True


def parse(stream: bytes) -> Header:
    """The fields up to the colour space."""
    bits = _Bits(stream)
    size = bits.size()
    if bits.take(1):
        return Header(*size)
    if bits.take(1):
        bits.take(3)  # the orientation
        if bits.take(1):
            bits.size()
        if bits.take(1):
            raise FileError(
                "It is a JPEG XL with a preview, which cannot be kept. Convert it to PNG first."
            )
        if bits.take(1):
            return Header(*size, animated=True)
    depth = bits.depth()
    bits.take(1)
    extra = bits.choice((0, 0), (0, 1), (4, 2), (12, 1))
    if extra > 1 or (extra and not _is_plain_alpha(bits)):
        raise FileError(
            "It is a JPEG XL with channels beside colour and plain alpha. Convert it to TIFF first."
        )
    return Header(*size, *depth, bool(bits.take(1)), _is_srgb(bits))


def _is_plain_alpha(bits: _Bits) -> bool:
    if bits.take(1):
        return True
    kind, _ = bits.enum(), bits.depth()
    shrunk, named = (
        bits.choice((0, 0), (0, 3), (0, 4), (3, 1)),
        bits.choice((0, 0), (4, 0), (5, 16), (10, 48)),
    )
    return not (kind or shrunk or named or bits.take(1))


def _is_srgb(bits: _Bits) -> bool:
    if bits.take(1):
        return True
    if bits.take(1):  # An ICC profile follows.
        return False
    grey = bits.enum() == 1
    usual = bits.enum() == 1 and (grey or bits.enum() == 1)  # the white point, and the primaries
    return usual and not bits.take(1) and bits.enum() == _SRGB

"""The start of a JPEG XL codestream, of which the decoder tells nothing. See ISO/IEC 18181-1."""

from typing import Literal, NamedTuple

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
    colours: Literal["sRGB", "other", "ICC"] = "sRGB"
    orientation: int = 1
    lossy_bit: int = 0  # where it says so
    length: int = 0  # in bytes, if it has no profile and nothing unusual
    animated: bool = False


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data[2:256], "little")
        self.taken = 16

    def take(self, count: int) -> int:
        value = self._rest & (1 << count) - 1
        self._rest = self._rest >> count
        self.taken += count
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

        height = side()
        ratio = _RATIOS[self.take(3)]
        return height * ratio[0] // ratio[1] if ratio else side(), height

    def depth(self) -> tuple[int, bool]:
        if not self.take(1):
            return self.choice((0, 8), (0, 10), (0, 12), (6, 1)), False
        bits = self.choice((0, 32), (0, 16), (0, 24), (6, 1))
        _ = self.take(4)
        return bits, True


def parse(stream: bytes) -> Header:
    """The fields up to the colour space."""
    bits = _Bits(stream)
    size = bits.size()
    orientation = 1
    if bits.take(1):
        return Header(*size, length=(bits.taken + 1 + 7) // 8)
    if bits.take(1):
        orientation += bits.take(3)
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
    at = bits.taken
    lossy = bool(bits.take(1))
    colours = _colours(bits)
    # Three more bits say that there are no extensions and no custom weights.
    return Header(*size, *depth, lossy, colours, orientation, at, (bits.taken + 3 + 7) // 8)


def _is_plain_alpha(bits: _Bits) -> bool:
    if bits.take(1):
        return True
    kind, _ = bits.enum(), bits.depth()
    shrunk = bits.choice((0, 0), (0, 3), (0, 4), (3, 1))
    named = bits.choice((0, 0), (4, 0), (5, 16), (10, 48))
    return not (kind or shrunk or named or bits.take(1))


def _colours(bits: _Bits) -> Literal["sRGB", "other", "ICC"]:
    if bits.take(1):
        return "sRGB"
    if bits.take(1):
        return "ICC"
    grey = bits.enum() == 1
    usual = bits.enum() == 1 and (grey or bits.enum() == 1)  # the white point, and the primaries
    curve = bits.take(24) if bits.take(1) else bits.enum()
    bits.enum()  # the rendering intent
    return "sRGB" if usual and curve == _SRGB else "other"

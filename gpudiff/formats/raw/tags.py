"""DNG's tags, in which every raw file is described once it is read."""

from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..ifd import Directory, Tag, numbers

SUBFILE_TYPE, PHOTOMETRIC, MAKE, MODEL, EXIF, MAKER_NOTE = 254, 262, 271, 272, 34665, 37500
PATTERN_SIZE, PATTERN, PLANE_COLOURS, LAYOUT = 33421, 33422, 50710, 50711
VERSION, BACKWARD_VERSION, CAMERA_NAME = 50706, 50707, 50708
LINEARISATION, BLACK_SIZE, BLACK, BLACK_BY_COLUMN, BLACK_BY_ROW, WHITE = range(50712, 50718)
DEFAULT_SCALE, CROP_ORIGIN, CROP_SIZE, COLOUR_MATRIX, SECOND_COLOUR_MATRIX = range(50718, 50723)
NEUTRAL, BASELINE_EXPOSURE, ILLUMINANT, ORIGINAL_NAME = 50728, 50730, 50778, 50827
ACTIVE_AREA, NOISE_REDUCED, NOISE_PROFILE, FIRST_OPCODES = 50829, 50935, 51041, 51008
SECOND_OPCODES, THIRD_OPCODES = 51009, 51022
ROW_INTERLEAVE, COLUMN_INTERLEAVE, EXTRA_PROFILES = 50975, 52547, 50933
MOSAIC, LINEAR = 32803, 34892  # values of PHOTOMETRIC
LOSSLESS_JPEG, LOSSY_JPEG = 7, 34892  # compressions

# These belong with the sensor's values. All others describe the photograph.
OF_THE_SENSOR = {PHOTOMETRIC, PATTERN_SIZE, PATTERN, *range(50710, 50721), 50733, 50737, 50738}
OF_THE_SENSOR |= {50780, ACTIVE_AREA, 50830, NOISE_REDUCED, NOISE_PROFILE, 50974, ROW_INTERLEAVE}
OF_THE_SENSOR |= {FIRST_OPCODES, SECOND_OPCODES, THIRD_OPCODES, 51125, 52525, COLUMN_INTERLEAVE}
# These describe the old values or their preview: digests, identities, coding and the noise.
OUTDATED = {50781, *range(50966, 50973), 50974, 51111, 52553, 52554, 52555, NOISE_PROFILE}
OUTDATED |= {ROW_INTERLEAVE, COLUMN_INTERLEAVE, EXTRA_PROFILES}
# From sRGB's primaries to CIE XYZ, under D65.
SRGB_TO_XYZ = np.array(
    [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
)


class SubImage(NamedTuple):
    """One that is copied as it is, such as a mask of the sky or a depth map."""

    tags: Directory
    segments: list[bytes]


Tiles = dict[int, tuple[slice, slice]]  # each one's place in the picture, by its offset in the file


@dataclass
class Negative:
    """A raw file as DNG has it. `stored` is (y, x, samples), with the sensor's margins."""

    stored: np.ndarray
    main: Directory
    sensor: Directory
    byte_order: str = "<"
    maker_note_offset: int | None = None  # Many maker notes hold offsets that depend on their own.
    sub_images: list[SubImage] = field(default_factory=list)
    # It holds 8-bit values on a curve, as JPEG. Programs undo that curve in different ways, and
    # some only in such a file, so the result is one too.
    lossy: bool = False
    source: Path | None = None
    source_tiles: Tiles = field(default_factory=dict)  # if they are in lossless JPEG
    look: np.ndarray | None = None  # a small development of its source, if reading made one

    def values(self, code: int, *default: float) -> np.ndarray:
        """Those of a tag, wherever it is."""
        tag = self.sensor.get(code, self.main.get(code))
        found = numbers(tag) if isinstance(tag, Tag) else np.zeros(0)
        return found if len(found) and np.isfinite(found).all() else np.array(default, float)

    @property
    def active(self) -> tuple[slice, slice]:
        """The part that sees light. The patterns of colours and of black start at its corner."""
        top, left, bottom, right = self.values(ACTIVE_AREA, 0, 0, *self.stored.shape[:2])
        return slice(int(top), int(bottom)), slice(int(left), int(right))

    @property
    def pattern(self) -> np.ndarray | None:
        """The colour filters: 0 is red, 1 green and 2 blue."""
        if self.values(PHOTOMETRIC)[0] != MOSAIC:
            return None
        colours = self.values(PLANE_COLOURS, 0, 1, 2).astype(int)
        return colours[self.values(PATTERN).astype(int)].reshape(
            self.values(PATTERN_SIZE).astype(int)
        )

    @property
    def white(self) -> np.ndarray:
        """For each sample, the stored value at which it clips."""
        return self.values(WHITE, 1.0)

    def add_black(self, light: np.ndarray, sign: int) -> None:
        """Add or subtract the black level of each pixel of the active area, in place."""
        down, across = self.values(BLACK_SIZE, 1, 1).astype(int)
        levels = np.resize(self.values(BLACK, 0), (down, across, light.shape[2]))
        by_column = self.values(BLACK_BY_COLUMN, 0)[:, None]
        for row in range(down):
            line = np.resize(levels[row], light.shape[1:]) + by_column
            light[row::down] += (sign * line).astype(light.dtype)
        if BLACK_BY_ROW in self.sensor:
            light += (sign * self.values(BLACK_BY_ROW)).astype(light.dtype)[:, None, None]


def tile_places(shape: tuple[int, ...], rows: int, columns: int) -> list[tuple[slice, slice]]:
    """Where the tiles of a picture are, in the order of its file. The last may reach past it."""
    corners = product(range(0, shape[0], rows), range(0, shape[1], columns))
    return [np.s_[y : y + rows, x : x + columns] for y, x in corners]

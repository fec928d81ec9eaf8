"""The shapes of the trained models. Training, NumPy and the kernels all take them from here."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

GRID = 8  # the side of the coarsest cell, in pixels. Tiles start at multiples of it.
STATES = 32  # edge states in each cell
WIDTH_STEP = 4  # A stage uses a multiple of this many filters and states.
SCALES = 4  # Haar bands in the spectrum of the noise
KNOTS = 12  # of the curve that gives the noise at each brightness
NODES = 9  # on each axis of the map that gives the noise at each place
ORIENTATIONS = 3  # of a band: it changes along x, along y, or along both
# How many numbers of each kind the estimator gives. `noise/network.py` says what they mean.
ANSWERS = {
    "bands": 3 * SCALES,
    "direction": SCALES,
    "curve": KNOTS,
    "tails": 1,
    "coding": 2,
    "flags": 6,
}


class Traits(NamedTuple):
    """What the stages are told beside the spectrum and the direction."""

    camera: float = 0.0  # how likely the picture is a camera's
    micrograph: float = 0.0
    log_slice_step: float = 0.0  # of the distance between slices, in pixels
    given_level: float = 0.0  # 1 if the user gave the level, which may then be far too low
    compression: float = 0.0  # the error of JPEG coding, over all the noise
    log_coding_error: float = 0.0  # half the logarithm of that error, in levels of 0 to 255
    chroma_halvings: float = 0.0  # a half for each axis along which chroma was subsampled
    log_tails: float = 0.0  # of the largest values of the noise, over those of Gaussian noise
    log_enlargement: float = 0.0  # of the picture, since it was compressed


class Width(NamedTuple):
    """How many of its filters and states a stage uses. The rest come last, and have no effect."""

    filters: int
    states: int
    skipped: int = 0  # how many layers those filters have only zeros for, summed over them


class Shape(NamedTuple):
    """A stage works on cells of 2 x 2 pixels, held as four planes for each channel."""

    channels: int
    slices: int  # that a stage reads, to change the middle one
    filters: int

    @property
    def planes(self) -> int:
        """How many planes a stage changes."""
        return 4 * self.channels

    @property
    def layers(self) -> int:
        """How many layers a filter can read: the channels of a picture, or slices of a volume."""
        return self.channels * self.slices

    @property
    def taps(self) -> int:
        """How many values a filter reads: 3 x 3 cells of each slice."""
        return 9 * self.planes * self.slices

    @property
    def multiply_adds(self) -> int:
        """The work for one cell in one stage of full width."""
        return self.narrowed_to(Width(self.filters, STATES), STATES)

    def narrowed_to(self, width: Width, states_in: int) -> int:
        """The work for one cell in a stage that is narrower, and gets so many states."""
        filters, states, skipped = width
        read = filters * self.layers - skipped
        written = read if self.channels > 1 else filters  # A volume's stage changes one slice.
        return 9 * 4 * (read + written) + 2 * filters * states + states_in * (states + 9)


# "noise" is any noise in a flat picture. The others are special cases, with models of their own.
Purpose = Literal["noise", "white noise", "volume", "mosaic", "compression", "earlier compression"]


class Design(NamedTuple):
    """All that describes a model, apart from its weights."""

    shape: Shape
    levels: tuple[int, ...]  # Stages run from coarse to fine, on the image halved so many times.
    purpose: Purpose
    fast: bool = False

    @property
    def multiply_adds(self) -> float:
        """The work for one pixel, with every stage at full width."""
        return self.narrowed_to([Width(self.shape.filters, STATES)] * len(self.levels))

    def narrowed_to(self, widths: Sequence[Width]) -> float:
        """The work for one pixel, with stages of these widths."""
        states_in = [0, *(width.states for width in widths[:-1])]
        works = map(self.shape.narrowed_to, widths, states_in)
        return sum(work / 4 ** (level + 1) for work, level in zip(works, self.levels, strict=True))


# The kernels are compiled for these.
SHAPES = (Shape(1, 1, 48), Shape(3, 1, 64), Shape(1, 3, 64), Shape(3, 1, 32))
GREY, COLOUR, VOLUME, SLIM_COLOUR = SHAPES


def macros() -> dict[str, int]:
    """The macros that give the kernels these shapes."""
    values = {
        "GD_STATES": STATES,
        "GD_KNOTS": KNOTS,
        "GD_NODES": NODES,
        "GD_WIDTH_STEP": WIDTH_STEP,
    }
    for n, shape in enumerate(SHAPES):
        values |= {f"GD_{name.upper()}_{n}": value for name, value in shape._asdict().items()}
    return values

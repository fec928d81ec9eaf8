"""The plans of trained diffusion, and the noise and faults that they are for."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ...weights.shapes import KNOTS, MODELS, NODES, SCALES, Traits
from .base import WHOLE, Overlap, Plan
from .filters import Diffusion

Pattern = tuple[tuple[int, ...], ...]  # of colour filters: 0 is red, 1 green and 2 blue
PLAIN = Traits()
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


@dataclass(frozen=True)
class Faults:
    """Pixels that hold no measurement. They are filled from their neighbours before denoising.

    A pixel that equals `pepper` or `salt` is a speck, unless at least `least_alike` others in its
    5 x 5 window equal it too, or it lies in a straight line of `least_line` that do.
    A hot pixel stands alone, at least `hot_height` above its neighbours.
    `padding` has (value, length): pixels of that value, in a line of that length, stay as they are.
    """

    pepper: float = math.nan
    salt: float = math.nan
    least_alike: int = 0
    least_line: int = 0
    speck_share: float = 0.0
    hot_height: float = math.inf
    padding: tuple[tuple[float, int], ...] = ()

    LONGEST_LINE, MOST_PADDINGS = 16, 4

    @property
    def repairs(self) -> bool:
        """Whether there are specks or hot pixels."""
        return self.speck_share > 0 or self.hot_height < math.inf


@dataclass(frozen=True)
class Noise:
    """Noise whose deviation is `sigma`, times a factor for brightness and a factor for place.

    `spectrum` is the relative deviation in each Haar band, finest first, of each opponent channel.
    `curve` has the factors at KNOTS levels from `darkest` to `brightest`, and `places` those at
    NODES x NODES points from corner to corner. `profile` has one for each slice, if they differ.
    `direction` is, for each band, the logarithm of its deviation along x over that along y.
    """

    sigma: float
    spectrum: tuple[float, ...] = (1.0,) * SCALES
    curve: tuple[float, ...] = (1.0,) * KNOTS
    darkest: float = 0.0
    brightest: float = 0.0
    places: tuple[float, ...] = (1.0,) * NODES**2
    traits: Traits = PLAIN
    direction: tuple[float, ...] = (0.0,) * SCALES
    profile: tuple[float, ...] = ()

    @classmethod
    def white(cls, sigma: float, channels: int) -> "Noise":
        """Noise that is the same everywhere, and that no two values share."""
        return cls(sigma, (1.0,) * SCALES * channels)

    @property
    def channels(self) -> int:
        """How many channels the spectrum describes."""
        return len(self.spectrum) // SCALES

    def weakened(self, factors: np.ndarray) -> "Noise":
        """With a factor of at most 1 on each band."""
        if factors.min() == 1:
            return self
        bands = np.reshape(self.spectrum, (-1, SCALES))
        shares = 0.25 ** np.arange(SCALES)
        after, before = (np.square(each).sum(0) @ shares for each in (bands * factors, bands))
        overall = float(np.sqrt(after / before))
        spectrum = (bands * factors / overall).clip(0.05)
        return replace(self, sigma=self.sigma * overall, spectrum=tuple(spectrum.ravel().tolist()))


class Exposure(NamedTuple):
    """Putting back the light that a tone curve took from a noisy picture.

    Light is taken as the square of a value's distance from `origin`. Of the light that denoising
    removes from a neighbourhood, the result gets back this `share`.
    """

    share: float = 0.0
    origin: float = 0.0


@dataclass(frozen=True)
class Restoration(Plan):
    """Filling faults, then trained diffusion, of a flat image or of one channel of a volume.

    The model sees `(image - offset) / noise.sigma`; with no model, there is only filling to do.
    `limits` has each channel's range in a sample. `size` is the whole image's height and width,
    and `corner` is where in it the array at hand starts. The result takes a `share` of the change,
    less the share `grain` of its luma. The stages move no pixel by more than `most_change` times
    the noise's deviation there.

    An image of one channel with a `pattern` is a colour mosaic, which the model sees interpolated.
    A JPEG's blocks start at `origin`. `bounds` has, for luma and perhaps for chroma, the most that
    each of a block's 64 cosine coefficients may change.
    """

    model: str | None
    noise: Noise
    faults: Faults
    offset: float
    limits: tuple[tuple[float, float], ...]
    size: tuple[int, ...]
    corner: tuple[int, ...] = (0, 0)
    missing: bool = False
    exposure: Exposure = field(default_factory=Exposure)
    share: float = 1.0
    grain: float = 0.0
    pattern: Pattern = ()
    origin: tuple[int, int] = (0, 0)
    bounds: tuple[tuple[float, ...], ...] = ()
    most_change: float = math.inf
    contrast: float = 0.0  # the sample's range, over its noise

    GRID = 8  # Tiles start at multiples of the coarsest cell.
    LIGHT_REACH = 3 * GRID  # Light is averaged over blocks of the grid, blurred and interpolated.
    GROWTH, RELAXATION = 8, 12  # Rounds of each part of the filling.
    MOST_CONTRAST = 100.0  # Up to this, 16-bit products are right to a twentieth of the noise.

    @property
    def steep(self) -> bool:
        """Whether the stages need all the precision of float32."""
        return self.contrast > self.MOST_CONTRAST

    @property
    def deblocks(self) -> bool:
        """Whether compression is all that it removes."""
        return bool(self.noise.traits.compression) and self.most_change == math.inf

    @property
    def farthest(self) -> float:
        """The model sees no value beyond this from the offset, so that none sways its neighbours.

        It is in units of the noise. What lies beyond passes through unchanged.
        """
        return 8 * float(np.max(self.limits) - np.min(self.limits)) / self.noise.sigma + 300

    @property
    def fills(self) -> bool:
        """Whether there may be holes to fill."""
        return self.missing or self.faults.repairs or bool(self.faults.padding)

    @property
    def grid(self) -> list[int]:
        """What a tile's start must be a multiple of, along z, y and x."""
        return [1, self.GRID, self.GRID]

    @property
    def span(self) -> tuple[float, float]:
        """The first knot's brightness and the distance to the last, as the model sees them."""
        darkest = self.noise.darkest
        brightest = self.noise.brightest
        sigma = self.noise.sigma
        return (darkest - self.offset) / sigma, max((brightest - darkest) / sigma, 1e-3)

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along z, y and x. A stage reaches two cells."""
        shape, levels = MODELS[self.model] if self.model else (None, ())
        filling = self.GROWTH + 2 * self.RELAXATION + Faults.LONGEST_LINE
        reach = sum(4 << level for level in levels) + self.GRID
        reach += sum(2 << level for level in set(levels))  # to whole pairs of rows
        reach += (filling if self.fills else 0) + (self.LIGHT_REACH if self.exposure.share else 0)
        if self.pattern or self.bounds:
            reach += self.GRID
        if any(self.origin):
            reach += self.GRID
        reach += -reach % self.GRID
        return [len(levels) * (shape.slices // 2) if shape else 0, reach, reach]

    def overlap(self, axes: int) -> Overlap:
        """Any part may turn out to have missing pixels."""
        return replace(self, missing=True).halo[-axes:], self.grid[-axes:]

    def for_part(self, outer: Sequence[slice]) -> Self:
        """With the part's corner, and the noise of its slices."""
        corner = tuple(at + part.start for at, part in zip(self.corner, outer[-2:], strict=True))
        noise = replace(self.noise, profile=self.noise.profile[outer[0]])
        return replace(self, corner=corner, noise=noise)

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """This is the denoising."""
        return change(self)


@dataclass(frozen=True)
class Series(Plan):
    """Frames that are denoised together: flat ones, or one channel of volumes.

    The plans of the `frames` give them the same units and light. Frames that are copies of each
    other have the same number in `exposures`. Each of the `spans` of frames has a mean, whose noise
    is that of its plan in `backgrounds`. The array at hand starts at frame `first`, and needs
    results for the `wanted`.

    Each of the `strays` is a frame unlike its neighbours, with the plan that denoises it alone.
    For the others, a copy of a neighbour stands in for it.
    """

    frames: tuple[Restoration, ...]
    exposures: tuple[int, ...]
    spans: tuple[tuple[int, int], ...]
    backgrounds: tuple[Restoration, ...]
    wanted: range
    first: int = 0
    strays: tuple[tuple[int, Restoration | Diffusion], ...] = ()

    WINDOW = 9

    def window(self, time: int) -> range:
        """The nearest frames."""
        start = max(min(time - self.WINDOW // 2, len(self.frames) - self.WINDOW), 0)
        return range(start, min(start + self.WINDOW, len(self.frames)))

    def backgrounds_at(self, time: int) -> dict[int, float]:
        """The share of each span's mean in a frame's background, which changes smoothly."""
        later = bisect(self.spans, 2 * time + 1, key=sum)  # the first whose middle is still to come
        if not 0 < later < len(self.spans):
            return {max(later - 1, 0): 1.0}
        before, after = map(sum, self.spans[later - 1 : later + 1])
        share = (2 * time + 1 - before) / (after - before)
        return {later - 1: 1 - share} | ({later: share} if share else {})

    def independent(self, span: int) -> list[int]:
        """One frame for each exposure in a span."""
        return [*{self.exposures[time]: time for time in range(*self.spans[span])}.values()]

    @property
    def reach(self) -> int:
        """How far a frame looks along time."""
        return max(3 * max(end - first for first, end in self.spans) // 2 + 1, self.WINDOW) + 1

    @property
    def inner(self) -> Sequence[Plan]:
        """Each frame's plan."""
        return [*self.frames, *(plan for _, plan in self.strays)]

    def overlap(self, axes: int) -> Overlap:
        """Only time can be cut."""
        return [self.reach] + [WHOLE] * (axes - 1), [1] * axes

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The frames of a halo need no result."""
        count = len(self.frames)
        first = outer[0].start
        end = count if outer[0].stop >= count else outer[0].stop - self.reach
        return replace(self, first=first, wanted=range(first + self.reach if first else 0, end))

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """This is the denoising."""
        return change(self)


def stand_in(time: int) -> int:
    """The frame that takes the place of a stray one."""
    return time - 1 if time else 1


def restorations(plan: Plan) -> list[Restoration]:
    """The plans within one that fill or denoise."""
    return [each for each in plan.walk() if isinstance(each, Restoration)]


def opponent_basis(channels: int) -> np.ndarray:
    """The rotation from one or three channels to luma and chroma."""
    return OPPONENT if channels == 3 else np.eye(channels)

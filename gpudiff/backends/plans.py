"""Plans: all that a backend needs to know, already checked and resolved."""

import math
from bisect import bisect
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..weights.shapes import KNOTS, MODELS, NODES, SCALES, Traits

Pattern = tuple[tuple[int, ...], ...]  # of colour filters: 0 is red, 1 green and 2 blue
PLAIN = Traits()
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


@dataclass(frozen=True)
class Diffusion:
    """Steps of `u += dt div(g(|grad u|) grad u)`."""

    kappa: float
    iterations: int
    dt: float
    conductance: str
    scheme: str
    presmooth: float
    color: str
    spacing: tuple[float, ...]
    missing: bool = False

    @property
    def rates(self) -> list[float]:
        """For each axis, the factor from a flux to a change."""
        return [self.dt / h**2 for h in self.spacing]

    def sharpness(self, channels: int, dtype: np.dtype) -> list[float]:
        """For each axis, the factor from a difference to its part of `s / kappa`."""
        shared = 1 if self.color == "independent" else channels
        largest = float(np.finfo(dtype).max)
        return [min(1 / self.kappa / h / math.sqrt(shared), largest) for h in self.spacing]

    @property
    def taps(self) -> list[np.ndarray]:
        """For each axis, one side of the presmoothing Gaussian."""
        return [gaussian_taps(self.presmooth / h) for h in self.spacing]

    @property
    def reach(self) -> list[int]:
        """How far one step looks along each axis."""
        return [1 + (self.scheme == "central") + len(side) for side in self.taps]

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each axis."""
        return [self.iterations * reach for reach in self.reach]


@dataclass(frozen=True)
class Window:
    """Passes of a square window filter over each plane."""

    reduction: str
    size: int
    iterations: int
    mode: str
    dropped: int = 0
    tolerance: float = 0.0

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along the last two axes."""
        return [self.iterations * (self.size // 2)] * 2


@dataclass(frozen=True)
class TensorDiffusion:
    """`u_t = div(D grad u)`, where D follows the structure tensor (Weickert, 1998).

    D is found again for each of the `cycles`. A cycle takes explicit `steps` of these lengths.
    """

    coherence: bool  # coherence-enhancing, or else edge-enhancing
    kappa: float
    presmooth: float
    window: float
    cycles: int
    steps: tuple[float, ...]
    spacing: tuple[float, ...]

    @property
    def iterations(self) -> int:
        """How many steps there are in all."""
        return self.cycles * len(self.steps)

    def taps(self, width: float) -> list[np.ndarray]:
        """For each axis, one side of a Gaussian of that width."""
        return [gaussian_taps(width / h) for h in self.spacing]

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each axis."""
        blurs = zip(self.taps(self.presmooth), self.taps(self.window), strict=True)
        return [self.cycles * (len(a) + len(b) + 1 + len(self.steps)) for a, b in blurs]


@dataclass(frozen=True)
class Speckle:
    """Speckle-reducing anisotropic diffusion (Yu and Acton, 2002)."""

    speckle: float
    iterations: int
    dt: float
    spacing: tuple[float, ...]

    @property
    def weights(self) -> list[float]:
        """For each axis, the share of one neighbour in the mean of them all."""
        total = 2 * sum(h**-2 for h in self.spacing)
        return [h**-2 / total for h in self.spacing]

    def variance(self, step: int) -> float:
        """The speckle's variance over its squared mean. The deviation falls as exp(-time / 6)."""
        return max(self.speckle**2 * math.exp(-step * self.dt / 3), 1e-12)

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each axis."""
        return [2 * self.iterations] * len(self.spacing)


@dataclass(frozen=True)
class Stencil:
    """Steps of `u += dt f(u)`, where f is the 3 x 3 stencil that `kind` names.

    With a `contrast`, f has an edge threshold that follows the image's mean slope, as in ITK.
    Differences are divided by `unit`, so that their powers fit a float. `tiny` is the factor that
    turns ITK's guards against dividing by zero into that unit.
    """

    kind: str
    contrast: float | None
    iterations: int
    dt: float
    spacing: tuple[float, ...]
    unit: float = 1.0
    tiny: float = 1.0
    missing: bool = True  # whether the image may hold a NaN

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each axis, apart from its mean over the image."""
        return [self.iterations] * len(self.spacing)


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
        bands, shares = np.reshape(self.spectrum, (-1, SCALES)), 0.25 ** np.arange(SCALES)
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
class Restoration:
    """Filling faults, then trained diffusion, of a flat image or of one channel of a volume.

    The model sees `(image - offset) / noise.sigma`; with no model, there is only filling to do.
    `limits` has each channel's range in a sample. `size` is the whole image's height and width,
    and `corner` is where in it the array at hand starts. The result takes a `share` of the change.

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
    pattern: Pattern = ()
    origin: tuple[int, int] = (0, 0)
    bounds: tuple[tuple[float, ...], ...] = ()

    GRID = 8  # Tiles start at multiples of the coarsest cell.
    LIGHT_REACH = 3 * GRID  # Light is averaged over blocks of the grid, blurred and interpolated.
    GROWTH, RELAXATION = 8, 12  # Rounds of each part of the filling.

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
        darkest, brightest, sigma = self.noise.darkest, self.noise.brightest, self.noise.sigma
        return (darkest - self.offset) / sigma, max((brightest - darkest) / sigma, 1e-3)

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along z, y and x. A stage reaches two cells."""
        shape, levels = MODELS[self.model] if self.model else (None, ())
        filling = self.GROWTH + 2 * self.RELAXATION + Faults.LONGEST_LINE
        reach = sum(4 << level for level in levels) + self.GRID
        reach += (filling if self.fills else 0) + (self.LIGHT_REACH if self.exposure.share else 0)
        if self.pattern or self.bounds:
            reach += self.GRID
        if any(self.origin):
            reach += self.GRID
        reach += -reach % self.GRID
        return [len(levels) * (shape.slices // 2) if shape else 0, reach, reach]


@dataclass(frozen=True)
class Series:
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


def stand_in(time: int) -> int:
    """The frame that takes the place of a stray one."""
    return time - 1 if time else 1


@dataclass(frozen=True)
class Interleaved:
    """A plan for each of the pictures that are woven into one, row by row of the `period`.

    They are the four planes of a colour mosaic, or the two fields of an interlaced frame.
    """

    planes: tuple["Plan", ...]
    period: tuple[int, int] = (2, 2)


@dataclass(frozen=True, eq=False)
class Stripes:
    """What each column adds and is multiplied by. With `rows`, the image is transposed first.

    Each array starts with the axes of channels and of a stack. `offsets` then has a row for each
    node along the columns. Nodes are `spacing` apart, and the array at hand starts at row `first`.
    `gains` are on the distance from `centre`. Pixels with one of the `exact` values have no stripe.
    """

    rows: bool
    offsets: np.ndarray
    gains: np.ndarray
    centre: np.ndarray
    spacing: float
    exact: tuple[float, ...]
    largest: float  # the most that a stripe changes a value
    first: int = 0


@dataclass(frozen=True)
class Destriped:
    """Removing stripes, and `then` the noise."""

    stripes: Stripes
    then: "Plan"


@dataclass(frozen=True, eq=False)
class Guarded:
    """Setting aside what a `trial` removes that cannot be noise. `then` denoises the rest.

    `spectra` has, for each channel, the usual power of what the trial removes at each frequency of
    a block. With no `then`, the result is the rest itself.
    """

    trial: "Plan"
    spectra: np.ndarray
    padding: tuple[tuple[float, int], ...]
    limits: tuple[float, float]
    then: "Plan | None" = None

    SIDE, STEP = 32, 16  # of blocks
    REACH = SIDE + STEP  # A block's neighbours count too.


@dataclass(frozen=True, eq=False)
class Joint:
    """Channels that are denoised as their principal components, each by one of the `plans`.

    `(values - mean) / noise` is white noise of 1 on a signal that lies along the columns of
    `basis`. Of what lies beside them, a pixel keeps at least `least_share`. A channel whose noise
    is infinite takes no part.
    """

    mean: np.ndarray
    noise: np.ndarray
    basis: np.ndarray
    plans: tuple["Plan", ...]
    least_share: float


@dataclass(frozen=True)
class PerChannel:
    """A plan for each run of channels. A part is (first channel, end channel, plan).

    The plans see the array's axes of space and time in this `order`.
    """

    parts: tuple[tuple[int, int, "Plan"], ...]
    order: tuple[int, ...]


@dataclass(frozen=True)
class PerItem:
    """A plan for each item of a batch. It runs on (items, channels, *spatial) arrays."""

    plans: tuple["Plan", ...]


Flow = TensorDiffusion | Speckle | Stencil
Simple = Diffusion | Window | Flow | Restoration | Series  # what one method of a backend runs
Compound = Destriped | Guarded | Joint  # steps on the host, around other plans
Plan = Simple | Compound | Interleaved | PerChannel | PerItem


def gaussian_taps(sigma: float) -> np.ndarray:
    """One side of a Gaussian of that many pixels. It ends at 4 sigma, as SciPy's does."""
    side = np.exp(-0.5 * (np.arange(1, int(4 * sigma + 0.5) + 1) / (sigma or 1)) ** 2)
    return side / (1 + 2 * side.sum())


def copying(axes: int) -> Diffusion:
    """The plan that changes nothing."""
    return Diffusion(1.0, 0, 0.0, "linear", "neighbor", 0.0, "independent", (1.0,) * axes)


def opponent_basis(channels: int) -> np.ndarray:
    """The rotation from one or three channels to luma and chroma."""
    return OPPONENT if channels == 3 else np.eye(channels)

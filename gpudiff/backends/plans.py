"""Plans: all that a backend needs to know, already checked and resolved."""

import math
from dataclasses import dataclass

import numpy as np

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
        """For each axis, one side of the presmoothing Gaussian. It ends at 4 sigma, as SciPy's."""
        sigmas = [self.presmooth / h for h in self.spacing]
        sides = [
            np.exp(-0.5 * (np.arange(1, int(4 * s + 0.5) + 1) / (s or 1)) ** 2) for s in sigmas
        ]
        return [side / (1 + 2 * side.sum()) for side in sides]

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
class Impulses:
    """Salt-and-pepper noise. A value is NaN if that kind is absent.

    A pixel of either value is part of the picture if at least `crowd` others in its 5 x 5 window
    match it, or if it lies in a straight line of `run` that do.
    """

    pepper: float = math.nan
    salt: float = math.nan
    crowd: int = 0
    run: int = 0
    share: float = 0.0

    LONGEST_RUN = 16


@dataclass(frozen=True)
class Curve:
    """The noise's relative strength at evenly spaced levels of luma."""

    start: float = 0.0
    step: float = 1.0
    strengths: tuple[float, ...] = (1.0,) * 8


@dataclass(frozen=True)
class Restoration:
    """Trained diffusion of one or three channels, after filling impulses and missing pixels.

    The model sees `(image - offset) / unit`. In those units, `bands` holds the noise of each
    opponent channel at each scale; it is empty if there is only filling to do.
    """

    offset: float
    unit: float
    bands: tuple[tuple[float, ...], ...]
    curve: Curve
    impulses: Impulses
    missing: bool = False

    GRID = 8  # Tiles start at multiples of the coarsest cell.
    GROWTH, RELAXATION = 8, 12  # Rounds of each part of the filling.

    @property
    def fills(self) -> bool:
        """Whether there may be holes to fill."""
        return self.missing or self.impulses.share > 0

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks: the stages reach 52 pixels."""
        filling = self.GROWTH + 2 * self.RELAXATION + Impulses.LONGEST_RUN
        return [56 + filling * self.fills] * 2


@dataclass(frozen=True)
class PerChannel:
    """A plan for each run of channels. A part is (first channel, end channel, plan)."""

    parts: tuple[tuple[int, int, Diffusion | Restoration], ...]


Plan = Diffusion | Window | Restoration | PerChannel


def copying(axes: int) -> Diffusion:
    """The plan that changes nothing."""
    return Diffusion(1.0, 0, 0.0, "linear", "neighbor", 0.0, "independent", (1.0,) * axes)


def opponent_basis(channels: int) -> np.ndarray:
    """The rotation from one or three channels to luma and chroma."""
    return OPPONENT if channels == 3 else np.eye(channels)

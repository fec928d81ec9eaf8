"""The plans of the filters that are fixed formulas."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .base import WHOLE, Local, Overlap


@dataclass(frozen=True)
class Diffusion(Local):
    """Steps of `u += dt div(g(|grad u|) grad u)`.

    The conductance is a name, or a function of s / kappa. A `plain` plan for flat images may have
    `kappas`: one for each channel.
    """

    kappa: float
    iterations: int
    dt: float
    conductance: Any
    scheme: str
    presmooth: float
    color: str
    spacing: tuple[float, ...]
    missing: bool = False
    kappas: tuple[float, ...] = ()

    @property
    def plain(self) -> bool:
        """Whether each flux depends on two pixels alone."""
        return self.scheme == "neighbor" and self.color == "independent" and not self.presmooth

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
class DiffusionGradient(Local):
    """The gradient of a plain diffusion, by its adjoint steps.

    The first half of the channels is an image, and stays. The second is a gradient with respect to
    its result, and becomes that with respect to the image.
    """

    diffusion: Diffusion

    @property
    def iterations(self) -> int:
        """How many steps there are."""
        return self.diffusion.iterations

    @property
    def segments(self) -> list[int]:
        """The steps from each checkpoint to the next. So memory grows as the root of the steps."""
        length = math.isqrt(max(self.iterations - 1, 0)) + 1
        return [min(length, self.iterations - at) for at in range(0, self.iterations, length)]

    @property
    def halo(self) -> list[int]:
        """There, and back again."""
        return [2 * reach for reach in self.diffusion.halo]


@dataclass(frozen=True)
class Window(Local):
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
class TensorDiffusion(Local):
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
class Speckle(Local):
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
class Stencil(Local):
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

    def overlap(self, axes: int) -> Overlap:
        """With a contrast, each step takes a mean over the image."""
        return ([WHOLE] * axes, [1] * axes) if self.contrast else super().overlap(axes)


def gaussian_taps(sigma: float) -> np.ndarray:
    """One side of a Gaussian of that many pixels. It ends at 4 sigma, as SciPy's does."""
    side = np.exp(-0.5 * (np.arange(1, int(4 * sigma + 0.5) + 1) / (sigma or 1)) ** 2)
    return side / (1 + 2 * side.sum())


def copying(axes: int) -> Diffusion:
    """The plan that changes nothing."""
    return Diffusion(1.0, 0, 0.0, "linear", "neighbor", 0.0, "independent", (1.0,) * axes)

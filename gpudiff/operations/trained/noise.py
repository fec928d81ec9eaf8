"""The noise that a plan is for."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...models.shapes import KNOTS, NODES, SCALES, Traits

PLAIN = Traits()

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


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
        """The noise with each band multiplied by a factor of at most 1."""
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
    removes from a neighbourhood, the result gets back this `share`. It gets less near black, where
    clipping has brightened the noise already.
    """

    share: float = 0.0
    origin: float = 0.0


def opponent_basis(channels: int) -> np.ndarray:
    """The rotation from one or three channels to luma and chroma."""
    return OPPONENT if channels == 3 else np.eye(channels)

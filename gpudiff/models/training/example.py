"""What the simulator makes: a clean image, a noisy one, and the truth about them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays.image import Quantisation
from ...noise.network import EarlierCoding


@dataclass(frozen=True)
class Example:
    """A pair, (y, x, channels or slices), and what the estimator should say of it."""

    clean: np.ndarray
    noisy: np.ndarray
    sigma: float | None = None  # if the noise is white and the same everywhere
    noiseless: bool = False
    camera: bool = False
    micrograph: bool = False
    detailed: bool = False  # Its smooth parts should not outweigh the rest in the loss.
    apart: bool = False  # Its channels or slices are unrelated, or its channels are one grey.
    tone_mapped: bool = False  # Its noise passed a tone curve, and nothing reduced it.
    step: int = 1  # between slices, in pixels
    quantisation: Quantisation | None = None  # if its last coding is known, and on the grid
    earlier: EarlierCoding | None = None  # the coarsest coding, whether it is known or not
    deviation: np.ndarray | None = None  # of each value's noise, if that spans decades
    colours: np.ndarray | None = None  # (y, x): the channel that each pixel of a mosaic measured
    covered: np.ndarray | None = None  # (y, x): where it has data, if not everywhere

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Example":
        """The example with both images changed alike."""
        return replace(self, clean=change(self.clean), noisy=change(self.noisy), sigma=None)

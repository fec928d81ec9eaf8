"""The noise that a plan expects in a frame's cells."""

from functools import lru_cache

import numpy as np

from ...backends import Array
from ..trained.noise import Noise
from ..trained.plan import Restoration
from .definition import Steps

_BRIGHTNESS_REACH = 2


@lru_cache(2)
def cell_shares(noise: Noise, *, grey: bool = False) -> tuple[float, ...]:
    """The share of a pixel's variance that stays in the mean of 2 x 2 pixels, of 4 x 4, and on.

    A `grey` mean is taken over the channels too.
    """
    by_channel = np.square(noise.spectrum).reshape(noise.channels, -1) / noise.channels
    powers = (by_channel[0] if grey else by_channel.sum(0)).tolist()
    bands = [0.75 * power / 4**n for n, power in enumerate(powers + 8 * powers[-1:])]
    return tuple(sum(bands[n:]) for n in range(1, len(bands)))


def variance_of(
    steps: Steps, plan: Restoration, frame: Array, reach: int = _BRIGHTNESS_REACH
) -> Array:
    """The map of the noise that a plan expects at a frame's brightness."""
    return steps.noise_variance(plan, steps.blur(steps.shrink(frame, steps.channels), reach))

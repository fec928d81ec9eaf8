"""What the network that estimates the noise says of a sample."""

from typing import NamedTuple

import numpy as np

from ..models.shapes import ANSWERS, SCALES
from .examining.network import Reading


class EarlierCoding(NamedTuple):
    """A JPEG coding whose tables and grid are lost."""

    error: float  # as `compression.coding_error` would give it, but in the image's units
    enlargement: float  # of the picture since then


class Answer(NamedTuple):
    """The noise in a sample if it has any, and how likely each of six things is."""

    spectrum: np.ndarray  # (3, SCALES), relative to the deviation of a pixel
    direction: np.ndarray  # of each band
    curve: np.ndarray  # the deviation at each knot, in the sample's units
    level: float  # its root mean square over the pixels
    darkest: float  # the brightness of the first knot
    brightest: float
    log_tails: float  # of its largest values, over those of Gaussian noise
    coding: EarlierCoding  # if it was compressed
    places: np.ndarray  # a factor at each node
    noisy: float  # that there is noise worth removing
    apart: float  # that the channels or slices are better denoised apart
    camera: float
    micrograph: float
    tone_mapped: float  # that the noise passed a tone curve, and nothing reduced it
    compressed: float  # that it shows the blocks and ringing of a coarse coding


def answer(reading: Reading) -> Answer:
    """Turn the network's logarithms and logits into what they stand for."""
    ends = np.cumsum([*ANSWERS.values()])
    y = dict(zip(ANSWERS, np.split(reading.answers, ends[:-1]), strict=True))
    curve = np.exp((y["curve"] + reading.level).clip(-20, 20)).astype(float)
    error, enlargement = np.exp(y["coding"].clip(-20, 20)).tolist()
    return Answer(
        np.exp(y["bands"].clip(-3.5, 3)).reshape(3, SCALES).astype(float),
        y["direction"].clip(-4, 4).astype(float),
        curve * reading.contrast,
        float(np.sqrt(reading.shares @ curve**2)) * reading.contrast,
        reading.darkest,
        reading.brightest,
        float(y["tails"].clip(0, 2)[0]),
        EarlierCoding(error * reading.contrast, min(max(enlargement, 0.5), 2.5)),
        np.exp(reading.places.clip(-2.5, 2)).astype(float),
        *(0.5 + np.tanh(y["flags"] / 2) / 2).tolist(),
    )

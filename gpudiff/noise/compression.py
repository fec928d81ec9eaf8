"""The error that JPEG coding leaves, from its quantisation tables."""

from collections.abc import Sequence
from dataclasses import replace
from math import log, log2, prod

import numpy as np

from ..arrays.image import Image, Quantisation
from ..models.shapes import SCALES, Traits
from ..operations import Noise
from . import jpeg
from .network import EarlierCoding

# The error of a photograph is near `_FACTOR * step ** _POWER`. It grows more slowly than the step,
# since ever more coefficients are smaller than one step to begin with.
_FACTOR, _POWER = 0.75, 0.65
_MOST_COMPRESSION = 3.0  # times the noise, that the models saw
_FAR_COARSER = 1.5  # An earlier coding with this times the error of the last decides.
_EARLIER_SHOWS = 1.6  # Only a last coding with less error than this leaves the earlier one legible.
# The Haar band that holds each coefficient of a block, from the finest.
_BAND = np.array([3, 2, 1, 1, 0, 0, 0, 0])[np.maximum(*np.indices((8, 8)))].ravel()


def find(image: Image, origin: tuple[int, int] | None) -> Quantisation | None:
    """A flat picture's quantisation: what its file states, or its pixels show on a grid."""
    stated = image.facts.quantisation
    if stated and len(stated.tables) != image.channels:
        stated = None
    if origin is None or image.channels not in (1, 3, 4):
        return stated
    if stated and coding_error(stated) > _EARLIER_SHOWS:
        return stated
    shown = jpeg.recognised(image, origin)
    if stated and not (shown and coding_error(shown) > _FAR_COARSER * coding_error(stated)):
        return stated
    return shown


def coding_error(quantisation: Quantisation) -> float:
    """The typical error of luma, in levels of 0 to 255. The coarsest detail decides it."""
    table = np.reshape(quantisation.tables[0], (8, 8))
    return _FACTOR * float(table[:3, :3].mean()) ** _POWER


def coding_noise(quantisation: Quantisation) -> Noise:
    """The noise of a picture whose only fault is compression."""
    level = coding_error(quantisation)
    spectrum = [error / level for table in quantisation.tables for error in _by_band(table)]
    return with_compression(Noise(level * quantisation.unit, tuple(spectrum)), quantisation)


def earlier_coding_noise(coding: EarlierCoding, channels: int) -> Noise:
    """The same, where the tables and the grid are lost."""
    traits = Traits(compression=1.0, log_enlargement=log(coding.enlargement))
    return replace(Noise.white(coding.error, channels), traits=traits)


def with_compression(noise: Noise, quantisation: Quantisation) -> Noise:
    """The same noise, with the traits that tell the stages how it was compressed."""
    level = coding_error(quantisation)
    traits = noise.traits._replace(
        compression=min(level * quantisation.unit / noise.sigma, _MOST_COMPRESSION),
        log_coding_error=log(level) / 2,
        chroma_halvings=min(log2(prod(quantisation.subsampling)), 2) / 2,
    )
    return replace(noise, traits=traits)


def _by_band(table: Sequence[int]) -> list[float]:
    steps = np.array(table)
    return [_FACTOR * float(steps[band == _BAND].mean()) ** _POWER for band in range(SCALES)]

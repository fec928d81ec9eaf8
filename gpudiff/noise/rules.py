"""What overrules the network. Each rule is for a case in which it is known to go wrong."""

import numpy as np

from ..operations import Noise
from .blocks import Blocks
from .findings import Finding
from .network import Answer

_QUARTILE = 0.6745  # the median size of a standard normal value
_SURE = 0.9  # A likelihood of noise above this leaves no doubt.
_FAINT = 1 / 200  # of the range of brightness
_EVEN_PROFILE = 1.3  # The most that slices of one level of noise seem to differ by.
_EVEN_MAP = 1.1
_MOSAIC_SHARE = 0.2
_FEWEST_CODED_VALUES = 24
_PATCH, _SOLID = 3, 0.42  # pixels apart, so that enlarged noise does not count; and a share
_UNEQUAL_CHANNELS = 5


def is_plainly_white(noise: Noise, likelihood: float, summary: np.ndarray) -> bool:
    """Whether the network is sure of even, white noise, and the finest differences agree."""
    factors = [*noise.spectrum, *noise.curve, *noise.places]
    finest = finest_in_blocks(summary) / max(noise.sigma, 1e-300)
    return likelihood > _SURE and all(
        1 / _EVEN_MAP < each < _EVEN_MAP for each in (*factors, finest)
    )


def is_a_drawing(answer: Answer, blocks: Blocks) -> bool:
    """Flat squares pass for a coding's blocks. But a coding leaves many values around each edge."""
    return answer.compressed > 0.5 and _has_few_values(blocks)


def is_posterised(blocks: Blocks) -> bool:
    """Its few levels lie in patches. Of few photons, no count but 0 repeats as often as 1 / e."""
    if blocks.summary["finest"]:
        return False
    pixels = blocks.pixels()
    lit = pixels[..., _PATCH:] > pixels.min()
    repeated = lit & (pixels[..., _PATCH:] == pixels[..., :-_PATCH])
    return bool(repeated.sum() > _SOLID * lit.sum()) and _has_few_values(blocks)


def _has_few_values(blocks: Blocks) -> bool:
    """The blocks' lowest values settle it for most pictures, which saves sorting all pixels."""
    few = len(np.unique(blocks.statistics()["low"][:, 0])) < _FEWEST_CODED_VALUES
    return few and len(np.unique(blocks.pixels())) < _FEWEST_CODED_VALUES


def is_a_smooth_curve(answer: Answer, blocks: Blocks) -> bool:
    """The network takes the curves of a perfectly smooth picture for faint, coarse noise."""
    if answer.level >= _FAINT * (answer.brightest - answer.darkest):
        return False
    finest = np.sqrt(np.mean(np.square(_high_differences(blocks.pixels()) / answer.level)))
    return bool(finest < 0.02 * answer.spectrum[0, 0])


def is_uneven(profile: np.ndarray) -> bool:
    """Slices of one level of noise differ a little in their estimates. To follow that does harm."""
    return bool(len(profile) and profile.max() > _EVEN_PROFILE * profile.min())


def flatten_if_nearly_even(places: np.ndarray) -> np.ndarray:
    """So do the places of one picture, and a map that hardly varies follows only its texture."""
    return (
        places if places.max() > _EVEN_MAP * places.min() else np.full_like(places, places.mean())
    )


def is_mosaic(summary: np.ndarray) -> bool:
    """Under colour filters, odd and even pixels differ far more than their detail explains.

    They do so along both axes. A scanner's odd and even lines differ along one.
    """
    return bool(summary["whole"] >= 4 and summary["checkered"] > _MOSAIC_SHARE * summary["whole"])


def against_rgb(summary: np.ndarray) -> tuple[Finding, ...]:
    """Why three channels are no colour picture: they are one grey, or one is far noisier."""
    effect = "The channels were denoised one by one."
    if summary["whole"] and not summary["coloured"]:
        return (Finding("equal_channels", 0, 0, effect),)
    least, most = float(summary["roughness"].min()), float(summary["roughness"].max())
    if most > _UNEQUAL_CHANNELS * least:
        return (Finding("unequal_channels", least / most, 1 / _UNEQUAL_CHANNELS, effect),)
    return ()


def finest_noise(values: np.ndarray) -> float:
    """White noise from the median of the finest differences. This needs no whole blocks."""
    if min(values.shape[1:]) == 1:
        sizes = np.abs(np.diff(values.reshape(len(values), -1))) / np.sqrt(2)
    else:
        sizes = np.abs(np.diff(np.diff(values, axis=1), axis=2)) / 2
    sizes = sizes[~np.isnan(sizes)]
    return float(np.median(sizes)) / _QUARTILE if sizes.size else 0.0


def finest_in_blocks(summary: np.ndarray) -> float:
    """The same, from blocks. What a picture without noise is said to have cannot be more."""
    return float(summary["finest"]) / _QUARTILE


def _high_differences(blocks: np.ndarray) -> np.ndarray:
    """Fourth differences down and across, scaled so that white noise keeps its deviation."""
    return np.diff(np.diff(blocks, 4, axis=2), 4, axis=3) / 70

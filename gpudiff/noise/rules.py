"""What overrules the network. Each rule is for a case in which it is known to go wrong."""

import numpy as np

from ..backends.plans import Noise
from .blocks import Blocks
from .network import Answer

_QUARTILE = 0.6745  # the median size of a standard normal value
_SURE = 0.9  # A likelihood of noise above this leaves no doubt.
_FAINT = 1 / 200  # of the range of brightness
_SAMPLING_MARGIN = 1.02
_EVEN_PROFILE = 1.3  # The most that slices of one level of noise seem to differ by.
_NEARLY_WHITE = 0.33  # Anatomy makes the noise look a little coarser too.
_EQUAL_BANDS, _TEXTURE_EXCESS = 0.04, 1.45  # in the logarithm, and over white noise
_EVEN_MAP = 1.1
_MOSAIC_SHARE = 0.2
_UNEQUAL_CHANNELS = 5
_CROWDED, _SKEWED = 1.2, 2.0  # the finest detail over the noise's; the skewness of a typical block
_SURELY_RELATED = 0.002  # the network's likelihood that the channels are unrelated
_SHAPES_SHOW, _UNRELATED = 4.0, 0.75  # times the noise in a mean of 4 x 4 pixels; a correlation


def discount_for_doubt(answer: Answer) -> float:
    """The share of the noise to remove. Where it may be texture, less does less harm."""
    return 1.0 if answer.noisy > _SURE else answer.discount


def discount_for_crowding(answer: Answer, blocks: Blocks) -> float:
    """The same, for a sky so crowded that stars fill even the finest band. They pass for grain.

    The share is the noise's in that band, as a Wiener filter has it.
    """
    excess = finest_in_blocks(blocks.summary) / (answer.level * answer.spectrum[0, 0])
    if excess < _CROWDED or answer.micrograph < 0.5:
        return 1.0
    values = blocks.pixels()[0]
    centred = values - values.mean((1, 2), keepdims=True)
    deviations = centred.std((1, 2), keepdims=True)
    skewness = np.mean((centred / np.where(deviations > 0, deviations, 1)) ** 3, (1, 2))
    return excess**-2 if np.median(skewness) > _SKEWED else 1.0


def without_texture(answer: Answer) -> np.ndarray:
    """The spectrum. Under white noise, a photograph's texture passes for a little coarse grain."""
    finest, fine, *coarse = answer.spectrum[0]
    white = abs(np.log(fine / finest)) < _EQUAL_BANDS and max(coarse) < _TEXTURE_EXCESS
    if not white or answer.micrograph > 0.5:
        return answer.spectrum
    return np.vstack([np.ones_like(answer.spectrum[0]), answer.spectrum[1:]])


def is_plainly_white(noise: Noise, likelihood: float, summary: np.ndarray) -> bool:
    """Whether the network is sure of even, white noise, and the finest differences agree."""
    factors = [*noise.spectrum, *noise.curve, *noise.places]
    finest = finest_in_blocks(summary) / max(noise.sigma, 1e-300)
    return likelihood > _SURE and all(
        1 / _EVEN_MAP < each < _EVEN_MAP for each in (*factors, finest)
    )


def is_a_smooth_curve(answer: Answer, blocks: Blocks) -> bool:
    """The network takes the curves of a perfectly smooth picture for faint, coarse noise."""
    if answer.level >= _FAINT * (answer.brightest - answer.darkest):
        return False
    finest = np.sqrt(np.mean(np.square(_high_differences(blocks.pixels()) / answer.level)))
    return bool(finest < 0.02 * answer.spectrum[0, 0])


def bound_by_finest_band(answer: Answer, blocks: Blocks) -> float:
    """A factor on a volume's noise. The network reads dense anatomy as noise too.

    White noise cannot exceed the finest band. But slices may share part of their noise, which
    empties that band, so the factor has a floor.
    """
    white = np.abs(np.log(answer.spectrum[0])).max() < _NEARLY_WHITE
    if not (white and answer.curve.max() < 1.4 * answer.curve.min()):
        return 1.0
    differences = _high_differences(np.diff(blocks.pixels(), 2, axis=0))
    finest = float(np.median(np.abs(differences)) / _QUARTILE / np.sqrt(6))
    return float(np.clip(_SAMPLING_MARGIN * finest / answer.level, 0.8, 1))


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


def may_be_rgb(summary: np.ndarray) -> bool:
    """Not if the channels are one grey three times, if one is empty, or if one is far noisier."""
    alike = summary["roughness"].max() <= _UNEQUAL_CHANNELS * summary["roughness"].min()
    return bool(not summary["whole"] or (summary["coloured"] and alike))


def are_unrelated_stains(answer: Answer, blocks: Blocks) -> bool:
    """Each channel shows shapes, and no two the same. The network may see coloured things there."""
    if answer.apart < _SURELY_RELATED:
        return False
    pixels = blocks.pixels()
    means = pixels.reshape(*pixels.shape[:2], 4, 4, 4, 4).mean((3, 5))
    shapes = (means - means.mean((2, 3), keepdims=True)).reshape(3, -1)
    noise = answer.level * answer.spectrum[:, 2].max() / 4
    if not shapes.std(1).min() > _SHAPES_SHOW * noise:
        return False
    return bool(np.corrcoef(shapes)[np.triu_indices(3, 1)].max() < _UNRELATED)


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


def bound_by_green_planes(mosaic: np.ndarray) -> float:
    """A factor on the noise of a mosaic's planes, from a sample of it as (y, x).

    In one plane, fine texture folds over and looks like noise. The two green planes lie closer
    together, so less of the texture shows in their differences, and all of the noise.
    """

    def roughness(values: np.ndarray, steps: list[tuple[int, int]], parity: int) -> float:
        for step in steps:
            values = (
                np.roll(values, step, (0, 1))
                - 2 * values
                + np.roll(values, np.negative(step), (0, 1))
            )
        sizes = np.abs(values[2:-2, 2:-2])
        sizes = sizes[(np.indices(sizes.shape).sum(0) % 2 == parity) & ~np.isnan(sizes)]
        return float(np.median(sizes)) if sizes.size else 0.0

    together, apart = (
        [roughness(mosaic, steps, n) for n in (0, 1)]
        for steps in ([(1, 1), (1, -1)], [(2, 0), (0, 2)])
    )
    return max(min(1.0, *(a / b if b else 1 for a, b in zip(together, apart, strict=True))), 0.5)

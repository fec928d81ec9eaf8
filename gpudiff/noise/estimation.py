"""Measuring noise by scale, channel and brightness, in the flattest blocks of a sample.

Blocks are chosen by some of their cosine coefficients and measured on the others. Choosing and
measuring on the same ones would pick out the blocks where the noise happens to be low.

Large products use `einsum`: BLAS would leave threads spinning on the cores that the kernels need.
"""

from dataclasses import dataclass, field
from math import prod

import numpy as np

from ..arrays.image import Image, inspect
from ..arrays.sampling import sample
from ..backends.plans import Curve, opponent_basis
from ..backends.protocol import Array

SCALES = 4
_SIDE = 16
_FLATTEST_SHARE, _FLAT_SHARE, _CAMERA_SHARE = 0.05, 0.2, 0.3  # of the blocks
# By opponent channel and scale. These were set by hand, with the PolyU photographs in view.
_CAMERA_GAINS = np.array([[1.8, 1.3, 1.3, 1.75], *[[1.55, 1.95, 2.6, 5.2]] * 2])
_LEAST_CHROMA = np.array([0.05, 0.13, 0.4, 0.8])  # relative to luma's third scale
_KNOTS = len(Curve().strengths)

_ROW, _COLUMN = np.indices((_SIDE, _SIDE)).reshape(2, -1)
_COSINES = np.cos(np.pi * np.outer(np.arange(_SIDE), np.arange(_SIDE) + 0.5) / _SIDE)
_COSINES = (_COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)).astype(np.float32)
_ORDER = _ROW + _COLUMN
_OBLIQUE = (_ROW > 0) & (_COLUMN > 0)  # Ramps and straight edges leave these coefficients alone.
_HIGH = _OBLIQUE & (_ORDER >= 17)
_MIDDLE = _OBLIQUE & (_ORDER >= 5) & (_ORDER <= 10)
_LOW = _OBLIQUE & (_ORDER <= 4)


def _haar_bands() -> np.ndarray:
    """How much each coefficient counts in the three finest Haar bands."""
    passed, bands = (_ORDER > 1).astype(float), []
    for scale in range(SCALES - 1):
        low = np.prod([np.cos(np.pi * k / _SIDE / 2 * 2**scale) ** 2 for k in (_ROW, _COLUMN)], 0)
        bands.append(passed * (1 - low))
        passed = passed * low
    return np.array(bands)


_BANDS = _haar_bands()
_BAND_SHARES = np.array([48, 12, 3, 1]) / 64  # of all frequencies


@dataclass(frozen=True)
class Noise:
    """Noise in one channel or three.

    `bands` is its standard deviation in each opponent channel at each scale, finest first; white
    noise is the same at all scales. `curve` scales it by brightness.
    """

    bands: np.ndarray
    curve: Curve = field(default_factory=Curve)

    @classmethod
    def white(cls, sigmas: np.ndarray) -> "Noise":
        """Uncorrelated noise with a standard deviation for each opponent channel."""
        return cls(np.repeat(sigmas[:, None], SCALES, 1))

    @property
    def sigma(self) -> float:
        """The standard deviation of a pixel."""
        largest = self.bands.max() or 1
        return float(largest * np.sqrt(((self.bands / largest) ** 2 @ _BAND_SHARES).mean()))

    @property
    def correlated(self) -> bool:
        """Whether neighbouring pixels share their noise."""
        return bool((self.bands[:, 2] > 1.5 * self.bands[:, 0]).any())


def estimate_noise(image: Array, *, channel_axis: int | str | None = "auto") -> float:
    """The standard deviation of an image's noise, in the image's units.

    Noise that neighbouring pixels share, as a camera's, is counted in full. An image without
    noise, such as a drawing, gives 0. Large images are sampled.

    >>> round(estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256))))
    5
    """
    return measure_noise(inspect(image, channel_axis))


def measure_noise(image: Image) -> float:
    """One figure for all channels."""
    values = mosaic(image)
    sigmas = [analyse(values[first:end]).sigma for first, end in channel_groups(values)]
    return float(np.hypot.reduce(sigmas) / np.sqrt(len(sigmas)))


def mosaic(image: Image) -> np.ndarray:
    """A flat sample, (channels, y, x). The slices of a volume follow each other down it."""
    if len(image.shape) == 2:
        return sample(image, (10, 10), (64, 64))
    slices = sample(image, (12, 3, 3), (1, 64, 64))
    height = slices.shape[2] // _SIDE * _SIDE or slices.shape[2]
    return slices[:, :, :height].reshape(image.channels, -1, slices.shape[3])


def channel_groups(values: np.ndarray) -> list[tuple[int, int]]:
    """Runs of channels to treat together: three make a colour, unless they are one grey."""
    colour = len(values) in (3, 4) and bool((np.abs(values[1:3] - values[0]) > 0).any())
    return [(0, 3)] * colour + [(c, c + 1) for c in range(3 * colour, len(values))]


def analyse(values: np.ndarray) -> Noise:
    """The noise in a sample of one channel or three. NaN marks values to pass over."""
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    if not high > low:
        return Noise.white(np.zeros(len(values)))
    scaled = ((values - low) / (high - low)).astype(np.float32)
    blocks = _blocks(scaled)
    whole = ~np.isnan(blocks.sum((0, 2, 3)))
    if whole.sum() < max(len(whole) / 20, 2):
        return Noise.white(_finest_noise(scaled) * (high - low))
    lively = whole & ~_still(blocks)
    if lively.sum() < whole.sum() / 10:
        return Noise.white(np.zeros(len(values)))
    basis = opponent_basis(len(values))
    blocks = np.einsum("ij,j...->i...", basis.astype(np.float32), blocks[:, lively])
    coefficients = (_COSINES @ blocks @ _COSINES.T).reshape(*blocks.shape[:2], -1)
    power, luma = coefficients**2, coefficients[0, :, 0] / _SIDE

    knots = np.linspace(np.percentile(luma, 2), np.percentile(luma, 98), _KNOTS)
    flat = _flat_power(power, _FLAT_SHARE)
    if _from_camera(flat):
        bands, strengths = _camera_noise(power, luma, knots)
    else:
        strengths = _strengths(power, luma, knots, flat)
        bands = _plain_noise(power / np.interp(luma, knots, strengths)[:, None].astype("f4") ** 2)
    typical = np.sqrt(np.mean(np.interp(luma, knots, strengths) ** 2))
    bands *= typical
    if lively.sum() < whole.sum() / 2 and Noise(bands).correlated:
        bands = np.zeros_like(bands)  # In what is mostly a drawing, this is detail.
    start = low * basis[0].sum() + knots[0] * (high - low)
    step = max(knots[1] - knots[0], 1e-3) * (high - low)
    return Noise(bands * (high - low), Curve(start, step, tuple((strengths / typical).tolist())))


def _blocks(values: np.ndarray, side: int = _SIDE) -> np.ndarray:
    """(channels, blocks, side, side)."""
    channels, rows, columns = len(values), values.shape[1] // side, values.shape[2] // side
    grid = values[:, : rows * side, : columns * side].reshape(channels, rows, side, columns, side)
    return grid.swapaxes(2, 3).reshape(channels, rows * columns, side, side)


def _still(blocks: np.ndarray) -> np.ndarray:
    """Blocks with patches of exactly one colour: drawn, or clipped to black or white."""
    corner = blocks[..., ::2, ::2]
    same = [corner == blocks[..., dy::2, dx::2] for dy, dx in ((0, 1), (1, 0), (1, 1))]
    return (same[0] & same[1] & same[2]).all(0).mean((1, 2)) > 0.4


def _flat_power(power: np.ndarray, share: float) -> np.ndarray:
    """Each channel's mean power at each coefficient, in the flattest blocks."""
    count, total = max(round(power.shape[1] * share), 2), power.sum(0)
    result = np.empty_like(power[:, 0])
    for half in (_ORDER % 2 == 0, _ORDER % 2 == 1):
        weights = ~half * (_ORDER > 1) * (_ORDER < 17) / np.maximum(_ORDER, 4)
        flattest = np.argsort(np.einsum("bk,k", total, weights.astype("f4")), kind="stable")[:count]
        result[:, half] = power[:, flattest].mean(1)[:, half]
    return result


def _level(flat: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Each channel's standard deviation over some coefficients."""
    return np.sqrt(flat[:, coefficients].mean(1, dtype=np.float64)) + 1e-12


def _haar(flat: np.ndarray) -> np.ndarray:
    """Each channel's standard deviation in the three bands that a block can show."""
    return np.sqrt(flat @ _BANDS.T / _BANDS.sum(1))


def _strengths(
    power: np.ndarray, luma: np.ndarray, knots: np.ndarray, flat: np.ndarray
) -> np.ndarray:
    """White noise's relative strength at each knot. Small differences are put down to chance."""
    if _uneven_spectrum(flat):
        return np.ones(_KNOTS)
    nearby = np.abs(luma - knots[:, None]) <= (knots[1] - knots[0]) * 0.75
    flats = {
        knot: _flat_power(power[:, near], _FLAT_SHARE)
        for knot, near in zip(knots, nearby, strict=True)
        if near.sum() >= 16
    }
    flats = {knot: here for knot, here in flats.items() if not _uneven_spectrum(here)}
    if len(flats) < 3:
        return np.ones(_KNOTS)
    excess = np.log([_level(here, _HIGH).mean() for here in flats.values()])
    excess -= np.median(excess)
    excess = (np.sign(excess) * np.maximum(np.abs(excess) - 0.06, 0)).clip(-1, 0.7)
    return np.exp(np.interp(knots, list(flats), excess))


def _uneven_spectrum(flat: np.ndarray) -> bool:
    """Whether the blocks hold more than white noise."""
    return bool((_level(flat, _MIDDLE) > 1.7 * _level(flat, _HIGH)).all())


def _plain_noise(power: np.ndarray) -> np.ndarray:
    """Noise that is alike all over the image, by channel and scale."""
    white = _level(_flat_power(power, _FLAT_SHARE), _HIGH)[:, None]
    # Texture can pass for correlated noise, so that is measured in fewer, flatter blocks.
    flat = _flat_power(power, _FLATTEST_SHARE)
    bands = _haar(flat)
    for scale in (1, 2):  # Noise does not grow faster than this; smooth shading does.
        bands[:, scale] = np.minimum(bands[:, scale], 3.5 * bands[:, scale - 1])
    growth = bands[:, 2:] / (bands[:, 1:2] + 1e-12)
    bands = np.hstack([bands, bands[:, 2:] * np.sqrt(growth.clip(1, 2))])
    rise = _level(flat, _MIDDLE) / _level(flat, _HIGH)
    uneven, coarse = _texture(power)
    weight = np.interp(rise, (1.5, 2.2), (0, 1)) / coarse**2 * _belief(bands, uneven * coarse)
    return np.maximum(white + weight[:, None] * (bands - white), white)


def _texture(power: np.ndarray) -> tuple[float, float]:
    """Two signs that even the flattest blocks hold texture. Each is 1 for noise, and else more.

    Noise is as strong in one block as in the next, and it levels off at coarse scales.
    """
    flattest, flat = (_flat_power(power[:1], share) for share in (_FLATTEST_SHARE, _CAMERA_SHARE))
    spread = float(_level(flat, _MIDDLE)[0] / _level(flattest, _MIDDLE)[0])
    growth = float(_level(flattest, _LOW)[0] / _level(flattest, _MIDDLE)[0])
    counts = float(np.interp(spread, (1.1, 1.35), (0, 1)))  # Very even grain may be coarse.
    return max(spread / 1.15, 1), max(growth / 1.7, 1) ** counts


def _belief(bands: np.ndarray, texture: float) -> float:
    """How far to believe in correlated noise, given as shares of the image's range.

    A photograph of fur or leaves has no flat block. It reads as very strong noise, so the further
    a reading passes what its `texture` makes credible, the less of it is kept.
    """
    credible = max(0.2 / texture**2, 0.035)
    return float(min(credible / (bands[0, 1] + 1e-12), 1) ** 2)


def _from_camera(flat: np.ndarray) -> bool:
    """Whether a camera has processed the image: it leaves soft grain in luma, little in chroma."""
    middle, high = _level(flat, _MIDDLE), _level(flat, _HIGH)
    return len(flat) == 3 and middle[0] > 4.2 * high[0] and middle[1:].mean() < 0.17 * middle[0]


def _camera_noise(
    power: np.ndarray, luma: np.ndarray, knots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bands of a camera's noise, and its relative strength at each knot.

    The camera has already smoothed the flat blocks more than the rest, and its blotches are
    wider than a block, so the readings are raised.
    """
    groups = np.array_split(np.argsort(luma, kind="stable"), min(max(len(luma) // 16, 1), 8))
    each = np.array([_haar(_flat_power(power[:, group], _CAMERA_SHARE)) for group in groups])
    bands = np.median(each, 0)
    grain = _level(_flat_power(power, _CAMERA_SHARE), _HIGH)[0]
    bands[0] *= min(6 * grain / bands[0, 1], 1)  # What is far above the finest grain is detail.
    bands[0, 2] = min(bands[0, 2], 1.2 * bands[0, 1])
    bands = bands[:, [0, 1, 2, 2]] * _CAMERA_GAINS
    bands[1:] = np.maximum(bands[1:], bands[0, 2] * _LEAST_CHROMA)
    bands *= _belief(bands, prod(_texture(power)))
    relative = (each[:, 0, 1] / np.median(each[:, 0, 1])).clip(0.5, 1.2)
    return bands, np.interp(knots, [np.median(luma[group]) for group in groups], relative)


def _finest_noise(values: np.ndarray) -> np.ndarray:
    """White noise in each opponent channel, for images that are too small or holed for blocks."""
    if min(values.shape[1:]) == 1:
        d = np.abs(np.diff(values.reshape(len(values), -1))) / np.sqrt(2)
        return np.full(len(values), _robust(d))
    a, b, c, d = (values[:, :-1, :-1], values[:, :-1, 1:], values[:, 1:, :-1], values[:, 1:, 1:])
    checker, slopes = np.abs(a - b - c + d) / 2, (a - d) ** 2 + (b - c) ** 2
    if min(checker.shape[1:]) >= 2 * _SIDE:
        checker, slopes = _blocks(checker), _blocks(slopes)
        known = (~np.isnan(slopes)).sum((0, 2, 3))
        texture = np.nansum(slopes, (0, 2, 3))[known > 0] / known[known > 0]
        flatter = np.argsort(texture, kind="stable")[: len(texture) // 2 + 1]
        checker = checker[:, known > 0][:, flatter]
    return np.full(len(values), _robust(checker))


def _robust(sizes: np.ndarray) -> float:
    """The standard deviation of a Gaussian, from the median of its absolute values."""
    sizes = sizes[~np.isnan(sizes)]
    return float(np.median(sizes)) / 0.6745 if sizes.size else 0.0

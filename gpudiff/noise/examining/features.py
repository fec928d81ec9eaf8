"""What the noise estimator sees of a sample: statistics of each block, and of each brightness.

Training and inference both use this module, and `kernels/cuda/features.cu` follows it. Every
statistic is relative to the sample's own contrast, so the estimate does not depend on its scale.
"""

from typing import Literal, NamedTuple

import numpy as np

from ...models.shapes import KNOTS, NODES

# What a sample is of. A mosaic comes as one layer, with its colours taken out.
Kind = Literal["grey", "colour", "volume", "mosaic"]
PER_CHANNEL, PER_BLOCK, PER_KNOT = 59, 29, 10  # How many features there are.
_BLOCKS_PER_NODE = 4  # The map of the noise has a node at about every fourth block on each axis.

_FLOOR = np.float32(0.004)  # Keeps logarithms finite, in units of the typical contrast.
_NO_BENDS = 1e-7  # A mean square below this, in a block of range 1, is rounding.
_UPPER = np.triu(np.ones((7, 7), bool))
# The bins, as (along y, along x), that are compared with their mirror images to show a direction.
_ACROSS = ([0, 0, 0, 0, 0, 0, 2, 2, 3, 4], [1, 2, 3, 4, 5, 6, 4, 6, 5, 6])


class Features(NamedTuple):
    """The estimator's input."""

    blocks: np.ndarray  # (blocks, PER_BLOCK + channels * PER_CHANNEL)
    knots: np.ndarray  # (KNOTS, PER_KNOT)
    positions: np.ndarray  # of each block on the scale of the knots
    shares: np.ndarray  # of the pixels, at each knot
    contrast: float  # the unit of the statistics, and of the estimate
    darkest: float
    brightest: float


def knot_position(brightness: np.ndarray, darkest: float, brightest: float) -> np.ndarray:
    """Where a brightness lies among the knots. They are closer together in the dark."""
    return np.sqrt(((brightness - darkest) / (brightest - darkest)).clip(0, 1)) * (KNOTS - 1)


def knot_levels(darkest: float, brightest: float) -> np.ndarray:
    """The brightness at each knot."""
    return darkest + (brightest - darkest) * np.linspace(0, 1, KNOTS) ** 2


def tents(positions: np.ndarray, count: int) -> np.ndarray:
    """The weights of linear interpolation between `count` points, on a new last axis."""
    return np.maximum(1 - np.abs(positions[..., None] - np.arange(count, dtype="f4")), 0)


def node_weights(blocks: int) -> np.ndarray:
    """(blocks, nodes): how much each block along an axis counts at each node of the map."""
    nodes = min(blocks // _BLOCKS_PER_NODE + 1, NODES)
    return tents((np.arange(blocks, dtype="f4") + 0.5) / blocks * (nodes - 1), nodes)


def describe(statistics: np.ndarray, layers: int, kind: Kind) -> Features:
    """Describe blocks that are not all constant, of one channel, three colours or three slices."""
    lows, highs = statistics["low"][:, :layers].min(1), statistics["high"][:, :layers].max(1)
    low = float(lows.min())
    extent = float(highs.max() - lows.min())
    ranges = ((highs - lows) / extent).astype(np.float32)
    squares = statistics["squares"][:, :layers] @ np.array([2 / 3, 1, 1 / 3], np.float32)
    activity = np.sqrt(squares.mean(1)) * ranges
    busy = activity[activity > 1e-4 * activity.max()]
    contrast = np.float32(np.exp(np.log(busy).mean()) if len(busy) else 1)

    brightness = statistics["brightness"] * ranges[:, None]
    brightness += ((lows - low) / extent).astype(np.float32)[:, None]
    darkest = float(brightness.min())
    brightest = max(float(brightness.max()), darkest + 1e-3)
    at = knot_position(brightness, darkest, brightest)
    scales = (ranges / contrast)[:, None, None]
    details = (statistics[name][:, :layers] * scales for name in ("finest", "diagonals"))
    knots, shares = _by_brightness(at, *details)
    positions = at.mean(1)
    common = [
        positions / 4 - 1.5,
        at.std(1),
        _log(brightness.mean(1) / contrast) / 2,
        np.full_like(positions, np.log((brightest - darkest) / contrast) - 3.5),
        np.full_like(positions, kind == "colour"),
        np.full_like(positions, kind == "volume" and layers == 3),
        np.full_like(positions, kind == "mosaic"),
        *_of_texture(statistics, scales[:, 0]),
        *_of_seams(statistics["seams"]),
    ]
    return Features(
        np.hstack([np.stack(common, 1), *_by_channel(statistics, layers, scales)]),
        knots,
        positions,
        shares,
        float(contrast) * extent,
        low + darkest * extent,
        low + brightest * extent,
    )


def _log(size: np.ndarray) -> np.ndarray:
    return np.log(size + _FLOOR)


def _of_texture(statistics: np.ndarray, scales: np.ndarray) -> list[np.ndarray]:
    """Gaussian noise is symmetric and even. A surface has pits or glints, and rougher places."""
    squares, cubes, fourths = np.moveaxis(statistics["bends"], 2, 0)
    skewness = cubes / (squares * np.sqrt(squares) + _NO_BENDS**1.5)
    kurtosis = np.log((fourths + 3 * _NO_BENDS**2) / (3 * (squares * squares + _NO_BENDS**2)))
    spreads = (_log(statistics[name][:, 0] * scales).std(1) for name in ("finest", "diagonals"))
    return [*(2 * np.tanh(1.5 * skewness)).T, *(3 * kurtosis).T, *(4 * s - 2.5 for s in spreads)]


def _of_seams(seams: np.ndarray) -> list[np.ndarray]:
    """Compression gathers a block's steps at a few places, wherever its own blocks now start."""
    excess = 8 * seams - 1
    unevenness = np.sqrt(np.square(excess).mean(2))
    width = (excess * np.roll(excess, 1, 2)).mean(2) / (unevenness**2 + 0.01)
    return [
        *(
            f(each, 1)
            for each in (np.log(unevenness + 0.03) + 1.5, 2 * width)
            for f in (np.max, np.min)
        ),
        2 * excess.max(2).mean(1) - 1,
        2 * excess.min(2).mean(1) + 1,
    ]


def _by_brightness(
    at: np.ndarray, finest: np.ndarray, coarse: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The typical size of details at each knot, and the share of the pixels there."""
    knot = np.rint(at).astype(np.intp).ravel()
    counts = np.bincount(knot, minlength=KNOTS)
    found = np.zeros((KNOTS, PER_KNOT), np.float32)
    for channel in range(finest.shape[1]):
        sizes = (finest[:, channel], _log(finest[:, channel]), coarse[:, channel])
        means = [np.bincount(knot, s.ravel(), KNOTS) / np.maximum(counts, 1) for s in sizes]
        logs = np.stack([_log(means[0]), means[1], _log(means[2])], 1)
        found[:, 1 + 3 * channel : 4 + 3 * channel] = logs + 1
    found[counts == 0] = 0
    found[:, 0] = np.log(counts / len(knot) + 1e-4) / 3 + 1
    return found, counts / len(knot)


def _by_channel(statistics: np.ndarray, layers: int, scales: np.ndarray) -> list[np.ndarray]:
    """The direction of each block's luma, and then PER_CHANNEL features of each channel."""

    def scaled(name: str, power: int = 1) -> np.ndarray:
        return statistics[name][:, :layers].reshape(len(scales), layers, -1) * scales**power

    power = np.log(scaled("power", 2) + _FLOOR**2).reshape(-1, layers, 7, 7) / 2
    # Sorting each pair of mirrored bins makes rows and columns count alike.
    mirrored = power.swapaxes(2, 3)
    spectrum = np.where(_UPPER, np.maximum(power, mirrored), np.minimum(power, mirrored))
    squares, cubes = np.split(scaled("moments", 0), 2, 2)
    lengths = np.sqrt(scaled("energies", 2) + _FLOOR)
    each = [
        (spectrum.reshape(len(scales), layers, -1)[..., 1:] + 1) / 1.5,
        # Noise is dense and detail is sparse, which shows in the quantiles and the tails.
        (_log(scaled("quantiles")) + 1) / 1.5,
        (scaled("sizes") / (np.sqrt(scaled("squares", 2)[..., :2]) + _FLOOR) - 0.7) * 8,
        np.tanh(cubes / (squares * np.sqrt(squares) + 1e-15) * 8) * 2,
        # A scene's detail is alike in all channels.
        scaled("products", 2) / (lengths * np.roll(lengths, 1, 1)) * 2,
        scaled("equal", 0) * 3,
        _log(np.sqrt(squares / (squares.mean(1, keepdims=True) + 1e-20))),
    ]
    direction = (power[:, 0] - mirrored[:, 0])[:, *_ACROSS]
    return [direction, np.concatenate(each, 2).reshape(len(scales), -1)]

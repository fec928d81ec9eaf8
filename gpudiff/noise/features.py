"""What the noise estimator sees of a sample: statistics of each block, and of each brightness.

Training and inference both use this module. Every statistic is relative to the sample's own
contrast, so the estimate does not depend on the intensity scale.
"""

from typing import NamedTuple

import numpy as np

from ..backends.plans import opponent_basis
from ..weights.shapes import KNOTS, NODES

SIDE = 16  # of a block, in pixels
PER_CHANNEL, PER_BLOCK, PER_KNOT = 59, 6, 10  # How many statistics there are.
_BLOCKS_PER_NODE = 4  # The map of the noise has a node at about every fourth block on each axis.

_FLOOR = np.float32(0.004)  # Keeps logarithms finite, in units of the typical contrast.
_COSINES = np.cos(np.pi * np.outer(np.arange(SIDE), np.arange(SIDE) + 0.5) / SIDE)
_COSINES = (_COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)).astype(np.float32)
_BINS = np.eye(7, dtype=np.float32)[np.digitize(np.arange(SIDE), [1, 2, 3, 5, 8, 12])]
_BINS /= _BINS.sum(0)
_UPPER = np.triu(np.ones((7, 7), bool))


class Features(NamedTuple):
    """The estimator's input."""

    blocks: np.ndarray  # (blocks, PER_BLOCK + channels * PER_CHANNEL)
    knots: np.ndarray  # (KNOTS, PER_KNOT)
    positions: np.ndarray  # of each block on the scale of the knots
    shares: np.ndarray  # of the pixels, at each knot
    contrast: float  # the unit of the statistics, and of the estimate
    darkest: float
    brightest: float


def split(values: np.ndarray, side: int = SIDE) -> np.ndarray:
    """Cut (channels, y, x) into (channels, blocks, side, side), row by row."""
    channels, rows, columns = len(values), values.shape[1] // side, values.shape[2] // side
    grid = values[:, : rows * side, : columns * side].reshape(channels, rows, side, columns, side)
    return grid.swapaxes(2, 3).reshape(channels, rows * columns, side, side)


def knot_position(brightness: np.ndarray, darkest: float, brightest: float) -> np.ndarray:
    """Where a brightness lies among the knots. They are closer together in the dark."""
    return np.sqrt(((brightness - darkest) / (brightest - darkest)).clip(0, 1)) * (KNOTS - 1)


def tents(positions: np.ndarray, count: int) -> np.ndarray:
    """The weights of linear interpolation between `count` points, on a new last axis."""
    return np.maximum(1 - np.abs(positions[..., None] - np.arange(count, dtype="f4")), 0)


def node_weights(blocks: int) -> np.ndarray:
    """(blocks, nodes): how much each block along an axis counts at each node of the map."""
    nodes = min(blocks // _BLOCKS_PER_NODE + 1, NODES)
    return tents((np.arange(blocks, dtype="f4") + 0.5) / blocks * (nodes - 1), nodes)


def describe(blocks: np.ndarray, *, volume: bool) -> Features:
    """Describe blocks that are not all constant, of one channel, three colours or three slices."""
    low, extent = float(blocks.min()), float(np.ptp(blocks))
    plain = ((blocks - low) / extent).astype(np.float32)
    rotated = np.einsum("ij,j...->i...", opponent_basis(len(blocks)).astype(np.float32), plain)
    halves, fine = _haar(rotated)
    quarters, coarse = _haar(halves)
    activity = np.sqrt(np.square(fine).mean((0, 1, 3, 4)) + np.square(coarse).mean((0, 1, 3, 4)))
    busy = activity[activity > 1e-4 * activity.max()]
    contrast = np.float32(np.exp(np.log(busy).mean()) if len(busy) else 1)
    fine, coarse = np.abs(fine) / contrast, np.abs(coarse) / contrast

    # `quarters` holds sums of 16 pixels divided by 4, and luma is a sum over root(channels).
    brightness = quarters[0] / np.float32(4 * np.sqrt(len(blocks)))
    darkest = float(brightness.min())
    brightest = max(float(brightness.max()), darkest + 1e-3)
    at = knot_position(brightness, darkest, brightest)
    knots, shares = _by_brightness(at, fine, coarse)
    positions = at.mean((1, 2))
    common = [
        positions / 4 - 1.5,
        at.std((1, 2)),
        _log(brightness.mean((1, 2)) / contrast) / 2,
        np.full_like(positions, np.log((brightest - darkest) / contrast) - 3.5),
        np.full_like(positions, len(blocks) == 3 and not volume),
        np.full_like(positions, volume),
    ]
    each = _by_channel(plain, rotated / contrast, fine, coarse)
    return Features(
        np.hstack([np.stack(common, 1), *each]),
        knots,
        positions,
        shares,
        float(contrast) * extent,
        low + darkest * extent,
        low + brightest * extent,
    )


def _log(size: np.ndarray) -> np.ndarray:
    return np.log(size + _FLOOR)


def _haar(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One orthonormal Haar step: the smooth part, and the three details with the diagonal last."""
    top, bottom = values[..., ::2, :], values[..., 1::2, :]
    sums, rises = (top + bottom) / 2, (top - bottom) / 2
    a, b, c, d = sums[..., ::2], sums[..., 1::2], rises[..., ::2], rises[..., 1::2]
    return a + b, np.stack([a - b, c + d, c - d])


def _by_brightness(at: np.ndarray, fine: np.ndarray, coarse: np.ndarray) -> tuple[np.ndarray, ...]:
    """The typical size of details at each knot, and the share of the pixels there."""
    knot = np.rint(at).astype(np.intp).ravel()
    counts = np.bincount(knot, minlength=KNOTS)
    rows = fine[2][..., ::2, :] + fine[2][..., 1::2, :]
    finest = (rows[..., ::2] + rows[..., 1::2]) / 4
    statistics = np.zeros((KNOTS, PER_KNOT), np.float32)
    statistics[:, 0] = np.log(counts / len(knot) + 1e-4) / 3 + 1
    for channel in range(len(finest)):
        sizes = (finest[channel], _log(finest[channel]), coarse[2, channel])
        means = [np.bincount(knot, s.ravel(), KNOTS) / np.maximum(counts, 1) for s in sizes]
        logs = np.stack([_log(means[0]), means[1], _log(means[2])], 1)
        statistics[:, 1 + 3 * channel : 4 + 3 * channel] = (logs + 1) * (counts > 0)[:, None]
    return statistics, counts / len(knot)


def _by_channel(
    plain: np.ndarray, rotated: np.ndarray, fine: np.ndarray, coarse: np.ndarray
) -> np.ndarray:
    """(channels, blocks, PER_CHANNEL)."""
    channels, count = rotated.shape[:2]
    cosines = _COSINES @ (rotated - rotated[..., :1, :1]) @ _COSINES.T
    power = np.log(_BINS.T @ (cosines * cosines) @ _BINS + _FLOOR**2) / 2
    # Sorting each pair of mirrored bins makes rows and columns count alike.
    mirrored = power.swapaxes(2, 3)
    spectrum = np.where(_UPPER, np.maximum(power, mirrored), np.minimum(power, mirrored))
    parts = [(spectrum.reshape(channels, count, -1)[..., 1:] + 1) / 1.5]

    def add(statistic: np.ndarray) -> None:
        parts.append(statistic.reshape(channels, count, -1))

    # Noise is dense and detail is sparse, which shows in the quantiles and the tails.
    add((_log(np.sort(fine[2].reshape(channels, count, -1))[..., [12, 32, 63]]) + 1) / 1.5)
    for sizes in (fine[:2], coarse):
        root_mean_square = np.sqrt(np.square(sizes).mean((0, 3, 4)))
        add((sizes.mean((0, 3, 4)) / (root_mean_square + _FLOOR) - 0.7) * 8)
    centred = plain - plain.mean((2, 3), keepdims=True)
    squares = centred * centred
    skew = np.einsum("cbyx,cbyx->cb", squares, centred) / (squares.sum((2, 3)) ** 1.5 + 1e-15)
    add(np.tanh(skew * 8) * 2)
    # A scene's detail is alike in all channels.
    spectra = np.einsum("ij,j...->i...", opponent_basis(channels).T.astype("f4"), cosines)
    for band in (np.s_[..., :3, 1:4], np.s_[..., 3:8, 3:8], np.s_[..., 9:15, 9:15]):
        unit = spectra[band] / np.sqrt(np.square(spectra[band]).sum((2, 3), keepdims=True) + _FLOOR)
        add((unit * np.roll(unit, 1, 0)).sum((2, 3)) * 2)
    add((plain[..., 1:] == plain[..., :-1]).mean((2, 3), dtype=np.float32) * 3)
    add(_log(np.sqrt(squares.mean((2, 3)) / (squares.mean((0, 2, 3)) + 1e-20))))
    return np.concatenate(parts, 2)

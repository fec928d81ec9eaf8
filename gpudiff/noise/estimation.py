"""Measuring the noise in a sample of an image: its spectrum, and its strength everywhere."""

from dataclasses import dataclass

import numpy as np

from ..arrays.image import Image, inspect
from ..arrays.sampling import runs, take
from ..backends.numpy.repair import find_damage, find_padding, grow
from ..backends.plans import Faults, Noise
from ..backends.protocol import Array
from ..weights.shapes import NODES, SCALES
from . import network
from .faults import detect
from .features import SIDE, describe, node_weights, split, tents

_FAINT = 1 / 200  # of the range of brightness
_SAMPLING_MARGIN = 1.02
_FEWEST_BLOCKS = 4
_MOST_HOLES = 0.125  # of a block's pixels, that filling hides without hiding the noise


@dataclass(frozen=True)
class Estimate:
    """What a sample of one channel, of three colours or of one channel of a volume shows."""

    noise: Noise
    faults: Faults
    limits: tuple[tuple[float, float], ...]  # of each channel's sound pixels
    worth_removing: bool
    unrelated: bool = False  # Its channels, or its slices, show different things.


def estimate_noise(image: Array, *, channel_axis: int | str | None = "auto") -> float:
    """The standard deviation of an image's noise, in the image's units.

    Noise that neighbouring pixels share, as a camera's, is counted in full. Where the noise varies
    with brightness or place, this is its root mean square. An image without noise, such as a
    drawing, gives 0. Large images are sampled.

    >>> round(estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256))))
    5
    """
    return measure_noise(inspect(image, channel_axis))


def measure_noise(image: Image) -> float:
    """One figure for all channels."""
    sigmas = [
        found.noise.sigma for first, end, found in estimates(image) for _ in range(first, end)
    ]
    return float(np.hypot.reduce(sigmas) / np.sqrt(len(sigmas)))


def measure_contrast(image: Image) -> float:
    """The standard deviation of a sample's values."""
    values = mosaic(image)
    values = values[~np.isnan(values)]
    largest = float(np.abs(values).max(initial=0))
    return largest and largest * float(np.std(values / largest))


def mosaic(image: Image) -> np.ndarray:
    """A sample as (channels, *spatial). A volume's slices come in runs of three."""
    *depth, height, width = image.shape
    if not depth:
        count = min(max(18 * 18 * 32 // min(height, width), 18), 64)  # A thin strip gets more.
        return take(image, [_blocks_along(side, count) for side in (height, width)])
    rows, columns = _blocks_along(height, 6), _blocks_along(width, 6)
    count = min(-(-1024 * SIDE**2 // (len(rows) * len(columns))), max(depth[0] // 2, 1), 32)
    middles = ((np.arange(count) + 0.5) / count * depth[0]).astype(int)
    slices = (middles.clip(1, depth[0] - 2)[:, None] + [-1, 0, 1]).ravel()
    return take(image, [slices if depth[0] > 2 else np.arange(depth[0]), rows, columns])


def _blocks_along(size: int, count: int) -> np.ndarray:
    """Indices that make whole blocks, and reach both ends of the axis."""
    indices = runs(size, count, 2 * SIDE)
    spare = len(indices) % SIDE if size > SIDE else 0
    return np.r_[indices[:-spare], indices[-SIDE:]] if spare else indices


def estimates(image: Image, color: str = "auto") -> list[tuple[int, int, Estimate]]:
    """(first channel, end channel, estimate) for each run of channels that belong together."""
    values = mosaic(image)
    if len(image.shape) == 3:
        return [(c, c + 1, _estimate(slices, volume=True)) for c, slices in enumerate(values)]
    found = []
    if len(values) in (3, 4) and (color == "rgb" or (color == "auto" and _may_be_rgb(values[:3]))):
        colour = _estimate(values[:3], volume=False)
        if color == "rgb" or not (colour.unrelated and colour.worth_removing):
            found.append((0, 3, colour))
    rest = range(3 * len(found), len(values))
    return found + [(c, c + 1, _estimate(values[c : c + 1], volume=False)) for c in rest]


def _may_be_rgb(values: np.ndarray) -> bool:
    """Not if they are one grey three times, if one is empty, or if one is far noisier."""
    part = values[:, :: max(values.shape[1] // 128, 1)]
    if (
        not (np.abs(part[1:] - part[0]) > 0).any()
        and not (np.abs(values[1:] - values[0]) > 0).any()
    ):
        return False
    steps = np.nansum(np.abs(np.diff(part, 2, axis=2)), (1, 2))
    return bool(steps.max() <= 5 * steps.min())


def _estimate(values: np.ndarray, *, volume: bool) -> Estimate:
    faults, channels = detect(values, volume=volume), 1 if volume else len(values)
    padding, sound = None, values
    if faults.repairs:
        sound = np.where(find_damage(values, faults), np.nan, values)
    if faults.padding:
        padding = find_padding(values, faults)
    inside = (sound if padding is None else np.where(padding, np.nan, sound)).reshape(channels, -1)
    if np.isnan(inside).all(1).any():
        inside = sound.reshape(channels, -1)
    lows, highs = np.fmin.reduce(inside, 1), np.fmax.reduce(inside, 1)
    limits = tuple(zip(lows.tolist(), highs.tolist(), strict=True))

    blocks, chosen = _usable_blocks(sound, padding, volume=volume)
    white = (1.0,) * SCALES * channels
    if blocks.shape[1] < _FEWEST_BLOCKS or not np.ptp(blocks, (1, 2, 3)).any():
        sigma = _finest_noise(sound if padding is None else inside.reshape(values.shape))
        return Estimate(Noise(sigma, white), faults, limits, sigma > 0)

    seen = describe(blocks, volume=volume and len(blocks) == 3)
    down, across = (node_weights(side // SIDE) for side in values.shape[1:])
    at_nodes = np.kron(down, across)
    said = network.answer(seen, at_nodes[chosen % len(at_nodes)])
    sigma = seen.contrast * float(np.sqrt(seen.shares @ (said.curve / seen.contrast) ** 2))
    unrelated = said.unrelated > 0.5
    if said.noisy < 0.5:
        sigma = min(sigma, _finest_noise(blocks[0]))
        return Estimate(Noise(sigma, white), faults, limits, False, unrelated)
    if sigma < _FAINT * (seen.brightest - seen.darkest):
        # The network takes the curves of a perfectly smooth picture for faint, coarse noise.
        finest = float(np.sqrt(np.mean(np.square(_high_differences(blocks) / sigma))))
        if finest < 0.02 * said.spectrum[0, 0]:
            return Estimate(Noise(finest * sigma, white), faults, limits, False, unrelated)
    unbounded = sigma
    if volume and len(blocks) == 3 and _is_plain(said.spectrum[0], said.curve):
        # The network reads dense anatomy as noise too. White noise cannot exceed the finest band.
        # But slices may share part of their noise, which empties that band.
        sigma = float(np.clip(_SAMPLING_MARGIN * _finest_in_volume(blocks), 0.8 * sigma, sigma))
    places = said.places.reshape(down.shape[1], across.shape[1])
    down, across = (tents(np.linspace(0, n - 1, NODES), n) for n in places.shape)
    typical = float(np.sqrt(np.mean(places**2)))
    noise = Noise(
        sigma * typical,
        tuple(said.spectrum[:channels].ravel().tolist()),
        tuple((said.curve / unbounded).clip(0.02, 1e3).tolist()),
        seen.darkest,
        seen.brightest,
        tuple((down @ places @ across.T / typical).ravel().tolist()),
        (said.camera, said.micrograph, 0.0),
    )
    return Estimate(noise, faults, limits, True, unrelated)


def _usable_blocks(
    values: np.ndarray, padding: np.ndarray | None, *, volume: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The blocks to measure, with their few holes filled, and the index of each."""

    def blocks_of(layers: np.ndarray) -> np.ndarray:
        if not volume:
            return split(layers)
        depth = 3 if len(layers) % 3 == 0 else 1
        blocks = split(layers).reshape(len(layers) // depth, depth, -1, SIDE, SIDE)
        return np.concatenate(blocks, 1)

    if min(values.shape[1:]) < SIDE:
        return np.empty((1, 0, SIDE, SIDE)), np.arange(0)
    holes, blocks = np.isnan(values), blocks_of(values)
    usable = np.ones(blocks.shape[1], bool)
    if holes.any():
        blocks = blocks_of(grow(values))
        usable = blocks_of(holes).mean((0, 2, 3)) <= _MOST_HOLES
        usable &= ~np.isnan(blocks).any((0, 2, 3))
    if padding is not None:
        share = blocks_of(padding).mean((0, 2, 3))
        inside = usable & (share == 0)
        # If hardly a block is free of padding, it is the background of a drawing or of text.
        if inside.sum() >= max(_FEWEST_BLOCKS, 0.1 * np.count_nonzero(share < 1)):
            usable = inside
    return (blocks if usable.all() else blocks[:, usable]), np.flatnonzero(usable)


def _is_plain(spectrum: np.ndarray, curve: np.ndarray) -> bool:
    """Whether noise is white, and about as strong at every brightness."""
    return bool(np.abs(np.log(spectrum)).max() < 0.05 and curve.max() < 1.4 * curve.min())


def _high_differences(blocks: np.ndarray) -> np.ndarray:
    """Fourth differences down and across, scaled so that white noise keeps its deviation."""
    return np.diff(np.diff(blocks, 4, axis=2), 4, axis=3) / 70


def _finest_in_volume(blocks: np.ndarray) -> float:
    """White noise from high differences along all three axes of (slices, blocks, y, x)."""
    finest = _high_differences(np.diff(blocks, 2, axis=0))
    return float(np.median(np.abs(finest)) / 0.6745 / np.sqrt(6))


def _finest_noise(values: np.ndarray) -> float:
    """White noise from the median of the finest differences. This needs no whole blocks."""
    if min(values.shape[1:]) == 1:
        sizes = np.abs(np.diff(values.reshape(len(values), -1))) / np.sqrt(2)
    else:
        sizes = np.abs(np.diff(np.diff(values, axis=1), axis=2)) / 2
    sizes = sizes[~np.isnan(sizes)]
    return float(np.median(sizes)) / 0.6745 if sizes.size else 0.0

"""Choosing the blocks of a sample that show its noise: those without padding or many faults."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..operations import Faults
from ..operations.trained.repair import find_damage, find_padding, grow
from . import extremes
from .examining import features
from .examining.network import Reading, read
from .examining.summary import summarise
from .faults import detect
from .findings import Finding
from .nodes import Nodes, nodes_of, nodes_of_all
from .sampling import Sample, describe
from .suspects import screen

FEWEST_BLOCKS = 4
_MOST_HOLES = 0.125  # of a block's pixels, that filling hides without hiding the noise
_LEAST_INSIDE = 0.1  # of the blocks that are not all padding

Limits = tuple[tuple[float, float], ...]


class Blocks(NamedTuple):
    """What is left of a sample to measure."""

    faults: Faults
    limits: Limits  # of each channel's valid pixels
    summary: np.ndarray
    read: Callable[[], tuple[Nodes, Reading]]
    chosen: np.ndarray  # the index of each block in the sample
    pixels: Callable[[], np.ndarray]  # (layers, blocks, y, x)
    valid: Callable[[], np.ndarray]  # the whole sample, with NaN for each fault
    statistics: Callable[[], np.ndarray]  # of each block
    findings: tuple[Finding, ...] = ()


def usable(sample: Sample) -> Blocks:
    """Find the faults, and leave out or fill what they spoil."""
    volume = sample.kind == "volume"
    summary = sample.summary
    faults = Faults()
    values = cache(partial(sample.among.values, sample.number))
    if any(suspects := screen(sample.among, sample.number)):
        faults = detect(values(), suspects, volume=volume)
    statistics = cache(partial(sample.among.statistics, sample.number))
    spoilt = faults.repairs or faults.padding or summary["holes"] or not summary["whole"]
    if not spoilt and extremes.may_have_some(summary, sample.layers):
        lows, highs = (statistics()[end][:, : sample.layers] for end in ("low", "high"))
        spoilt = bool(extremes.fences(lows.min(1), highs.max(1)))
    if spoilt:
        return _around_faults(sample, values(), faults)
    lows, highs = (summary[end][: sample.layers] for end in ("low", "high"))
    limits = _limits(lows, highs, 1 if volume else sample.layers)

    @cache
    def reading() -> tuple[Nodes, Reading]:
        return nodes_of_all(*sample.extent), sample.among.reading(sample.number)

    pixels = cache(lambda: sample.blocks(values()))
    chosen = np.arange(int(summary["whole"]))
    return Blocks(faults, limits, summary, reading, chosen, pixels, values, statistics)


def _limits(lows: np.ndarray, highs: np.ndarray, channels: int) -> Limits:
    ends = (
        np.fmin.reduce(lows.reshape(channels, -1), 1),
        np.fmax.reduce(highs.reshape(channels, -1), 1),
    )
    return tuple(zip(*(end.tolist() for end in ends), strict=True))


def _around_faults(sample: Sample, values: np.ndarray, faults: Faults) -> Blocks:
    channels = 1 if sample.kind == "volume" else len(values)
    repaired = np.where(find_damage(values, faults), np.nan, values) if faults.repairs else values
    padding = find_padding(values, faults)
    valid = np.where(padding, np.nan, repaired)
    if _is_riddled(sample, faults, padding):
        return _around_faults(sample, valid, Faults())._replace(faults=faults)
    if np.isnan(valid).reshape(channels, -1).all(1).any():
        valid = repaired
    findings = []
    if found := extremes.find(valid):
        extreme, (low, high) = found
        farthest = max(valid[extreme], key=lambda value: max(low - value, value - high))
        effect = "A few extreme values were left out of the estimate, and stay as they are."
        findings.append(Finding("extreme_values", farthest, np.clip(farthest, low, high), effect))
        repaired, valid = (np.where(extreme, np.nan, each) for each in (repaired, valid))
    statistics = sample.among.statistics(sample.number)
    holes = np.isnan(repaired)
    chosen = np.arange(0)
    if len(statistics):
        kept = np.ones(len(statistics), bool)
        if holes.any():
            repaired = grow(repaired)
            kept = sample.blocks(holes).mean((0, 2, 3)) <= _MOST_HOLES
            kept &= ~sample.blocks(np.isnan(repaired)).any((0, 2, 3))
        chosen = np.flatnonzero(clear_of_padding(kept, sample.blocks(padding).mean((0, 2, 3))))
    pixels = cache(lambda: sample.blocks(repaired)[:, chosen])
    statistics = describe(pixels()) if holes.any() and len(chosen) else statistics[chosen]

    @cache
    def reading() -> tuple[Nodes, Reading]:
        nodes = nodes_of(*sample.extent, chosen)
        found = features.describe(statistics, sample.layers, sample.kind)
        return nodes, read(found, nodes.weights)

    limits = _limits(valid, valid, channels)
    summary = summarise(statistics, sample.layers)
    lazy = (pixels, lambda: valid, lambda: statistics)
    return Blocks(faults, limits, summary, reading, chosen, *lazy, tuple(findings))


def _is_riddled(sample: Sample, faults: Faults, padding: np.ndarray) -> bool:
    """Whether nearly every block has a few holes of zero. Then they are filled, as NaN is."""
    if (0.0, 1) not in faults.padding or not len(shares := sample.blocks(padding).mean((0, 2, 3))):
        return False
    return bool(np.mean(shares == 0) < _LEAST_INSIDE < np.mean(shares <= _MOST_HOLES) / 2)


def clear_of_padding(kept: np.ndarray, padding: np.ndarray) -> np.ndarray:
    """If hardly a block is free of padding, it is the background of a drawing or of text."""
    inside = kept & (padding == 0)
    enough = max(FEWEST_BLOCKS, _LEAST_INSIDE * np.count_nonzero(padding < 1))
    return inside if inside.sum() >= enough else kept

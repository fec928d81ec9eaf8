"""Setting aside what denoising removes that cannot be noise.

Noise spreads its power over all the frequencies of a block. A Fourier coefficient of what was
removed that stands far above both its block's usual power and its frequency's belongs to the
picture. The source's coefficients there are kept out of the denoising, and put back after it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..backends import Array, Backend, store, work_type
from ..backends.threads import for_each
from ..backends.tiling import Tile, tiles
from .plan import Overlap, Plan, added_up, execute
from .trained.repair import Faults, find_padding

SIDE, STEP = 32, 16  # of blocks
_REACH = SIDE + STEP  # A block's neighbours count too.
# Its squares sum to 1 where blocks overlap, so it serves for both transforms.
_TAPER = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE).astype(np.float32)
_WINDOW = np.outer(_TAPER, _TAPER)
WHITE_POWER = float(np.sum(_WINDOW**2))  # at each frequency, for a deviation of 1
_OUTLIER = 12.0  # times the mean power. Noise passes it once in 160,000 coefficients.
_NEARBY_GAIN = 12.0  # One outlier among its neighbours in place and frequency is evidence enough.
_NEARBY = 3  # frequencies on each side
_LOUDEST = 48  # frequencies
_TILE_SIDE = 384  # Its spectra fit the cache.


@dataclass(frozen=True, eq=False)
class Guarded(Plan):
    """Setting aside what a `trial` removes that cannot be noise. `then` denoises the rest.

    `spectra` has, for each channel, the usual power of what the trial removes at each frequency of
    a block. With no `then`, the result is the rest itself.
    """

    trial: Plan
    spectra: np.ndarray
    padding: tuple[tuple[float, int], ...]
    limits: tuple[float, float]
    then: Plan | None = None

    @property
    def inner(self) -> Sequence[Plan]:
        """The plan for the rest. The trial makes no part of the result."""
        return [self.then] if self.then else []

    def overlap(self, axes: int) -> Overlap:
        """The steps follow each other, so their halos add up."""
        own = [0] * (axes - 2) + [_REACH] * 2, [1] * (axes - 2) + [STEP] * 2
        return added_up([own, *(plan.overlap(axes) for plan in (self.trial, *self.inner))])

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The same part of both plans."""
        then = self.then.for_part(outer) if self.then else None
        return replace(self, trial=self.trial.for_part(outer), then=then)

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """The plans run on the backend, and the steps between them on the host."""
        with backend.on_host(source, target) as (source, target):
            aside = source.astype(work_type(source.dtype))
            execute(backend, self.trial, source, aside)
            for index in np.ndindex(source.shape[:-2]):
                aside[index] = _set_aside(self, self.spectra[index[0]], source[index], aside[index])
            rest = source - aside
            if self.then is None:
                store(rest, target)
                return
            result = rest.copy()
            execute(backend, self.then, rest, result)
            result += aside
            low, high = self.limits
            store(
                result.clip(np.minimum(source, low), np.maximum(source, high), out=result), target
            )


def _set_aside(
    plan: Guarded, usual: np.ndarray, source: np.ndarray, tried: np.ndarray
) -> np.ndarray:
    aside = np.empty_like(tried)
    unit = plan.limits[1] - plan.limits[0] or 1.0

    def work(tile: Tile, _: object) -> None:
        values = source[tile.outer].astype(tried.dtype)
        removed = spectra(_blocks((values - tried[tile.outer]) / unit))
        whole = spectra(_blocks((values - plan.limits[0]) / unit))
        wrong = outliers(removed, usual)
        chosen = np.maximum(wrong, outliers(whole, usual) * _nearby(wrong))
        found = unit * _overlap_added(whole * chosen, values.shape)
        found[find_padding(values[None], Faults(padding=plan.padding))[0]] = 0
        aside[tile.inner] = found[tile.crop]

    pieces = tiles(source.shape, [_TILE_SIDE] * 2, [_REACH] * 2, [STEP] * 2)
    for_each(work, pieces, brief=True)
    return aside


def spectra(blocks: np.ndarray) -> np.ndarray:
    """The Fourier transforms of (..., SIDE, SIDE) blocks, less their means. NaN adds nothing."""
    known = ~np.isnan(blocks)
    blocks = np.where(known, blocks, 0).astype(np.float32)
    counts = known.sum((-2, -1), np.float32, keepdims=True).clip(1)
    centred = (blocks - blocks.sum((-2, -1), keepdims=True) / counts) * known
    return np.fft.rfft2(centred * _WINDOW)


def power(coefficients: np.ndarray) -> np.ndarray:
    """Their squared sizes, which are never quite 0."""
    return np.square(coefficients.real) + np.square(coefficients.imag) + np.float32(1e-16)


def usual_spectrum(coefficients: np.ndarray) -> np.ndarray:
    """The relative power of the noise at each frequency, from (blocks, SIDE, SIDE / 2 + 1)."""
    powers = power(coefficients)
    half = _middle(np.moveaxis(powers / _middle_of_blocks(powers), 0, -1))
    # The median of the frequencies nearby removes a pattern that every block has.
    mirrored = np.roll(half[::-1], 1, 0)
    wrapped = np.pad(np.hstack([half, mirrored[:, -2:0:-1]]), _NEARBY, "wrap")
    near = sliding_window_view(wrapped, (2 * _NEARBY + 1,) * 2)[:, : half.shape[1]]
    usual = _middle(near.reshape(*half.shape, -1))
    # But coarse noise does peak at the lowest frequencies, and streaks along an axis.
    for part, values in (
        (np.s_[:, :2], _middle(near[..., _NEARBY])),
        (np.s_[[-1, 0, 1]], _middle(near[..., _NEARBY, :])),
        (np.s_[np.arange(-_NEARBY, _NEARBY + 1), : _NEARBY + 1], half),
    ):
        usual[part] = np.maximum(usual[part], values[part])
    return usual


def outliers(coefficients: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """From 0 to 1: how surely each coefficient is too large for noise."""
    ratios = power(coefficients) / usual
    # Coarse noise has few frequencies of its own, and the others say nothing of its level.
    loudest = np.argsort(usual, None)[-_LOUDEST:]
    among_them = _middle(ratios.reshape(*ratios.shape[:-2], -1)[..., loudest])[..., None, None]
    level = np.maximum(_middle_of_blocks(ratios), among_them) / np.float32(np.log(2))  # as a mean
    ratios /= _OUTLIER * level
    ratios[..., [-1, 0, 1], :2] = 0  # Denoising corrects brightness on purpose.
    steep = np.square(np.square(np.minimum(ratios, 100)))
    return steep / (steep + 1)


def _middle(values: np.ndarray) -> np.ndarray:
    return np.partition(values, values.shape[-1] // 2)[..., values.shape[-1] // 2]


def _middle_of_blocks(values: np.ndarray) -> np.ndarray:
    return _middle(values.reshape(*values.shape[:-2], -1))[..., None, None]


def _nearby(weights: np.ndarray) -> np.ndarray:
    """From 0 to 1: whether there is weight in the next blocks, and at the next frequencies."""
    for axis in range(weights.ndim):
        count = weights.shape[axis]
        before, after = (
            weights.take(np.arange(count) + step, axis, mode="wrap" if axis == 2 else "clip")
            for step in (-1, 1)
        )
        weights = (before + after + 2 * weights) / 4
    return np.minimum(_NEARBY_GAIN * weights, 1)


def _blocks(plane: np.ndarray) -> np.ndarray:
    margins = [(STEP, STEP + -side % STEP) for side in plane.shape]
    return sliding_window_view(np.pad(plane, margins, "reflect"), _WINDOW.shape)[::STEP, ::STEP]


def _overlap_added(coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    blocks = np.fft.irfft2(coefficients) * _WINDOW
    first = slice(STEP)
    second = slice(STEP, None)
    rows = blocks[:-1, :, second] + blocks[1:, :, first]
    squares = rows[:, :-1, :, second] + rows[:, 1:, :, first]
    return squares.swapaxes(1, 2).reshape(len(squares) * STEP, -1)[: shape[0], : shape[1]]

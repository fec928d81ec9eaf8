"""Recognising a decoded JPEG from its pixels.

Steps between pixels are more abrupt at the edges of its blocks, which gives the grid. On that grid,
each cosine coefficient gathers at multiples of its step (Fan and de Queiroz, 2003).
"""

from functools import cache

import numpy as np

from ..arrays.image import Image, Quantisation
from ..arrays.sampling import take
from ..operations.trained.jpeg import COSINES, SIDE, to_components
from .examining.statistics import split

# The tables of ITU-T T.81, Annex K, which libjpeg scales by its quality.
_LUMA = (
    "16 11 10 16 24 40 51 61 12 12 14 19 26 58 60 55 14 13 16 24 40 57 69 56 "
    "14 17 22 29 51 87 80 62 18 22 37 56 68 109 103 77 24 35 55 64 81 104 113 92 "
    "49 64 78 87 103 121 120 101 72 92 95 98 112 100 103 99"
)
_CHROMA = "17 18 24 47 99 99 99 99 18 21 26 66 99 99 99 99 24 26 56 99 99 99 99 99 47 66"
_SEAM = 2.2  # standard errors, roughly. Under one uncompressed picture in twenty has such a seam.
_BLOCKS_ALONG, _PAIRS_ALONG, _FEWEST_BLOCKS = 28, 6, 12
_ROUNDING, _STRAY_SHARE = 0.35, 0.02  # of a coefficient, from rounding the pixels; and of misfits
_BINS_PER_LEVEL, _SMALLEST, _LARGEST, _COARSEST = 3, 1.5, 400, 255
_EVIDENCE = 10.0  # the logarithm of the odds that a coefficient needs for its step
_COARSE_DETAIL = [1, 2, 8, 9, 10, 16, 17, 18]  # Most of these coefficients must show a step.
_NEARLY_AS_LIKELY = 0.9


def grid_origin(summary: np.ndarray) -> tuple[int, int] | None:
    """Where blocks of 8 x 8 would start, if a sample has seams that far apart."""
    seams = summary["seams"]
    count = float(summary["whole"])
    if count < 1 or np.mean(seams.max(1) / seams.mean(1) - 1) * np.sqrt(count) < _SEAM:
        return None
    top, left = seams.argmax(1).tolist()
    return top, left


def recognised(image: Image, origin: tuple[int, int]) -> Quantisation | None:
    """The quantisation that a flat picture's pixels show on that grid, if they show any."""
    starts = [
        np.arange(first, side - SIDE + 1, SIDE)
        for first, side in zip(origin, image.shape, strict=True)
    ]
    if not all(map(len, starts)):
        return None
    spread = (each[:: -(-len(each) // _BLOCKS_ALONG), None] for each in starts)
    values = take(image, [(each + np.arange(SIDE)).ravel() for each in spread])[:3]
    if (unit := _unit(values)) is None:
        return None
    luma, *chroma = _coefficients(split(np.rint(values / unit), SIDE))
    if len(luma) < _FEWEST_BLOCKS:
        return None
    odds = _log_odds(luma)
    odds[0] = 0  # In a flat block, the rounding of all pixels adds up in the mean.
    if np.count_nonzero(odds[_COARSE_DETAIL].max(1) > _EVIDENCE) <= len(_COARSE_DETAIL) // 2:
        return None
    luma_table, chroma_table = _likeliest_tables(odds, np.abs(luma).max(0))
    whole = sum(_log_odds(each)[np.arange(1, 64), chroma_table[1:]].sum() for each in chroma)
    tables = (tuple(luma_table.tolist()), *[tuple(chroma_table.tolist())] * len(chroma))
    return Quantisation(tables, (2, 2) if chroma and whole < _EVIDENCE else (1, 1), origin, unit)


def flat_block_steps(image: Image, origin: tuple[int, int]) -> float:
    """The median step in luma from one block to the next, if the blocks are all flat, or else 0."""
    starts = [
        np.arange(first, side - 2 * SIDE + 1, 2 * SIDE)
        for first, side in zip(origin, image.shape, strict=True)
    ]
    if not all(map(len, starts)):
        return 0.0
    spread = (each[:: -(-len(each) // _PAIRS_ALONG), None] for each in starts)
    values = take(image, [(each + np.arange(2 * SIDE)).ravel() for each in spread])
    values = values[: 3 if len(values) >= 3 else 1]
    luma = np.einsum("l,lyx->yx", to_components(len(values))[0], values)
    blocks = luma.reshape(-1, SIDE, luma.shape[1] // SIDE, SIDE)
    means = blocks.mean((1, 3))
    steps = float(np.median(np.abs(means[:, 1::2] - means[:, ::2])))
    return steps if np.ptp(blocks, (1, 3)).max() < steps / 4 else 0.0


def _unit(values: np.ndarray) -> float | None:
    """One level of 8 bits: as it was decoded, as a share of 1, or stretched to 16 bits."""
    known = values[:, ::4][~np.isnan(values[:, ::4])]
    for unit in 257.0, 1.0, 1 / 255:
        levels = known / unit
        if np.all((np.abs(levels - np.rint(levels)) < 1e-3) & (levels >= 0) & (levels < 255.5)):
            return unit
    return None


def _coefficients(blocks: np.ndarray) -> np.ndarray:
    """(components, blocks, 64). Clipped blocks show nothing, and copies of one nothing more."""
    blocks = blocks[:, ((blocks > 0) & (blocks < 255)).all((0, 2, 3))]
    basis = to_components(len(blocks))
    components = np.einsum("cl,lnyx->cnyx", basis, blocks - 128).astype(np.float32)
    coefficients = (COSINES @ components @ COSINES.T).reshape(len(blocks), -1, SIDE * SIDE)
    _, different = np.unique(np.abs(coefficients[0, :, 1:]).sum(1).round(2), return_index=True)
    return coefficients[:, different]


@cache
def _comb() -> np.ndarray:
    """(sizes, steps): the logarithm of the odds that a coefficient of that size had that step."""
    sizes = np.arange(_LARGEST * _BINS_PER_LEVEL, dtype=np.float32)[:, None] / _BINS_PER_LEVEL
    steps = np.arange(_COARSEST + 1, dtype=np.float32).clip(1)
    misses = (sizes - steps * np.rint(sizes / steps)) / _ROUNDING
    density = np.exp(-np.minimum(misses**2 / 2, 30)) / np.float32(_ROUNDING * np.sqrt(2 * np.pi))
    odds = np.log(_STRAY_SHARE + (1 - _STRAY_SHARE) * steps * density)
    odds[:, :2] = 0  # Any value fits a step of 1.
    return odds * (sizes > _SMALLEST)  # And 0 fits any step.


def _log_odds(coefficients: np.ndarray) -> np.ndarray:
    """(64, steps): the evidence for each step of each coefficient."""
    bins = np.rint(np.abs(coefficients) * _BINS_PER_LEVEL).astype(int)
    comb = _comb()
    bins[bins >= len(comb)] = 0
    counts = np.bincount((bins + len(comb) * np.arange(64)).ravel(), minlength=64 * len(comb))
    # As a matrix product, this would start BLAS's threads, which then spin beside the kernels.
    rows = ((np.flatnonzero(row), row.astype(np.float32)) for row in counts.reshape(64, -1))
    return np.array([np.einsum("n,ns->s", row[met], comb[met]) for met, row in rows])


@cache
def standard_tables() -> np.ndarray:
    """(qualities 1 to 100, luma and chroma, 64), as libjpeg makes them."""
    rows = [np.array(table.split(), int) for table in (_LUMA, _CHROMA)]
    base = np.array([np.pad(row, (0, 64 - len(row)), constant_values=99) for row in rows])
    quality = np.arange(1, 101)
    percent = np.where(quality < 50, 5000 // quality, 200 - 2 * quality)
    return ((base * percent[:, None, None] + 50) // 100).clip(1, _COARSEST)


def is_standard(luma: tuple[int, ...]) -> bool:
    """Whether a table is one of libjpeg's, upright or turned."""
    both = np.ravel(luma), np.reshape(luma, (SIDE, SIDE)).T.ravel()
    return any((standard_tables()[:, 0] == each).all(1).any() for each in both)


def _likeliest_tables(odds: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """For luma and chroma. A standard pair also gives the steps that no coefficient reached."""
    upright = standard_tables()
    turned = upright.reshape(-1, 2, SIDE, SIDE).swapaxes(2, 3).reshape(upright.shape)
    standard = np.concatenate([upright, turned])
    totals = odds[np.arange(64), standard[:, 0]].sum(1)
    if totals.max() > _NEARLY_AS_LIKELY * odds.max(1).sum():
        return standard[totals.argmax()]
    shown = odds.max(1) > _EVIDENCE / 2
    steps = np.where(shown, odds.argmax(1), 1).reshape(SIDE, SIDE)
    # Where all coefficients are 0, the step is at least that of the coarser detail.
    at_least = np.maximum.accumulate(np.maximum.accumulate(steps, 0), 1)
    luma = np.where(shown | (largest > 2 * _SMALLEST), steps.ravel(), at_least.ravel())
    luma[0] = max(luma[1], luma[SIDE])
    return np.array([luma, luma])

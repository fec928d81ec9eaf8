"""The default checks its own work: it tries a plan on a sample, and looks at what that removes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.image import Image
from ..arrays.running import run
from ..arrays.sampling import cut_out, take
from ..backends import progress, selection, work_type
from ..models.shapes import GRID
from ..noise.examining.statistics import split
from ..noise.findings import Finding
from ..noise.measures import interleaved_planes
from ..noise.temporal import some_frames
from ..operations import (
    COPY,
    Guarded,
    Interleaved,
    Plan,
    Restoration,
    Series,
    execute,
    guard,
    restorations,
)
from .restoring import PlanWithEstimates

# The first look takes this share of a picture, in 3 x 3 to 8 x 8 blocks. A second takes more.
_FIRST_SHARE, _FEWEST_ALONG, _MOST_ALONG = 0.025, 3, 8
_SECOND_RUNS, _SECOND_SIDE = 4, 3 * guard.SIDE
_SLICES = 5
# The rest is planned on so many squares along each axis. They keep any mosaic's and JPEG's period.
_EXCERPT_SQUARES, _EXCERPT_SIDE, _PERIOD = (3, 6), 144, 48
# The share of what was removed that cannot be noise: to look again, and to act.
_SUSPICIOUS, _WRONG = 0.015, 0.03
_NO_BLOCKS = 0.3  # What deblocking removes from a picture never has such a share.
_EXPLAINS_THE_NOISE = 0.15  # With this share, the rest may turn out to be clean.
# Every so many rows and columns may be pictures of their own: the fields of an interlaced frame,
# a scanner's odd and even lines, or the coloured strips of a screen.
_FIELD_PERIODS = ((2, 1), (1, 2), (3, 1), (1, 3), (4, 1), (1, 4))
# How many frequencies their power spreads, along their axis and sideways. Motion spreads it far.
_FIELD_SPREAD, _COMBING_SPREAD = (1, 1), (5, guard.SIDE)
# The share of what is wrong that a period must explain, and how much more a later one must.
_IN_FIELDS, _LONGER_GAINS = 0.6, 0.1
_FLOOR_QUANTILE, _FLOOR_MARGIN = 0.15, 1.25

# The flag says that the image has noise for sure.
Planner = Callable[[Image, bool], PlanWithEstimates]


class _Trial(NamedTuple):
    """What a look at a sample shows."""

    wrong: np.ndarray  # each frequency's share of the removed power, where it cannot be noise
    spectra: np.ndarray  # the usual one of what was removed, for each channel
    floor: float  # the deviation of white noise that fills the gaps in the image's own spectrum


def checked(
    planned: PlanWithEstimates,
    image: Image,
    planner: Planner,
    strength: float,
    *,
    fields: bool = True,
) -> PlanWithEstimates:
    """The same plan if it removes only noise. If not, one that keeps the rest out of its way."""
    if not _may_harm(planned, image):
        return planned
    trial = planned.plan.with_denoising(partial(_at_full_strength, strength), len(image.plan_axes))
    along = np.sqrt(_FIRST_SHARE * prod(image.shape[-2:])) / guard.SIDE
    count = int(np.clip(round(along), _FEWEST_ALONG, _MOST_ALONG))
    at_first = float(_examined(trial, image, count, guard.SIDE, brief=True).wrong.sum())
    if any(plan.deblocks for plan in restorations(trial)):
        effect = "It was left as it is, since what looks like compression is a regular pattern."
        finding = Finding("not_compressed", at_first, _NO_BLOCKS, effect)
        copy = trial.with_denoising(lambda _: COPY, len(image.plan_axes))
        return (
            PlanWithEstimates(copy, planned.estimates, (finding,))
            if at_first > _NO_BLOCKS
            else planned
        )
    if at_first < _SUSPICIOUS:
        return planned
    found = _examined(trial, image, _SECOND_RUNS, _SECOND_SIDE)
    period = _period_of_fields(found.wrong) if fields else None
    # To take fields apart costs little where it was needless, so suspicion is enough.
    if found.wrong.sum() < (_SUSPICIOUS if period else _WRONG):
        return planned
    if not period:
        return _with_pattern_set_aside(planned, image, planner, strength, trial, found)
    apart = [
        checked(planner(field, False), field, planner, strength, fields=False)
        for field in interleaved_planes(image, period)
    ]
    plan = Interleaved(tuple(field.plan for field in apart), period)
    effect = "Its fields were denoised apart, since what was removed repeats with them."
    finding = Finding("fields", float(found.wrong.sum()), _SUSPICIOUS, effect)
    return PlanWithEstimates(
        plan, [each for field in apart for each in field.estimates], (finding,)
    )


def _period_of_fields(wrong: np.ndarray) -> tuple[int, int] | None:
    """That of the fields whose differences would explain most of what is wrong, if any would."""
    down = np.abs(np.fft.fftfreq(guard.SIDE, 1 / guard.SIDE))[:, None]
    across = np.fft.rfftfreq(guard.SIDE, 1 / guard.SIDE)
    best = None
    to_beat = _IN_FIELDS
    for period in _FIELD_PERIODS:
        along, sideways = (down, across) if period[0] > 1 else (across, down)
        band, breadth = _COMBING_SPREAD if period == (2, 1) else _FIELD_SPREAD
        fundamental = guard.SIDE / max(period)
        harmonic = fundamental * np.maximum(np.round(along / fundamental), 1)
        near = (np.abs(along - harmonic) <= band) & (sideways <= breadth)
        if (share := wrong[near].sum() / (wrong.sum() or 1)) > to_beat:
            best = period
            to_beat = share + _LONGER_GAINS
    return best


def _may_harm(planned: PlanWithEstimates, image: Image) -> bool:
    """Only a peak in the image's spectrum can give one in what is removed.

    Known tables are bounds enough. A mosaic's pattern and specks' values must stay as they are.
    """
    if min(image.shape[-2:]) < guard.SIDE or not any(each.peaked for each in planned.estimates):
        return False
    plans = restorations(planned.plan)
    exempt = any(plan.bounds or plan.pattern or plan.faults.speck_share for plan in plans)
    return any(plan.model for plan in plans) and not exempt


def _with_pattern_set_aside(
    planned: PlanWithEstimates,
    image: Image,
    planner: Planner,
    strength: float,
    trial: Plan,
    found: _Trial,
) -> PlanWithEstimates:
    plans = restorations(planned.plan)
    padding = tuple(sorted({each for plan in plans for each in plan.faults.padding}))
    ends = [estimate.limits for estimate in planned.estimates]
    limits = (float(np.nanmin(np.concatenate(ends))), float(np.nanmax(np.concatenate(ends))))
    aside = Guarded(trial, found.spectra, padding, limits)
    image = _excerpt(image)
    with progress.listening(None):
        values = run(aside, image, "auto", work_type(image.dtype))
    facts = image.facts._replace(quantisation=planned.estimates[0].quantisation)
    noisy = any(each.noisy for each in planned.estimates)
    surely_noisy = noisy and bool(found.wrong.sum() < _EXPLAINS_THE_NOISE)
    rest = planner(replace(image, array=values, facts=facts), surely_noisy)
    most = max(plan.noise.sigma for plan in plans)
    bound = partial(_bounded, most, found.floor * max(strength, 1))
    then = rest.plan.with_denoising(bound, len(image.plan_axes))
    guarded = replace(aside, then=then) if restorations(then) else then
    effect = "A regular pattern was kept apart from the noise."
    finding = Finding("pattern", float(found.wrong.sum()), _WRONG, effect)
    return PlanWithEstimates(guarded, rest.estimates, (finding,))


def _excerpt(image: Image) -> Image:
    """Some squares of a picture, side by side and from rim to rim. A small one is all there."""
    chosen = []
    for size in image.shape[-2:]:
        count = int(np.clip(size // (2 * _EXCERPT_SIDE), *_EXCERPT_SQUARES))
        starts = np.linspace(0, size - _EXCERPT_SIDE, count).astype(int) // _PERIOD * _PERIOD
        squares = np.r_[np.add.outer(starts[:-1], range(_EXCERPT_SIDE)).ravel(), starts[-1] : size]
        chosen.append(squares if size > count * _EXCERPT_SIDE + _PERIOD else np.arange(size))
    height, width = (len(at) / size for at, size in zip(chosen, image.shape[-2:], strict=True))
    array = cut_out(image, [*[None] * (len(image.plan_axes) - 2), *chosen])
    return replace(image, array=array, coverage=(height, width))


def _at_full_strength(strength: float, plan: Plan) -> Plan:
    """A user who asks for more smoothing is not to be overruled, nor one who asks for less."""
    if not isinstance(plan, Restoration):
        return plan
    noise = replace(plan.noise, sigma=plan.noise.sigma / max(strength, 1))
    return replace(plan, noise=noise, share=1.0, grain=0.0)


def _bounded(sigma: float, floor: float, plan: Plan) -> Plan:
    """The rest has no more noise than the whole had, nor than fits between the pattern's peaks."""
    if not isinstance(plan, Restoration) or not plan.model:
        return plan
    # Noise that neighbours share leaves its finest band, and so the floor, far emptier.
    by_floor = _FLOOR_MARGIN * floor / min(min(plan.noise.spectrum), 1) ** 4
    least = min(plan.noise.sigma, sigma, max(by_floor, sigma / 1000))
    return replace(plan, noise=replace(plan.noise, sigma=least))


def _runs(size: int, count: int, length: int) -> np.ndarray:
    """The middle of each of `count` parts of an axis, or all of it. They keep a JPEG's grid."""
    if size <= count * length:
        return np.arange(size)
    starts = ((np.arange(count) + 0.5) * size / count - length / 2).astype(int)
    return (starts[:, None] // GRID * GRID + np.arange(length)).ravel()


def _examined(plan: Plan, image: Image, count: int, side: int, *, brief: bool = False) -> _Trial:
    """Try a plan on `count` x `count` squares. Of a series, the median of some frames counts.

    A `brief` look is at the channel that changes most.
    """
    chosen = [_runs(size, count, side) for size in image.shape[-2:]]
    if len(image.shape) == 3:
        depth = min(image.shape[0], _SLICES)
        chosen.insert(0, np.arange(depth) + (image.shape[0] - depth) // 2)
    found = []
    for time, frame in some_frames(image).items():
        values = take(frame, chosen)
        result = np.empty_like(values)
        own = plan.with_denoising(partial(_for_a_sample, time, chosen), len(chosen))
        with progress.listening(None):
            execute(selection.on_cpu(), own, values, result)
        if brief:
            most = np.nansum(np.square(values - result).reshape(len(values), -1), 1).argmax()
            values, result = values[most, None], result[most, None]
        found.append(_trial(values, result))
    return sorted(found, key=lambda each: each.wrong.sum())[(len(found) - 1) // 2]


def _for_a_sample(time: int, chosen: list[np.ndarray], plan: Plan) -> Plan:
    own = plan.frames[time] if isinstance(plan, Series) else plan
    assert isinstance(own, Restoration)
    profile = own.noise.profile and tuple(np.take(own.noise.profile, chosen[0]).tolist())
    size = tuple(map(len, chosen[-2:]))
    return replace(own, size=size, noise=replace(own.noise, profile=profile))


def _trial(values: np.ndarray, result: np.ndarray) -> _Trial:
    """The channel with most that is wrong counts, and the one with the highest floor."""
    unit = float(np.fmax.reduce(np.abs(values - result), None)) or 1.0
    shares, spectra = [], []
    for removed in (values - result) / unit:
        coefficients = _coefficients(removed)
        spectra.append(guard.usual_spectrum(coefficients))
        power = guard.power(coefficients)
        shares.append((power * guard.outliers(coefficients, spectra[-1]) ** 2).sum(0) / power.sum())
    wrong = max(shares, key=np.sum)
    floor = np.inf
    if wrong.sum() >= _WRONG:
        whole = (guard.power(_coefficients(each / unit)).mean(0) for each in values)
        least = max(float(np.quantile(each, _FLOOR_QUANTILE)) for each in whole)
        floor = unit * np.sqrt(least / guard.WHITE_POWER)
    return _Trial(wrong, np.array(spectra), floor)


def _coefficients(planes: np.ndarray) -> np.ndarray:
    blocks = split(planes.reshape(-1, *planes.shape[-2:]), guard.SIDE)
    return guard.spectra(blocks.reshape(-1, guard.SIDE, guard.SIDE))

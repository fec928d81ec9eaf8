"""Output validation: a result that denoising cannot have made is an error, on any device."""

from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..backends import Array, Backend, work_type
from ..backends.structs import Layout
from ..settings.naming import named
from .arrangements import PerItem
from .joint.plan import Joint
from .plan import Plan
from .stripes import Stripes
from .trained.plan import Restoration, restorations

_SIDE, _SQUARES_ALONG, _MOST_PLANES = 16, 6, 256


# A square's mean may move by this times the largest deviation of the noise, and by this share of
# the range: the stages blur the faintest shading, and integers are rounded.
_DEVIATIONS, _RANGE_SHARE = 3.0, 0.02
_JOINT_DEVIATIONS = 16.0  # Of a channel's mean noise, which at some places is five times as strong.


_NOT_FINITE, _MOVED = 1, 2  # as in `kernels/cuda/arrays.cu`


def validate(backend: Any, plan: Plan, source: Array, result: Array) -> None:
    """Raise a ValueError if a result has new NaN, or a local mean that nothing explains.

    The arrays are those of `execute`. On a GPU, a batch is held to the limit of its noisiest image.
    """
    plans = plan.plans if isinstance(plan, PerItem) else (plan,)
    if isinstance(plan, PerItem) and source.ndim > 4:
        for each in zip(plans, source, result, strict=True):
            validate(backend, *each)
        return
    allowed = np.array(list(map(_explained, plans))) + (result.dtype.kind != "f")
    # Along each axis: the side of the squares, how many there are, and how far apart they start.
    squares = []
    for size in source.shape[-2:]:
        side, count = min(_SIDE, size), min(max(size // _SIDE, 1), _SQUARES_ALONG)
        squares.append((side, count, (size - side) // max(count - 1, 1)))
    find = _faults_on_host if isinstance(source, np.ndarray) else _faults_on_gpu
    for part in np.ndindex(source.shape[:-4]):  # A kernel takes at most four axes.
        if faults := find(backend, source[part], result[part], squares, allowed):
            what = f"moved a local mean by more than the {allowed.max():.4g} that noise explains"
            raise ValueError(
                f"Denoising {'made values that are not finite' if faults & _NOT_FINITE else what}, "
                f"so there is no result. Try {named('backend', 'numpy')}, and report the output of "
                "`gpudiff doctor --json`."
            )


def _faults_on_host(
    backend: Backend,
    source: Array,
    result: Array,
    squares: list[tuple[int, int, int]],
    allowed: np.ndarray,
) -> int:
    """A square has moved if most of its pixels have. Specks and hot pixels are too few for that."""
    planes = source.shape[:-2]
    lost = ((np.isfinite(source[n]) & ~np.isfinite(result[n])).any() for n in np.ndindex(planes))
    if result.dtype.kind == "f" and any(backend.survey(result)) and any(lost):
        return _NOT_FINITE
    sides, counts, steps = zip(*squares, strict=True)
    chosen = [slice(None)] * len(planes)
    chosen[np.argmax(planes)] = slice(None, None, -(-prod(planes) // _MOST_PLANES))
    chosen += [slice(0, n * step or 1, step or 1) for n, step in zip(counts, steps, strict=True)]
    before, after = (
        sliding_window_view(each, sides, (-2, -1))[*chosen] for each in (source, result)
    )
    change = np.subtract(after, before, dtype=work_type(source.dtype), order="C")
    limits = np.resize(allowed, len(source))[chosen[0]].reshape(-1, *[1] * (change.ndim - 1))
    limits = limits.astype(change.dtype)
    signs = (change > limits, change < -limits)
    moved = any(each.any() and 2 * each.sum((-2, -1)).max() > prod(sides) for each in signs)
    return _MOVED if moved else 0


def _faults_on_gpu(
    cuda: Any,
    source: Array,
    result: Array,
    squares: list[tuple[int, int, int]],
    allowed: np.ndarray,
) -> int:
    gpu = cuda.kernels()
    source, result = (each[None] if each.ndim == 3 else each for each in (source, result))
    arrays = (source, Layout(source), result, Layout(result))
    faults = gpu.upload(np.zeros(1, np.int32))
    if result.dtype.kind == "f":
        gpu.launch("find_lost_values", source.size, *arrays, faults)
    down, across = squares
    count = prod(source.shape[:2]) * down[1] * across[1]
    gpu.launch(
        "find_moved_squares", count, *arrays, *down, *across, float(allowed.max()), faults, cost=512
    )
    return int(gpu.download(faults)[0])


def _explained(plan: Plan) -> float:
    steps = list(plan.walk())
    stripes = sum(step.largest for step in steps if isinstance(step, Stripes))
    joint = [
        _JOINT_DEVIATIONS * step.bands.deviation.max() for step in steps if isinstance(step, Joint)
    ]
    return float(max(joint or map(_by_noise, restorations(plan)), default=0) + stripes)


def _by_noise(plan: Restoration) -> float:
    noise = plan.noise
    extent = max(map(max, plan.limits)) - min(map(min, plan.limits))
    factors = (noise.curve, noise.places, noise.profile or (1,))
    deviation = noise.sigma * prod(map(max, factors))
    specks = extent if plan.faults.speck_share else 0  # They may fill most of a square.
    return _DEVIATIONS * deviation + _RANGE_SHARE * extent + specks

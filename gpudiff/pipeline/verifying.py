"""The last net: a result that denoising cannot have made is never reported as done."""

import numpy as np

from ..arrays.image import Image
from ..arrays.sampling import runs
from ..backends.plans import Destriped, Joint, Plan, Restoration, restorations

_SIDE, _SQUARES_ALONG, _MOST_PLANES = 16, 6, 256
# A square's mean may move by this times the largest deviation of the noise, and by this share of
# the range: the stages blur the faintest shading, and integers are rounded.
_DEVIATIONS, _RANGE_SHARE = 3.0, 0.02
_ADVICE = (
    "Nothing was written. Try --stack frames or --method perona-malik, and report the output of "
    "`gpudiff doctor --json`."
)


def verify(plan: Plan, image: Image, result: np.ndarray) -> None:
    """Raise a ValueError if a result has new NaN, or a local mean that nothing explains."""
    before = image.planes(image.array)
    after = image.planes(np.ma.getdata(result))
    if after.dtype.kind == "f" and not np.isfinite(after.sum(dtype=np.float64)):
        for index in np.ndindex(before.shape[:-2]):
            if (np.isfinite(np.ma.getdata(before[index])) & ~np.isfinite(after[index])).any():
                raise ValueError(f"Denoising made values that are not finite. {_ADVICE}")
    moved = _largest_shift(before, after)
    rounding = 0 if after.dtype.kind == "f" else 1
    if moved > (allowed := _explained(plan) + rounding):
        raise ValueError(
            f"Denoising moved a local mean by {moved:.4g}, and the noise explains at most "
            f"{allowed:.4g}. {_ADVICE}"
        )


def _largest_shift(before: np.ndarray, after: np.ndarray) -> float:
    """Of the median change in some squares. Specks and hot pixels do not move a median."""
    *stack, height, width = before.shape
    count = int(np.prod(stack))
    planes = np.unravel_index(np.arange(0, count, -(-count // _MOST_PLANES)), stack)
    sides = [min(_SIDE, height), min(_SIDE, width)]
    rows, columns = (
        runs(size, _SQUARES_ALONG, side)[: size // side * side].reshape(-1, side)
        for size, side in zip((height, width), sides, strict=True)
    )
    squares = (
        *(each[:, None, None, None, None] for each in planes),
        rows[:, None, :, None],
        columns[:, None],
    )
    changes = np.ma.filled(after[squares] - before[squares].astype(np.float64), 0)
    changes = np.nan_to_num(changes).reshape(-1, sides[0] * sides[1])
    return float(np.abs(np.median(changes, 1)).max())


def _explained(plan: Plan) -> float:
    steps = list(plan.walk())
    if joint := next((step for step in steps if isinstance(step, Joint)), None):
        return _DEVIATIONS * float(joint.noise[np.isfinite(joint.noise)].max())
    stripes = [step.stripes for step in steps if isinstance(step, Destriped)]
    plans = restorations(plan)
    return max(map(_by_noise, plans), default=0) + sum(each.largest for each in stripes)


def _by_noise(plan: Restoration) -> float:
    noise = plan.noise
    extent = float(np.ptp(plan.limits))
    factors = (noise.curve, noise.places, noise.profile or (1,))
    deviation = noise.sigma * float(np.prod([max(each) for each in factors]))
    specks = extent if plan.faults.speck_share else 0  # They may fill most of a square.
    return _DEVIATIONS * deviation + _RANGE_SHARE * extent + specks

"""Finding where a plan that allows 16-bit products needs floats after all."""

import numpy as np

from ..protocol import Restore


def near_outliers(job: Restore) -> np.ndarray | None:
    """The pixels within reach of any far brighter or darker than the sample's, such as a star."""
    plan = job.plan
    source = job.source
    reach = plan.MOST_CONTRAST * plan.noise.sigma
    low, high = plan.offset - reach, plan.offset + reach
    if source.dtype.kind != "f":
        held = np.iinfo(source.dtype)
        if low <= held.min and held.max <= high:
            return None
    if not (np.fmin.reduce(source, None) < low or np.fmax.reduce(source, None) > high):
        return None
    filled = [plan.faults.pepper, plan.faults.salt, *dict(plan.faults.padding)]
    outliers = ((source < low) | (source > high)) & ~np.isin(source, filled)
    if not outliers.any():
        return None
    from scipy.ndimage import maximum_filter

    if len(source) == len(plan.limits):
        outliers[:] = outliers.any(0)
    return maximum_filter(outliers, [2 * side + 1 for side in plan.halo])

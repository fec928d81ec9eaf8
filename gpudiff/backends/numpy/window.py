"""The window filters, as defined."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..plans import Window

_PADDING = {"reflect": "symmetric", "nearest": "edge", "constant": "constant"}


def filter_once(plan: Window, u: np.ndarray) -> np.ndarray:
    """One pass over (channels, y, x) floats."""
    count = plan.size**2
    margin = (plan.size // 2,) * 2
    padded = np.pad(u, ((0, 0), margin, margin), _PADDING[plan.mode])  # type: ignore[call-overload]
    windows = sliding_window_view(padded, (plan.size,) * 2, (1, 2))
    values = windows.reshape(*u.shape, count)
    if plan.reduction == "median":
        return np.sort(values)[..., count // 2]
    if plan.reduction == "trimmed-mean":
        return np.sort(values)[..., plan.dropped : count - plan.dropped].mean(-1)
    d = values - u[..., None]
    if plan.reduction == "sigma":
        return u + d.mean(-1, where=np.abs(d) <= plan.tolerance)
    a = d[..., : count // 2]
    b = d[..., : count // 2 : -1]
    nearer = np.where(np.abs(a) < np.abs(b), a, np.where(np.abs(b) < np.abs(a), b, (a + b) / 2))
    return u + nearer.sum(-1) / (count // 2 + 1)

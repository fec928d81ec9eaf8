"""Telling a label map, a mask or bit flags from a picture, by its values alone."""

import numpy as np

# A value is solid if this share of its pixels have an equal neighbour on the right. In a frame of
# few photons, no count but 0 reaches 1/e.
_SOLID = 0.42
_FEW = 16  # So many solid values are labels, even if each lies next to the following one.
_MOST_FLAGS, _RARE, _UNEVEN_GAPS = 64, 0.001, 2.5  # values; a share of the pixels; a ratio
_FIRST_LOOK, _SECOND_LOOK = 1 << 12, 1 << 22  # values


def non_image_kind(values: np.ndarray) -> str | None:
    """What a (..., y, x) array of one channel is, if it is a mask, a label map or bit flags."""
    some = _rows(values, _FIRST_LOOK)
    if kind := _mask_or_label_map(values, some):
        return kind
    return "bit flags" if _are_flags(some) and _are_flags(_rows(values, _SECOND_LOOK)) else None


def _are_flags(values: np.ndarray) -> bool:
    """A few whole numbers, with gaps of very different sizes. Light comes in even steps."""
    if values.dtype.kind == "f" and not (values == np.round(values)).all():
        return False
    levels, counts = np.unique(values, return_counts=True)
    common = levels[counts > _RARE * values.size].astype(float)
    if not (4 <= len(common) <= _MOST_FLAGS and len(levels) < np.sqrt(values.size)):
        return False
    if (common[0], common[-1]) in ((0, 255), (0, 65535)):  # a drawing under salt and pepper
        return False
    ratios = np.diff(np.log(np.diff(common)))
    return bool(np.mean(np.abs(ratios) > np.log(_UNEVEN_GAPS)) >= 0.5)


def _mask_or_label_map(values: np.ndarray, some: np.ndarray) -> str | None:
    if some.shape[1] < 2 or np.mean(some[:, 1:] == some[:, :-1]) < _SOLID:
        return None
    some = _rows(values, _SECOND_LOOK)
    levels = np.unique(some)
    if len(levels) < 2 or not (levels == np.round(levels)).all():
        return None
    if len(levels) == 2:
        return "a mask"
    ranks = np.searchsorted(levels, some)
    left = ranks[:, :-1]
    right = ranks[:, 1:]
    same = left == right
    counts = np.bincount(left.ravel(), minlength=len(levels))
    solid = np.bincount(left[same], minlength=len(levels)) > _SOLID * counts
    specks = ~solid[[0, -1]] & (counts[[0, -1]] > left.size / 2000)  # of salt and pepper
    if solid.mean() < 0.75 or specks.any() or same.all() or _is_enlarged(same):
        return None
    jumps = np.abs(left - right)[~same]  # In a smooth picture, neighbours have neighbouring values.
    return "a label map" if len(levels) <= _FEW or np.median(jumps) > 2 else None


def _is_enlarged(same: np.ndarray) -> bool:
    """Noise whose pixels were repeated is solid too, but it changes at regular columns only."""
    changes = 1 - same.mean(0)
    return bool(np.mean(changes == 0) >= 0.45 and np.mean(changes[changes > 0]) > 0.5)


def _rows(values: np.ndarray, count: int) -> np.ndarray:
    """Evenly spread whole rows, with about that many values."""
    rows = values.size // values.shape[-1]
    chosen = np.linspace(0, rows - 1, min(count // values.shape[-1] + 3, rows)).astype(int)
    return values[np.unravel_index(chosen, values.shape[:-1])]

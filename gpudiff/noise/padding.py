"""Finding padding: values that fill solid areas, as around a CT scan or under a mask."""

import numpy as np

from ..operations import Faults
from ..operations.trained.repair import count_near
from .examining.summary import changing_steps, lower_median

_SOLID_RIM = 3.3  # the mean count of other pixels that touch one at the rim of a solid area
_ROUGH = 3.5  # the median step at a rim, over the least, past which it is not JPEG's doing
_HOLE_DEPTH = 6  # typical steps, from 0 to nearly all other values
_FEWEST_HOLES = 16
_LINE = Faults.LONGEST_LINE


def find(values: np.ndarray, *, together: bool) -> tuple[tuple[float, int], ...]:
    """Each value of padding, with the least line of it that counts. It may be in all layers."""
    lines = [_constant_lines(v, together) for v in (values, values.swapaxes(1, 2))]
    candidates, counts = np.unique(np.concatenate(lines), return_counts=True)
    found = []
    for index in np.argsort(-counts, kind="stable")[: Faults.MOST_PADDINGS]:
        if counts[index] < 2:
            break
        equal = values == candidates[index]
        rim = _rim(equal)
        steps = np.abs(values[rim] - candidates[index])
        if not differs_from_jpeg_patches(counts[index] / counts.sum(), steps):
            continue
        alike = count_near(equal, 1)
        if has_a_solid_rim(8 - alike[rim]):
            strays = int(np.count_nonzero(equal & (alike < 2)))
            found.append((float(candidates[index]), least_line(strays, len(steps))))
    return tuple(found)


def has_zero_holes(values: np.ndarray) -> bool:
    """Whether 0 means "no reading", as in a depth map: it comes in clumps, far from all else.

    Specks of pepper touch only by chance.
    """
    holes = values == 0
    if np.count_nonzero(holes) < _FEWEST_HOLES:
        return False
    others = np.where(holes, np.nan, values)
    depth = _HOLE_DEPTH * lower_median(changing_steps(others))
    apart = depth > 0 and np.count_nonzero(others <= depth) < np.count_nonzero(others > depth) / 999
    return bool(apart and count_near(holes, 1)[holes].mean() > 8 * holes.mean() + 1)


def has_a_solid_rim(touching: np.ndarray) -> bool:
    """A ground of zero photons is not padding: what borders it is lone counts, not a picture."""
    return bool(touching.size and touching.mean() >= _SOLID_RIM)


def differs_from_jpeg_patches(share_of_lines: float, steps: np.ndarray) -> bool:
    """JPEG leaves flat patches of many values, each a level or two from what surrounds it."""
    steps = steps[steps > 0]
    rough = steps.size and (np.median(steps) > _ROUGH * steps.min() or np.ptp(steps) < steps.min())
    return bool(share_of_lines > 0.5 or rough)


def least_line(strays: int, rim: int) -> int:
    """Where the picture never has the value, even a lone pixel of it is padding."""
    return _LINE if strays > rim / 100 else 1


def _parts(values: np.ndarray) -> np.ndarray:
    whole = values.shape[2] // _LINE
    return values[..., : whole * _LINE].reshape(*values.shape[:2], whole, _LINE)


def _constant_lines(values: np.ndarray, together: bool) -> np.ndarray:
    """The value of each aligned part of a row that is constant: in all layers, if `together`."""
    parts = _parts(values)
    likely = (parts[..., 0] == parts[..., -1]) & (parts[..., 0] == parts[..., _LINE // 2])
    parts = parts[:, likely.all(0)] if together else parts[likely][None]
    return parts[:, (parts == parts[..., :1]).all((0, 2)), 0].ravel()


def _rim(equal: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where other pixels touch a line of equal ones. Most rows are near none."""
    solid = _in_lines(equal)
    rows = np.flatnonzero(np.convolve(solid.any((0, 2)), [1, 1, 1])[1:-1])
    layer, row, column = np.nonzero(~equal[:, rows] & (count_near(solid[:, rows], 1) > 0))
    return layer, rows[row], column


def _in_lines(marked: np.ndarray) -> np.ndarray:
    """The aligned parts of rows and of columns that are wholly marked."""
    found = np.zeros(marked.shape, bool)
    for axes in (0, 1, 2), (0, 2, 1):
        parts, lines = _parts(marked.transpose(axes)), _parts(found.transpose(axes))
        likely = np.argwhere(parts[..., 0] & parts[..., -1])
        lines[*likely[parts[*likely.T].all(1)].T] = True
    return found

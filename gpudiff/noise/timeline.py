"""How the frames of a series differ as wholes: one may be a stray, and all may fade or flicker."""

from typing import NamedTuple

import numpy as np

from ..arrays.image import Image
from ..arrays.sampling import take

_PIXELS = 1 << 13  # of each frame
_FRAMES_AT_ONCE = 256
_UNLIKE = 2.0  # times the usual mean squared difference between frames
_UNRELATED = 100.0  # times its own variance, where a frame has only one other to compare with
_TORN = 0.1  # the share of a frame that it may lack, beyond what its neighbours do
_LONGEST_LAG = 16  # frames
_ABOVE_CHANCE = 10.0
_MOTION, _NOISE_MARGIN = 0.5, 0.05  # shares of what light explains, and of the noise
_FAINTEST = 0.02  # a frame's gain


class Light(NamedTuple):
    """Each frame is `mean + gain * scene`, where the scene has a mean of 0."""

    means: np.ndarray
    gains: np.ndarray


def thinned(image: Image) -> np.ndarray:
    """(frames, channels, values), evenly spread over each frame."""
    assert image.time_axis is not None
    side = round((_PIXELS / min(image.channels, 4)) ** (1 / len(image.shape)))
    chosen = [np.unique(np.linspace(0, n - 1, side).astype(int)) for n in image.shape]
    count = image.array.shape[image.time_axis]
    if len(image.shape) == 3:
        parts = [take(image.at(image.time_axis, n), chosen)[None] for n in range(count)]
    else:
        times = np.split(np.arange(count), range(_FRAMES_AT_ONCE, count, _FRAMES_AT_ONCE))
        parts = [take(image, [some, *chosen]).swapaxes(0, 1) for some in times]
    return np.concatenate(parts).reshape(count, image.channels, -1)


def strays(frames: np.ndarray) -> list[int]:
    """The frames that are torn, or unlike their neighbours: as they are, or in equal light."""
    frames = frames.reshape(len(frames), -1)
    if len(frames) == 2:
        return _stray_of_two(frames, _distances(frames[:1], frames[1:])[0])
    missing = np.isnan(frames).mean(1)
    torn = missing > np.maximum(np.r_[0, missing[:-1]], np.r_[missing[1:], 0]) + _TORN
    return np.flatnonzero(torn | _unlike(frames) | _unlike(_standardised(frames))).tolist()


def _unlike(frames: np.ndarray) -> np.ndarray:
    """Whether each differs far more from both its neighbours than those do from each other."""
    steps, skips = (_distances(frames[apart:], frames[:-apart]) for apart in (1, 2))
    own = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    others = np.r_[steps[1], skips, steps[-2]]
    # Copies of a frame say nothing of the noise. A stray frame makes the two largest steps.
    changing = np.sort(steps[steps > 0])[:-2]
    usual = changing[len(changing) // 2] if len(changing) else 0
    return own > _UNLIKE * np.maximum(others, usual)


def _standardised(frames: np.ndarray) -> np.ndarray:
    known = np.ma.masked_invalid(frames)
    centred = known - known.mean(1, keepdims=True)
    return np.ma.filled(centred / np.abs(centred).mean(1, keepdims=True), np.nan)


def _stray_of_two(frames: np.ndarray, distance: float) -> list[int]:
    known = ~np.isnan(frames)
    if not known.any(1).all():
        return [int(known.any(1).argmin())]
    with np.errstate(over="ignore"):
        variances = np.nanvar(frames, 1)
    if distance <= _UNRELATED * variances.min():
        return []
    return [int(np.nanmax(np.abs(frames), 1).argmax())]


def _distances(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Mean squared differences. Frames that have no pixel in common are infinitely far apart."""
    with np.errstate(over="ignore"):
        squares = np.square(later - earlier)
        counts = np.count_nonzero(~np.isnan(squares), axis=1)
        return np.where(counts > 0, np.nansum(squares, 1) / counts.clip(1), np.inf)


def changing_light(frames: np.ndarray) -> Light | None:
    """The light of each frame, if that explains most of how they differ, as in bleaching."""
    frames = frames.reshape(len(frames), -1)
    frames = frames[:, ~np.isnan(frames).any(0)]
    if not frames.size or not (contrast := float(np.ptp(frames))):
        return None
    means = frames.mean(1)
    centred = (frames - means[:, None]) / contrast
    scene = centred.mean(0)
    gains = centred @ scene / max(scene @ scene, 1e-30)
    rest = centred - gains[:, None] * scene
    # Motion shows in that it grows with the lag, so three frames are compared two apart.
    lag = min(max(len(frames) // 2, 2), len(frames) - 1, _LONGEST_LAG)
    noise, later = (float(np.median(_distances(rest[n:], rest[:-n]))) for n in (1, lag))
    by_mean, by_gain = (np.square(each[lag:] - each[:-lag]) for each in (means / contrast, gains))
    explained = float(np.mean(by_mean + by_gain * np.mean(scene**2)))
    changes = explained > _ABOVE_CHANCE * noise / frames.shape[1]
    still = later - noise < _MOTION * explained + _NOISE_MARGIN * noise
    return Light(means, gains) if changes and still and gains.min() > _FAINTEST else None

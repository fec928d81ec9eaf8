"""Comparing two exposures, as (channels, *spatial) floats: their shift, scene, gain and motion."""

from math import prod

import numpy as np
from scipy import fft, ndimage

MOST_SHIFT = 16  # pixels
_SIDES = (4, 8, 16)  # of the blocks whose means are compared
_ALIKE, _BEYOND_CHANCE = 0.5, 5.0  # a correlation; and that times the root of the count of blocks
_GAIN_SPREAD, _SAME_GAIN = 0.1, 0.02  # between channels; and from 1
_SAME_LIGHT = 0.05  # of a scene's contrast, by which its mean may change
_MOVED, _SURELY_SHIFTED = 5.0, 4.5  # deviations


def _across(values: np.ndarray, width: float) -> list[float]:
    """A width for the last two axes, and none for the others."""
    return [0] * (values.ndim - 2) + [width] * 2


def _brightness(values: np.ndarray) -> np.ndarray:
    """The mean of the channels, on a scale of about 1. What is missing is 0."""
    mean = values.mean(0)
    if np.isnan(mean).all():
        return np.zeros(mean.shape, np.float32)
    low, high = np.nanquantile(mean.ravel()[::7], [0.001, 0.999])
    return np.nan_to_num((mean.clip(low, high) - np.nanmean(mean)) / (high - low or 1)).astype("f4")


def _block_means(values: np.ndarray, side: int) -> np.ndarray:
    *others, height, width = values.shape
    rows, columns = height // side, width // side
    blocks = values[..., : rows * side, : columns * side].reshape(
        *others, rows, side, columns, side
    )
    return blocks.mean((-3, -1))


def shift_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How far the `second` must move along each axis to lie on the first.

    In a dim or smooth scene the best match may be chance. The shift is then 0.
    """
    middle = tuple(slice(max(n - 512, 0) // 2, (n + 512) // 2) for n in first.shape[1:])
    spectra = []
    for values in first, second:
        plain = _brightness(values[:, *middle])
        fine, coarse = (ndimage.gaussian_filter(plain, _across(plain, w)) for w in (1, 4))
        detail = fine - coarse
        for axis, side in enumerate(detail.shape):  # The borders are no part of the scene.
            rim = np.minimum(np.arange(side) + 0.5, np.arange(side)[::-1] + 0.5) / min(side / 4, 8)
            detail *= np.expand_dims(rim.clip(max=1), tuple(range(1, detail.ndim - axis)))
        spectra.append(fft.rfftn(detail))
    overlap = fft.irfftn(spectra[0] * spectra[1].conj(), detail.shape)
    reaches = [min(MOST_SHIFT, side // 4) for side in overlap.shape]
    near = overlap[np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches))]
    peak = np.unravel_index(near.argmax(), near.shape)
    shift = np.subtract(peak, reaches).astype(float)
    for axis, at in enumerate(peak):
        if 0 < at < near.shape[axis] - 1:
            before, top, after = near[*peak[:axis], at - 1 : at + 2, *peak[axis + 1 :]]
            shift[axis] += (after - before) / (2 * (2 * top - before - after) or 1)
    moved = ndimage.fourier_shift(spectra[1], shift, detail.shape[-1])
    ours, before, after = (fft.irfftn(each, detail.shape) for each in (*spectra, moved))
    noise = ours - after * (np.vdot(ours, after) / (np.vdot(after, after) or 1))
    chance = 64 * np.linalg.norm(_block_means(noise * (after - before), 8))
    return shift * (np.vdot(ours, after - before) > _SURELY_SHIFTED * chance)


def shifted(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """What comes in from outside is missing. A spectrum's phases move without any blur."""
    whole = np.rint(shift).astype(int)
    missing = np.isnan(values)
    result = np.where(missing, np.nanmean(values), values)
    for axis, part in enumerate(shift - whole, 1):
        if abs(part) > 0.1:
            mirrored = np.concatenate([result, np.flip(result, axis)], axis)
            count = mirrored.shape[axis]
            turn = np.exp(-2j * np.pi * part * fft.rfftfreq(count))
            turn = np.expand_dims(turn, tuple(range(1, values.ndim - axis)))
            moved = fft.irfft(fft.rfft(mirrored, axis=axis) * turn, count, axis)
            result = np.split(moved, 2, axis)[0].astype(values.dtype)
    result[missing] = np.nan
    return ndimage.shift(result, [0, *whole], order=0, cval=np.nan)


def show_one_scene(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether their detail agrees at some scale. Shading does not count: many scenes share it."""
    pair = _brightness(first), _brightness(second)
    for side in _SIDES:
        blocks = (_block_means(each, side) for each in pair)
        a, b = (each - ndimage.gaussian_filter(each, _across(each, 2)) for each in blocks)
        needed = max(_ALIKE, _BEYOND_CHANCE / np.sqrt(a.size or 1))
        if np.vdot(a, b) > needed * np.sqrt(np.vdot(a, a) * np.vdot(b, b)):
            return True
    return False


def fitted(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The values with the gain and offset that suit `wanted` best in each channel."""
    x, y = (_block_means(each, 8).reshape(len(each), -1).astype(float) for each in (values, wanted))
    known = ~np.isnan(x + y).any(0)
    if known.sum() < 4:
        return values
    (x_mean, x, x_unit), (y_mean, y, y_unit) = (_centred(each[:, known]) for each in (x, y))
    gain = np.vdot(x, y) / (np.vdot(x, x) or 1)
    # A channel with little contrast tells little of its own gain, and takes the common one.
    doubt = np.mean(np.square(y - gain * x)) * 10 / (_GAIN_SPREAD * gain or 1) ** 2 + 1e-12
    gains = (np.sum(x * y, 1) + doubt * gain) / (np.sum(x * x, 1) + doubt) * (y_unit / x_unit)
    gains[np.abs(gains - 1) < _SAME_GAIN] = 1
    by_channel = (
        np.reshape(each, (-1, *[1] * (values.ndim - 1))) for each in (x_mean, gains, y_mean)
    )
    before, factor, after = by_channel
    return ((values - before) * factor + after).astype(wanted.dtype)


def light_of(frames: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each exposure's mean, and its gain. A contrast that changes without the mean is chance."""
    blocks = np.array([_block_means(frame, 16).ravel() for frame in frames], float)
    means, centred, unit = _centred(blocks[:, ~np.isnan(blocks).any(0)])
    contrasts = centred.std(1) / (usual := np.median(centred.std(1)) or 1)
    changed = np.abs(means - np.median(means)) > _SAME_LIGHT * usual * unit
    return means, np.where(changed, contrasts, 1)


def _centred(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    table = table if table.size else np.zeros((len(table), 1))
    mean = table.mean(1)
    unit = float(np.abs(table - mean[:, None]).max()) or 1.0
    return mean, (table - mean[:, None]) / unit, unit


def unmoved(noisy: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Where both are known, and differ by no more than their noise."""
    difference = (noisy - reference).mean(0)
    known = ~np.isnan(difference)
    difference = np.nan_to_num(difference)
    difference = (difference / (np.abs(difference).max() or 1)).astype(np.float32)

    def blurred(values: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(values, _across(values, width))

    coarse = blurred(difference, 2)
    noise = np.sqrt(blurred(np.square(difference - blurred(difference, 1)), 8))
    sizes = np.abs(coarse) / (noise + 0.1 * noise.mean() + 1e-12)
    usual = 1.48 * np.median(sizes[known]) if known.any() else 0
    window = [2 * width + 1 for width in _across(sizes, 5)]
    return known & ~ndimage.maximum_filter(sizes > _MOVED * usual, window)


def contrast(values: np.ndarray) -> float:
    """Of what is coarser than noise, and finer than shading."""
    blocks = np.nan_to_num(_block_means(values.mean(0), 8))
    return float(np.abs(np.diff(blocks)).sum() / max(prod(blocks.shape), 1))

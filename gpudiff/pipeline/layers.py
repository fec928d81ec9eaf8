"""The pictures that a video's planes are denoised as. No value passes through 8-bit RGB.

Subsampled luma is a grey picture. Its chroma is cleaner if luma shows where the edges are, so that
is denoised as part of a colour picture of chroma's size, in floats.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..formats.video.planes import PixelFormat
from ..formats.video.reading import Clip

# That of JPEG, which the models know. It is undone exactly, so the video's own does not matter.
_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)
_FROM_RGB = np.linalg.inv(_TO_RGB.astype(float)).astype(np.float32)
_BAND = 1 << 14  # pixels


class Layer(NamedTuple):
    """(time, y, x, channels) values, and how to put some frames of their result in the planes."""

    values: np.ndarray
    put_back: Callable[[np.ndarray, slice], None]
    share: float  # of the frame's values


def bytes_of_a_frame(clip: Clip) -> int:
    """The memory for one frame's planes, its largest layer and that layer's result."""
    format = clip.stream.codec_context.format
    pixels = clip.height * clip.width
    size = 1 if clip.format.bits == 8 else 2
    if clip.format.colours != "yuv":
        return 9 * pixels * size
    chroma = format.chroma_height(clip.height) * format.chroma_width(clip.width)
    return (pixels + 2 * chroma) * size + 2 * 3 * 4 * chroma


def stacked(frames: list[list[np.ndarray]]) -> list[np.ndarray]:
    """Each plane of some frames, as (time, y, x)."""
    return [np.stack(plane) for plane in zip(*frames, strict=True)]


def fields(planes: list[np.ndarray], *, interlaced: bool) -> list[list[np.ndarray]]:
    """Views of the even rows and of the odd ones, which were taken at different times."""
    if not interlaced or min(plane.shape[1] for plane in planes) < 2:
        return [planes]
    return [[plane[:, n::2] for plane in planes] for n in (0, 1)]


def of(planes: list[np.ndarray], format: PixelFormat, *, guided: bool) -> Iterator[Layer]:
    """Luma first. Take all before putting one back."""
    largest = 2**format.bits - 1
    total = sum(plane.size for plane in planes)
    if format.colours == "rgb":
        yield Layer(np.stack(planes, -1), partial(_put, planes, largest), 1.0)
    elif format.colours == "grey" or not guided:
        for plane in planes:
            yield Layer(plane[..., None], partial(_put, [plane], largest), plane.size / total)
    elif planes[0].shape == planes[1].shape:
        yield Layer(_as_rgb(planes, largest), partial(_put_from_rgb, planes, 0, largest), 1.0)
    else:
        luma, *chroma = planes
        yield Layer(luma[..., None], partial(_put, [luma], largest), luma.size / total)
        put_back = partial(_put_from_rgb, planes, 1, largest)
        colours = _as_rgb([_reduced(luma, chroma[0].shape), *chroma], largest)
        yield Layer(colours, put_back, 1 - luma.size / total)


def _put(planes: list[np.ndarray], largest: int, result: np.ndarray, times: slice) -> None:
    for channel, plane in enumerate(each[times] for each in planes):
        plane[...] = result[times, ..., channel]
        if largest < np.iinfo(plane.dtype).max:
            plane.clip(max=largest, out=plane)


def _reduced(luma: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The mean of the pixels that each value of chroma stands for."""
    _, height, width = shape
    down, across = round(luma.shape[1] / height), round(luma.shape[2] / width)
    small = np.empty(shape, np.float32)
    for frame, total in zip(luma, small, strict=True):
        spare = (
            (0, max(down * height - len(frame), 0)),
            (0, max(across * width - frame.shape[1], 0)),
        )
        padded = np.pad(frame, spare, "edge") if np.any(spare) else frame
        rows: Any = sum((padded[y::down][:height] for y in range(down)), np.uint32(0))
        sums = sum(rows[:, x::across][:, :width] for x in range(across))
        np.multiply(sums, np.float32(1 / (down * across)), out=total, dtype=np.float32)
    return small


def _as_rgb(planes: list[np.ndarray], largest: int) -> np.ndarray:
    colours = np.empty((len(planes[0]), 3, *planes[0].shape[1:]), np.float32)
    for time, frame in enumerate(colours):
        for rows in _bands(frame[0]):
            centred = np.array([plane[time, rows] for plane in planes], np.float32)
            centred[1:] -= (largest + 1) / 2
            frame[:, rows] = _mixed(_TO_RGB, centred)
    return np.moveaxis(colours, 1, -1)


def _put_from_rgb(
    planes: list[np.ndarray], first: int, largest: int, result: np.ndarray, times: slice
) -> None:
    for time, frame in enumerate(np.moveaxis(result[times], -1, 1), times.start):
        for rows in _bands(frame[0]):
            values = _mixed(_FROM_RGB[first:], frame[:, rows])
            values[1 - first :] += (largest + 1) / 2
            np.rint(values, out=values).clip(0, largest, out=values)
            for plane, own in zip(planes[first:], values, strict=True):
                plane[time, rows] = own


def _mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return (matrix @ planes.reshape(3, -1)).reshape(-1, *planes.shape[1:])


def _bands(plane: np.ndarray) -> Iterator[slice]:
    """Runs of rows that stay in the cache, and are too small for BLAS to start its threads."""
    rows = max(_BAND // plane.shape[1], 1)
    return (slice(top, top + rows) for top in range(0, len(plane), rows))

"""The benchmark's sections that time the whole command on a raw file and on a video."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
import tifffile

import gpudiff
from gpudiff.formats.jpeg import lossless
from gpudiff.formats.raw import checking as raw_checking
from gpudiff.formats.video import checking as video_checking

from .programs import Cost, python
from .table import Row
from .timing import photograph, seconds, to_bytes
from .video import encode, ffmpeg

_BAYER = ((0, 1), (1, 2))
_FRAMES = 40


def _command(source: Path) -> Cost:
    target = source.with_stem("out")
    return python("-m", "gpudiff", "denoise", source, target, "--quiet", "--overwrite")


def _reading_back(source: Path, checking: ModuleType, name: str = "it") -> Row:
    """The processor time of a module's `check`, over that of the rest of the same run."""
    check, spent = checking.check, []

    def timed(*arguments: Any) -> Any:
        start = time.process_time()
        notes = check(*arguments)
        spent.append(time.process_time() - start)
        return notes

    start = time.process_time()
    with mock.patch.object(checking, "check", timed):
        for _ in range(2):
            gpudiff.batch.run(source, source.with_stem("checked"), overwrite=True)
    added = sum(spent) / (time.process_time() - start - sum(spent))
    return Row(f"- reading {name} back adds", added, 0.1, digits=3, at_most=True)


def raw() -> Iterator[Row]:
    """A DNG of 24 megapixels."""
    light = 20 * photograph(4000, 6000, colour=True) * np.array([0.5, 1, 0.6], np.float32)
    sites = np.tile(_BAYER, (2000, 3000))[..., None]
    mosaic = (np.take_along_axis(light, sites, 2)[..., 0] + 2048).astype(np.uint16)
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    tags += [(50714, "H", 1, (2048,)), (50717, "H", 1, (16383,))]
    with TemporaryDirectory() as folder:
        source = Path(folder, "in.dng")
        once = [(*tag, True) for tag in tags]
        tifffile.imwrite(source, mosaic, photometric=32803, metadata=None, extratags=once)
        cost = _command(source)
        reading_back = [_reading_back(source, raw_checking)]
        for name, tile in ("tiles", (256, 256)), ("one strip", None):
            tifffile.imwrite(
                source,
                _lossless_jpegs(mosaic, tile or mosaic.shape),
                shape=mosaic.shape,
                dtype=mosaic.dtype,
                compression="jpeg",
                bitspersample=16,
                tile=tile,
                rowsperstrip=len(mosaic),
                photometric=32803,
                metadata=None,
                extratags=once,
            )
            reading_back.append(_reading_back(source, raw_checking, f"one compressed in {name}"))
    ratio = cost.seconds / seconds(partial(gpudiff.denoise, mosaic))
    yield Row("a raw file of 24 megapixels: seconds", cost.seconds, digits=1)
    yield Row("- over those of denoise on its mosaic", ratio, 2, 1.3, at_most=True)
    yield Row("- peak megabytes", cost.megabytes, digits=0)
    yield from reading_back


def _lossless_jpegs(mosaic: np.ndarray, sides: tuple[int, ...]) -> Iterator[bytes]:
    padded = np.pad(mosaic, [(0, -n % side) for n, side in zip(mosaic.shape, sides, strict=True)])
    for band in np.split(padded, len(padded) // sides[0]):
        for part in np.split(band, band.shape[1] // sides[1], 1):
            yield lossless.encode(part.copy().reshape(len(part), -1, 2), 16)


def pan(height: int, width: int, path: Path) -> np.ndarray:
    """The frames of a clip, which is written in H.264."""
    scenes = (photograph(height, width + _FRAMES, colour=True, seed=n) for n in range(_FRAMES))
    frames = np.stack([to_bytes(scene[:, n : n + width]) for n, scene in enumerate(scenes)])
    encode(frames, path, "-c:v libx264 -preset ultrafast -crf 18 -pix_fmt yuv420p")
    return frames


def _peak_megabytes(height: int, width: int, repeats: int) -> float:
    with TemporaryDirectory() as folder:
        pan(height, width, short := Path(folder, "short.mp4"))
        long = Path(folder, "long.mp4")
        ffmpeg("-stream_loop", repeats - 1, "-i", short, "-c", "copy", long)
        return _command(long).megabytes


def video() -> Iterator[Row]:
    """The time for 1080p. This needs ffmpeg."""
    with TemporaryDirectory() as folder:
        frames = pan(1080, 1920, clip := Path(folder, "in.mp4"))
        whole = _command(clip).seconds
        reading_back = _reading_back(clip, video_checking)
    ratio = whole / seconds(partial(gpudiff.denoise, frames, axes="TYXC"))
    yield Row("1080p: frames a second", _FRAMES / whole, digits=1)
    yield Row("- time over that of denoise on its frames", ratio, 1.5, 1.1, at_most=True)
    yield reading_back


def video_memory() -> Iterator[Row]:
    """Each clip is long enough to fill every buffer once."""
    yield Row("1080p: peak megabytes", _peak_megabytes(1080, 1920, 2), 1500, 800, 0, at_most=True)
    growth = _peak_megabytes(144, 256, 50) / _peak_megabytes(144, 256, 5)
    yield Row("256 x 144: at ten times the length, over that", growth, 1.1, at_most=True)

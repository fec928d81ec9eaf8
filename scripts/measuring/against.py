"""The benchmark's sections that time the default against the last release, in turns."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import gpudiff

from . import release
from .programs import Cost, python
from .table import Row
from .timing import in_turns, photograph, seconds, to_bytes

_TIMED = """
import numpy, time, gpudiff
image, times = numpy.load({path!r}), []
while sum(times) < 2 or len(times) < 3:
    start = time.perf_counter()
    gpudiff.{call}
    times.append(time.perf_counter() - start)
print(min(times))
"""
_TREES = (release.folder, lambda: release.ROOT)


def camera(height: int, width: int, seed: int = 0, strength: float = 1) -> np.ndarray:
    """Noise that a mosaic spread over neighbouring pixels, and that grows with brightness."""
    scene = np.pad(data.chelsea(), [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width]
    noise = np.random.default_rng(seed).standard_normal(scene.shape, np.float32)
    noise = ndimage.gaussian_filter(noise, (0.7, 0.7, 0.5))
    return to_bytes(scene + strength * noise / noise.std() * np.sqrt(20 + 0.4 * scene))


def _micrograph(side: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    cells = ndimage.gaussian_filter(rng.standard_normal((side, side), np.float32), 9)
    cells = ndimage.gaussian_filter((cells > cells.std()) * np.float32(40), 2)
    return (100 + 12 * rng.poisson(2 + cells) + rng.normal(0, 4, cells.shape)).astype(np.uint16)


def release_seconds(image: np.ndarray, call: str) -> float:
    """The time of a call in the release."""
    with TemporaryDirectory() as folder:
        np.save(path := Path(folder, "image.npy"), image)
        return release.figure(_TIMED.format(path=str(path), call=call), release.folder())


def _call(image: np.ndarray, call: str) -> tuple[float, float]:
    """The release's time over ours, and our peak memory over its."""
    with TemporaryDirectory() as folder:
        np.save(path := Path(folder, "image.npy"), image)
        code = _TIMED.format(path=str(path), call=call)
        old, new = np.min([[release.figure(code, tree()) for tree in _TREES] for _ in range(2)], 0)
        once = f"import numpy, gpudiff; image = numpy.load({str(path)!r}); gpudiff.{call}"
        before, after = (python("-c", once, tree=tree()).megabytes for tree in _TREES)
    return old / new, after / before


def calls() -> Iterator[Row]:
    """Calls of the API."""
    photo = camera(3000, 4000)
    plain = "denoise(image)"
    volume = np.stack([photograph(192, 192, seed=z) for z in range(48)])
    frames = np.stack([photograph(512, 560, seed=time)[:, time : time + 512] for time in range(32)])
    jobs = [
        ("12 megapixels with a camera's noise", photo, plain, 1.4, 2.2),
        ("- fast, over the old fast", photo, "denoise(image, fast=True)", None, None),
        ("a micrograph of 3000 x 3000", _micrograph(3000), plain, 1.4, 2.2),
        ("white noise, grey", photograph(1500, 1500), plain, 1.4, 2.2),
        ("white noise, colour", photograph(1500, 1500, colour=True), plain, 1.4, 2.2),
        ("a volume", volume, plain, 1.4, 2.2),
        ("32 frames of 512 x 512 as a series", frames, "denoise(image, axes='TYX')", 1.3, 2),
    ]
    for fast in (False, True):
        time = seconds(partial(gpudiff.denoise, photo, fast=fast), 5)
        yield Row(
            f"12 megapixels with a camera's noise{', fast' if fast else ''}: seconds",
            time,
            digits=1,
        )
    for name, image, call, must, aim in jobs:
        speed, memory = _call(image, call)
        yield Row(f"{name}: times as fast as {release.COMMIT}", speed, must, aim)
        yield Row("- peak memory over its", memory, 1.1, at_most=True)


def _batch(folder: Path, tree: Path) -> Cost:
    shutil.rmtree(folder / "out", ignore_errors=True)
    return python("-m", "gpudiff", "batch", folder / "in", folder / "out", "--quiet", tree=tree)


def folders() -> Iterator[Row]:
    """The whole command."""
    kinds = [
        ("200 PNGs of 512 x 512", 200, partial(camera, 512, 512), "png", 1.3, 2),
        ("12 JPEGs of 3 megapixels", 12, partial(camera, 1500, 2000), "jpg", None, None),
        ("24 16-bit TIFFs of 1024 x 1024", 24, partial(_micrograph, 1024), "tif", None, None),
    ]
    for name, count, make, suffix, must, aim in kinds:
        with TemporaryDirectory() as place:
            (noisy := Path(place, "in")).mkdir()
            for n in range(count):
                Image.fromarray(make(n)).save(noisy / f"{n}.{suffix}", quality=92)
            old, new = np.min(
                [[_batch(Path(place), tree()) for tree in _TREES] for _ in range(2)], 0
            )
        yield Row(f"batch of {name}: times as fast as {release.COMMIT}", old[0] / new[0], must, aim)
        yield Row("- peak memory over its", new[1] / old[1], 1.1, at_most=True)


def series() -> Iterator[Row]:
    """Frames together, against the same frames alone."""
    for name, scene, count, side, speed in (
        ("grey", _micrograph(512), 32, 512, 0),
        ("drifting grey", _micrograph(576), 32, 512, 1.3),
        ("colour", camera(512, 512), 32, 512, 0),
        ("drifting colour", camera(576, 576), 32, 512, 1.3),
        ("grey", _micrograph(64), 256, 64, 0),
    ):
        shifts = ((-0.6 * speed * n, -speed * n, 0)[: scene.ndim] for n in range(count))
        frames = np.stack([ndimage.shift(scene, by, np.float32, 1)[:side, :side] for by in shifts])
        frames += np.random.default_rng(0).normal(0, 8, frames.shape).astype(np.float32)
        calls = (partial(gpudiff.denoise, frames, axes=f"{a}YXC"[: frames.ndim]) for a in "TN")
        together, alone = in_turns(*calls, rounds=3)
        what = f"{count} {name} frames of {side} x {side}: time over theirs alone"
        yield Row(what, together / alone, 3, 1.5, at_most=True)
    frames = (
        np.random.default_rng(0).poisson(_micrograph(128) / 12, (1280, 128, 128)).astype(np.uint16)
    )
    # Both sides take about as long: a short one would have more luck with a machine's quiet spells.
    run = partial(gpudiff.denoise, axes="TYX")
    tenths, whole = in_turns(
        lambda: [*map(run, np.split(frames, 10))], partial(run, frames), rounds=3
    )
    yield Row("ten times the frames: time", 10 * whole / tenths, 11, digits=1, at_most=True)


def recording() -> Iterator[Row]:
    """A 4.3 GB TIFF as a series. It needs 13 GB of temporary disk."""
    rng = np.random.default_rng(0)
    scene = _micrograph(1024)
    noises = rng.normal(0, 30, (61, 1024, 1024)).clip(-90).astype(np.int16)
    with TemporaryDirectory() as folder:
        frames = ((scene + noises[n % 61]).astype(np.float64) for n in range(512))
        source = Path(folder, "in.tif")
        tifffile.imwrite(
            source,
            frames,
            shape=(512, 1024, 1024),
            dtype="f8",
            bigtiff=True,
            metadata={"axes": "TYX"},
        )
        cost = python(
            "-m",
            "gpudiff",
            "denoise",
            source,
            Path(folder, "out.tif"),
            "--stack",
            "series",
            "--quiet",
        )
    yield Row("4.3 GB TIFF recording: seconds", cost.seconds, digits=0)
    yield Row("- peak megabytes", cost.megabytes, 1000, digits=0, at_most=True)

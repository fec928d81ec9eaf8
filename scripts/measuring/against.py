"""The benchmark's sections that time the default against the last release, in turns."""

import shutil
from collections.abc import Callable, Iterator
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
from .media import pan
from .programs import Cost, python
from .table import Row
from .timing import in_turns, photograph, to_bytes

_TIMED = """
import numpy, time, gpudiff
image, times = numpy.load({path!r}), []
while sum(times) < 1 or len(times) < 2:
    start = time.perf_counter()
    gpudiff.{call}
    times.append(time.perf_counter() - start)
with open({result!r}, "w") as file:
    print(min(times), file=file)
"""
_ROUNDS = 3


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


def _compared(
    name: str, cost: Callable[[Path, bool], Cost], must: float, aim: float, *, with_fast: bool
) -> Iterator[Row]:
    """The least `cost` in each checkout, and with `fast`. Taking turns evens out busy spells."""
    ways = [(release.folder(), False), (release.ROOT, False), *[(release.ROOT, True)] * with_fast]
    rounds = [[cost(*way) for way in ways] for _ in range(_ROUNDS)]
    old, new, *fast = (Cost(*each) for each in np.min(rounds, 0))
    yield Row(f"{name}: times as fast as {release.COMMIT}", old.seconds / new.seconds, must, aim)
    yield Row("- seconds", new.seconds, digits=3)
    yield Row("- peak memory over its", new.megabytes / old.megabytes, 1, 0.5, at_most=True)
    for each in fast:
        yield Row("- fast, over the default", new.seconds / each.seconds, 1.4, 2)


def timed_call(image: np.ndarray, call: str, tree: Path, fast: bool = False) -> Cost:
    """The least time of a call on an image, and its process's peak memory."""
    call = call.replace(")", ", fast=True)") if fast else call
    with TemporaryDirectory() as folder:
        path, result = Path(folder, "image.npy"), Path(folder, "seconds.txt")
        np.save(path, image)
        peak = python("-c", _TIMED.format(path=str(path), call=call, result=str(result)), tree=tree)
        return Cost(float(result.read_text()), peak.megabytes)


def calls() -> Iterator[Row]:
    """Calls of the API."""
    plain = "denoise(image)"
    volume = np.stack([photograph(192, 192, seed=z) for z in range(48)])
    for name, image, call, must, aim in (
        ("a micrograph of 3000 x 3000", _micrograph(3000), plain, 1.5, 2.5),
        ("a photograph of 256 x 256", camera(256, 256), plain, 2, 4),
        ("white noise", photograph(1500, 1500, colour=True), plain, 1, 1.5),
        ("a volume", volume, plain, 1, 1.5),
        ("diffuse", photograph(2048, 2048), "diffuse(image, kappa=30)", 1, 1.5),
    ):
        yield from _compared(name, partial(timed_call, image, call), must, aim, with_fast=must > 1)


def _batch(folder: Path, tree: Path, fast: bool) -> Cost:
    shutil.rmtree(folder / "out", ignore_errors=True)
    flags = ["--quiet", *["--fast"] * fast]
    return python("-m", "gpudiff", "batch", folder / "in", folder / "out", *flags, tree=tree)


def _jpegs(count: int, height: int, width: int, noise: float, quality: int, folder: Path) -> None:
    for n in range(count):
        Image.fromarray(camera(height, width, n, noise)).save(folder / f"{n}.jpg", quality=quality)


def folders() -> Iterator[Row]:
    """The whole command."""
    for name, write, must, aim in (
        ("noisy JPEGs of 12 megapixels", partial(_jpegs, 6, 3000, 4000, 1, 92), 1.5, 2.5),
        ("clean ones of quality 92", partial(_jpegs, 6, 3000, 4000, 0, 92), 5, 10),
        ("clean ones of 512 x 512, quality 75", partial(_jpegs, 60, 512, 512, 0, 75), 1.6, 3),
        ("a noisy H.264 clip of 720p", lambda folder: pan(720, 1280, folder / "a.mp4"), 1.6, 4),
    ):
        with TemporaryDirectory() as place:
            Path(place, "in").mkdir()
            write(Path(place, "in"))
            cost = partial(_batch, Path(place))
            yield from _compared(f"batch of {name}", cost, must, aim, with_fast=must < 5)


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

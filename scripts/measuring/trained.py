"""The benchmark's sections that time `denoise`."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import bm3d
import bm4d
import numpy as np
from PIL import Image

import gpudiff

from . import machine
from .programs import python
from .table import Row
from .timing import photograph, require_close, seconds, to_bytes

denoise = partial(gpudiff.denoise, backend="native")
_ROUNDING = 0.02


def trained() -> Iterator[Row]:
    """One megapixel, with its noise estimate; BM3D is told the noise."""
    for name, peer in (("grey", bm3d.bm3d), ("colour", bm3d.bm3d_rgb)):
        image = photograph(1000, 1000, colour=name == "colour")
        require_close(denoise(image), denoise(image, backend="numpy"), _ROUNDING, "its definition")
        ours, fast = (seconds(partial(denoise, image, fast=fast)) for fast in (False, True))
        theirs = seconds(partial(peer, image / 255, 15 / 255))
        yield Row(f"denoise, {name}: milliseconds a megapixel", 1000 * ours, digits=0)
        yield Row(
            "- share of the arithmetic limit",
            machine.denoise_seconds(f"{name}-white", 10**6) / ours,
        )
        yield Row("- against bm3d", theirs / ours, 80, 300, 0)
        yield Row("- fast, against bm3d", theirs / fast, digits=0)
        estimate = seconds(partial(gpudiff.estimate_noise, image), 1)
        yield Row("- milliseconds of the estimate", 1000 * estimate, 60, digits=0, at_most=True)


def photo() -> Iterator[Row]:
    """Twelve colour megapixels with white noise, which takes the deepest model."""
    image = to_bytes(photograph(3000, 4000, colour=True))
    ours, fast = (seconds(partial(denoise, image, fast=fast), 8) for fast in (False, True))
    yield Row("denoise, 12 megapixels: seconds", ours)
    yield Row(
        "- share of the arithmetic limit",
        machine.denoise_seconds("colour-white", 12 * 10**6) / ours,
        0.6,
        0.8,
    )
    estimate = seconds(partial(gpudiff.estimate_noise, image), 1)
    yield Row("- share of the estimate", estimate / ours, 0.05, digits=3, at_most=True)
    yield Row("fast, 12 megapixels: seconds", fast)
    yield Row(
        "- share of the arithmetic limit",
        machine.denoise_seconds("colour-white-fast", 12 * 10**6) / fast,
    )


def jpegs() -> Iterator[Row]:
    """`batch` with no flags on 24 JPEGs of three megapixels, against `denoise` on their pixels."""
    with TemporaryDirectory() as folder:
        (noisy := Path(folder, "in")).mkdir()
        for n in range(24):
            Image.fromarray(to_bytes(photograph(1500, 2000, colour=True, seed=n))).save(
                noisy / f"{n}.jpg", quality=95
            )
        images = [np.array(Image.open(path)) for path in noisy.iterdir()]
        start = time.perf_counter()
        for image in images:
            denoise(image)
        alone = time.perf_counter() - start
        whole = python("-m", "gpudiff", "batch", noisy, Path(folder, "out"), "--quiet").seconds
    yield Row(
        "batch of 24 JPEGs: time over that of denoise alone", whole / alone, 1.2, 1.1, at_most=True
    )


def stacks() -> Iterator[Row]:
    """Volumes. `bm4d` takes minutes for each megavoxel, so the ratio is that of a small one."""
    picture = photograph(160, 160)
    clean = np.stack([np.roll(gpudiff.denoise(picture), z, 1)[:64, :64] for z in range(48)])
    volume = gpudiff.add_noise(clean, sigma=15, seed=0)
    require_close(denoise(volume), denoise(volume, backend="numpy"), _ROUNDING, "its definition")
    ours = seconds(partial(denoise, volume))
    theirs = seconds(partial(bm4d.bm4d, volume / 255, 15 / 255))
    yield Row("denoise, 48 x 64 x 64, against bm4d", theirs / ours, 110, 400, 0)
    large = np.tile(volume, (2, 4, 4))
    time = seconds(partial(denoise, large))
    yield Row(
        "denoise, 96 x 256 x 256: milliseconds a megavoxel", 1e9 * time / large.size, digits=0
    )
    yield Row(
        "- share of the arithmetic limit", machine.denoise_seconds("volume", large.size) / time
    )


def large_stack() -> Iterator[Row]:
    """What `denoise` needs beyond its input and output, on 512 x 512 x 512 with a missing voxel."""
    setup = (
        "import numpy, gpudiff; a = "
        "numpy.random.default_rng(0).standard_normal((512,) * 3, 'f4'); a[0, 0, 0] = "
        "'nan'; "
    )
    cost, floor = python("-c", setup + "gpudiff.denoise(a)"), python("-c", setup + "a.copy()")
    yield Row("denoise, 512 x 512 x 512: seconds", cost.seconds - floor.seconds, digits=0)
    yield Row(
        "- megabytes beyond input and output",
        cost.megabytes - floor.megabytes,
        1000,
        digits=0,
        at_most=True,
    )

"""The benchmark's sections that time whole processes."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import zarr as zarr_format
from PIL import Image

import gpudiff

from . import machine
from .table import Row
from .timing import photograph, require_close, to_bytes

PLAIN_LOOP = """
import sys, pathlib, numpy
from PIL import Image
from medpy.filter.smoothing import anisotropic_diffusion
for path in pathlib.Path(sys.argv[1]).iterdir():
    planes = numpy.moveaxis(numpy.array(Image.open(path)), 2, 0)
    result = numpy.dstack([anisotropic_diffusion(plane, 20, 30, 1 / 7) for plane in planes])
    Image.fromarray(result.round().astype("uint8")).save(pathlib.Path(sys.argv[2], path.name))
"""
# A child's peak memory starts at its parent's, so a small process stands in between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
"""


class Cost(NamedTuple):
    """What a process took."""

    seconds: float
    megabytes: float


def python(*arguments: object, tree: Path | None = None) -> Cost:
    """Run Python in a new process, on the native backend, perhaps in another checkout."""
    command = [sys.executable, "-S", "-c", LAUNCHER, sys.executable, *map(str, arguments)]
    # An installed copy does not compile its modules each time that it starts.
    settings = {"GPUDIFF_BACKEND": "native", "PYTHONDONTWRITEBYTECODE": ""}
    begin = time.perf_counter()
    peak = subprocess.check_output(command, cwd=tree, env=os.environ | settings)
    return Cost(time.perf_counter() - begin, float(peak))


def start() -> Iterator[Row]:
    """How long `gpudiff --help` takes."""
    commands = (("-m", "gpudiff", "--help"), ("-c", "import numpy, click"))
    ours, floor = (min(python(*command).seconds for _ in range(7)) for command in commands)
    yield Row(
        "time of --help over that of importing NumPy and click", ours / floor, 2, at_most=True
    )


def memory() -> Iterator[Row]:
    """What `diffuse` needs beyond its output."""
    setup = "import numpy; from gpudiff import diffuse; a = numpy.ones((6476, 6476), 'f4'); "
    floor = python("-c", setup + "a.copy()").megabytes
    extra = python("-c", setup + "diffuse(a, kappa=30, iterations=200)").megabytes - floor
    yield Row("megabytes beyond the output, at 42 megapixels", extra, 64, digits=0, at_most=True)


def batch() -> Iterator[Row]:
    """24 three-megapixel RGB PNGs, against a plain loop of Pillow and MedPy."""
    with TemporaryDirectory() as folder:
        noisy, ours, theirs, auto = (Path(folder, name) for name in ("in", "a", "b", "c"))
        noisy.mkdir()
        theirs.mkdir()
        for n in range(24):
            pixels = to_bytes(photograph(1500, 2000, colour=True, seed=n))
            Image.fromarray(pixels).save(noisy / f"{n}.png", compress_level=1)
        cost = python("-m", "gpudiff", "batch", noisy, ours, "--kappa", 30, "--quiet")
        loop = python("-c", PLAIN_LOOP, noisy, theirs)
        for path in theirs.iterdir():
            pair = [np.array(Image.open(side / path.name)) for side in (ours, theirs)]
            require_close(pair[0], pair[1], 1, "MedPy")
        sizes = [sum(path.stat().st_size for path in side.glob("*.png")) for side in (ours, theirs)]
        yield Row("batch of 24 PNGs, Perona-Malik: seconds", cost.seconds, digits=1)
        codec = 24 * machine.codec_seconds(noisy / "0.png", ours / "0.png")
        yield Row("- share of the codec limit", codec / cost.seconds)
        yield Row("- against Pillow and MedPy", loop.seconds / cost.seconds, 10, 20, 1)
        yield Row("- file size over Pillow's", sizes[0] / sizes[1], 1.15, at_most=True)
        cost = python("-m", "gpudiff", "batch", noisy, auto, "--quiet")
        yield Row("batch of 24 PNGs, no flags: seconds", cost.seconds, digits=1)
        codec = 24 * machine.codec_seconds(noisy / "0.png", auto / "0.png")
        least = codec + machine.denoise_seconds("colour-white", 24 * 1500 * 2000)
        yield Row("- share of the codec and arithmetic limits together", least / cost.seconds)


def many() -> Iterator[Row]:
    """10,000 small files against 1,000."""
    costs = []
    for count in (1_000, 10_000):
        with TemporaryDirectory() as folder:
            noisy = Path(folder, "in")
            picture = Image.fromarray(to_bytes(photograph(64, 64)))
            noisy.mkdir()
            for n in range(count):
                picture.save(noisy / f"{n}.png", compress_level=1)
            costs.append(python("-m", "gpudiff", "batch", noisy, Path(folder, "out"), "--quiet"))
    few, lots = costs
    yield Row("10,000 files of 64 x 64, no flags: milliseconds each", lots.seconds / 10, digits=1)
    yield Row("- time each, over 1,000 files'", lots.seconds / few.seconds / 10, 1.2, at_most=True)
    yield Row("- memory, over 1,000 files'", lots.megabytes / few.megabytes, 1.3, at_most=True)


def zarr() -> Iterator[Row]:
    """A 4.3 GB volume from Zarr to Zarr. It needs 9 GB of temporary disk."""
    with TemporaryDirectory() as folder:
        noisy, out = Path(folder, "in.zarr"), Path(folder, "out.zarr")
        volume = zarr_format.create_array(
            noisy, shape=(1024,) * 3, chunks=(128,) * 3, dtype="f4", compressors=None
        )
        slab = photograph(128 * 1024, 1024).reshape(128, 1024, 1024)
        for z in range(0, 1024, 128):
            volume[z : z + 128] = slab
        cost = python("-m", "gpudiff", "denoise", noisy, out, "--kappa", 30, "--quiet")
        expected = gpudiff.diffuse(volume[:300, :300, :300], kappa=30)[:280, :280, :280]
        result = np.asarray(zarr_format.open_array(out)[:280, :280, :280])
        require_close(result, expected, 1e-3, "its result in memory")
    yield Row("4.3 GB Zarr volume, 20 steps: seconds", cost.seconds, digits=0)
    yield Row("- peak megabytes", cost.megabytes, 1000, digits=0, at_most=True)

"""Count what the GPU's hot kernels do, with no GPU. These are counts, not timings.

    scripts/test --version && .venv/bin/python scripts/count_gpu.py [SECTION ...]

Instructions come from the machine code for each architecture. Bytes, banks and waits come from
running NVRTC's PTX on the emulated device. Exits 1 if a pass line is missed.
"""

import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import numpy as np
from measuring import release
from measuring.table import Row, print_table
from measuring.timing import photograph, to_bytes
from PIL import Image
from skimage import data

import gpudiff
from gpudiff.models.model import shipped
from gpudiff.models.shapes import SHAPES

ARCHITECTURES = (75, 86, 90)
VALIDATION = "gpudiff.arrays.running.validate"  # It would refuse a result that no kernel wrote.
MULTIPROCESSORS = 108
COLD_COMPILE = """
import os, time, numpy
os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
from tests import cuda_double
cuda_double.install()
import gpudiff
from gpudiff.backends.cuda import kernels
spent, compile = [], kernels._compile
def timed(name):
    start = time.process_time()
    function = compile(name)
    spent.append(time.process_time() - start)
    return function
kernels._compile = timed
gpudiff.denoise(numpy.random.default_rng(0).normal(99, 15, (40, 40, 3)), backend="cuda")
print(sum(spent))
"""


def instructions(code: Any) -> Iterator[Row]:
    """The trained stage for each shape of model, and the fused diffusion kernel."""
    for number, name in enumerate(("grey", "wide colour", "volume", "slim colour")):
        for architecture in ARCHITECTURES:
            compiled = code.compile_for([f"stage<{number}>"], architecture)
            share, loads = code.shares(code.stage_mix(compiled, number))
            yield Row(f"{name} stage, sm_{architecture}: share of multiply-adds", share, 0.7, 0.8)
            yield Row("- loads for each multiply-add", loads, 0.15, 0.08, 2, at_most=True)
            yield Row("- bytes spilled", sum(compiled.spills), 0, digits=0, at_most=True)
            yield Row("- registers", compiled.registers, digits=0)
    for architecture in ARCHITECTURES:
        _, loops = code.disassemble(
            code.compile_for(["fused<float, 0, false>"], architecture).cubin
        )
        longest = max(last - first for first, last in loops)
        yield Row(
            f"fused, sm_{architecture}: instructions a pixel-step, at most", longest / 10, digits=0
        )


def emulated(code: Any, double: Any) -> Iterator[Row]:
    """`denoise` on colour images."""
    image = np.random.default_rng(0).integers(256, size=(3000, 4000, 3), dtype=np.uint8)
    gpudiff.denoise(image[:16, :16], sigma=15, color="rgb", backend="cuda")
    double.log.clear()
    gpudiff.denoise(image[:32, :32], sigma=15, color="rgb", backend="cuda")
    waits = sum(entry[0] == "synchronise" for entry in double.log)
    yield Row("host waits for an image of one tile", waits, 3, 1, 0, at_most=True)
    totals = code.traffic(double, image)
    yield Row(
        "12 megapixels: gigabytes that the stages move",
        totals["stages"] / 1e9,
        7,
        4,
        1,
        at_most=True,
    )
    yield Row("- that the other kernels move", totals["others"] / 1e9, digits=1)
    yield Row("- of weights, read again from the cache", totals["weights"] / 1e9, digits=1)
    stage = next(trace for name, trace in double.probe.tracing if name.startswith("stage"))
    yield Row(
        "bank conflicts in a block of a stage",
        code.bank_conflicts(stage),
        0,
        digits=0,
        at_most=True,
    )


def launches(image: np.ndarray, **options: Any) -> list[tuple[Any, ...]]:
    """What `denoise` would launch. Nothing runs."""
    found: list[tuple[Any, ...]] = []
    with (
        mock.patch(
            "gpudiff.backends.cuda.device.GPU.launch_blocks", lambda *call: found.append(call)
        ),
        mock.patch(
            "gpudiff.backends.cuda.device.GPU.multiprocessors", return_value=MULTIPROCESSORS
        ),
        mock.patch("gpudiff.backends.selftest.FirstUse.__call__"),
        mock.patch(VALIDATION),
    ):
        gpudiff.denoise(image, backend="cuda", **options)
    return found


def filling() -> Iterator[Row]:
    """How well a device of 108 multiprocessors is used."""
    noise: Any = partial(np.random.default_rng(0).integers, 100, 150, dtype=np.uint8)
    one, twenty = (len(launches(noise((n, 128, 128)), batch_axis=0)) for n in (1, 20))
    yield Row("launches for 20 small images, over those for one", twenty / one, 3, 1, at_most=True)
    jobs = [
        ("12 megapixels", "colour-white", (3000, 4000, 3), 0.78, 0.85),
        ("512 x 512", "colour-white", (512, 512, 3), 0.5, 0.65),
        ("a volume of 128 x 256 x 256", "volume", (128, 256, 256), 0.65, 0.8),
    ]
    for name, model, shape, must, aim in jobs:
        stages = [
            call
            for call in launches(noise(shape), sigma=15, color="rgb")
            if call[0].startswith("stage")
        ]
        # A block works on all its lanes, and on a row more at each end.
        cells = sum(
            blocks * threads * (int(rows) + 2) for _, blocks, threads, _, rows, *_ in stages
        )
        done = cells * SHAPES[int(stages[0][0][-2])].multiply_adds
        needed = (
            shipped(model).design.multiply_adds
            * np.prod(shape)
            / shipped(model).design.shape.channels
        )
        yield Row(f"{name}: useful share of multiply-adds", needed / done, must, aim)
        if shape[0] == 512:
            yield Row("- blocks of a full-size stage", stages[-1][1], MULTIPROCESSORS, digits=0)


def folder(double: Any) -> Iterator[Row]:
    """Separate small files, and the waits for a device array. The kernels do not run for files."""
    picture = data.camera()[:256, :256]
    counts = []
    for files in 1, 64:
        found: list[tuple[Any, ...]] = []
        with (
            TemporaryDirectory() as place,
            mock.patch("gpudiff.backends.cuda.device.issue", found.append),
            mock.patch("gpudiff.backends.selftest.FirstUse.__call__", nothing),
            mock.patch(VALIDATION, nothing),
            mock.patch("gpudiff.backends.selection.gpu_count", return_value=1),
        ):
            (noisy := Path(place, "in")).mkdir()
            for n in range(files):
                Image.fromarray(gpudiff.add_noise(picture, sigma=20, seed=n)).save(
                    noisy / f"{n}.png"
                )
            gpudiff.batch.run(noisy, Path(place, "out"), backend="cuda")
        counts.append(len(found))
    ratio = counts[1] / counts[0]
    yield Row("launches for 64 files of 256 x 256, over those for one", ratio, 8, 2, at_most=True)
    image = import_module("cupy").asarray(photograph(512, 512))
    for _ in range(2):
        double.log.clear()
        gpudiff.denoise(image, backend="cuda")
    waits = sum(entry[0] == "synchronise" for entry in double.log)
    yield Row("host waits for a 512 x 512 device array", waits, 3, 1, 0, at_most=True)


def nothing(*_: Any) -> None:
    """Unlike a mock, this keeps no argument alive."""


def memory(double: Any) -> Iterator[Row]:
    """Large images on four threads, with CuPy's pool on. The kernels do not run."""
    cupy = import_module("cupy")
    cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)
    double.capacity = 1_700_000_000
    double.spills = True
    double.peak = 0
    shapes = [
        (3000, 4000, 3),
        (2500, 1900),
        (1700, 2600, 3),
        (4000, 3000),
        (100, 400, 400),
        (999, 999, 3),
    ]
    with (
        mock.patch("gpudiff.backends.cuda.device.GPU.launch_blocks", nothing),
        mock.patch("gpudiff.backends.selftest.FirstUse.__call__", nothing),
        mock.patch(VALIDATION, nothing),
        ThreadPoolExecutor(4) as threads,
    ):
        images = (np.random.default_rng(0).integers(100, 150, s, np.uint8) for s in shapes)
        list(threads.map(partial(gpudiff.denoise, sigma=15, color="rgb", backend="cuda"), images))
    yield Row(
        "peak megabytes on a device of 1,700, pool on",
        double.peak / 1e6,
        1700,
        digits=0,
        at_most=True,
    )
    yield Row("- megabytes still held afterwards", double.used() / 1e6, digits=0)


def estimate(code: Any, double: Any) -> Iterator[Row]:
    """The kernels that estimate the noise of a colour picture of 512 x 512."""
    image = import_module("cupy").asarray(photograph(512, 512, colour=True))
    _, longest, doubles = zip(*code.estimate_tallies(double, image), strict=True)
    double.probe.ptx = False
    yield Row("the estimate: longest thread's instructions", max(longest), 5e4, 1e4, 0, True)
    yield Row("- summed over its launches", sum(longest), digits=0)
    yield Row("- float64 operations", sum(doubles), 1e5, 0, 0, at_most=True)


def allocations(double: Any) -> Iterator[Row]:
    """A batch of JPEGs of 12 megapixels, with CuPy's pool on. The kernels do not run."""
    counts = []
    for files in 1, 5:
        with (
            TemporaryDirectory() as place,
            import_module("tests.cuda_double").pooled(),
            mock.patch("gpudiff.backends.cuda.device.issue", nothing),
            mock.patch("gpudiff.backends.selftest.FirstUse.__call__", nothing),
            mock.patch(VALIDATION, nothing),
            mock.patch("gpudiff.backends.selection.gpu_count", return_value=1),
        ):
            picture = Image.fromarray(to_bytes(photograph(3000, 4000, colour=True)))
            (noisy := Path(place, "in")).mkdir()
            for n in range(files):
                picture.save(noisy / f"{n}.jpg", quality=92)
            before = double.mallocs
            gpudiff.batch.run(noisy, Path(place, "out"), backend="cuda")
            counts.append(double.mallocs - before)
    more = max(counts[1] - counts[0], 0) / 4
    yield Row("cudaMalloc calls for each file after the first", more, 2, 0, 1, at_most=True)


def host() -> Iterator[Row]:
    """The host's own processor time."""

    def ratio(*job: object) -> float:
        command = [sys.executable, *map(str, (release.ROOT / "scripts/measuring/host.py", *job))]
        trees = release.folder(), release.ROOT
        old, new = (float(subprocess.check_output(command, cwd=tree)) for tree in trees)
        return new / old

    yield Row(f"512 x 512 device array: host time over {release.COMMIT}'s", ratio("array"))
    with TemporaryDirectory() as folder:
        import_module("measuring.media").pan(1080, 1920, clip := Path(folder, "in.mp4"))
        yield Row(
            "1080p: that of the busiest thread", ratio("video", clip), 0.4, 0.15, at_most=True
        )
    cold = release.figure(COLD_COMPILE, release.ROOT)
    yield Row("cold compile of the default job: seconds", cold, digits=1)


def main() -> None:
    """Put the emulated device in place, and count."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    double = import_module("tests.cuda_double")
    double.install()
    double.DEVICE.probe = import_module("tests.cuda_double.modules").PROBE
    code = import_module("tests.cuda_double.machine_code")
    sections: dict[str, Any] = {
        "filling": filling,
        "folder": partial(folder, double.DEVICE),
        "allocations": partial(allocations, double.DEVICE),
        "estimate": partial(estimate, code, double.DEVICE),
        "host": host,
        "instructions": partial(instructions, code),
        "emulated": partial(emulated, code, double.DEVICE),
        "memory": partial(memory, double.DEVICE),
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        raise SystemExit(
            f"There is no section {min(unknown)!r}. Choose from {', '.join(sections)}."
        )
    rows = (row for name in sys.argv[1:] or sections for row in sections[name]())
    raise SystemExit(0 if print_table(rows) else 1)


if __name__ == "__main__":
    main()

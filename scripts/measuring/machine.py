"""This machine's limits: how long work would take if only its arithmetic or its codec counted."""

import io
import os
import runpy
import shlex
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from gpudiff import formats
from gpudiff.backends.native import Native
from gpudiff.backends.threads import thread_count
from gpudiff.models.model import shipped

from .timing import seconds

ROOT = Path(__file__).parents[2]
# The vector operations in one update, counted in `kernels/cpu/flat.h` as built for AVX-512.
OPERATIONS = {"rational": 15, "exponential": 27}


@cache
def peak() -> float:
    """Multiply-adds a second, on all cores at once, with the native backend's instruction set."""
    build = runpy.run_path(str(ROOT / "hatch_build.py"))
    flags = [
        "-std=c++17",
        "-O3",
        *build["X86"].get(Native().library.simd, build["BASELINE"]).flags.split(),
    ]
    with TemporaryDirectory() as folder:
        program = Path(folder, "peak")
        source = Path(__file__).with_name("peak.cpp")
        compiler = shlex.split(os.environ.get("CXX") or "c++")
        subprocess.run([*compiler, *flags, source, "-o", program], check=True)
        runs = [subprocess.Popen(program, stdout=subprocess.PIPE) for _ in range(thread_count())]
        return 1e9 * sum(float(run.communicate()[0]) for run in runs)


def denoise_seconds(model: str, pixels: int) -> float:
    """The time of the multiply-adds in a model's matrices, at the peak."""
    return pixels * shipped(model).multiply_adds / peak()


def codec_seconds(noisy: Path, result: Path) -> float:
    """The time to decode one file and encode the other, shared between the cores."""
    document = formats.read(result)
    encoding = seconds(lambda: formats.write(document, io.BytesIO()))
    return (seconds(lambda: formats.read(noisy)) + encoding) / thread_count()

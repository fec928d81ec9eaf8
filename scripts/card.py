"""Try gpudiff on a GPU, and write one file that tells us how it went.

    scripts/try-gpu [FILE]

It runs `doctor`, the GPU's tests and the benchmark, beside cuCIM if that is installed. The file
holds their output, which names the machine's hardware and versions. Nothing is sent anywhere.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from measuring.table import Row, print_table
from measuring.timing import photograph, require_close

import gpudiff
from gpudiff.backends import selection

ROOT = Path(__file__).parents[1]
STEPS = {
    "doctor": ["-m", "gpudiff", "doctor"],
    "tests": ["-m", "pytest", "-q", "-n", "2", "-k", "cuda and not (compiles or harness)"],
    "benchmark": [__file__, "--time"],
}


def best(call: Callable[[], Any]) -> float:
    """The least of four times, in milliseconds, until the device is done."""
    device = import_module("cupy").cuda.Device()
    times = []
    for _ in range(4):
        start = time.perf_counter()
        call()
        device.synchronize()
        times.append(time.perf_counter() - start)
    return 1000 * min(times)


def benchmark() -> None:
    """Host and device arrays, against `native`. An emulated device gets tiny ones."""
    cupy = import_module("cupy")
    description = selection.load("cuda").describe()
    print(description, end="\n\n")
    sizes = [(24, 32)] if "Emulated" in description else [(512, 512), (3000, 4000)]
    jobs: dict[str, Any] = {
        "denoise": gpudiff.denoise,
        "diffuse": partial(gpudiff.diffuse, kappa=30),
    }
    rows = []
    for size in sizes:
        image = photograph(*size, colour=True)
        on_device = cupy.asarray(image)
        label = "{} x {}".format(*size)
        for name, job in jobs.items():
            expected = job(image, backend="native")
            require_close(job(image, backend="cuda"), expected, 0.02, "native")
            for what, array, backend in (
                ("device array", on_device, "cuda"),
                ("host array", image, "cuda"),
                ("native", image, "native"),
            ):
                rows.append(
                    Row(f"{name}, {label}, {what}: ms", best(partial(job, array, backend=backend)))
                )
        if find_spec("cucim"):
            rival = import_module("cucim.skimage.restoration").denoise_tv_chambolle
            call = partial(
                rival, cupy.asarray(image / np.float32(255)), weight=0.06, channel_axis=-1
            )
            rows.append(Row(f"cuCIM's total variation, {label}, device array: ms", best(call)))
    print_table(rows)


def main() -> None:
    """Run each step in a process of its own, so that a crash is recorded too."""
    if sys.argv[1:] == ["--time"]:
        benchmark()
        return
    target = Path(sys.argv[1] if sys.argv[1:] else "gpudiff-gpu-report.txt")
    failed = False
    with target.open("w", encoding="utf-8") as file:
        for name, arguments in STEPS.items():
            print(f"Running {name}...", flush=True)
            print(f"\n## {name}\n", file=file, flush=True)
            # With no GPU, the tests put their own emulated one in place.
            env = os.environ | ({"PYTHONPATH": ""} if name == "tests" else {})
            done = subprocess.run(
                [sys.executable, *arguments],
                cwd=ROOT,
                env=env,
                stdout=file,
                stderr=file,
                check=False,
            )
            print(f"\nExit status {done.returncode}", file=file, flush=True)
            failed |= bool(done.returncode)
    print(f"{'A step failed' if failed else 'All passed'}. Please send us {target}.")
    raise SystemExit(failed)


if __name__ == "__main__":
    main()

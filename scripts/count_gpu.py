"""Count what the GPU's hot kernels do, with no GPU. These are counts, not timings.

    scripts/test --version && .venv/bin/python scripts/count_gpu.py

Instructions come from the machine code for each architecture. Bytes, banks and waits come from
running NVRTC's PTX on the emulated device. Exits 1 if a pass line is missed.
"""

import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from measuring.table import Row, print_table

import gpudiff

ARCHITECTURES = (75, 86, 90)


def instructions(code: Any) -> Iterator[Row]:
    """The trained stage for each shape of model, and the fused diffusion kernel."""
    for number, name in enumerate(("grey", "colour", "volume")):
        for architecture in ARCHITECTURES:
            compiled = code.compile_for([f"stage<{number}>"], architecture)
            share, loads = code.shares(code.stage_mix(compiled, number))
            yield Row(f"{name} stage, sm_{architecture}: share of multiply-adds", share, 0.7, 0.8)
            yield Row("- loads for each multiply-add", loads, 0.15, 0.08, 3, at_most=True)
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


def main() -> None:
    """Put the emulated device in place, and count."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    double = import_module("tests.cuda_double")
    double.install()
    double.DEVICE.probe = import_module("tests.cuda_double.modules").PROBE
    code = import_module("tests.cuda_double.machine_code")
    rows = (row for part in (instructions(code), emulated(code, double.DEVICE)) for row in part)
    raise SystemExit(0 if print_table(rows) else 1)


if __name__ == "__main__":
    main()

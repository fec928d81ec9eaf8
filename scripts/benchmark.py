"""Check gpudiff's results against its peers', then time them side by side.

    python scripts/benchmark.py [SECTION ...]

Each figure is a ratio from one run, on all cores. Exits 1 if a pass line is missed.
"""

import argparse
import os
import platform
from itertools import chain

from measuring import against, artefacts, flows, kernels, layers, learning, media, programs, trained
from measuring.table import print_table

from gpudiff.backends import selection

SECTIONS = {
    section.__name__: section
    for section in (
        kernels.diffusion,
        kernels.scaling,
        kernels.family,
        kernels.windows,
        kernels.volume,
        kernels.batches,
        flows.itk,
        flows.speckle,
        flows.fibres,
        trained.trained,
        trained.photo,
        trained.jpegs,
        trained.stacks,
        trained.large_stack,
        artefacts.deblocking,
        artefacts.checks,
        layers.layers,
        learning.learning,
        media.raw,
        media.video,
        media.video_memory,
        against.calls,
        against.folders,
        against.series,
        against.recording,
        kernels.gpu,
        programs.start,
        programs.memory,
        programs.batch,
        programs.many,
        programs.zarr,
    )
}


def main() -> None:
    """Read the arguments and measure."""
    parser = argparse.ArgumentParser(description="Time gpudiff beside its peers.")
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    native = selection.load("native").describe()
    print(f"{platform.machine()}, {os.cpu_count()} cores; native: {native}\n")
    passed = print_table(chain.from_iterable(SECTIONS[name]() for name in chosen))
    raise SystemExit(0 if passed else 1)


if __name__ == "__main__":
    main()

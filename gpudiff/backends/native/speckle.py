"""Speckle-reducing diffusion of flat images, with each thread on a tile of its own."""

from collections.abc import Callable
from ctypes import c_int
from itertools import count

import numpy as np

from .. import progress
from ..compiled.flows import Planes
from ..compiled.structs import Terms, type_code
from ..plans import Speckle
from ..threads import for_each
from ..tiling import Tile, tiles
from .device import Cpu, parts
from .library import Library

_SIDE = 1024  # of a tile
MOST_STEPS = 64  # With more, halos would be too large a part of each tile.


def despeckle(
    library: Library,
    convert: Callable[[np.ndarray, np.ndarray], None],
    plan: Speckle,
    source: np.ndarray,
    target: np.ndarray,
) -> None:
    """Run the plan on (channels, y, x)."""
    variances = np.array([plan.variance(n) for n in range(plan.iterations)])
    rows = -(-source.shape[1] // parts(source[0].size * plan.iterations))
    sides = (1, min(max(rows, 4 * plan.halo[0], 1), _SIDE), _SIDE)
    pieces = tiles(source.shape, sides, (0, *plan.halo))
    report = progress.listener()
    done = count(1)

    def work(tile: Tile, _: c_int) -> None:
        part = source[tile.outer]
        planes = Planes(Cpu(library, convert), part, (1, 16))  # Rows start on a cache line.
        stack = planes.stack(3)
        inside = planes.inside(stack)
        convert(part, inside[:1])
        missing = int(np.isnan(part.max()))
        constants = (planes.grid(), Terms(planes.three(plan.weights, 0), plan.dt), variances)
        library.call(
            "despeckle", type_code(stack.dtype), missing, *constants, len(variances), stack
        )
        convert(inside[len(variances) % 2, None][tile.crop], target[tile.inner])
        report(next(done) / len(pieces))

    for_each(work, pieces, brief=True)

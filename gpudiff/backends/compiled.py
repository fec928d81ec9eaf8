"""Trained diffusion as a sequence of kernels, for both compiled backends."""

from math import prod
from typing import Any, Protocol

import numpy as np

from ..weights.stages import STATES, stages
from .plans import Restoration, opponent_basis
from .protocol import Array
from .structs import Basis, Curve, Layout, Levels


class Device(Protocol):
    """Where kernels run."""

    def floats(self, *shape: int, zeroed: bool = False) -> Array:
        """A new float32 array."""

    def launch(self, kernel: str, count: int, *arguments: Any) -> None:
        """Run a kernel of `kernels/restore.h` over `count` elements."""

    def stage(self, weights: np.ndarray, inputs: list[Array], outputs: list[Array]) -> None:
        """Run a stage, from (cells, noisy, state, calm) to (cells, state)."""


def restore_tile(
    device: Device, plan: Restoration, source: Array, target: Array, corner: tuple[int, ...]
) -> None:
    """Denoise `source`, and write its part that starts at `corner` to `target`."""
    basis, levels = opponent_basis(len(source)), Levels(plan)
    holes = device.floats(*source.shape)
    device.launch("normalise", holes.size, source, Layout(source), levels, holes)
    image = _fill(device, holes) if plan.fills else holes
    cells, noisy = _diffuse(device, plan, image, Basis(basis))
    inputs = (source, Layout(source), levels, holes, image, cells, noisy, *cells.shape[1:])
    outputs = (Basis(basis.T), *corner, target, Layout(target))
    device.launch("unfold", prod(target.shape[1:]), *inputs, *outputs)


def _fill(device: Device, holes: Array) -> Array:
    image, buffers = holes, [device.floats(*holes.shape) for _ in range(2)]
    for n in range(Restoration.GROWTH + Restoration.RELAXATION):
        step = (image, buffers[n % 2], *holes.shape[1:])
        if n < Restoration.GROWTH:
            otherwise = np.float32(0 if n == Restoration.GROWTH - 1 else "nan")
            device.launch("grow", holes.size, *step, otherwise)
        else:
            device.launch("relax", holes.size, holes, *step)
        image = buffers[n % 2]
    return image


def _diffuse(device: Device, plan: Restoration, image: Array, basis: Basis) -> tuple[Array, Array]:
    """The finest cells after all stages, and before them."""
    planes, curve = 4 * len(image), Curve(plan.curve.start, plan.curve.step, plan.curve.strengths)

    def fold(level: int) -> tuple[Array, Array]:
        grid = [-(-side // plan.GRID) * plan.GRID >> level + 1 for side in image.shape[1:]]
        noisy, calm = device.floats(planes, *grid), device.floats(*grid)
        inputs = (image, *image.shape, basis, curve, 1 << level, *grid)
        device.launch("fold", calm.size, *inputs, noisy, calm)
        return noisy, calm

    model = stages(plan)
    level = model[0][0] if model else 0
    noisy, calm = fold(level)
    cells, spare = noisy, None
    state = device.floats(STATES, *calm.shape, zeroed=True) if model else None
    for stage_level, weights in model:
        if stage_level < level:
            level, coarse, grid, spare = stage_level, (cells, noisy, state), calm.shape, None
            noisy, calm = fold(level)
            cells, state = device.floats(*noisy.shape), device.floats(STATES, *calm.shape)
            count = (planes + STATES) * prod(grid)
            device.launch("refine", count, *coarse, noisy, planes, *grid, cells, state)
        outputs = spare or [device.floats(*noisy.shape), device.floats(STATES, *calm.shape)]
        packed = np.concatenate([part.ravel() for part in weights])
        device.stage(packed, [cells, noisy, state, calm], outputs)
        spare = None if cells is noisy else [cells, state]
        cells, state = outputs
    return cells, noisy

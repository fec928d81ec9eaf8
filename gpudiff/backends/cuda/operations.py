"""Each operation as a sequence of launches, on arrays that are already on the device."""

from dataclasses import replace
from functools import partial
from math import prod

import cupy
import numpy as np

from ..compiled import structs
from ..compiled.structs import Layout
from ..plans import Diffusion, Window
from ..protocol import Array, work_type
from ..threads import check_stopped
from ..tiling import in_rounds
from .device import GPU, breathe, c_type, convert, launch_blocks, upload

# As in `kernels/cuda/fused.cu`.
FUSED_COLUMNS, FUSED_ROWS, FUSED_STEPS = 256, 128, 10
_QUEUED_STEPS = 64


def diffuse(plan: Diffusion, source: Array, target: Array) -> None:
    """Diffuse with the fused kernel where it applies, and the plain one otherwise."""
    if plan.iterations == 0:
        convert(source, target)
    elif plan.plain and source.ndim == 3:
        diffuse_fused(plan, source, target)
    else:
        diffuse_stepwise(plan, source, target)


def diffuse_fused(plan: Diffusion, source: Array, target: Array) -> None:
    """Several steps a launch, converting types on the first read and the last write."""
    work = work_type(source.dtype)
    channels, height, width = source.shape
    step = structs.Diffusion(plan, channels, work)
    scratch = partial(cupy.empty, source.shape, work)
    kernel = f"fused<{c_type(work)}, {step.conductance}, {str(plan.missing).lower()}>"

    each = [replace(plan, kappa=kappa).sharpness(1, work) for kappa in plan.kappas]
    by_channel = (upload(np.array(each)) if each else source, np.int32(len(each) > 0))

    def work_round(steps: int, before: Array, after: Array) -> None:
        blocks = channels * -(-height // FUSED_ROWS) * -(-width // (FUSED_COLUMNS - 2 * steps))
        arrays = (before, Layout(before), after, Layout(after))
        launch_blocks(kernel, blocks, FUSED_COLUMNS, *arrays, step, np.int32(steps), *by_channel)

    in_rounds(plan.iterations, FUSED_STEPS, source, target, scratch, work_round)


def diffuse_stepwise(plan: Diffusion, source: Array, target: Array) -> None:
    """One step a launch, with every option."""
    work = work_type(source.dtype)
    shape = source.shape
    kind = c_type(work)
    step = structs.Diffusion(plan, len(source), work)
    u = convert(source, cupy.empty(shape, work))
    spare = cupy.empty(shape, work)
    sites = u.size if plan.color == "independent" else prod(shape[1:])
    reads = 14 * u.size // sites
    blurs = [(axis, upload(side)) for axis, side in enumerate(plan.taps, 1) if len(side)]
    blurred = [cupy.empty(shape, work) for _ in blurs[:2]]
    g = cupy.empty(sites, work) if step.central else None
    for done in range(plan.iterations):
        _pace(done)
        guide = u
        for n, (axis, taps) in enumerate(reversed(blurs)):
            line = (prod(shape[axis + 1 :]), shape[axis], taps, len(taps))
            GPU.launch(f"blur<{kind}>", u.size, guide, blurred[n % 2], *line, cost=2 * len(taps))
            guide = blurred[n % 2]
        if g is not None:
            GPU.launch(f"central_conductance<{kind}>", sites, guide, g, Layout(u), step, cost=reads)
            guide = g
        GPU.launch(f"step<{kind}>", sites, u, guide, spare, Layout(u), step, cost=reads)
        u, spare = spare, u
    convert(u, target)


def _pace(step: int) -> None:
    """Keep the queue of steps short."""
    check_stopped()
    if step % _QUEUED_STEPS == _QUEUED_STEPS - 1:
        breathe()


def window_reads(plan: Window, work: np.dtype) -> int:
    """How many values one pixel reads. A rank is found with a pass for each bit."""
    ranks = {"median": 1, "trimmed-mean": 2}.get(plan.reduction, 0)
    return plan.size**2 * (1 + ranks * (8 * work.itemsize + 2))


def filter_windows(plan: Window, source: Array, target: Array) -> None:
    """One pass a launch. Small windows have kernels that hold them in registers."""
    work = work_type(source.dtype)
    window = structs.Window(plan)
    unrolled = plan.size if plan.size in ((3, 5, 7) if work == np.float32 else (3, 5)) else 0
    kernel = f"filter<{c_type(work)}, {window.reduction}, {unrolled}>"
    u = convert(source, cupy.empty(source.shape, work))
    spare = cupy.empty(source.shape, work)
    cost = plan.size**2 if unrolled else window_reads(plan, work)
    for n in range(plan.iterations):
        _pace(n)
        GPU.launch(kernel, u.size, u, spare, *u.shape[1:], window, cost=cost)
        u, spare = spare, u
    convert(u, target)

"""The filters with a 3 x 3 stencil, as sequences of kernels on planes with a mirrored margin.

`numpy/flows.py` and `numpy/tensor.py` define what they compute.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from math import prod
from typing import Any, assert_never

import numpy as np

from ...settings.parameters import CONDUCTANCE
from .. import progress
from ..numpy.tensor import ACROSS, AXIAL, AXIAL_SLOPE, DAMPING
from ..plans import DiffusionGradient, Flow, Speckle, Stencil, TensorDiffusion
from ..protocol import Array, work_type
from . import Device
from .structs import Grid, Terms

_SUMMED_ROWS = 32  # by each element of `GradientEnergy`


class Planes:
    """The layout of padded planes for one image, and the operations on stacks of them."""

    def __init__(self, device: Device, source: Array, margins: Sequence[int]) -> None:
        self.device = device
        self.dtype = work_type(source.dtype)
        self.axes = source.ndim - 1
        self.shape = self.three(source.shape[1:], 1)
        self.margins = self.three(margins, 0)
        self.padded = [n + 2 * margin for n, margin in zip(self.shape, self.margins, strict=True)]
        self.padded[2] = (self.padded[2] + 31) // 16 * 16  # Room for a whole vector at the end.
        self.strides = (self.padded[1] * self.padded[2], self.padded[2], 1)
        self.sums: Array = None  # for `GradientEnergy`, made on first use

    def three(self, values: Sequence[Any], flat: Any) -> tuple[Any, ...]:
        """A value for each of z, y and x."""
        return (flat,) * (3 - self.axes) + tuple(values)

    def stack(self, count: int) -> Array:
        """New planes."""
        return self.device.empty(count, *self.padded, dtype=self.dtype)

    def inside(self, stack: Array) -> Array:
        """A (planes, *spatial) view without the margins."""
        view = stack[:, *(slice(m, m + n) for m, n in zip(self.margins, self.shape, strict=True))]
        return view if self.axes == 3 else view[:, 0]

    def mirror(self, stack: Array, axis: int, reach: int = 1, sign: int = 1) -> None:
        """Fill that much of the margin on both sides of one of the three axes."""
        inner = self.strides[axis]
        lines = len(stack) * prod(self.padded[:axis])
        sizes = (self.padded[axis], self.margins[axis], self.shape[axis], reach, inner)
        self.device.launch("mirror", lines * 2 * reach * inner, stack, stack.itemsize, *sizes, sign)

    def surround(self, stack: Array) -> Array:
        """Repeat the edge pixels once on every side."""
        for axis in range(2, 2 - self.axes, -1):
            self.mirror(stack, axis)
        return stack

    def grid(self, shape: Sequence[int] | None = None) -> Grid:
        """The pixels, or another shape that starts at the first pixel."""
        first = sum(m * stride for m, stride in zip(self.margins, self.strides, strict=True))
        return Grid(tuple(shape or self.shape), self.strides, prod(self.padded), first, self.axes)

    def apply(self, name: str, terms: Terms, source: Array, guide: Array, target: Array) -> Array:
        """Run a stencil at every pixel."""
        self.device.stencil(name, self.grid(), terms, source, guide, target)
        return target


def flow(device: Device, plan: Flow, source: Array, target: Array) -> None:
    """Run the plan on (channels, *spatial)."""
    match plan:
        case TensorDiffusion():
            _tensor_diffusion(device, plan, source, target)
        case Speckle():
            _by_channel(device, plan, _despeckle, 3, source, target)
        case Stencil():
            _by_channel(device, plan, _stencil_step, 2, source, target)
        case DiffusionGradient():
            _diffusion_gradient(device, plan, source, target)
        case _:
            assert_never(plan)


def _by_channel(
    device: Device,
    plan: Speckle | Stencil,
    take_step: Callable[..., None],
    count: int,
    source: Array,
    target: Array,
) -> None:
    """`take_step` goes from the first of `count` planes to the second."""
    planes = Planes(device, source, [1] * len(plan.spacing))
    buffers = [planes.stack(1) for _ in range(count)]

    def step(n: int) -> None:
        take_step(planes, plan, n, *buffers)
        buffers[:2] = buffers[1::-1]

    def channel(c: int) -> None:
        device.convert(source[c : c + 1], planes.inside(buffers[0]))
        progress.each(range(plan.iterations), step)
        device.convert(planes.inside(buffers[0]), target[c : c + 1])

    progress.each(range(len(source)), channel)


def _diffusion_gradient(
    device: Device, plan: DiffusionGradient, source: Array, target: Array
) -> None:
    """Flat images go through some at a time, as the slices of one grid."""
    steps = plan.diffusion
    count = len(source) // 2
    planes = Planes(device, source, [1] * len(steps.spacing))
    together = min(max(device.cached_values // prod(planes.padded), 1), count)
    together = together if planes.axes == 2 else 1
    weights = planes.three([h**-2 for h in steps.spacing], 0)
    kind = CONDUCTANCE.choices.index(steps.conductance)
    terms = Terms(weights, steps.dt, min(1 / steps.kappa, 1e30), count=kind)
    # Nothing flows to a NaN, so such a margin is the border.
    free = [planes.stack(together) for _ in range(len(plan.segments) + plan.segments[0] + 2)]
    blank = device.upload(np.full(free[0].shape, np.nan, planes.dtype))
    for stack in free:
        device.convert(blank, stack)

    def run(first: int) -> None:
        some = slice(first, min(first + together, count))
        gradients = slice(count + some.start, count + some.stop)
        size = some.stop - first
        grid = planes.grid((size, *planes.shape[1:]) if planes.axes == 2 else None)

        def loaded(values: Array) -> Array:
            device.convert(values, planes.inside(free[-1])[:size])
            return free.pop()

        def after(stencil: str, values: Array, guide: Array) -> Array:
            device.stencil(stencil, grid, terms, values, guide, free[-1])
            return free.pop()

        states = [loaded(source[some])]
        adjoint = loaded(source[gradients])
        for length in plan.segments[:-1]:
            for step in range(length):
                states.append(after("DiffusionStep", states[-1], states[-1]))
                if step:  # Only the first state of each segment is kept.
                    free.append(states.pop(-2))
        for length in reversed(plan.segments):
            for _ in range(length - 1):
                states.append(after("DiffusionStep", states[-1], states[-1]))
            for _ in range(length):
                earlier = after("DiffusionAdjoint", adjoint, states[-1])
                free.extend([adjoint, states.pop()])
                adjoint = earlier
        device.convert(planes.inside(adjoint)[:size], target[gradients])
        free.append(adjoint)

    device.convert(source[:count], target[:count])
    progress.each(range(0, count, together), run)


def _despeckle(planes: Planes, plan: Speckle, n: int, u: Array, result: Array, c: Array) -> None:
    terms = Terms(planes.three(plan.weights, 0), plan.dt, plan.variance(n))
    planes.apply("SpeckleConductance", terms, planes.surround(u), u, c)
    planes.apply("SpeckleStep", terms, u, planes.surround(c), result)


def _stencil_step(planes: Planes, plan: Stencil, _: int, u: Array, result: Array) -> None:
    scales = planes.three([1 / (h * plan.unit) for h in plan.spacing], 0)
    terms = Terms(scales, plan.dt * plan.unit, plan.unit, 1e-9 * plan.tiny)
    planes.surround(u)
    if plan.contrast:
        mean = _mean_squared_gradient(planes, terms, u)
        terms.threshold = min(1 / (2 * plan.contrast**2 * mean), 1e30) if mean else 0
        terms.rate = terms.rate if mean else 0
        terms.guard = 1e-10 * plan.tiny
    planes.apply(plan.kind.title().replace("-", ""), terms, u, u, result)


def _mean_squared_gradient(planes: Planes, terms: Terms, u: Array) -> float:
    """The kernel sums short columns, so the order of the sum does not depend on the threads."""
    depth, height, width = planes.shape
    terms.count = _SUMMED_ROWS
    runs = -(-height // _SUMMED_ROWS)
    if planes.sums is None:
        planes.sums = planes.device.empty(depth, runs, 2, planes.padded[2], dtype=planes.dtype)
    sums = planes.sums
    terms.step = height
    planes.device.stencil("GradientEnergy", planes.grid((depth, runs, width)), terms, u, u, sums)
    energy, known = planes.device.download(sums)[..., :width].sum((0, 1, 3), np.float64)
    return float(energy / max(known, 1))


def _tensor_diffusion(device: Device, plan: TensorDiffusion, source: Array, target: Array) -> None:
    presmooth = plan.taps(plan.presmooth)
    window = plan.taps(plan.window)
    margins = [max(len(a), len(b), 1) for a, b in zip(presmooth, window, strict=True)]
    planes = Planes(device, source, margins)
    channels = len(source)
    pairs = list(combinations_with_replacement(range(3 - planes.axes, 3), 2))
    images = [planes.stack(channels) for _ in range(2)]
    scratch = [planes.stack(max(channels, len(pairs))) for _ in range(2)]
    blurs = [
        [
            (axis, device.upload(t.astype(planes.dtype)))
            for axis, t in enumerate(taps, 3 - planes.axes)
            if len(t)
        ]
        for taps in (presmooth, window)
    ]

    def output(count: int) -> Array:
        """The scratch planes that the last kernel did not write to."""
        scratch.reverse()
        return scratch[0][:count]

    def blurred(stack: Array, passes: list[tuple[int, Array]]) -> Array:
        for axis, taps in reversed(passes):
            planes.mirror(stack, axis, len(taps))
            terms = Terms(count=len(taps), step=planes.strides[axis])
            result = output(len(stack))
            for n in range(len(stack)):
                planes.apply("Blur", terms, stack[n], taps, result[n])
            stack = result
        return stack

    def cycle(_: int) -> None:
        u = images[0]
        guide = planes.surround(blurred(images[0], blurs[0]))
        terms = Terms(planes.three([1 / (h * plan.kappa) for h in plan.spacing], 0), count=channels)
        tensor = blurred(planes.apply("Structure", terms, guide, u, output(len(pairs))), blurs[1])
        terms = Terms(threshold=ACROSS, count=plan.coherence)
        tensor = planes.apply("Diffusivities", terms, tensor, tensor, output(len(pairs)))
        for axis in range(2, 2 - planes.axes, -1):
            for n, pair in enumerate(pairs):
                planes.mirror(tensor[n : n + 1], axis, 1, -1 if pair.count(axis) == 1 else 1)
        cells = output(len(pairs))
        terms = Terms(planes.three([1 / h for h in plan.spacing], 0))
        grid = planes.grid(planes.three([n + 1 for n in source.shape[1:]], 1))
        device.stencil("OnCells", grid, terms, tensor, tensor, cells)
        for dt in plan.steps:
            planes.surround(images[0])
            terms = Terms(rate=dt, threshold=DAMPING, guard=AXIAL, count=AXIAL_SLOPE)
            for c in range(channels):
                planes.apply(
                    "TensorStep",
                    terms,
                    images[0][c],
                    cells,
                    images[1][c],
                )
            images.reverse()

    device.convert(source, planes.inside(images[0]))
    progress.each(range(plan.cycles), cycle)
    device.convert(planes.inside(images[0]), target)

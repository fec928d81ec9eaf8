"""Perona-Malik diffusion."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backends import Array, Backend, progress, work_type
from ..backends.native import Native
from ..backends.native.device import boxes_of
from ..backends.numpy import NumPy
from ..backends.structs import DiffusionStep, Layout, c_type, on_four_axes, type_code
from ..backends.tiling import in_rounds
from ..settings.parameters import COLOR, CONDUCTANCE
from .operation import Operation, SelfTest
from .plan import Plan

if TYPE_CHECKING:
    from ..backends.cuda.device import Gpu


# g, as a function of t = (s / kappa)^2.
CONDUCTANCES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda t: np.exp(-np.minimum(t, 80)) * (t < 80),  # Denormals are slow.
    "rational": lambda t: 1 / (1 + t),
    "tukey": lambda t: np.maximum(1 - t / 2, 0) ** 2 / 2,
    "charbonnier": lambda t: 1 / np.sqrt(1 + t),
    "linear": np.ones_like,
}


# As in `kernels/cuda/fused.cu`.
FUSED_COLUMNS, FUSED_ROWS, FUSED_STEPS = 256, 128, 10


@dataclass(frozen=True)
class Diffusion(Operation):
    """Steps of `u += dt div(g(|grad u|) grad u)`.

    The conductance is a name, or a function of s / kappa. A `plain` plan for flat images may have
    `kappas`: one for each channel.
    """

    kappa: float
    iterations: int
    dt: float
    conductance: Any
    scheme: str
    presmooth: float
    color: str
    spacing: tuple[float, ...]
    missing: bool = False
    kappas: tuple[float, ...] = ()

    gpu_bytes = 32

    @property
    def plain(self) -> bool:
        """Whether each flux depends on two pixels alone."""
        return self.scheme == "neighbor" and self.color == "independent" and not self.presmooth

    @property
    def rates(self) -> list[float]:
        """For each axis, the factor from a flux to a change."""
        return [self.dt / h**2 for h in self.spacing]

    def sharpness(self, channels: int, dtype: np.dtype) -> list[float]:
        """For each axis, the factor from a difference to its part of `s / kappa`."""
        shared = 1 if self.color == "independent" else channels
        largest = float(np.finfo(dtype).max)
        return [min(1 / self.kappa / h / math.sqrt(shared), largest) for h in self.spacing]

    @property
    def taps(self) -> list[np.ndarray]:
        """For each axis, one side of the presmoothing Gaussian."""
        return [gaussian_taps(self.presmooth / h) for h in self.spacing]

    @property
    def reach(self) -> list[int]:
        """How far one step looks along each axis."""
        return [1 + (self.scheme == "central") + len(side) for side in self.taps]

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each axis."""
        return [self.iterations * reach for reach in self.reach]

    def step(self, channels: int, dtype: np.dtype) -> DiffusionStep:
        """One step, as the kernels take it."""
        return DiffusionStep(
            on_four_axes(0, self.sharpness(channels, dtype), 0),
            on_four_axes(0, self.rates, 0),
            on_four_axes(0, [len(side) for side in self.taps], 0),
            CONDUCTANCE.choices.index(self.conductance),
            self.scheme == "central",
            COLOR.choices.index(self.color),
            self.missing,
        )

    def as_channels(self, plans: Sequence[Plan], *, flat: bool) -> Plan | None:
        """The images need the same plan. Flat ones may differ in kappa."""
        if self.color == "independent" and all(plan is self or plan == self for plan in plans):
            return self
        plain = [plan for plan in plans if isinstance(plan, Diffusion) and plan.plain]
        if not flat or len(plain) < len(plans) or len({replace(p, kappa=1.0) for p in plain}) > 1:
            return None
        return replace(self, kappas=tuple(plan.kappa for plan in plain))

    def self_test(self, source: Array) -> SelfTest:
        """On a GPU it takes several blocks on each axis."""
        unit = (1.0,) * len(self.spacing)
        width = 0.7 if self.presmooth else 0.0
        small = replace(self, kappa=30.0, iterations=2, dt=0.15, presmooth=width, spacing=unit)
        small = replace(small, kappas=(25.0,) if self.kappas else ())
        shape = (1 if self.color == "independent" else 3, *((131, 261), (5, 6, 7))[len(unit) - 2])
        return SelfTest(f"diffuse {self.conductance}", small, shape, work_type(source.dtype))

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """Only the GPU's kernel takes several kappas, and only NumPy a user's conductance."""
        if self.kappas and (backend.name != "cuda" or callable(self.conductance)):
            each = [replace(self, kappa=kappa, kappas=()) for kappa in self.kappas]
            channels = range(len(each))
            progress.each(
                channels, lambda c: each[c].run(backend, source[c, None], target[c, None])
            )
        elif not (callable(self.conductance) and self.iterations):
            super().run(backend, source, target)
        elif isinstance(source, np.ndarray):
            self.on_numpy(NumPy(), source, target)
        else:  # The definition works on CuPy's arrays too.
            super().on_numpy(NumPy(), source, target)

    def definition(self, values: np.ndarray) -> np.ndarray:
        """The function `diffuse` is the definition."""
        return diffuse(self, values)

    def on_numpy(self, numpy: NumPy, source: np.ndarray, target: np.ndarray) -> None:
        """Diffuse each tile for a few steps at a time, which keeps its halo thin."""
        side, halo = (352, 20) if source.ndim == 3 else (80, 4)

        def work(steps: int, before: np.ndarray, after: np.ndarray) -> None:
            part = replace(self, iterations=steps)
            numpy.in_tiles(part.definition, before, after, side, part.halo)

        scratch = partial(np.empty, source.shape, work_type(source.dtype))
        in_rounds(self.iterations, halo // max(self.reach), source, target, scratch, work)

    def on_native(self, native: Native, source: np.ndarray, target: np.ndarray) -> None:
        """Sweep each tile once for many steps. The limits keep a sweep's rows in the cache."""
        work = work_type(source.dtype)
        reach = max(self.reach)
        flat = source.ndim == 3
        apart = self.color == "independent"
        constants = self.step(len(source), work), np.concatenate(self.taps)

        def sweep(steps: int, before: np.ndarray, after: np.ndarray) -> None:
            width = max(2048 // (1 if apart else len(source)), min(24 * steps * reach, 4096))
            arguments = (before, Layout(before), after, Layout(after), *constants, steps)
            updates = source.size * steps * reach
            boxes = boxes_of(source, [width] if flat else [256, 256], updates, apart=apart)
            native.kernels().on_boxes("diffuse", boxes, updates, *arguments, type_code(work))

        scratch = partial(np.empty, source.shape, work)
        in_rounds(self.iterations, (1024 if flat else 24) // reach, source, target, scratch, sweep)

    def launch(self, gpu: Any, source: Array, target: Array) -> None:
        """On the GPU: the fused kernel where it applies, and the plain one otherwise."""
        fused = self.plain and source.ndim == 3
        (launch_fused if fused else launch_stepwise)(gpu, self, source, target)


def _checked(conductance: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """A user's function of s / kappa, as one of t."""

    def g(t: np.ndarray) -> np.ndarray:
        values = conductance(np.sqrt(t)) + np.zeros_like(t)
        if not 0 <= (low := float(values.min())) <= float(values.max()) <= 1:
            raise ValueError(
                f"The conductance must lie from 0 to 1, or the steps are unstable, but gave "
                f"{low:g} to {float(values.max()):g}. Scale it, or clip it."
            )
        return values

    return g


def diffuse(plan: Diffusion, u: np.ndarray) -> np.ndarray:
    """The definition. It takes all steps in place, on contiguous (channels, *spatial) floats."""
    axes = range(1, u.ndim)
    g = _checked(plan.conductance) if callable(plan.conductance) else CONDUCTANCES[plan.conductance]
    sharpness = plan.sharpness(len(u), u.dtype)
    rates = plan.rates
    taps = plan.taps

    def steepness(d: np.ndarray, axis: int) -> np.ndarray:
        t = d * sharpness[axis - 1]
        t *= t
        return t if plan.color == "independent" else t.sum(0, keepdims=True)

    for _ in range(plan.iterations):
        fluxes = rises = [rise(u, axis, plan.missing) for axis in axes]
        if plan.presmooth:
            guide = blur(u, taps)
            rises = [rise(guide, axis, plan.missing) for axis in axes]
        if plan.scheme == "central":
            slopes = [(d + np.roll(d, 1, axis)) / 2 for axis, d in enumerate(rises, 1)]
            at_pixels = g(reduce(np.add, map(steepness, slopes, axes)))
        for axis, flux in enumerate(fluxes, 1):
            if plan.scheme == "central":
                flux *= (at_pixels + np.roll(at_pixels, -1, axis)) / 2
            else:
                flux *= g(steepness(rises[axis - 1], axis))
            flux *= rates[axis - 1]
            if plan.color == "opponent":
                flux -= flux.sum(0) / 4  # Luma flows a quarter as fast as chroma.
            exchange(u, flux, axis)
    return u


# Neighbours along an axis are a fixed distance apart in memory, so these two run as flat loops.
def rise(u: np.ndarray, axis: int, missing: bool) -> np.ndarray:
    """The next pixel minus this one: zero at the far border, and beside a missing pixel."""
    d = np.empty_like(u)
    gap = prod(u.shape[axis + 1 :])
    np.subtract(u.ravel()[gap:], u.ravel()[:-gap], out=d.ravel()[:-gap])
    d[(slice(None),) * axis + (-1,)] = 0
    return np.nan_to_num(d, copy=False) if missing else d


def exchange(u: np.ndarray, flux: np.ndarray, axis: int) -> None:
    """Move each flux out of the next pixel and into this one."""
    gap = prod(u.shape[axis + 1 :])
    u += flux
    u.ravel()[gap:] -= flux.ravel()[:-gap]


def blur(u: np.ndarray, taps: list[np.ndarray]) -> np.ndarray:
    """A Gaussian blur with mirrored borders. A missing neighbour counts as equal to the centre."""
    for axis in range(u.ndim - 1, 0, -1):
        side = taps[axis - 1].tolist()
        length = u.shape[axis]
        mirrored = np.pad(np.arange(length), len(side), "symmetric")
        centre = u
        u = u.copy()
        for distance, tap in enumerate(side, 1):
            for start in (len(side) - distance, len(side) + distance):
                d = centre.take(mirrored[start : start + length], axis) - centre
                u += tap * np.where(np.isnan(d), 0, d)
    return u


def gaussian_taps(sigma: float) -> np.ndarray:
    """One side of a Gaussian of that many pixels. It ends at 4 sigma, as SciPy's does."""
    side = np.exp(-0.5 * (np.arange(1, int(4 * sigma + 0.5) + 1) / (sigma or 1)) ** 2)
    return side / (1 + 2 * side.sum())


def launch_fused(gpu: Gpu, plan: Diffusion, source: Array, target: Array) -> None:
    """Several steps a launch, converting types on the first read and the last write."""
    work = work_type(source.dtype)
    channels, height, width = source.shape
    step = plan.step(channels, work)
    scratch = partial(gpu.empty, *source.shape, dtype=work)
    kernel = f"fused<{c_type(work)}, {step.conductance}, {str(plan.missing).lower()}>"

    each = [replace(plan, kappa=kappa).sharpness(1, work) for kappa in plan.kappas]
    by_channel = (gpu.upload(np.array(each)) if each else source, np.int32(len(each) > 0))

    def work_round(steps: int, before: Array, after: Array) -> None:
        blocks = channels * -(-height // FUSED_ROWS) * -(-width // (FUSED_COLUMNS - 2 * steps))
        arrays = (before, Layout(before), after, Layout(after))
        gpu.launch_blocks(
            kernel, blocks, FUSED_COLUMNS, *arrays, step, np.int32(steps), *by_channel
        )

    in_rounds(plan.iterations, FUSED_STEPS, source, target, scratch, work_round)


def launch_stepwise(gpu: Gpu, plan: Diffusion, source: Array, target: Array) -> None:
    """One step a launch, with every option."""
    work = work_type(source.dtype)
    shape = source.shape
    kind = c_type(work)
    step = plan.step(len(source), work)
    u = gpu.convert(source, gpu.empty(*shape, dtype=work))
    spare = gpu.empty(*shape, dtype=work)
    sites = u.size if plan.color == "independent" else prod(shape[1:])
    reads = 14 * u.size // sites
    blurs = [(axis, gpu.upload(side)) for axis, side in enumerate(plan.taps, 1) if len(side)]
    blurred = [gpu.empty(*shape, dtype=work) for _ in blurs[:2]]
    g = gpu.empty(sites, dtype=work) if step.central else None
    for done in range(plan.iterations):
        gpu.pace(done)
        guide = u
        for n, (axis, taps) in enumerate(reversed(blurs)):
            line = (prod(shape[axis + 1 :]), shape[axis], taps, len(taps))
            gpu.launch(f"blur<{kind}>", u.size, guide, blurred[n % 2], *line, cost=2 * len(taps))
            guide = blurred[n % 2]
        if g is not None:
            gpu.launch(f"central_conductance<{kind}>", sites, guide, g, Layout(u), step, cost=reads)
            guide = g
        gpu.launch(f"step<{kind}>", sites, u, guide, spare, Layout(u), step, cost=reads)
        u, spare = spare, u
    gpu.convert(u, target)

"""The plan of joint denoising, and the launches of its kernels."""

from collections.abc import Callable, Sequence
from ctypes import Structure, c_double, c_int64
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ...backends import Array, Backend, Device, progress, work_type
from ...backends.native import Native
from ...backends.numpy import NumPy
from ...backends.structs import Layout
from ...models.shapes import GRID
from ..operation import Operation, SelfTest
from ..plan import Job, Plan
from ..trained.launches import restore_tile
from ..trained.plan import Restoration
from ..trained.scheduling import restore
from . import definition
from .definition import FLAT_STEPS, VOLUME_STEPS, Bands

_OWN_REACH = 2 * GRID  # pixels, of the noise's map and the local filter together
Denoise = Callable[[list[Job[Restoration]]], None]


class _Terms(Structure):
    """`JointTerms` in `kernels/joint.h`."""

    _fields_ = (
        *((name, c_int64) for name in ("components", "probes", "height", "width", "plane")),
        *((name, c_double) for name in ("freedom", "least_kept", "usual_roughness")),
        *((name, c_double) for name in ("local_share", "share")),
    )


@dataclass(frozen=True, eq=False)
class Joint(Operation):
    """Channels that are denoised as their principal components, each by one of the `plans`, if any.

    Whitened by their `bands`, they are noise of 1 on a signal that lies along the first columns of
    `basis`. The other columns are probes: they hold only noise, and show how strong it is at each
    place. Of what lies beside the components, a pixel keeps at least the share `least_kept`. A
    filter along each neighbourhood's own components has the `local_share` of their result. The
    image takes a `share` of the whole change.
    """

    bands: Bands
    basis: np.ndarray
    plans: tuple[Restoration | None, ...]
    least_kept: float
    usual_roughness: float
    local_share: float
    share: float = 1.0

    @property
    def inner(self) -> Sequence[Plan]:
        """The components' plans."""
        return [plan for plan in self.plans if plan]

    @property
    def halo(self) -> list[int]:
        """The stages see the noise's map, and the local filter sees their result."""
        stages = np.max([[0, 0, 0], *(plan.overlap(3)[0] for plan in self.inner)], 0)
        return np.add(stages, [1, _OWN_REACH, _OWN_REACH]).tolist()

    @property
    def grid(self) -> list[int]:
        """That of the stages."""
        return [GRID, GRID]

    @property
    def gpu_bytes(self) -> int:
        """The components' planes, and the stages on one of them, are shared by all channels."""
        return 16 + (8 * self.basis.shape[1] + 160) // len(self.basis)

    @property
    def _freedom(self) -> int:
        return int(np.count_nonzero(self.bands.deviation)) - len(self.plans)

    def self_test(self, source: Array) -> SelfTest:
        """The stages have tests of their own."""
        return joint_test(source.ndim - 1, work_type(source.dtype))

    def test_values(self, values: np.ndarray) -> None:
        """Add padding, a spike and a missing value."""
        values[..., -1, :4] = 7
        values.flat[[300, 500]] = 900, np.nan

    def check(self, backend: Backend, source: Array) -> None:
        """The stages too: their self-tests cannot run once a tile holds a stream."""
        super().check(backend, source)
        for plan in filter(None, self.plans):
            plan.check(backend, source)

    def definition(self, values: np.ndarray) -> np.ndarray:
        """Find the components, denoise each, filter them together, and rebuild the channels."""
        count, (height, width) = len(self.plans), values.shape[-2:]
        image = values if values.ndim == 4 else values[:, None]
        white = self.bands.whitened(image)
        planes = definition.padded(np.tensordot(self.basis.T, white, 1))
        cells = definition.variance(planes[count:], self.usual_roughness)
        cleaned = planes[:count].copy()
        self._denoise(partial(restore, NumPy()), planes, cleaned, cells)
        scores, cleaned, variances = (
            each[..., :height, :width]
            for each in (planes[:count], cleaned, cells.repeat(2, 1).repeat(2, 2))
        )
        basis = self.basis[:, :count]
        white -= np.tensordot(basis, scores, 1)
        energy = np.einsum("c...,c...", white, white) / variances
        removed = definition.share_removed(energy, self._freedom, self.least_kept)
        change = definition.local_change(
            scores, cleaned, variances, _steps(values), self.local_share
        )
        for c in np.flatnonzero(self.bands.deviation):
            moved = np.nan_to_num(np.tensordot(basis[c], change, 1) - removed * white[c])
            result = image[c] + self.share * self.bands.deviation[c] * moved.astype(float)
            low, high = self.bands.low[c], self.bands.high[c]
            image[c] = result.clip(np.minimum(image[c], low), np.maximum(image[c], high))
        return values

    def on_native(self, native: Native, source: np.ndarray, target: np.ndarray) -> None:
        """The stages cut each component into tiles."""
        self._launch(native.kernels(), partial(restore, native), source, target)

    def launch(self, device: Device, source: Array, target: Array) -> None:
        """On a GPU the image is one tile already."""

        def denoise(jobs: list[Job[Restoration]]) -> None:
            restore_tile(device, jobs, tuple((0, side) for side in jobs[0].source.shape))

        self._launch(device, denoise, source, target)

    def _denoise(self, denoise: Denoise, scores: Array, cleaned: Array, variance: Array) -> None:
        jobs = [
            [Job(plan.with_missing(True), scores[n], cleaned[n], variance)]
            for n, plan in enumerate(self.plans)
            if plan
        ]
        progress.each(jobs, denoise)

    def _launch(self, device: Device, denoise: Denoise, source: Array, target: Array) -> None:
        steps = device.upload(_steps(source))
        source, target = (each[:, None] if each.ndim == 3 else each for each in (source, target))
        channels, depth, *sides = source.shape
        count, planes, pixels = len(self.plans), self.basis.shape[1], source.size // channels
        height, width = (side + -side % GRID for side in sides)
        shape = (depth, height, width)
        numbers = (
            self._freedom,
            self.least_kept,
            self.usual_roughness,
            self.local_share,
            self.share,
        )
        terms = _Terms(count, planes - count, height, width, prod(shape), *numbers)
        tables = (terms, device.upload(np.column_stack(self.bands)), device.upload(self.basis))
        image, cost = (source, Layout(source)), channels * planes
        scores, cleaned = device.empty(planes, *shape), device.empty(count, *shape)
        roughness, variance = (device.empty(depth, height // 2, width // 2) for _ in range(2))

        device.launch("find_components", prod(shape), *image, *tables, scores, cost=cost)
        device.launch("find_roughness", variance.size, terms, scores[count:], roughness, cost=24)
        device.launch("find_variance", variance.size, terms, roughness, variance, cost=49)
        removed = scores[count]  # The probes have done their work.
        arrays: tuple[Any, ...] = (scores, variance, removed)
        device.launch("weigh_remainder", pixels, *image, *tables, *arrays, cost=cost)
        if not all(self.plans):
            device.convert(scores[:count], cleaned)
        self._denoise(denoise, scores, cleaned, variance)
        arrays = (steps, cleaned, variance, removed, scores)
        device.launch("filter_locally", pixels, image[1], terms, *arrays, cost=500 * (count + 6))
        arrays = (target, Layout(target), *tables, scores, removed)
        device.launch("rebuild_channels", pixels, *image, *arrays, cost=cost)


def _steps(image: Array) -> np.ndarray:
    return VOLUME_STEPS if image.ndim == 4 else FLAT_STEPS


def joint_test(axes: int, dtype: Any = np.float32) -> SelfTest:
    """A small job for the kernels: three components of eight channels, and an idle channel."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 5)))[0]
    bands = Bands(*np.insert(np.tile([[128.0], [12], [90], [170]], 8), 2, 0, 1))
    plan = Joint(bands, np.insert(basis, 2, 0, 0).astype("f4"), (None,) * 3, 0.1, 0.5, 0.6, 0.9)
    shape = (9, 3, 5, 11) if axes == 3 else (9, 11, 37)
    return SelfTest("joint channels" + " in 3-D" * (axes == 3), plan, shape, dtype)

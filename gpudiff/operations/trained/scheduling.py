"""How each backend shares out trained diffusion: large images in tiles, small ones together."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backends import Array, progress, store
from ...backends.cuda.sharing import SharedJob
from ...backends.native.device import Cpu
from ...backends.tiling import Tile, tiles
from ..plan import Job
from .definition import restored_values
from .launches import Kind, Outline, launch, restore_tile, tables
from .stages import Region

if TYPE_CHECKING:
    from ...backends.cuda.backend import Cuda
    from .plan import Restoration


_NUMPY_SIDE, _NATIVE_SIDE, _CUDA_SIDE = 768, 1280, 2048
_GPU_BYTES = 128  # for each value of a tile, roughly and generously


def restore(backend: Any, jobs: list[Job[Restoration]], cpu: Cpu | None = None) -> None:
    """Denoise views of one array, as (layers, y, x). They have the same shape, strides and `Kind`.

    The layers are one or three channels, or a volume's slices. A job with a `variance` must have
    sides that are multiples of GRID. The native backend works in the memory of a `cpu`, if given.
    """
    plan, source, *_ = max(jobs, key=lambda job: job.plan.halo)
    plan.check(backend, source)
    if backend.name == "cuda":
        _share_on_cuda(backend, jobs)
        return
    side = _NUMPY_SIDE if backend.name == "numpy" else _NATIVE_SIDE
    pieces = tiles(source.shape, tile_sides(plan, source.shape, side), plan.halo, plan.grid)
    work = (
        _tile_on_numpy
        if backend.name == "numpy"
        else partial(_tile_on_native, cpu or backend.kernels())
    )
    progress.each(pieces, lambda tile: work([_cut(job, tile) for job in jobs], tile))


def _tile_on_numpy(jobs: list[Job[Restoration]], tile: Tile) -> None:
    for plan, source, target, variance in jobs:
        store(restored_values(plan, source.astype(float), variance)[tile.crop], target)


def _tile_on_native(cpu: Cpu, jobs: list[Job[Restoration]], tile: Tile) -> None:
    with cpu.scope():
        restore_tile(cpu, jobs, _crop(tile))


def _share_on_cuda(cuda: Cuda, jobs: list[Job[Restoration]]) -> None:
    """A small picture on the host may share its launches with those of other threads."""
    plan, source, target, variance = jobs[0]
    lone = len(jobs) == 1 and isinstance(source, np.ndarray) and variance is None
    most = group_size(plan, source.size, cuda.together)
    kind = Kind.of(plan), source.shape, source.dtype, target.dtype
    request = SharedJob(jobs[0], kind, most, partial(_on_cuda, cuda))
    if not (lone and most > 1 and cuda.try_together(request)):
        _on_cuda(cuda, jobs)


def _on_cuda(cuda: Cuda, jobs: list[Job[Restoration]]) -> None:
    from ...backends.cuda import replay  # It loads CuPy.

    plan, source, target, _ = jobs[0]
    gpu = cuda.kernels()
    cost = _GPU_BYTES // (2 if len(plan.limits) == 3 else 1)
    cost *= 2 if plan.pattern else 1  # Each value of a mosaic becomes three.
    if len(jobs) > 1:
        _together_on_cuda(cuda, jobs, len(jobs) * source.size * cost)
        return

    def work(data: Array, result: Array, tile: Tile) -> None:
        job = _cut(jobs[0], tile)._replace(source=data, target=result)
        if job.variance is None:
            settings = (gpu, Outline.of([job]), _crop(tile))
            replay.launched(launch, settings, (data, result), tables(gpu, [job])).release()
        else:
            restore_tile(gpu, [job._replace(variance=gpu.nearby(job.variance))], _crop(tile))

    sides = tile_sides(plan, source.shape, _CUDA_SIDE)
    divisible = [len(source) > len(plan.limits), True, True]
    cuda.in_tiles(work, source, target, sides, plan.halo, divisible, cost, plan.grid)


def _together_on_cuda(cuda: Cuda, jobs: list[Job[Restoration]], size: int) -> None:
    plans, sources, targets, _ = zip(*jobs, strict=True)
    whole = tuple((0, length) for length in sources[0].shape)
    gpu = cuda.kernels()
    if size > cuda.room():
        progress.each((jobs[: len(jobs) // 2], jobs[len(jobs) // 2 :]), partial(_on_cuda, cuda))
        return
    with cuda.placed(sources[0]), cuda.memory.reserved(size):
        if isinstance(sources[0], np.ndarray):
            data = gpu.upload(np.stack(sources))
            results = gpu.empty(*data.shape, dtype=targets[0].dtype)
            restore_tile(gpu, list(map(Job, plans, data, results)), whole)
            for target, result in zip(targets, gpu.download(results), strict=True):
                target[...] = result
            del data, results
        else:
            restore_tile(gpu, jobs, whole)
        cuda.memory.give_back()


def _crop(tile: Tile) -> Region:
    return tuple((part.start, part.stop) for part in tile.crop)


def _cut(job: Job[Restoration], tile: Tile) -> Job[Restoration]:
    """The job for one of its tiles."""
    layers, *sides = tile.outer
    cells = (layers, *(slice(side.start // 2, side.stop // 2) for side in sides))
    variance = None if job.variance is None else job.variance[cells]
    plan = job.plan.for_part(tile.outer)
    return Job(plan, job.source[tile.outer], job.target[tile.inner], variance)


def tile_sides(plan: Restoration, shape: Sequence[int], side: int) -> list[int]:
    """The sides of tiles of (layers, y, x) that take about the memory of a square of `side`."""
    layers, height, width = shape
    if layers == len(plan.limits):
        return [layers, max(side, side * side // width), max(side, side * side // height)]
    # A volume's tiles get more room, since they have a halo on three axes.
    across = side // 4 if plan.halo[0] else side
    area = min(height, across + plan.halo[1]) * min(width, across + plan.halo[2])
    return [max((4 if plan.halo[0] else 1) * side * side // area - plan.halo[0], 1), across, across]


def group_size(plan: Restoration, values: int, most: int) -> int:
    """How many images of some `values` to denoise together. The slices of two volumes would mix."""
    return 1 if plan.halo[0] else max(most // values, 1)

"""Trained diffusion as a sequence of kernels. `definition.py` defines what they compute."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import sizeof
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...backends import Array, Device
from ...backends.structs import Layout
from ...models.model import Model, conditions
from ...models.shapes import GRID, STATES, Design
from ..plan import Job
from . import jpeg, mosaic
from .definition import LIGHT_REACH
from .repair import GROWTH, RELAXATION
from .stages import Inputs, Region, stages_change
from .structs import Bounds, Faults, Item, Levels, NoiseMap, packed

if TYPE_CHECKING:
    from .plan import Restoration


class Prepared(NamedTuple):
    """Images as the model sees them, before and after their holes are filled."""

    inputs: tuple[Array, Layout, Array]  # how the kernels find each source
    holes: Array
    image: Array


class Kind(NamedTuple):
    """What jobs must have in common to share launches, beside the layout of their arrays."""

    model: Model | None
    channels: int
    mosaic: bool
    bounded: bool
    top: int  # the row of the whole image at which they start

    @classmethod
    def of(cls, plan: Restoration) -> Kind:
        """That of one plan."""
        flags = bool(plan.pattern), bool(plan.bounds)
        return cls(plan.model, len(plan.limits), *flags, plan.corner[0])


class Outline(NamedTuple):
    """All that the launches know of some jobs, beside their arrays. The rest is in `tables`."""

    kind: Kind
    jobs: int
    marks: bool
    fills: bool
    exposes: bool
    pattern_size: int

    @classmethod
    def of(cls, jobs: Sequence[Job[Restoration]]) -> Outline:
        """The steps that any of them needs."""
        plans = [job.plan for job in jobs]
        (kind,) = set(map(Kind.of, plans))
        return cls(
            kind,
            len(plans),
            any(plan.faults.repairs or bool(plan.faults.padding) for plan in plans),
            any(plan.fills for plan in plans),
            any(plan.exposure.share for plan in plans),
            max(sum(map(len, plan.pattern)) for plan in plans),
        )


class _Tables(NamedTuple):
    """Views of what `tables` gives, on the device."""

    adaptations: Array  # (stages, values). They come first, since they must be aligned.
    items: Array
    bounds: Array
    maps: Array
    profile: Array
    filters: Array


def tables(device: Device, jobs: Sequence[Job[Restoration]]) -> np.ndarray:
    """What the kernels must know of each job, as one array. With no model, only its `Item`."""
    plans = [job.plan for job in jobs]
    items = packed(_item(device, job, jobs[0]) for job in jobs)
    if not (model := plans[0].model):
        return items
    noises = [plan.noise for plan in plans]
    adapted = [model.adapt(*conditions(n.spectrum, n.direction, n.traits)) for n in noises]
    by_stage = np.array([list(map(np.concatenate, each)) for each in adapted]).swapaxes(0, 1)
    depth = len(jobs[0].source) // len(plans[0].limits)
    profiles = [noise.profile or (1.0,) * depth for noise in noises]
    bounds = packed(Bounds(plan) for plan in plans if plan.bounds)
    size = Outline.of(jobs).pattern_size
    filters = [_filters(job, size).view(np.float32) for job in jobs if size]
    parts: list[Any] = [
        by_stage.ravel(),
        items,
        bounds,
        packed(map(NoiseMap, plans)),
        *profiles,
        *filters,
    ]
    return np.concatenate(parts, dtype=np.float32)


def _views(uploaded: Array, outline: Outline, design: Design, layers: int) -> _Tables:
    sizes = [
        len(design.levels) * (2 * design.shape.filters + STATES),
        *(n // 4 for n in (sizeof(Item), outline.kind.bounded * sizeof(Bounds), sizeof(NoiseMap))),
        layers // outline.kind.channels,
    ]
    ends = [0, *accumulate(outline.jobs * size for size in sizes), len(uploaded)]
    adaptations, *others = (uploaded[begin:end] for begin, end in pairwise(ends))
    return _Tables(adaptations.reshape(len(design.levels), -1), *others)


def restore_tile(device: Device, jobs: Sequence[Job[Restoration]], crop: Region) -> None:
    """Denoise each source, and write the part `crop` of its result to its target."""
    _, source, target, variance = jobs[0]
    if variance is not None:
        variance = device.empty(len(jobs), *variance.shape)
        for job, part in zip(jobs, variance, strict=True):
            device.convert(job.variance, part)
    uploaded = device.upload(tables(device, jobs))
    launch(device, Outline.of(jobs), crop, source, target, uploaded, variance)


def launch(
    device: Device,
    outline: Outline,
    crop: Region,
    source: Array,
    target: Array,
    uploaded: Array,
    variances: Array = None,
) -> None:
    """The launches of `restore_tile`, from the first job's arrays and the `tables` of all."""
    model = outline.kind.model
    known = _views(uploaded, outline, model.design, len(source)) if model else None
    ready = prepared(device, outline, source, known.items if known else uploaded)
    wanted = ((0, len(ready.image)) if outline.jobs > 1 else crop[0], *crop[1:])
    change = ready.image
    if model and known:
        stages = _Stages(device, outline, model, known, variances)
        if outline.kind.mosaic:
            change = _mosaic_change(stages, ready.holes, wanted)
        elif outline.kind.bounded:
            change = _bounded_change(stages, ready.image, wanted)
        else:
            change = _exposed_change(stages, ready.image, wanted)
    finish(device, outline, ready, change, [begin for begin, _ in crop], target)


class _Stages(NamedTuple):
    """What each step around the stages needs."""

    device: Device
    outline: Outline
    model: Model
    known: _Tables
    variances: Array


def prepared(device: Device, outline: Outline, source: Array, items: Array) -> Prepared:
    """The sources in their plans' units, padded to the grid, one after another."""
    height, width = (side + -side % GRID for side in source.shape[1:])
    inputs = (source, Layout(source), items)
    holes = device.empty(outline.jobs * len(source), height, width)
    device.launch("normalise", holes.size, *inputs, height, width, holes)
    if outline.marks:
        device.launch("mark", holes.size, *inputs, height, width, holes)
    return Prepared(inputs, holes, _fill(device, holes) if outline.fills else holes)


def prepared_alone(device: Device, job: Job[Restoration]) -> Prepared:
    """The same for one job, whose `tables` are not needed."""
    items = device.upload(packed([_item(device, job, job)]))
    return prepared(device, Outline.of([job]), job.source, items)


def finish(
    device: Device,
    outline: Outline,
    ready: Prepared,
    change: Array,
    corner: Sequence[int],
    target: Array,
) -> None:
    """Write each target, which starts at that `corner` of its source."""
    inputs, holes, image = ready
    flags = int(outline.fills), int(bool(outline.kind.model))
    arrays = (holes, image, change, *holes.shape[1:], *flags, *corner, target, Layout(target))
    device.launch("finish", outline.jobs * target.size, *inputs, *arrays)


def _item(device: Device, job: Job[Restoration], first: Job[Restoration]) -> Item:
    source = device.address(job.source) - device.address(first.source)
    target = device.address(job.target) - device.address(first.target)
    return Item(source, target, Levels(job.plan), Faults(job.plan.faults))


def _exposed_change(stages: _Stages, image: Array, crop: Region) -> Array:
    device, outline, _, known, _ = stages
    layers, height, width = image.shape
    if not outline.exposes:
        return _stages_change(stages, image, crop)
    side = GRID
    wider = [
        (max(begin - LIGHT_REACH, 0), min(end + LIGHT_REACH, size))
        for (begin, end), size in zip(crop[1:], (height, width), strict=True)
    ]
    change = _stages_change(stages, image, (crop[0], *wider))
    light, spread = (device.empty(layers, height // side, width // side) for _ in range(2))
    inputs = (known.maps, layers // outline.jobs, height, width, image)
    device.launch("removed_light", light.size, *inputs, change, light, cost=side * side)
    device.launch("spread_light", light.size, *light.shape[1:], light, spread)
    device.launch("restore_light", image.size // side, *inputs, spread, change, cost=side)
    return change


def _bounded_change(stages: _Stages, image: Array, crop: Region) -> Array:
    device, outline, _, known, _ = stages
    (top, bottom), (left, right) = ((a // jpeg.SIDE, -(-b // jpeg.SIDE)) for a, b in crop[1:])
    blocks = ((a * jpeg.SIDE, b * jpeg.SIDE) for a, b in ((top, bottom), (left, right)))
    change = _exposed_change(stages, image, (crop[0], *blocks))
    cosines = device.constant("JPEG cosines", partial(np.append, jpeg.COSINES, jpeg.COSINES.T))
    sizes = (len(image) // outline.jobs, *image.shape[1:], top, left, bottom - top, right - left)
    count = outline.jobs * (bottom - top) * (right - left)
    device.launch("bound_change", count, known.bounds, cosines, *sizes, change, cost=500)
    return change


def _mosaic_change(stages: _Stages, holes: Array, crop: Region) -> Array:
    device, outline, _, known, _ = stages
    inputs = (known.filters.view(np.int32), outline.pattern_size, *holes.shape[1:])
    channels = device.empty(3 * len(holes), *holes.shape[1:])
    change = device.empty(*holes.shape)
    device.launch("demosaic", holes.size, *inputs, holes, channels, cost=25)
    if outline.fills:
        channels = _fill(device, channels)
    in_colour = _exposed_change(stages, channels, ((0, len(channels)), *crop[1:]))
    device.launch("remosaic", holes.size, *inputs, in_colour, change)
    return change


def _filters(job: Job[Restoration], table_size: int) -> np.ndarray:
    """One item's colours, laid out as `Filters` in `kernels/mosaic.h`."""
    table = np.array(job.plan.pattern)
    rows, columns = mosaic.places_on_grid(job.plan, job.source.shape[1:])
    places = (rows % len(table) * table.shape[1], columns % table.shape[1])
    return np.concatenate([*places, np.resize(table, table_size)], dtype=np.int32)


def _fill(device: Device, holes: Array) -> Array:
    image = holes
    buffers = [device.empty(*holes.shape) for _ in range(2)]
    for n in range(GROWTH):
        device.launch("grow", holes.size, image, buffers[n % 2], *holes.shape[1:])
        image = buffers[n % 2]
    # From here on, `moving` is NaN at the pixels to relax, and both buffers hold all the others.
    spare = buffers[GROWTH % 2]
    moving = device.empty(*holes.shape)
    device.launch("settle", holes.size, holes, image, spare, moving)
    for _ in range(RELAXATION):
        device.launch("relax", holes.size, moving, image, spare, *holes.shape[1:])
        image, spare = spare, image
    return image


def _stages_change(stages: _Stages, image: Array, crop: Region) -> Array:
    device, outline, model, known, variances = stages
    tables = (known.adaptations, known.maps, known.profile)
    inputs = Inputs(image, variances, *tables, outline.jobs, outline.kind.top)
    return stages_change(device, model, inputs, crop)

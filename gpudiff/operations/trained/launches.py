"""Trained diffusion as a sequence of kernels. `definition.py` defines what they compute."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import sizeof
from functools import partial
from itertools import accumulate, groupby, pairwise
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...backends import Array, Device
from ...backends.native.device import Cpu
from ...backends.structs import Layout
from ...models.model import Model, conditions
from ...models.shapes import GRID, SHAPES, STATES, Design
from ..plan import Job
from . import jpeg, mosaic
from .definition import LIGHT_REACH
from .repair import GROWTH, RELAXATION
from .structs import Bounds, Cells, Faults, Item, Levels, NoiseMap, packed

if TYPE_CHECKING:
    from .plan import Restoration


Region = tuple[tuple[int, int], ...]  # (begin, end) along z, y and x


STAGE_STRIP = 124  # cells, as in `kernels/cuda/stage.cu`


def packed_weights(model: Model) -> np.ndarray:
    """A row for each stage, laid out as `Stage` in `kernels/trained.h`."""
    rows = []
    for stage in model.stages:
        # The synthesis goes from [filter][tap][channel][part] to [filter][part][tap][channel].
        by_part = stage.synthesis.reshape(len(stage.synthesis), -1, 4).swapaxes(1, 2)
        by_part = np.pad(by_part, ((0, 0), (0, 0), (0, -by_part.shape[2] % 4)))
        rows.append(np.concatenate([part.ravel() for part in stage._replace(synthesis=by_part)]))
    return np.array(rows, np.float32)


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


def _regions(model: Design, crop: Region, grid: Sequence[int], top: int) -> list[list[Region]]:
    """For each level from the coarsest, the cells to fold and then those that each stage computes.

    Working back from the `crop`, each stage needs two more cells on every side than it gives.
    The CPU takes the rows of fluxes in pairs, which are counted from the whole image's first row.
    The grid's own first row of pixels is `top`.
    """
    levels = []
    region = crop
    reach = (model.shape.slices // 2, 2, 2)
    for level, same in groupby(reversed(model.levels)):
        (begin, end), columns = ((begin // 2, -(-end // 2)) for begin, end in region[1:])
        sizes = (grid[0], grid[1] >> level + 1, grid[2] >> level + 1)
        first_row = top >> level + 1
        begin = max(begin - (first_row + begin + 1) % 2, 0)
        end = min(end + (first_row + end + 1) % 2, sizes[1])
        region = (region[0], (begin, end), columns)
        regions: list[Region] = [region]
        for _ in same:
            spans = zip(region, reach, sizes, strict=True)
            region = tuple((max(a - by, 0), min(b + by, size)) for (a, b), by, size in spans)
            regions.append(region)
        levels.append(regions[::-1])
    return levels[::-1]


def _stages_change(stages: _Stages, image: Array, crop: Region) -> Array:
    """What the stages add to the part `crop` of an image, whose layers the jobs share equally."""
    device, outline, trained, known, given = stages
    model, top = trained.design, outline.kind.top
    channels, planes = model.shape.channels, model.shape.planes
    slices = len(image) // channels
    wanted = ((crop[0][0] // channels, crop[0][1] // channels), *crop[1:])
    pyramid = _pyramid(device, image, model.levels[0])
    variances = []
    if given is not None:
        variances = _pyramid(device, given.reshape(-1, *given.shape[2:]), model.levels[0])
    depth = slices // outline.jobs
    weights = device.constant(trained.digest, partial(packed_weights, trained))

    change = image  # The first level reads neither.
    state = image
    done = 0
    regions = _regions(model, wanted, (slices, *image.shape[1:]), top)
    for folded, *computed in regions:
        level = model.levels[done]
        coarse_pitch = change.shape[-1]
        rows, columns = (side // 2 for side in pyramid[level].shape[1:])
        # Rows have room for a whole vector at their end. They are an odd number of cache lines
        # apart, so that they fall in different sets of the cache.
        pitch = (columns + 31) // 16 * 16 | 16
        sizes = (slices, rows, columns, pitch)
        first_row = top >> level + 1
        noisy, u, spare = (device.empty(slices, rows, planes, pitch) for _ in range(3))
        inverse_noise = device.empty(slices, rows, pitch)
        states = [device.empty(slices, rows, STATES, pitch) for _ in computed[:2]]
        states_in = Cells.COARSE if done else Cells.NONE
        inputs = (channels, pyramid[level], change, known.maps, known.profile, 2 << level)
        grid = Cells(*sizes, *zip(*folded, strict=True), coarse_pitch, states_in, depth=depth)
        device.launch("fold", _count(folded), grid, *inputs, noisy, u, inverse_noise, cost=planes)
        if variances:
            device.launch("given_noise", _count(folded), grid, variances[level], inverse_noise)
        for n, region in enumerate(computed):
            last = n + 1 == len(computed)
            options = (coarse_pitch, states_in, last, not last or level > 0, first_row, depth)
            grid = Cells(*sizes, *zip(*region, strict=True), *options)
            arrays = (weights[done], known.adaptations[done], u, noisy, state, inverse_noise)
            _stage(device, SHAPES.index(model.shape), grid, *arrays, spare, states[n % 2])
            u, spare = spare, u
            state = states[n % 2]
            states_in = Cells.SAME
            done += 1
        change = u
    unfolded = device.empty(*image.shape)
    finest = (channels, change, known.maps, inverse_noise)
    device.launch("unfold", _count(region), grid, *finest, unfolded, cost=planes)
    return unfolded


def _stage(device: Any, shape: int, cells: Cells, *arrays: Array) -> None:
    """Run a stage of the `shape`-th shape. `kernels/trained.h` names the arrays."""
    if isinstance(device, Cpu):  # on bands of rows
        slices, rows, columns = (b - a for a, b in zip(cells.begin, cells.end, strict=True))
        device.share("stage", slices * rows, 500 * slices * rows * columns, shape, cells, *arrays)
    else:
        blocks, rows = stage_blocks(cells, device.multiprocessors())
        device.launch_blocks(f"stage<{shape}>", blocks, 128, cells, np.int32(rows), *arrays)


def stage_blocks(cells: Cells, processors: int) -> tuple[int, int]:
    """How many blocks a stage takes, and the rows of each.

    A block repeats two rows of its neighbours' work, so blocks are as tall as they can be while
    each multiprocessor gets three. In a small image, one each will do.
    """
    slices, rows, columns = (b - a for a, b in zip(cells.begin, cells.end, strict=True))
    depth = min(slices, cells.depth)

    def cut(most_rows: int) -> tuple[int, int]:
        bands = -(-rows // most_rows)
        strips = -(-(depth * bands * (columns + 4) - 4) // STAGE_STRIP)
        return slices // depth * strips, -(-rows // bands)

    wishes = [(n, 3) for n in (96, 64, 48, 32, 24)] + [(n, 1) for n in (24, 16, 12, 8, 6, 5)]
    return next((cut(n) for n, each in wishes if cut(n)[0] >= each * processors), cut(4))


def _pyramid(device: Device, image: Array, halvings: int) -> list[Array]:
    levels = [image]
    for _ in range(halvings):
        layers, height, width = levels[-1].shape
        levels.append(device.empty(layers, height // 2, width // 2))
        device.launch("halve", levels[-1].size, levels[-2], width // 2, levels[-1])
    return levels


def _count(region: Region) -> int:
    return prod(end - begin for begin, end in region)

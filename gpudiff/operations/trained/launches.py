"""Trained diffusion as a sequence of kernels. `definition.py` defines what they compute."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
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


class _Tables(NamedTuple):
    """Views of what `tables` gives, on the device."""

    adaptations: Array  # (stages, values). They come first, since they must be aligned.
    items: Array
    maps: Array
    profile: Array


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
    maps = packed(map(NoiseMap, plans))
    return np.concatenate([by_stage.ravel(), items, maps, *profiles], dtype=np.float32)


def _views(uploaded: Array, model: Design, jobs: int) -> _Tables:
    adapted = len(model.levels) * (2 * model.shape.filters + STATES)
    sizes = [adapted, sizeof(Item) // uploaded.itemsize, sizeof(NoiseMap) // uploaded.itemsize]
    ends = [0, *accumulate(jobs * size for size in sizes), len(uploaded)]
    adaptations, *others = (uploaded[begin:end] for begin, end in pairwise(ends))
    return _Tables(adaptations.reshape(len(model.levels), -1), *others)


def restore_tile(
    device: Device, jobs: Sequence[Job[Restoration]], crop: Sequence[slice], uploaded: Array = None
) -> None:
    """Denoise each source, and write the part `crop` of its result to its target.

    The jobs' `tables` may be `uploaded` already.
    """
    uploaded = device.upload(tables(device, jobs)) if uploaded is None else uploaded
    plan = jobs[0].plan
    known = _views(uploaded, plan.model.design, len(jobs)) if plan.model else None
    ready = prepared(device, jobs, known.items if known else uploaded)
    wanted = (slice(0, len(ready.image)) if len(jobs) > 1 else crop[0], *crop[1:])
    if not known:
        change = ready.image
    elif plan.pattern:
        change = _mosaic_change(device, jobs, known, ready.holes, wanted)
    elif plan.bounds:
        change = _bounded_change(device, jobs, known, ready.image, wanted)
    else:
        change = _exposed_change(device, jobs, known, ready.image, wanted)
    finish(device, jobs, ready, change, [part.start for part in crop])


def launches_of(job: Job[Restoration]) -> Hashable | None:
    """All that decides the launches for a whole image, if its `tables` are their only upload."""
    plan, source, target, variance = job
    if plan.pattern or plan.bounds or variance is not None:
        return None
    steps = plan.model, plan.fills, _is_marked(plan), bool(plan.exposure.share), plan.corner
    return steps, bytes(Layout(source)), bytes(Layout(target))


def _is_marked(plan: Restoration) -> bool:
    return plan.faults.repairs or bool(plan.faults.padding)


def prepared(device: Device, jobs: Sequence[Job[Restoration]], items: Array = None) -> Prepared:
    """The sources in their plans' units, padded to the grid, one after another."""
    plans = [job.plan for job in jobs]
    source = jobs[0].source
    height, width = (side + -side % GRID for side in source.shape[1:])
    if items is None:
        items = device.upload(packed(_item(device, job, jobs[0]) for job in jobs))
    inputs = (source, Layout(source), items)
    holes = device.empty(len(jobs) * len(source), height, width)
    device.launch("normalise", holes.size, *inputs, height, width, holes)
    if any(map(_is_marked, plans)):
        device.launch("mark", holes.size, *inputs, height, width, holes)
    return Prepared(
        inputs, holes, _fill(device, holes) if any(plan.fills for plan in plans) else holes
    )


def finish(
    device: Device,
    jobs: Sequence[Job[Restoration]],
    ready: Prepared,
    change: Array,
    corner: Sequence[int],
) -> None:
    """Write each target, which starts at that `corner` of its source."""
    inputs, holes, image = ready
    plan, _, target, _ = jobs[0]
    arrays = (
        holes,
        image,
        change,
        *holes.shape[1:],
        int(image is not holes),
        int(bool(plan.model)),
    )
    device.launch(
        "finish", len(jobs) * target.size, *inputs, *arrays, *corner, target, Layout(target)
    )


def _item(device: Device, job: Job[Restoration], first: Job[Restoration]) -> Item:
    source = device.address(job.source) - device.address(first.source)
    target = device.address(job.target) - device.address(first.target)
    return Item(source, target, Levels(job.plan), Faults(job.plan.faults))


def _exposed_change(
    device: Device,
    jobs: Sequence[Job[Restoration]],
    known: _Tables,
    image: Array,
    crop: Sequence[slice],
) -> Array:
    plans = [job.plan for job in jobs]
    layers, height, width = image.shape
    if not any(plan.exposure.share for plan in plans):
        return _stages_change(device, jobs, known, image, crop)
    side = GRID
    wider = [
        slice(max(part.start - LIGHT_REACH, 0), min(part.stop + LIGHT_REACH, size))
        for part, size in zip(crop[1:], (height, width), strict=True)
    ]
    change = _stages_change(device, jobs, known, image, (crop[0], *wider))
    light, spread = (device.empty(layers, height // side, width // side) for _ in range(2))
    inputs = (known.maps, layers // len(plans), height, width, image)
    device.launch("removed_light", light.size, *inputs, change, light, cost=side * side)
    device.launch("spread_light", light.size, *light.shape[1:], light, spread)
    device.launch("restore_light", image.size // side, *inputs, spread, change, cost=side)
    return change


def _bounded_change(
    device: Device,
    jobs: Sequence[Job[Restoration]],
    known: _Tables,
    image: Array,
    crop: Sequence[slice],
) -> Array:
    layers, down, across = crop
    top, left = (part.start // jpeg.SIDE for part in (down, across))
    bottom, right = (-(-part.stop // jpeg.SIDE) for part in (down, across))
    blocks = [slice(a * jpeg.SIDE, b * jpeg.SIDE) for a, b in ((top, bottom), (left, right))]
    change = _exposed_change(device, jobs, known, image, (layers, *blocks))
    bounds = device.upload(packed(Bounds(job.plan) for job in jobs))
    cosines = device.upload(np.append(jpeg.COSINES, jpeg.COSINES.T))
    sizes = (len(image) // len(jobs), *image.shape[1:], top, left, bottom - top, right - left)
    count = len(jobs) * (bottom - top) * (right - left)
    device.launch("bound_change", count, bounds, cosines, *sizes, change, cost=500)
    return change


def _mosaic_change(
    device: Device,
    jobs: Sequence[Job[Restoration]],
    known: _Tables,
    holes: Array,
    crop: Sequence[slice],
) -> Array:
    table_size = max(np.size(job.plan.pattern) for job in jobs)
    filters = np.concatenate([_filters(job, table_size) for job in jobs], dtype=np.int32)
    inputs = (device.upload(filters), table_size, *holes.shape[1:])
    channels = device.empty(3 * len(holes), *holes.shape[1:])
    change = device.empty(*holes.shape)
    device.launch("demosaic", holes.size, *inputs, holes, channels, cost=25)
    if any(job.plan.fills for job in jobs):
        channels = _fill(device, channels)
    wanted = (slice(0, len(channels)), *crop[1:])
    in_colour = _exposed_change(device, jobs, known, channels, wanted)
    device.launch("remosaic", holes.size, *inputs, in_colour, change)
    return change


def _filters(job: Job[Restoration], table_size: int) -> np.ndarray:
    """One item's colours, laid out as `Filters` in `kernels/mosaic.h`."""
    table = np.array(job.plan.pattern)
    rows, columns = mosaic.places_on_grid(job.plan, job.source.shape[1:])
    places = (rows % len(table) * table.shape[1], columns % table.shape[1])
    return np.concatenate([*places, np.resize(table, table_size)])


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


def _stages_change(
    device: Device,
    jobs: Sequence[Job[Restoration]],
    known: _Tables,
    image: Array,
    crop: Sequence[slice],
) -> Array:
    """What the stages add to the part `crop` of an image, whose layers the plans share equally."""
    plans = [job.plan for job in jobs]
    assert plans[0].model
    model = plans[0].model.design
    channels, planes = model.shape.channels, model.shape.planes
    slices = len(image) // channels
    wanted = [(part.start, part.stop) for part in crop]
    wanted[0] = (wanted[0][0] // channels, wanted[0][1] // channels)
    pyramid = _pyramid(device, image, model.levels[0])
    variances = []
    if jobs[0].variance is not None:
        given = device.empty(len(jobs), *jobs[0].variance.shape)
        for job, part in zip(jobs, given, strict=True):
            device.convert(job.variance, part)
        variances = _pyramid(device, given.reshape(-1, *given.shape[2:]), model.levels[0])
    depth = slices // len(plans)
    weights = device.constant(plans[0].model.digest, partial(packed_weights, plans[0].model))

    change = image  # The first level reads neither.
    state = image
    done = 0
    regions = _regions(model, tuple(wanted), (slices, *image.shape[1:]), plans[0].corner[0])
    for folded, *computed in regions:
        level = model.levels[done]
        coarse_pitch = change.shape[-1]
        rows, columns = (side // 2 for side in pyramid[level].shape[1:])
        # Rows have room for a whole vector at their end. They are an odd number of cache lines
        # apart, so that they fall in different sets of the cache.
        pitch = (columns + 31) // 16 * 16 | 16
        sizes = (slices, rows, columns, pitch)
        first_row = plans[0].corner[0] >> level + 1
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

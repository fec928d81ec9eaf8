"""The launches of a model's stages: one after another, or on a CPU all in one pass."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array, Device
from ...backends.native.device import Cpu, parts
from ...models.model import Model
from ...models.shapes import SHAPES, WIDTH_STEP, Design
from .structs import Cells, StreamStep, packed

Region = tuple[tuple[int, int], ...]  # (begin, end) along z, y and x

STAGE_STRIP = 124  # cells, as in `kernels/cuda/stage.cu`
_STAGE_COST = 500  # of a cell, in pixel updates
# Each thread repeats the rows beside its band, so a pass does not pay for fewer rows of cells.
_FEWEST_ROWS = 64
_SLAB = 1 << 17  # cells


class Inputs(NamedTuple):
    """What the stages read, on their device. The items share the image's layers equally."""

    image: Array
    variances: Array  # of the noise in each cell, or None
    adaptations: Array
    maps: Array
    profile: Array
    items: int
    top: int  # the row of the whole image at which they start


class _Work(NamedTuple):
    """The steps of a model, and their arrays. Each pyramid starts at full size."""

    model: Model
    steps: list[StreamStep]
    inputs: Inputs
    weights: Array
    images: list[Array]
    variances: list[Array]  # empty unless they were given


def stages_change(device: Device, model: Model, inputs: Inputs, crop: Region) -> Array:
    """What the stages add to the part `crop` of an image."""
    design = model.design
    images = _pyramid(device, inputs.image, design.levels[0])
    variances = []
    if (given := inputs.variances) is not None:
        variances = _pyramid(device, given.reshape(-1, *given.shape[2:]), design.levels[0])
    weights = device.constant(model.digest, partial(packed_weights, model))
    steps = list(_steps(design, inputs, crop))
    work = _Work(model, steps, inputs, weights, images, variances)
    slices, rows, columns = _sides(steps[-1].grid)
    updates = _STAGE_COST * slices * rows * columns * len(design.levels)
    if slices * rows < _FEWEST_ROWS:
        updates = 0  # One thread does so few rows soonest.
    threads = parts(updates) if isinstance(device, Cpu) and design.shape.slices == 1 else 0
    if threads and slices * rows >= threads * min(rows, _FEWEST_ROWS):
        return _in_one_pass(device, work, updates)
    return _in_turn(device, work)


def _steps(design: Design, inputs: Inputs, crop: Region) -> Iterator[StreamStep]:
    """For each level from the coarsest, its fold and then its stages."""
    channels = design.shape.channels
    layers, height, width = inputs.image.shape
    slices = layers // channels
    wanted = ((crop[0][0] // channels, crop[0][1] // channels), *crop[1:])
    done = pitch = 0
    for folded, *computed in _regions(design, wanted, (slices, height, width), inputs.top):
        level = design.levels[done]
        rows, columns, first_row = (n >> level + 1 for n in (height, width, inputs.top))
        # Rows have room for a whole vector at their end. They are an odd number of cache lines
        # apart, so that they fall in different sets of the cache.
        coarse_pitch, pitch = pitch, (columns + 31) // 16 * 16 | 16
        sizes = (slices, rows, columns, pitch)
        states_in = Cells.COARSE if done else Cells.NONE
        for n, region in enumerate((folded, *computed)):
            last = n == len(computed)
            options = (coarse_pitch, states_in, last, not last or level > 0, first_row)
            grid = Cells(*sizes, *zip(*region, strict=True), *options, slices // inputs.items)
            yield StreamStep(grid, level, done if n else StreamStep.FOLD)
            if n:
                done, states_in = done + 1, Cells.SAME


def _in_one_pass(cpu: Any, work: _Work, updates: int) -> Array:
    """Each stage of a level runs two rows behind the one before it."""
    model, steps, inputs, weights, images, variances = work
    shape, levels, *_ = model.design
    lag = 2 * max(map(levels.count, levels)) + 4
    for step in steps:
        step.grid.ring = 1 << (lag - 1).bit_length()
    result = cpu.empty(*inputs.image.shape)
    stages = (SHAPES.index(shape), packed(steps), len(steps), weights, inputs.adaptations)
    # The kernel takes three sizes of each. Any array can stand in for one that it will not read.
    pyramids = (*(images * 3)[:3], int(bool(variances)), *((variances or images) * 3)[:3])
    arguments = (*stages, inputs.maps, inputs.profile, *pyramids, result)
    cpu.share("stream", prod(_sides(steps[-1].grid)[:2]), updates, *arguments, equally=True)
    return result


def _in_turn(device: Device, work: _Work) -> Array:
    """All levels use the same arrays, which have room for the finest."""
    model, steps, inputs, weights, images, variances = work
    shape, finest = model.design.shape, steps[-1].grid
    noisy, u, spare = (device.empty(shape.planes * _room(finest)) for _ in range(3))
    inverse_noise = device.empty(_room(finest))
    states = _States(device, model, steps)
    for step in steps:
        grid, level, cells = step.grid, step.level, prod(_sides(step.grid))
        if step.stage == step.FOLD:
            sources = (shape.channels, images[level], u, inputs.maps, inputs.profile, 2 << level)
            results = (noisy, spare, inverse_noise)
            device.launch("fold", cells, grid, *sources, *results, cost=shape.planes)
            if variances:
                device.launch("given_noise", cells, grid, variances[level], inverse_noise)
        else:
            own = (weights[step.stage], inputs.adaptations[step.stage])
            for slab, state, next_state in states.slabs(step):
                arrays = (*own, u, noisy, state, inverse_noise, spare, next_state)
                _stage(device, SHAPES.index(shape), slab, *arrays)
        u, spare = spare, u
    result = device.empty(*inputs.image.shape)
    arguments = (finest, shape.channels, u, inputs.maps, inverse_noise, result)
    device.launch("unfold", prod(_sides(finest)), *arguments, cost=shape.planes)
    return result


class _States:
    """One array for the states that a stage reads, at one end, and for those that it writes.

    No slice reads another's states. So a CPU takes a slab of slices at a time, and writes over the
    states that it has just read. That nearly halves the memory.
    """

    def __init__(self, device: Device, model: Model, steps: list[StreamStep]) -> None:
        grids = [step.grid for step in steps if step.stage != step.FOLD]
        slices, cells = grids[-1].slices, grids[-1].rows * grids[-1].pitch
        self._depth = min(-(-_SLAB // cells), slices) if isinstance(device, Cpu) else slices
        self._sizes = [0] + [  # before the first stage, and after each
            _room(grid) * width.states * grid.states_out
            for grid, width in zip(grids, model.widths, strict=True)
        ]
        self._end = max(
            max(pair) + min(pair) // slices * self._depth for pair in pairwise(self._sizes)
        )
        self._values = device.empty(self._end + 1)

    def slabs(self, step: StreamStep) -> Iterator[tuple[Cells, Array, Array]]:
        """The parts of a stage in a safe order, with the states to read and to write."""
        backwards = step.stage % 2
        at_end = self._values[self._end - self._sizes[step.stage + backwards] :]
        arrays = (self._values, at_end) if backwards else (at_end, self._values)
        firsts = range(step.grid.begin[0], step.grid.end[0], self._depth)
        for first in reversed(firsts) if backwards else firsts:
            slab = Cells.from_buffer_copy(step.grid)
            slab.begin[0], slab.end[0] = first, min(first + self._depth, slab.end[0])
            yield slab, *arrays


def _room(grid: Cells) -> int:
    """The floats that one plane takes, over all the slices."""
    return int(grid.slices * grid.rows * grid.pitch)


def _stage(device: Any, shape: int, cells: Cells, *arrays: Array) -> None:
    """Run a stage of the `shape`-th shape. `kernels/trained.h` names the arrays."""
    if isinstance(device, Cpu):  # on bands of rows
        slices, rows, columns = _sides(cells)
        updates = _STAGE_COST * slices * rows * columns
        device.share("stage", slices * rows, updates, shape, cells, *arrays, equally=True)
    else:
        blocks, rows = stage_blocks(cells, device.multiprocessors())
        device.launch_blocks(f"stage<{shape}>", blocks, 128, cells, np.int32(rows), *arrays)


def stage_blocks(cells: Cells, processors: int) -> tuple[int, int]:
    """How many blocks a stage takes, and the rows of each.

    A block repeats two rows of its neighbours' work, so blocks are as tall as they can be while
    each multiprocessor gets three. In a small image, one each will do.
    """
    slices, rows, columns = _sides(cells)
    depth = min(slices, cells.depth)

    def cut(most_rows: int) -> tuple[int, int]:
        bands = -(-rows // most_rows)
        strips = -(-(depth * bands * (columns + 4) - 4) // STAGE_STRIP)
        return slices // depth * strips, -(-rows // bands)

    wishes = [(n, 3) for n in (96, 64, 48, 32, 24)] + [(n, 1) for n in (24, 16, 12, 8, 6, 5)]
    return next((cut(n) for n, each in wishes if cut(n)[0] >= each * processors), cut(4))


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


def packed_weights(model: Model) -> np.ndarray:
    """A row for each stage, laid out as `Stage` in `kernels/trained.h`."""
    rows, states_in = [], WIDTH_STEP  # The first stage reads zeros.
    for stage, width in zip(model.stages, model.widths, strict=True):
        # The synthesis goes from [filter][tap][channel][part] to [filter][part][tap][channel].
        by_part = stage.synthesis.reshape(len(stage.synthesis), -1, 4).swapaxes(1, 2)
        by_part = np.pad(by_part, ((0, 0), (0, 0), (0, -by_part.shape[2] % 4)))
        counts = np.array([width.filters, width.states, states_in, 0], np.int32).view(np.float32)
        arrays = (*stage._replace(synthesis=by_part), counts)
        rows.append(np.concatenate([each.ravel() for each in arrays]))
        states_in = width.states
    return np.array(rows, np.float32)


def _pyramid(device: Device, image: Array, halvings: int) -> list[Array]:
    levels = [image]
    for _ in range(halvings):
        layers, height, width = levels[-1].shape
        levels.append(device.empty(layers, height // 2, width // 2))
        device.launch("halve", levels[-1].size, levels[-2], width // 2, levels[-1])
    return levels


def _sides(cells: Cells) -> list[int]:
    """Those of the part to compute."""
    return [end - begin for begin, end in zip(cells.begin, cells.end, strict=True)]

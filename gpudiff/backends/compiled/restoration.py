"""Trained diffusion as a sequence of kernels. `numpy/trained.py` defines what they compute."""

from collections.abc import Sequence
from functools import cache
from itertools import groupby
from math import prod

import numpy as np

from ...weights.shapes import MODELS, NODES, SHAPES, STATES, Model
from ...weights.stages import adapt, stages
from ..plans import Restoration
from ..protocol import Array
from . import Device
from .structs import Cells, Faults, Layout, Levels, NoiseMap

Region = tuple[tuple[int, int], ...]  # (begin, end) along z, y and x


@cache
def packed_weights(model: str) -> np.ndarray:
    """A row for each stage, laid out as `Stage` in `kernels/trained.h`."""
    rows = []
    for stage in stages(model):
        # The synthesis goes from [filter][tap][channel][part] to [filter][part][tap][channel].
        by_part = stage.synthesis.reshape(len(stage.synthesis), -1, 4).swapaxes(1, 2)
        by_part = np.pad(by_part, ((0, 0), (0, 0), (0, -by_part.shape[2] % 4)))
        rows.append(np.concatenate([part.ravel() for part in stage._replace(synthesis=by_part)]))
    return np.array(rows, np.float32)


def restore_tile(
    device: Device, plan: Restoration, source: Array, target: Array, crop: Sequence[slice]
) -> None:
    """Denoise (layers, y, x), and write the part `crop` of the result to `target`."""
    layers, levels, layout = len(source), Levels(plan), Layout(source)
    height, width = (side + -side % plan.GRID for side in source.shape[1:])
    image = holes = device.empty(layers, height, width)
    device.launch("normalise", holes.size, source, layout, levels, height, width, holes)
    if plan.faults.repairs or plan.faults.padding:
        device.launch("mark", holes.size, source, layout, Faults(plan.faults), height, width, holes)
    if plan.fills:
        image = _fill(device, holes)
    change = _change(device, plan, plan.model, image, crop) if plan.model else image
    flags = (int(plan.fills), int(bool(plan.model)))
    inputs = (source, layout, levels, holes, image, change, height, width, *flags)
    corner = (part.start for part in crop)
    device.launch("finish", target.size, *inputs, *corner, target, Layout(target))


def _fill(device: Device, holes: Array) -> Array:
    image, buffers = holes, [device.empty(*holes.shape) for _ in range(2)]
    for n in range(Restoration.GROWTH):
        device.launch("grow", holes.size, image, buffers[n % 2], *holes.shape[1:])
        image = buffers[n % 2]
    # From here on, `moving` is NaN at the pixels to relax, and both buffers hold all the others.
    spare, moving = buffers[Restoration.GROWTH % 2], device.empty(*holes.shape)
    device.launch("settle", holes.size, holes, image, spare, moving)
    for _ in range(Restoration.RELAXATION):
        device.launch("relax", holes.size, moving, image, spare, *holes.shape[1:])
        image, spare = spare, image
    return image


def _regions(model: Model, crop: Region, grid: Sequence[int]) -> list[list[Region]]:
    """For each level from the coarsest, the cells to fold and then those that each stage computes.

    Working back from the `crop`, each stage needs two more cells on every side than it gives.
    """
    levels, region, reach = [], crop, (model.shape.slices // 2, 2, 2)
    for level, same in groupby(reversed(model.levels)):
        region = (region[0], *((begin // 2, -(-end // 2)) for begin, end in region[1:]))
        sizes, regions = (grid[0], grid[1] >> level + 1, grid[2] >> level + 1), [region]
        for _ in same:
            spans = zip(region, reach, sizes, strict=True)
            region = tuple((max(a - by, 0), min(b + by, size)) for (a, b), by, size in spans)
            regions.append(region)
        levels.append(regions[::-1])
    return levels[::-1]


def _change(
    device: Device, plan: Restoration, name: str, image: Array, crop: Sequence[slice]
) -> Array:
    """What the stages add to the part `crop` of the image."""
    model, noise = MODELS[name], plan.noise
    channels, planes = model.shape.channels, model.shape.planes
    slices, wanted = len(image) // channels, [(part.start, part.stop) for part in crop]
    wanted[0] = (wanted[0][0] // channels, wanted[0][1] // channels)
    pyramid = [image]
    for _ in range(model.levels[0]):
        layers, height, width = pyramid[-1].shape
        pyramid.append(device.empty(layers, height // 2, width // 2))
        device.launch("halve", pyramid[-1].size, pyramid[-2], width // 2, pyramid[-1])
    adapted = np.array(
        [np.concatenate(parts) for parts in adapt(name, noise.spectrum, noise.traits)]
    )
    told = device.upload(np.concatenate([adapted.ravel(), noise.places], dtype=np.float32))
    places, weights = told[-(NODES**2) :], device.weights(name)
    adaptations = told[: adapted.size].reshape(adapted.shape)

    change, state, done = image, image, 0  # The first level reads neither.
    for folded, *computed in _regions(model, tuple(wanted), (slices, *image.shape[1:])):
        level, coarse_pitch = model.levels[done], change.shape[-1]
        rows, columns = (side // 2 for side in pyramid[level].shape[1:])
        # Rows have room for a whole vector at their end. They are an odd number of cache lines
        # apart, so that they fall in different sets of the cache.
        pitch = (columns + 31) // 16 * 16 | 16
        sizes, first_row = (slices, rows, columns, pitch), plan.corner[0] >> level + 1
        noisy, u, spare = (device.empty(slices, rows, planes, pitch) for _ in range(3))
        inverse_noise = device.empty(slices, rows, pitch)
        states = [device.empty(slices, rows, STATES, pitch) for _ in computed[:2]]
        states_in = Cells.COARSE if done else Cells.NONE
        inputs = (channels, pyramid[level], change, NoiseMap(plan, level), places)
        grid = Cells(*sizes, *zip(*folded, strict=True), coarse_pitch, states_in)
        device.launch("fold", _count(folded), grid, *inputs, noisy, u, inverse_noise)
        for n, region in enumerate(computed):
            last = n + 1 == len(computed)
            options = (coarse_pitch, states_in, last, not last or level > 0, first_row)
            grid = Cells(*sizes, *zip(*region, strict=True), *options)
            arrays = (weights[done], adaptations[done], u, noisy, state, inverse_noise)
            device.stage(SHAPES.index(model.shape), grid, *arrays, spare, states[n % 2])
            u, spare, state, states_in, done = spare, u, states[n % 2], Cells.SAME, done + 1
        change = u
    unfolded = device.empty(*image.shape)
    device.launch("unfold", _count(region), grid, channels, change, unfolded)
    return unfolded


def _count(region: Region) -> int:
    return prod(end - begin for begin, end in region)

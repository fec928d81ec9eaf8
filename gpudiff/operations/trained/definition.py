"""Trained diffusion, as defined.

Each stage is a Perona-Malik step in which learnt filters replace the differences. A filter's
conductance comes from an edge state, which the stages pass on from coarse scales to fine ones.
Stages work on cells of 2 x 2 pixels, held as (slices, planes, y, x) with four planes a channel.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...models.model import Adaptation, Model, Stage, conditions
from ...models.shapes import GRID, KNOTS, NODES, STATES
from . import jpeg, mosaic, repair
from .noise import opponent_basis

if TYPE_CHECKING:
    from .plan import Restoration


LIGHT_REACH = 3 * GRID  # Light is averaged over blocks of the grid, blurred and interpolated.
# Noise on black is half clipped away. Its variance is then about this times its squared mean.
CLIPPED_NOISE = 2
_TAPS = [(dy, dx) for dy in range(3) for dx in range(3)]


def restored_values(
    plan: Restoration, source: np.ndarray, variance: np.ndarray | None = None
) -> np.ndarray:
    """Denoise (layers, y, x) float64 values."""
    image, padding, damage = prepared(plan, source)
    if not plan.model:
        change = image
    elif plan.pattern:
        change = _mosaic_change(plan, plan.model, source, padding)
    else:
        change = _change(plan, plan.model, image, variance)
        change = _exposed(plan, image, change) if plan.exposure.share else change
        change = jpeg.bounded(plan, change) if plan.bounds else change
    return finished(plan, source, image, change, padding, damage)


def _mosaic_change(
    plan: Restoration, model: Model, source: np.ndarray, padding: np.ndarray
) -> np.ndarray:
    colours = mosaic.colours_at(plan.pattern, *mosaic.places_on_grid(plan, source.shape[1:]))
    channels = mosaic.demosaic(_normalised(plan, source, padding)[0], colours)
    channels = repair.fill(channels) if plan.fills else channels
    return mosaic.remosaic(_change(plan, model, channels, None), colours)[None]


def _normalised(plan: Restoration, source: np.ndarray, holes: np.ndarray) -> np.ndarray:
    image = ((source - plan.offset) / plan.noise.sigma).clip(-plan.farthest, plan.farthest)
    image = np.where(holes, np.nan, image)
    to_grid = ((0, 0), *((0, -side % GRID) for side in source.shape[1:]))
    return np.pad(image.astype(np.float32), to_grid, "symmetric")


def prepared(plan: Restoration, source: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image that the model sees, where the source is padding, and where it is damaged."""
    padding = repair.find_padding(source, plan.faults)
    damage = repair.find_damage(source, plan.faults)
    image = _normalised(plan, source, padding | damage)
    return repair.fill(image) if plan.fills else image, padding, damage


def finished(
    plan: Restoration,
    source: np.ndarray,
    image: np.ndarray,
    change: np.ndarray,
    padding: np.ndarray,
    damage: np.ndarray,
) -> np.ndarray:
    """The result, in the source's units. A plan without a model makes no change."""
    _, height, width = source.shape
    unit = plan.noise.sigma
    result = np.where(damage, plan.offset + unit * image[:, :height, :width].astype(float), source)
    if plan.model:
        change = change[:, :height, :width].astype(float)
        luma = change.mean(0) if len(plan.limits) == 3 else change
        result += unit * plan.share * (change - plan.grain * luma)
    return np.where(padding, source, _within_range(plan, source, result))


def _within_range(plan: Restoration, source: np.ndarray, result: np.ndarray) -> np.ndarray:
    """A value may pass the sample's limits only as far as the input does within two pixels."""
    low, high = (
        np.broadcast_to(end[:, None, None], source.shape) for end in np.array(plan.limits).T
    )
    at = repair.neighbours(source, 2)
    for dy, dx in np.ndindex(5, 5):
        low, high = np.fmin(low, at(dy - 2, dx - 2)), np.fmax(high, at(dy - 2, dx - 2))
    return result.clip(low, high)


def _exposed(plan: Restoration, image: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The change, with a share of the light that it removes from each neighbourhood put back."""
    layers, height, width = image.shape
    side = GRID
    before = image - np.float32((plan.exposure.origin - plan.offset) / plan.noise.sigma)
    after = before + change
    removed = -change * (before + after)
    light = removed.reshape(layers, height // side, side, width // side, side).mean((2, 4))
    for axis in (1, 2):
        count = light.shape[axis]
        blocks = np.arange(count)
        pixels = (np.arange(count * side) + 0.5) / side - 0.5
        light = (
            light.take(blocks - 1 + (blocks == 0), axis)
            + 2 * light
            + light.take(blocks + 1, axis, mode="clip")
        ) / 4
        first = np.floor(pixels).astype(int)
        low, high = (light.take(index, axis, mode="clip") for index in (first, first + 1))
        light = low + (high - low) * (pixels - first).astype("f4").reshape(-1, *[1] * (2 - axis))
    above_black = image + change + np.float32(plan.offset / plan.noise.sigma)
    clipped = np.clip(light / (CLIPPED_NOISE * above_black**2 + 1e-6), 0, 1)
    added = np.float32(plan.exposure.share) * light * (1 - clipped)
    return np.sqrt(np.maximum(after * after + added, 0)) - before


def _change(
    plan: Restoration, model: Model, image: np.ndarray, variance: np.ndarray | None
) -> np.ndarray:
    """What the stages add to the image."""
    shape, levels, *_ = model.design
    basis = opponent_basis(shape.channels).astype(np.float32)
    image = np.einsum("ij,sjyx->siyx", basis, image.reshape(-1, len(basis), *image.shape[1:]))
    noise = plan.noise
    adaptations = model.adapt(*conditions(noise.spectrum, noise.direction, noise.traits))

    level = levels[0]
    u = noisy = _fold(image, level)
    state = np.zeros((len(u), STATES, *u.shape[2:]), np.float32)
    inverse_noise = _inverse_noise(plan, u, level, variance)
    for stage_level, w, adapted in zip(levels, model.stages, adaptations, strict=True):
        if stage_level < level:
            level = stage_level
            change = _unfold(u - noisy)
            noisy = _fold(image, level)
            u = noisy + change.repeat(4, 1)
            state = state.repeat(2, 2).repeat(2, 3)
            inverse_noise = _inverse_noise(plan, u, level, variance)
        # At either end of a volume, the one neighbouring slice serves twice.
        slices = np.pad(np.arange(len(u)), shape.slices // 2, "reflect")
        following = u - w.fidelity[:, None, None] * (u - noisy)
        for z in range(len(u)):
            seen = np.concatenate(u[slices[z : z + shape.slices]])
            outflow, state[z] = _stage(w, adapted, seen, state[z], inverse_noise[z])
            following[z] -= outflow
        u = following
    most = (np.float32(plan.most_change) / inverse_noise).repeat(2, 1).repeat(2, 2)[:, None]
    change = np.einsum("ij,siyx->sjyx", basis, _unfold(u - noisy)).clip(-most, most)
    return change.reshape(-1, *image.shape[2:])


def _stage(
    w: Stage, adapted: Adaptation, u: np.ndarray, state: np.ndarray, inverse_noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What flows out of each cell of one slice, and its next edge state."""
    _, rows, columns = u.shape
    margin = ((0, 0), (1, 1), (1, 1))

    def views(padded: np.ndarray) -> list[np.ndarray]:
        return [padded[:, dy : dy + rows, dx : dx + columns] for dy, dx in _TAPS]

    response = w.analysis.T @ np.stack(views(np.pad(u, margin, "edge"))).reshape(
        len(w.analysis), -1
    )
    near = np.zeros_like(state)
    for weights, view in zip(w.spread, views(np.pad(state, margin)), strict=True):
        near += weights[:, None, None] * view
    state = (w.to_state.T * adapted.gain) @ np.abs(response) * inverse_noise.ravel()
    state += w.mixing.T @ near.reshape(STATES, -1) + adapted.state_bias[:, None]
    state = np.maximum(state, 0)
    edge = w.to_edge.T @ state + adapted.edge_bias[:, None]
    shares = (w.synthesis.T @ (response / (1 + edge * edge))).reshape(9, -1, rows, columns)
    outflow = np.zeros((shares.shape[1], rows + 2, columns + 2), np.float32)
    for share, view in zip(shares, views(outflow), strict=True):
        view += share
    return outflow[:, 1:-1, 1:-1], state.reshape(STATES, rows, columns)


def _inverse_noise(
    plan: Restoration, u: np.ndarray, level: int, variance: np.ndarray | None
) -> np.ndarray:
    """One over the noise's deviation in each cell, from its brightness and its place."""
    if variance is not None:
        return variance.reshape(len(u), u.shape[2], 1 << level, u.shape[3], -1).mean((2, 4)) ** -0.5
    return 1 / deviation(plan, u[:, :4].mean(1) / np.sqrt(u.shape[1] / 4), level)


def deviation(plan: Restoration, brightness: np.ndarray, level: int) -> np.ndarray:
    """The noise's deviation in (slices, y, x) cells of some brightness."""
    darkest, span = plan.span
    knot = np.sqrt(((brightness - darkest) / span).clip(0, 1)) * (KNOTS - 1)
    places = np.reshape(plan.noise.places, (NODES, NODES))
    for count, corner, size in zip(brightness.shape[1:], plan.corner, plan.size, strict=True):
        nodes = (corner + (np.arange(count) + 0.5) * (2 << level)) / size * (NODES - 1)
        places = np.array([np.interp(nodes, range(NODES), line) for line in places.T])
    places = places * np.reshape(plan.noise.profile or 1, (-1, 1, 1))
    return (np.interp(knot, range(KNOTS), plan.noise.curve) * places).astype(np.float32)


def _fold(image: np.ndarray, level: int) -> np.ndarray:
    """Halve `level` times, then turn each 2 x 2 block of pixels into four planes."""
    slices, channels, height, width = image.shape
    scale = 1 << level
    rows, columns = height // scale // 2, width // scale // 2
    cells = image.reshape(-1, rows, 2, scale, columns, 2, scale).mean((3, 6))
    return cells.transpose(0, 2, 4, 1, 3).reshape(slices, 4 * channels, rows, columns)


def _unfold(cells: np.ndarray) -> np.ndarray:
    slices, _, rows, columns = cells.shape
    blocks = cells.reshape(-1, 2, 2, rows, columns).transpose(0, 3, 1, 4, 2)
    return blocks.reshape(slices, -1, 2 * rows, 2 * columns)

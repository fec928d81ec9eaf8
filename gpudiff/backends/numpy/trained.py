"""Trained diffusion, as defined.

Each stage is a Perona-Malik step in which learnt filters replace the differences. A filter's
conductance comes from an edge state, which the stages pass on from coarse scales to fine ones.
Stages work on cells of 2 x 2 pixels, held as four planes a channel.
"""

import numpy as np

from ...weights.stages import STATES, Stage, stages
from ..plans import Restoration, opponent_basis
from . import repair

_TAPS = [(dy, dx) for dy in range(3) for dx in range(3)]


def restore(plan: Restoration, source: np.ndarray) -> np.ndarray:
    """Denoise (channels, y, x) float64 values."""
    image = ((source - plan.offset) / plan.unit).astype(np.float32)
    if plan.fills:
        impulses = repair.find_impulses(source, plan.impulses)
        image = repair.fill(np.where(impulses, np.float32("nan"), image))
        source = np.where(impulses, plan.offset + plan.unit * image.astype(np.float64), source)
    if not plan.bands:
        return source
    basis, (_, height, width) = opponent_basis(len(source)), source.shape
    padding = ((0, 0), (0, -height % plan.GRID), (0, -width % plan.GRID))
    image = np.tensordot(basis.astype(np.float32), np.pad(image, padding, "symmetric"), 1)

    model = stages(plan)
    level = model[0][0]
    u = noisy = _fold(image, level)
    state = np.zeros((STATES, *u.shape[1:]), np.float32)
    for stage_level, stage in model:
        if stage_level < level:
            level, change = stage_level, _unfold(u - noisy)
            noisy = _fold(image, level)
            u = noisy + change.repeat(4, 0)
            state = state.repeat(2, 1).repeat(2, 2)
        knots = plan.curve.start + plan.curve.step * np.arange(len(plan.curve.strengths))
        strength = np.interp(noisy[:4].mean(0), knots, plan.curve.strengths).astype(np.float32)
        change, state = _stage(stage, u, state, strength)
        u = u - change - stage.fidelity[:, None, None] * (u - noisy)
    return source + plan.unit * np.tensordot(basis.T, _unfold(u - noisy)[:, :height, :width], 1)


def _stage(
    w: Stage, u: np.ndarray, state: np.ndarray, strength: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What flows out of each cell, and the next edge state."""
    planes, rows, columns = u.shape
    margin = ((0, 0), (1, 1), (1, 1))

    def views(padded: np.ndarray) -> list[np.ndarray]:
        return [padded[:, dy : dy + rows, dx : dx + columns] for dy, dx in _TAPS]

    response = w.analysis.T @ np.stack(views(np.pad(u, margin, "edge")), 1).reshape(9 * planes, -1)
    near = np.zeros_like(state)
    for weights, view in zip(w.spread, views(np.pad(state, margin)), strict=True):
        near += weights[:, None, None] * view
    sensed = w.sense.T @ np.abs(response) / strength.ravel()
    state = np.maximum(sensed + w.recall.T @ near.reshape(STATES, -1) + w.state_bias[:, None], 0)
    edge = w.gate.T @ state + w.gate_bias[:, None]
    shares = (w.synthesis.T @ (response / (1 + edge * edge))).reshape(planes, 9, rows, columns)
    change = np.zeros((planes, rows + 2, columns + 2), np.float32)
    for tap, view in enumerate(views(change)):
        view += shares[:, tap]
    return change[:, 1:-1, 1:-1], state.reshape(STATES, rows, columns)


def _fold(image: np.ndarray, level: int) -> np.ndarray:
    """Halve `level` times, then turn each 2 x 2 block of pixels into four planes."""
    (channels, height, width), scale = image.shape, 1 << level
    rows, columns = height // scale // 2, width // scale // 2
    cells = image.reshape(channels, rows, 2, scale, columns, 2, scale).mean((3, 6))
    return cells.transpose(0, 2, 4, 1, 3).reshape(4 * channels, rows, columns)


def _unfold(cells: np.ndarray) -> np.ndarray:
    _, rows, columns = cells.shape
    blocks = cells.reshape(-1, 2, 2, rows, columns).transpose(0, 3, 1, 4, 2)
    return blocks.reshape(-1, 2 * rows, 2 * columns)

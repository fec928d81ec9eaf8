"""Keeping a result within what a JPEG's coefficients allow, as defined.

Coding moved each coefficient by at most half a step. So the original lies within those bounds, and
moving a result back inside them can only bring it nearer.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .plan import Restoration


SIDE = 8  # of a block
COSINES = np.cos(np.pi * np.outer(np.arange(SIDE), np.arange(SIDE) + 0.5) / SIDE)
COSINES = (COSINES / np.linalg.norm(COSINES, axis=1, keepdims=True)).astype(np.float32)
TO_YCBCR = np.array(  # JFIF 1.02
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)


def to_components(layers: int) -> np.ndarray:
    """The matrix from one or three channels to what was coded."""
    return TO_YCBCR if layers == 3 else np.eye(1)


def bounded(plan: Restoration, change: np.ndarray) -> np.ndarray:
    """A (layers, y, x) change in units of the noise, less what exceeds the plan's bounds."""
    layers, height, width = change.shape
    count = len(plan.bounds)
    forward = to_components(layers)
    components = np.tensordot(forward[:count].astype(np.float32), change, 1)
    blocks = components.reshape(count, height // SIDE, SIDE, width // SIDE, SIDE).swapaxes(2, 3)
    coefficients = COSINES @ blocks @ COSINES.T
    most = np.float32(np.reshape(plan.bounds, (count, 1, 1, SIDE, SIDE)) / plan.noise.sigma)
    excess = COSINES.T @ (coefficients - coefficients.clip(-most, most)) @ COSINES
    back = np.linalg.inv(forward)[:, :count].astype(np.float32)
    return change - np.tensordot(back, excess.swapaxes(2, 3).reshape(components.shape), 1)

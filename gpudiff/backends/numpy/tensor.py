"""Edge-enhancing and coherence-enhancing diffusion, as defined. Images are (channels, *spatial).

The scheme is that of Weickert, Welk and Wickert (2013), carried over to three dimensions. It
descends an energy that is summed over cells, each with a pixel at every corner. A cell's energy is
`grad u . D grad u`, plus a small term that damps the checkerboard patterns which that misses.
"""

from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np

from .. import progress
from ..plans import TensorDiffusion
from .diffusion import blur
from .flows import central, shifted

ACROSS = 0.001  # the coherence-enhancing diffusivity across a structure
DAMPING = 0.02  # of checkerboards: 0 is the sharpest on diagonals, and 1 the usual stencil
# Flow close to an axis needs more damping to remove as much noise as it does at other angles.
AXIAL, AXIAL_SLOPE = 0.25, 8


def diffuse(plan: TensorDiffusion, u: np.ndarray) -> np.ndarray:
    """Take all cycles, in place."""

    def cycle(_: int) -> None:
        cells = _on_cells(_diffusion_tensor(plan, u), plan.spacing)
        for dt, channel in product(plan.steps, u):
            channel += dt * divergence(cells, channel)

    progress.each(range(plan.cycles), cycle)
    return u


def _diffusion_tensor(plan: TensorDiffusion, u: np.ndarray) -> np.ndarray:
    """D at each pixel, as (axes, axes, *spatial). It is NaN where a channel is missing."""
    axes = len(plan.spacing)
    missing = np.isnan(u).any(0)
    guides = map(shifted, blur(u, plan.taps(plan.presmooth)))
    slopes = np.array(
        [[central(v, i) / (h * plan.kappa) for i, h in enumerate(plan.spacing)] for v in guides]
    ).clip(-1e6, 1e6)
    structure = np.einsum("ci...,cj...->ij...", slopes, slopes).reshape(-1, *missing.shape)
    structure[:, missing] = np.nan
    structure = np.nan_to_num(blur(structure, plan.taps(plan.window)))
    mu, vectors = np.linalg.eigh(np.moveaxis(structure, 0, -1).reshape(*missing.shape, axes, axes))
    if plan.coherence:
        along = ACROSS + (1 - ACROSS) * np.exp(-1 / (mu[..., -1:] - mu) ** 2)
    else:
        along = np.ones_like(mu)
        along[..., -1] = 1 - np.exp(-3.31488 / mu[..., -1] ** 4)
    along[missing] = np.nan
    return np.einsum("...ik,...k,...jk->ij...", vectors, along, vectors)


def _corners(padded: np.ndarray, axes: int) -> dict[tuple[int, ...], np.ndarray]:
    """For each corner of a cell, by its signs, a view with an entry for every cell."""
    ends = {-1: slice(None, -1), 1: slice(1, None)}
    return {signs: padded[..., *map(ends.get, signs)] for signs in product((-1, 1), repeat=axes)}


def _on_cells(tensor: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """D in each cell, over the spacing. Nothing flows in a cell with a missing corner."""
    axes = len(spacing)
    padded = np.pad(tensor, [(0, 0)] * 2 + [(1, 1)] * axes, "edge")
    for i in range(axes):  # Beyond the border, D is mirrored as the image is.
        beyond: Any = (..., [0, -1], *[slice(None)] * (axes - 1 - i))
        padded[i][beyond] *= -1
        padded[:, i][beyond] *= -1
    cells = np.nan_to_num(sum(_corners(padded, axes).values()) / 2**axes)
    return (cells.T / np.outer(spacing, spacing).astype(tensor.dtype)).T


def divergence(cells: np.ndarray, u: np.ndarray) -> np.ndarray:
    """`div(D grad u)`, for D on the cells of the image and its mirrored border."""
    axes = range(u.ndim)
    corners = _corners(np.pad(u, 1, "edge"), u.ndim)
    first = corners[(1,) * u.ndim]

    def mode(*chosen: int) -> np.ndarray:
        """The part of each cell that changes sign along each of these axes."""
        terms = (prod(signs[i] for i in chosen) * (v - first) for signs, v in corners.items())
        return np.nan_to_num(sum(terms) / len(corners))

    slopes = [mode(i) for i in axes]
    fluxes: dict[tuple[int, ...], np.ndarray] = {
        (i,): np.sum([cells[i, j] * slopes[j] for j in axes], 0) for i in axes
    }
    # The isotropic part of D gets more damping: that of the most even Laplacian.
    evens = []
    for i, j in combinations(axes, 2):
        a = cells[i, i]
        c = cells[j, j]
        b = abs(cells[i, j])
        evens.append(np.maximum(np.minimum(a, c) - b, 0))
        axial = np.maximum(abs(a - c) - AXIAL_SLOPE * b, 0)
        damping = DAMPING * (a + c - 2 * b) + (2 / 3 - 2 * DAMPING) * evens[-1] + AXIAL * axial
        fluxes[i, j] = damping * mode(i, j)
    if u.ndim == 3:
        fluxes[0, 1, 2] = (DAMPING**2 * np.trace(cells) + np.min(evens, 0) / 3) * mode(0, 1, 2)
    change = np.zeros([n + 2 for n in u.shape], u.dtype)
    for signs, view in _corners(change, u.ndim).items():
        view -= sum(prod(signs[i] for i in chosen) * flux for chosen, flux in fluxes.items())
    return change[(slice(1, -1),) * u.ndim] * (4 / len(corners))

"""Edge-enhancing and coherence-enhancing diffusion. Images are (channels, *spatial).

The scheme is that of Weickert, Welk and Wickert (2013), carried over to three dimensions. It
descends an energy that is summed over cells, each with a pixel at every corner. A cell's energy is
`grad u . D grad u`, plus a small term that damps the checkerboard patterns which that misses.
"""

from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product
from math import prod
from typing import Any

import numpy as np

from ..backends import Array, Device, progress
from .diffusion import blur, gaussian_taps
from .operation import Operation, SelfTest
from .planes import Planes, Terms, central, shifted

ACROSS = 0.001  # the coherence-enhancing diffusivity across a structure
DAMPING = 0.02  # of checkerboards: 0 is the sharpest on diagonals, and 1 the usual stencil
# Flow close to an axis needs more damping to remove as much noise as it does at other angles.
AXIAL, AXIAL_SLOPE = 0.25, 8


@dataclass(frozen=True)
class TensorDiffusion(Operation):
    """`u_t = div(D grad u)`, where D follows the structure tensor (Weickert, 1998).

    D is found again for each of the `cycles`. A cycle takes explicit `steps` of these lengths.
    """

    coherence: bool  # coherence-enhancing, or else edge-enhancing
    kappa: float
    presmooth: float
    window: float
    cycles: int
    steps: tuple[float, ...]
    spacing: tuple[float, ...]

    @property
    def iterations(self) -> int:
        """How many steps there are in all."""
        return self.cycles * len(self.steps)

    def taps(self, width: float) -> list[np.ndarray]:
        """For each axis, one side of a Gaussian of that width."""
        return [gaussian_taps(width / h) for h in self.spacing]

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each axis."""
        blurs = zip(self.taps(self.presmooth), self.taps(self.window), strict=True)
        return [self.cycles * (len(a) + len(b) + 1 + len(self.steps)) for a, b in blurs]

    def self_test(self, source: Array) -> SelfTest:
        """One cycle of two steps."""
        unit = (1.0,) * len(self.spacing)
        small = TensorDiffusion(self.coherence, 5.0, 0.7, 1.0, 1, (0.2, 0.4), unit)
        return SelfTest.like(source, "tensor diffusion", small)

    def definition(self, u: np.ndarray) -> np.ndarray:
        """Take all cycles, in place."""

        def cycle(_: int) -> None:
            cells = _on_cells(_diffusion_tensor(self, u), self.spacing)
            for dt, channel in product(self.steps, u):
                channel += dt * divergence(cells, channel)

        progress.each(range(self.cycles), cycle)
        return u

    def launch(self, device: Device, source: Array, target: Array) -> None:
        """Stencils for the tensor in each cycle, and one for each step of each channel."""
        presmooth = self.taps(self.presmooth)
        window = self.taps(self.window)
        margins = [max(len(a), len(b), 1) for a, b in zip(presmooth, window, strict=True)]
        planes = Planes(device, source, margins)
        channels = len(source)
        pairs = list(combinations_with_replacement(range(3 - planes.axes, 3), 2))
        images = [planes.stack(channels) for _ in range(2)]
        scratch = [planes.stack(max(channels, len(pairs))) for _ in range(2)]
        blurs = [
            [
                (axis, device.upload(t.astype(planes.dtype)))
                for axis, t in enumerate(taps, 3 - planes.axes)
                if len(t)
            ]
            for taps in (presmooth, window)
        ]

        def output(count: int) -> Array:
            """The scratch planes that the last kernel did not write to."""
            scratch.reverse()
            return scratch[0][:count]

        def blurred(stack: Array, passes: list[tuple[int, Array]]) -> Array:
            for axis, taps in reversed(passes):
                planes.mirror(stack, axis, len(taps))
                terms = Terms(count=len(taps), step=planes.strides[axis])
                result = output(len(stack))
                for n in range(len(stack)):
                    planes.apply("Blur", terms, stack[n], taps, result[n])
                stack = result
            return stack

        def cycle(_: int) -> None:
            u = images[0]
            guide = planes.surround(blurred(images[0], blurs[0]))
            terms = Terms(
                planes.three([1 / (h * self.kappa) for h in self.spacing], 0), count=channels
            )
            tensor = blurred(
                planes.apply("Structure", terms, guide, u, output(len(pairs))), blurs[1]
            )
            terms = Terms(threshold=ACROSS, count=self.coherence)
            tensor = planes.apply("Diffusivities", terms, tensor, tensor, output(len(pairs)))
            for axis in range(2, 2 - planes.axes, -1):
                for n, pair in enumerate(pairs):
                    planes.mirror(tensor[n : n + 1], axis, 1, -1 if pair.count(axis) == 1 else 1)
            cells = output(len(pairs))
            terms = Terms(planes.three([1 / h for h in self.spacing], 0))
            grid = planes.grid(planes.three([n + 1 for n in source.shape[1:]], 1))
            planes.launch("OnCells", grid, terms, tensor, tensor, cells)
            for dt in self.steps:
                planes.surround(images[0])
                terms = Terms(rate=dt, threshold=DAMPING, guard=AXIAL, count=AXIAL_SLOPE)
                for c in range(channels):
                    planes.apply("TensorStep", terms, images[0][c], cells, images[1][c])
                images.reverse()

        device.convert(source, planes.inside(images[0]))
        progress.each(range(self.cycles), cycle)
        device.convert(planes.inside(images[0]), target)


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

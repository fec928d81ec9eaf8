"""The steps that use the frames of a series together, as defined. `frames.py` orders them.

Arrays are (planes, y, x). A frame has a plane for each channel of each slice, and a map has one for
each slice. A window stacks those of several frames. A flow has two planes for each map, down and
across, with a value for each block of 4 x 4 cells.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...backends import Array, store
from ..plan import Job
from ..trained import definition as trained
from ..trained.plan import Restoration

FLOW_SIDE, LIKENESS_SIDE = 4, 8  # in cells
BANDS = 3
_LEAST_TAP = 1e-9


class Tolerance(NamedTuple):
    """What noise alone may explain, and the weights of what is left, in a pixel's variances."""

    fine: float
    broad: float
    fine_weight: float
    broad_weight: float


class Likeness(NamedTuple):
    """For each band: the change that noise gives it, and its weight."""

    noise: tuple[float, ...]
    weights: tuple[float, ...]
    least: float  # the part of that noise which always counts as shared


class Gate(NamedTuple):
    """How much detail noise alone gives a cell, and the weight of other frames that opens it."""

    noise: float
    open: float


def binomial(reach: int) -> np.ndarray:
    """Taps with a variance of half their reach, less those that are too small to count."""
    steps = np.arange(reach)
    side = np.cumprod((reach - steps) / (reach + steps + 1))
    taps = np.r_[side[::-1], 1, side] / (1 + 2 * side.sum())
    return taps[taps > _LEAST_TAP].astype(np.float32)


def _spread(blocks: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    return blocks.repeat(side, -2).repeat(side, -1)[..., : shape[-2], : shape[-1]]


def _block_sums(planes: np.ndarray, channels: int = 1) -> np.ndarray:
    sums = planes.reshape(-1, channels, *planes.shape[1:]).sum(1)
    for axis in (1, 2):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], FLOW_SIDE), axis)
    return sums


def _for_each_frame(own: np.ndarray, count: int) -> np.ndarray:
    return np.tile(own, (count // len(own), 1, 1))


def _stacked(*maps: np.ndarray) -> np.ndarray:
    return np.stack(maps, 1).reshape(-1, *maps[0].shape[1:])


def _moved(planes: np.ndarray, flow: np.ndarray, side: int) -> np.ndarray:
    """Each block from where its flow points, by Lagrange's polynomial through six values.

    Guides are blurred, so four values serve them.
    """
    nodes = range(-1, 3) if side == FLOW_SIDE else range(-2, 4)
    result = planes.copy()
    height, width = planes.shape[1:]
    shifts = flow.reshape(-1, 2, *flow.shape[1:])
    for plane, out, shift in zip(
        planes, result, shifts.repeat(len(planes) // len(shifts), 0), strict=True
    ):
        if not shift.any():
            continue
        whole = np.floor(shift)
        taps = [
            np.prod([(shift - whole - m) / np.float32(n - m) for m in nodes if m != n], 0)
            for n in nodes
        ]
        weights = _spread(np.array(taps, np.float32), side, plane.shape)
        y, x = np.indices(plane.shape) + _spread(whole.astype(int), side, plane.shape)
        columns = [(x + n).clip(0, width - 1) for n in nodes]
        out[...] = 0
        for n, down in zip(nodes, weights[:, 0], strict=True):
            row = (y + n).clip(0, height - 1) * width
            out += down * sum(
                w * plane.take(row + at) for w, at in zip(weights[:, 1], columns, strict=True)
            )
    return result


class Steps:
    """The steps for frames of some `channels`. Each gives new arrays."""

    def __init__(self, channels: int) -> None:
        self.channels = channels

    def scope(self) -> AbstractContextManager[None]:
        """The arrays that are made within are not needed afterwards."""
        return nullcontext()

    def empty(self, *shape: int) -> Array:
        """A new array."""
        return np.empty(shape, np.float32)

    def copy(self, source: Array, target: Array) -> None:
        """Copy planes."""
        target[...] = source

    def load(self, plan: Restoration, source: Array) -> Array:
        """A frame as the model sees it: in the plan's units, padded, and with its holes filled."""
        return trained.prepared(plan, source.astype(float))[0]

    def save(self, job: Job[Restoration], result: Array) -> None:
        """Write the result for a frame, in the source's units and with its missing pixels."""
        source = job.source.astype(float)
        image, *faults = trained.prepared(job.plan, source)
        store(trained.finished(job.plan, source, image, result - image, *faults), job.target)

    def weighted_sum(self, a: float, x: Array, b: float, y: Array) -> Array:
        """a x + b y."""
        return np.float32(a) * x + np.float32(b) * y

    def shrink(self, planes: Array, channels: int = 1) -> Array:
        """The means of 2 x 2 values, and of runs of `channels` planes."""
        _, height, width = planes.shape
        even = np.pad(planes, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
        return even.reshape(-1, channels, -(-height // 2), 2, -(-width // 2), 2).mean((1, 3, 5))

    def blur(self, planes: Array, reach: int) -> Array:
        """A binomial blur of each plane. To import SciPy would double the self-test's time."""
        taps = binomial(reach)
        for _ in range(2):
            padded = np.pad(planes, [(0, 0), [len(taps) // 2] * 2, (0, 0)], "symmetric")
            planes = (sliding_window_view(padded, len(taps), 1) @ taps).swapaxes(1, 2)
        return planes

    def noise_variance(self, plan: Restoration, brightness: Array) -> Array:
        """The variance of a pixel in each cell of a map."""
        return trained.deviation(plan, brightness, 0) ** 2

    def inherit_flow(self, coarse: Array | None, shape: tuple[int, ...]) -> Array:
        """The flow of the coarser level, if there is one, at this level."""
        return np.zeros(shape, np.float32) if coarse is None else 2 * _spread(coarse, 2, shape)

    def flow_equations(
        self,
        own: Array,
        window: Array,
        flow: Array,
        prior: Array,
        variance: Array,
        stiffness: float,
    ) -> Array:
        """The five sums of Lucas and Kanade's equations for the whole flow, not for a step of it.

        Where noise drowns the slopes, they pull the flow towards the `prior`.
        """
        own = _for_each_frame(own, len(window))
        padded = np.pad(own, ((0, 0), (1, 1), (1, 1)), "edge")
        change = own - _moved(window, flow, FLOW_SIDE)
        gy = (padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]) / 2
        gx = (padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]) / 2
        products = (gy * gy, gy * gx, gx * gx, gy * change, gx * change)
        yy, xy, xx, yt, xt = map(_block_sums, products)
        pull = np.float32(stiffness) * _for_each_frame(variance, len(yy))
        dy = flow[::2]
        dx = flow[1::2]
        down, across = yt + yy * dy + xy * dx, xt + xy * dy + xx * dx
        return _stacked(
            yy + pull, xy, xx + pull, down + pull * prior[::2], across + pull * prior[1::2]
        )

    def solve_flow(self, sums: Array) -> Array:
        """The flow that solves those equations."""
        scale = 1 / (sums[::5] + sums[2::5] + np.float32(1e-30))
        yy, xy, xx, yt, xt = (scale * sums[n::5] for n in range(5))
        determinant = np.maximum(yy * xx - xy * xy, np.float32(1e-5))
        return _stacked((xx * yt - xy * xt) / determinant, (yy * xt - xy * yt) / determinant).clip(
            -1e4, 1e4
        )

    def flow_misfits(
        self, own: Array, window: Array, flow: Array, variance: Array, outlier: float
    ) -> Array:
        """Each block's misfit without the flow, and with it. No single cell counts for over 1."""
        own = _for_each_frame(own, len(window))
        large = np.float32(outlier) * variance
        large = _for_each_frame(_spread(large, FLOW_SIDE, own.shape), len(own))
        squares = (own - window) ** 2, (own - _moved(window, flow, FLOW_SIDE)) ** 2
        return _stacked(*(_block_sums(each / (each + large)) for each in squares))

    def earned_flow(self, misfits: Array, least: float, enough: float, flow: Array) -> Array:
        """No flow where it removes under the `least` share of the misfit, and all at `enough`."""
        gain = 1 - misfits[1::2] / (misfits[::2] + np.float32(1e-6))
        return flow * ((gain - least) / (enough - least)).clip(0, 1).repeat(2, 0)

    def cell_differences(self, own: Array, window: Array, flow: Array) -> tuple[Array, Array]:
        """How each aligned frame's cells differ from the own frame's, and maps of the squares."""
        aligned = _moved(window, 2 * flow, 2 * FLOW_SIDE)
        differences = self.shrink(aligned - _for_each_frame(own, len(window)))
        return differences, self.squared_distance(differences, np.float32(0))

    def band_energies(
        self,
        cells: Array,
        surroundings: Array,
        differences: Array,
        own_variance: Array,
        variances: Array,
    ) -> Array:
        """For each block and band: the square of the difference, and the product of the frames.

        The bands are Haar's, and the last is the block's mean. The unit is a pixel's variance.
        """

        def bands(planes: np.ndarray) -> list[np.ndarray]:
            squares = self.shrink(planes)
            levels = [
                _spread(squares, 2, planes.shape),
                _spread(self.shrink(squares), 4, planes.shape),
            ]
            return [planes - levels[0], levels[0] - levels[1], levels[1]]

        own = bands(cells)
        products = []
        own[-1] -= _spread(surroundings, FLOW_SIDE, cells.shape)
        for band, change in zip(own, bands(differences), strict=True):
            detail = _for_each_frame(band, len(change))
            products += [change**2, detail * (detail + change)]
        unit = _block_sums(_for_each_frame(own_variance, len(variances)) + variances) / 2
        return _stacked(
            *(_block_sums(each, self.channels) / self.channels / unit for each in products)
        )

    def unlikeness(self, limits: Likeness, energies: Array) -> Array:
        """The sum over the bands of a squared ratio: what changes, over what is shared."""
        pairs = energies.reshape(-1, BANDS, 2, *energies.shape[1:])
        noise, weights = np.array(limits[:2], np.float32)[..., None, None]
        change = np.maximum(pairs[:, :, 0] - noise, 0)
        shared = np.maximum(2 * pairs[:, :, 1], 0)
        return (np.minimum(weights * change / (shared + limits.least * noise), 1e4) ** 2).sum(1)

    def conductance_in_time(
        self,
        tolerance: Tolerance,
        votes: np.ndarray,
        own_variance: Array,
        variances: Array,
        squares: Array,
        differences: Array,
        unlike: Array,
    ) -> Array:
        """Perona and Malik's conductance, of the differences that noise does not explain."""
        inverse = 2 / (_for_each_frame(own_variance, len(variances)) + variances)
        fine = np.maximum(squares * inverse - tolerance.fine, 0)
        broad = np.maximum(
            self.squared_distance(differences, np.float32(0)) * inverse - tolerance.broad, 0
        )
        size = fine * tolerance.fine_weight + broad * tolerance.broad_weight
        size = np.minimum(size + _spread(unlike, LIKENESS_SIDE, size.shape), 1e9)
        return votes.repeat(len(own_variance))[:, None, None] / (1 + size**2)

    def merge_frames(
        self, frames: int, window: Array, flow: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        """The weighted mean of the aligned frames, and two maps.

        They are the share of the noise's variance that is left, and the weight of unmoved frames.
        """

        def summed(planes: np.ndarray) -> np.ndarray:
            return planes.reshape(frames, -1, *planes.shape[1:]).sum(0)

        each = _spread(weights, 2, window.shape).repeat(self.channels, 0)
        merged = summed(each * _moved(window, 2 * flow, 2 * FLOW_SIDE)) / summed(each)
        rest = (1 - 4 * (np.abs(flow[::2]) + np.abs(flow[1::2]))).clip(0, 1)
        unmoved = summed(weights * _spread(rest, FLOW_SIDE, weights.shape))
        return merged, summed(weights**2) / summed(weights) ** 2, unmoved

    def squared_distance(self, a: Array, b: Array) -> Array:
        """The map of (a - b) squared."""
        return ((a - b) ** 2).reshape(-1, self.channels, *a.shape[1:]).mean(1)

    def background_gate(
        self,
        limits: Gate,
        detail: Array,
        detail_left: Array,
        variance: Array,
        unmoved: Array,
        unlike: Array,
    ) -> Array:
        """1 where the scene is still and like the background, whose removal leaves less detail."""
        noise = limits.noise * variance
        before, after = (np.maximum(each - noise, 0) for each in (detail, detail_left))
        helps = (1.5 - after / (before + noise / 2)).clip(0, 1)
        alike = (1.5 - _spread(unlike, LIKENESS_SIDE, helps.shape)).clip(0, 1)
        return helps * alike * ((unmoved - 1) / limits.open).clip(0, 1)

    def product(self, a: Array, b: Array) -> Array:
        """a b."""
        return a * b

    def add_gated(self, frame: Array, sign: float, gate: Array, detail: Array) -> Array:
        """A frame with some detail added or taken away, as far as the gate is open."""
        return frame + sign * _spread(gate, 2, frame.shape).repeat(self.channels, 0) * detail

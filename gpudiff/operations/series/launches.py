"""The steps of a series as kernels. `definition.py` defines and explains each of them."""

from contextlib import AbstractContextManager
from ctypes import Structure, c_float, c_int64

import numpy as np

from ...backends import Array, Device
from ...backends.native.device import Cpu
from ..plan import Job
from ..trained import launches as restoration
from ..trained.plan import Restoration
from ..trained.structs import NoiseMap, packed
from . import definition as defined

_STREAMING_COST = 0.25  # of a kernel that only passes once through its arrays
_BLOCK_COST = 100  # for each channel: about as many values as interpolation reads


class Planes(Structure):
    """One plane's size, and how planes are grouped."""

    _fields_ = tuple((name, c_int64) for name in ("height", "width", "channels", "slices"))


class Tolerance(Structure):
    """As in `definition.py`."""

    _fields_ = tuple((name, c_float) for name in defined.Tolerance._fields)


class Likeness(Structure):
    """As in `definition.py`."""

    _fields_ = (
        *((name, c_float * defined.BANDS) for name in ("noise", "weights")),
        ("least", c_float),
    )


class Gate(Structure):
    """As in `definition.py`."""

    _fields_ = tuple((name, c_float) for name in defined.Gate._fields)


class Steps(defined.Steps):
    """The steps as kernels on a device. The frames that are loaded and saved may be on the host."""

    def __init__(self, device: Device, channels: int, slices: int) -> None:
        super().__init__(channels)
        self._device = device
        self._slices = slices
        self._taps = dict[int, Array]()
        self._block_cost = _BLOCK_COST * channels

    def _planes(self, array: Array) -> Planes:
        return Planes(*array.shape[1:], self.channels, self._slices)

    def _make(
        self,
        kernel: str,
        shape: tuple[int, ...],
        *inputs: object,
        each: int = 1,
        cost: float = _STREAMING_COST,
    ) -> Array:
        """Run a kernel whose last argument is its result, with `each` values for an element."""
        result = self.empty(*shape)
        self._device.launch(kernel, result.size // each, *inputs, result, cost=cost)
        return result

    def scope(self) -> AbstractContextManager[None]:
        return self._device.scope()

    def empty(self, *shape: int) -> Array:
        return self._device.empty(*shape)

    def copy(self, source: Array, target: Array) -> None:
        terms = (1.0, source, 0.0, source)
        self._device.launch("weighted_sum", target.size, *terms, target, cost=_STREAMING_COST)

    def load(self, plan: Restoration, source: Array) -> Array:
        source = self._device.nearby(source)
        return restoration.prepared_alone(self._device, Job(plan, source, source)).image

    def save(self, job: Job[Restoration], result: Array) -> None:
        with self._device.writing(job.target) as target:
            job = Job(job.plan, self._device.nearby(job.source), target)
            inputs = restoration.prepared_alone(self._device, job)
            change = self.weighted_sum(1.0, result, -1.0, inputs.image)
            outline = restoration.Outline.of([job])
            restoration.finish(self._device, outline, inputs, change, (0, 0, 0), target)

    def weighted_sum(self, a: float, x: Array, b: float, y: Array) -> Array:
        return self._make("weighted_sum", x.shape, float(a), x, float(b), y)

    def shrink(self, planes: Array, channels: int = 1) -> Array:
        count, height, width = planes.shape
        shape = (count // channels, -(-height // 2), -(-width // 2))
        return self._make("shrink", shape, Planes(height, width, channels), planes, cost=channels)

    def blur(self, planes: Array, reach: int) -> Array:
        if reach not in self._taps:
            self._taps[reach] = self._device.upload(defined.binomial(reach))
        blurred = self.empty(*planes.shape)
        taps, (count, height, width) = self._taps[reach], planes.shape
        side = len(taps) // 2
        if isinstance(self._device, Cpu):  # on bands of rows
            arguments = (height, width, taps, side, planes, blurred)
            self._device.share(
                "blur_planes", count * height, planes.size * (side + 6) // 6, *arguments
            )
        else:  # with a thread for each value, and a launch for each axis
            down = self._make(
                "blur_along", planes.shape, height, width, taps, side, planes, cost=side
            )
            self._device.launch(
                "blur_along", planes.size, width, 1, taps, side, down, blurred, cost=side
            )
        return blurred

    def noise_variance(self, plan: Restoration, brightness: Array) -> Array:
        profile = np.array(plan.noise.profile or [1] * len(brightness), np.float32)
        inputs = self._device.upload(packed([NoiseMap(plan)])), self._device.upload(profile)
        return self._make(
            "noise_variance",
            brightness.shape,
            self._planes(brightness),
            *inputs,
            brightness,
            cost=4,
        )

    def inherit_flow(self, coarse: Array | None, shape: tuple[int, ...]) -> Array:
        given = (0, self.empty(1)) if coarse is None else (2, coarse)
        return self._make("inherit_flow", shape, Planes(*shape[1:]), *given)

    def flow_equations(
        self,
        own: Array,
        window: Array,
        flow: Array,
        prior: Array,
        variance: Array,
        stiffness: float,
    ) -> Array:
        inputs = (self._planes(own), own, window, flow, prior, variance, float(stiffness))
        shape = (len(flow) // 2 * 5, *flow.shape[1:])
        return self._make("flow_equations", shape, *inputs, each=5, cost=_BLOCK_COST)

    def solve_flow(self, sums: Array) -> Array:
        count, rows, columns = sums.shape
        return self._make(
            "solve_flow", (count // 5 * 2, rows, columns), rows * columns, sums, each=2
        )

    def flow_misfits(
        self, own: Array, window: Array, flow: Array, variance: Array, outlier: float
    ) -> Array:
        inputs = (self._planes(own), own, window, flow, variance, float(outlier))
        return self._make("flow_misfits", flow.shape, *inputs, each=2, cost=_BLOCK_COST)

    def earned_flow(self, misfits: Array, least: float, enough: float, flow: Array) -> Array:
        return self._make(
            "earned_flow", flow.shape, flow.size // len(flow), misfits, least, enough, flow, each=2
        )

    def cell_differences(self, own: Array, window: Array, flow: Array) -> tuple[Array, Array]:
        cells = (own.shape[1] // 2, own.shape[2] // 2)
        results = self.empty(len(window), *cells), self.empty(len(flow) // 2, *cells)
        inputs = (self._planes(own), own, window, flow)
        self._device.launch(
            "cell_differences", flow.size // 2, *inputs, *results, cost=self._block_cost
        )
        return results

    def band_energies(
        self,
        cells: Array,
        surroundings: Array,
        differences: Array,
        own_variance: Array,
        variances: Array,
    ) -> Array:
        inputs = (self._planes(cells), cells, surroundings, differences, own_variance, variances)
        each = 2 * defined.BANDS
        shape = (each * len(variances), *surroundings.shape[1:])
        return self._make("band_energies", shape, *inputs, each=each, cost=self._block_cost / 3)

    def unlikeness(self, limits: defined.Likeness, energies: Array) -> Array:
        count, rows, columns = energies.shape
        shape = (count // (2 * defined.BANDS), rows, columns)
        return self._make("unlikeness", shape, rows * columns, Likeness(*limits), energies)

    def conductance_in_time(
        self,
        tolerance: defined.Tolerance,
        votes: np.ndarray,
        own_variance: Array,
        variances: Array,
        squares: Array,
        differences: Array,
        unlike: Array,
    ) -> Array:
        inputs = (self._planes(squares), Tolerance(*tolerance), self._device.upload(votes))
        maps = (own_variance, variances, squares, differences, unlike)
        return self._make("conductance_in_time", squares.shape, *inputs, *maps, cost=self.channels)

    def merge_frames(
        self, frames: int, window: Array, flow: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        merged = self.empty(len(window) // frames, *window.shape[1:])
        left, unmoved = (self.empty(self._slices, *weights.shape[1:]) for _ in range(2))
        arguments = (self._planes(window), frames, window, flow, weights, merged, left, unmoved)
        self._device.launch(
            "merge_frames", flow.size // 2 // frames, *arguments, cost=frames * self._block_cost
        )
        return merged, left, unmoved

    def squared_distance(self, a: Array, b: Array) -> Array:
        return self._make(
            "squared_distance", (len(a) // self.channels, *a.shape[1:]), self._planes(a), a, b
        )

    def background_gate(
        self,
        limits: defined.Gate,
        detail: Array,
        detail_left: Array,
        variance: Array,
        unmoved: Array,
        unlike: Array,
    ) -> Array:
        maps = (detail, detail_left, variance, unmoved, unlike)
        return self._make(
            "background_gate", detail.shape, self._planes(detail), Gate(*limits), *maps
        )

    def product(self, a: Array, b: Array) -> Array:
        return self._make("product", a.shape, a, b)

    def add_gated(self, frame: Array, sign: float, gate: Array, detail: Array) -> Array:
        return self._make(
            "add_gated", frame.shape, self._planes(frame), frame, sign, gate, detail, cost=1
        )

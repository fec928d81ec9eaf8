"""The gradient of plain Perona-Malik diffusion, for `gpudiff.nn`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..backends import Array, Device, progress
from ..backends.native import Native
from ..backends.threads import Team, for_each
from ..settings.parameters import CONDUCTANCE
from .diffusion import CONDUCTANCES, Diffusion, diffuse, exchange, rise
from .operation import Operation, SelfTest
from .planes import Planes, Terms

# The slope of the flux s g(s), from t and g.
FLUX_SLOPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "exponential": lambda t, g: g * (1 - 2 * np.minimum(t, 100)),
    "rational": lambda t, g: g * (2 * g - 1),
    "tukey": lambda t, g: g - np.minimum(t, 2) * np.maximum(1 - t / 2, 0),
    "charbonnier": lambda t, g: g**3,
    "linear": lambda t, g: g,
}


@dataclass(frozen=True)
class DiffusionGradient(Operation):
    """The gradient of a plain diffusion, by its adjoint steps.

    The first half of the channels is an image, and stays. The second is a gradient with respect to
    its result, and becomes that with respect to the image.
    """

    diffusion: Diffusion

    TAKES_ANY_VALUE = True  # A scaled gradient may hold an infinity.

    @property
    def iterations(self) -> int:
        """How many steps there are."""
        return self.diffusion.iterations

    @property
    def segments(self) -> list[int]:
        """The steps from each checkpoint to the next. So memory grows as the root of the steps."""
        length = math.isqrt(max(self.iterations - 1, 0)) + 1
        return [min(length, self.iterations - at) for at in range(0, self.iterations, length)]

    @property
    def halo(self) -> list[int]:
        """Twice that of the diffusion, since the steps go forwards and then back."""
        return [2 * reach for reach in self.diffusion.halo]

    def self_test(self, source: Array) -> SelfTest:
        """One image, and its gradient."""
        unit = (1.0,) * (source.ndim - 1)
        steps = replace(self.diffusion, kappa=30.0, iterations=3, dt=0.15, spacing=unit)
        test = SelfTest.like(source, "the gradient of diffuse", DiffusionGradient(steps))
        return test._replace(shape=(2, *test.shape[1:]))

    def definition(self, values: np.ndarray) -> np.ndarray:
        """Go forwards to each checkpoint, and back from the last."""
        u, adjoint = np.split(values, 2)
        steps = replace(self.diffusion, missing=True)
        checkpoints = [u]
        for count in self.segments[:-1]:
            checkpoints.append(diffuse(replace(steps, iterations=count), checkpoints[-1].copy()))
        for count in reversed(self.segments):
            states = [checkpoints.pop()]
            while len(states) < count:
                states.append(diffuse(replace(steps, iterations=1), states[-1].copy()))
            for state in reversed(states):
                _adjoint_step(steps, state, adjoint)
        return values

    def launch(self, device: Device, source: Array, target: Array) -> None:
        """Flat images go through some at a time, as the slices of one grid."""
        steps = self.diffusion
        count = len(source) // 2
        planes = Planes(device, source, [1] * len(steps.spacing))
        together = min(max(device.cached_values // prod(planes.padded), 1), count)
        together = together if planes.axes == 2 else 1
        weights = planes.three([h**-2 for h in steps.spacing], 0)
        kind = CONDUCTANCE.choices.index(steps.conductance)
        terms = Terms(weights, steps.dt, min(1 / steps.kappa, 1e30), count=kind)
        # Nothing flows to a NaN, so such a margin is the border.
        free = [planes.stack(together) for _ in range(len(self.segments) + self.segments[0] + 2)]
        blank = device.upload(np.full(free[0].shape, np.nan, planes.dtype))
        for stack in free:
            device.convert(blank, stack)

        def run(first: int) -> None:
            some = slice(first, min(first + together, count))
            gradients = slice(count + some.start, count + some.stop)
            size = some.stop - first
            grid = planes.grid((size, *planes.shape[1:]) if planes.axes == 2 else None)

            def loaded(values: Array) -> Array:
                device.convert(values, planes.inside(free[-1])[:size])
                return free.pop()

            def after(stencil: str, values: Array, guide: Array) -> Array:
                planes.launch(stencil, grid, terms, values, guide, free[-1])
                return free.pop()

            states = [loaded(source[some])]
            adjoint = loaded(source[gradients])
            for length in self.segments[:-1]:
                for step in range(length):
                    states.append(after("DiffusionStep", states[-1], states[-1]))
                    if step:  # Only the first state of each segment is kept.
                        free.append(states.pop(-2))
            for length in reversed(self.segments):
                for _ in range(length - 1):
                    states.append(after("DiffusionStep", states[-1], states[-1]))
                for _ in range(length):
                    earlier = after("DiffusionAdjoint", adjoint, states[-1])
                    free.extend([adjoint, states.pop()])
                    adjoint = earlier
            device.convert(planes.inside(adjoint)[:size], target[gradients])
            free.append(adjoint)

        device.convert(source[:count], target[:count])
        progress.each(range(0, count, together), run)

    def on_native(self, native: Native, source: np.ndarray, target: np.ndarray) -> None:
        """Each thread takes whole images, since one step on a small one is too brief to share."""
        count = len(source) // 2
        team = Team()

        def work(images: np.ndarray, _: object) -> None:
            with_gradients = np.r_[images, count + images]
            part = source[with_gradients]
            with team.member():
                self.launch(native.kernels(), part, part)
            target[with_gradients] = part

        for_each(work, np.array_split(np.arange(count), min(team.cores, count)), brief=True)


def _adjoint_step(plan: Diffusion, u: np.ndarray, adjoint: np.ndarray) -> None:
    """A step's Jacobian is symmetric: it is a linear diffusion, with the flux's slope for g."""
    fluxes = []
    for axis, sharpness in enumerate(plan.sharpness(1, u.dtype), 1):
        t = np.square(rise(u, axis, missing=False) * sharpness)
        slope = FLUX_SLOPES[plan.conductance](t, CONDUCTANCES[plan.conductance](t))
        flux = plan.rates[axis - 1] * slope * rise(adjoint, axis, missing=False)
        fluxes.append(np.where(np.isnan(t), 0, flux))
    for axis, flux in enumerate(fluxes, 1):
        exchange(adjoint, flux, axis)

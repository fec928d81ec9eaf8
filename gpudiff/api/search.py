"""Searching diffusion parameters, against a clean image or an estimate of the error."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends import Backend
from ..methods.diffusion import usual_kappa
from ..operations import Diffusion, execute

STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 27, 33, 40, 50, 64, 80, 100)
# The nudge that measures sensitivity, in sigmas. A smaller one is swayed by the few specks that
# are about to vanish.
_PROBE = 0.2


class Trial(NamedTuple):
    """A plan, and the mean squared error that it leaves."""

    error: float
    plan: Diffusion


class Search:
    """Scores plans on (channels, *spatial) floats.

    With no `clean`, the score is Stein's unbiased estimate of the error for white noise of
    `sigma`: the change that a filter makes, corrected by how far its output follows a random
    nudge of its input (Ramani, Blu and Unser, IEEE TIP 17(9), 2008).
    """

    def __init__(
        self, backend: Backend, noisy: np.ndarray, clean: np.ndarray | None, sigma: float
    ) -> None:
        self._backend = backend
        self._sigma = sigma
        self._known = ~np.isnan(noisy if clean is None else noisy + clean)
        # Working in units of sigma about the mean keeps float32 precise enough for the nudge.
        centre = noisy[self._known].mean()
        self._inputs = [((noisy - centre) / sigma).astype(np.float32)]
        self._goal = self._inputs[0] if clean is None else ((clean - centre) / sigma).astype("f4")
        if clean is None:
            self._nudge = np.random.default_rng(7151).choice(np.array([-1, 1], "f4"), noisy.shape)
            self._inputs.append(self._inputs[0] + np.float32(_PROBE) * self._nudge)
        self._count = int(self._known.sum())

    def along(self, plan: Diffusion, steps: Sequence[int]) -> Iterator[Trial]:
        """The error at each step count, from one run."""
        states = self._inputs
        done = 0
        for step in steps:
            more = replace(plan, kappa=plan.kappa / self._sigma, iterations=step - done)
            results = [np.empty_like(state) for state in states]
            for state, result in zip(states, results, strict=True):
                execute(self._backend, more, state, result)
            states = results
            done = step
            miss = results[0] - self._goal
            error = self._mean(miss * miss)
            if len(states) == 2:
                error += 2 * self._mean(self._nudge * (states[1] - states[0])) / _PROBE - 1
            yield Trial(error * self._sigma**2, replace(plan, iterations=step))

    def _mean(self, values: np.ndarray) -> float:
        known = values if self._count == values.size else values[self._known]
        return float(known.sum(dtype=np.float64)) / self._count

    def best_steps(self, plan: Diffusion, steps: Sequence[int]) -> Trial:
        """The best step count. The run stops once the error has been rising for a while."""
        trials = []
        for trial in self.along(plan, steps):
            trials.append(trial)
            best = min(trials, key=error_of)
            if trial.plan.iterations > 2 * best.plan.iterations + 2:
                break
        return best

    def best_kappa(self, plan: Diffusion, steps: Sequence[int]) -> Trial:
        """Walk kappa downhill from its usual value, in ever smaller strides."""
        if plan.conductance == "linear":
            return self.best_steps(plan, steps)
        start = usual_kappa(plan, self._sigma)
        tried = {}
        here = 0

        def at(place: int) -> float:
            if place not in tried:
                tried[place] = self.best_steps(replace(plan, kappa=start * 2 ** (place / 8)), steps)
            return tried[place].error

        for stride in (4, 2, 1):
            while (
                abs(here) < 32 and (near := min(here, here - stride, here + stride, key=at)) != here
            ):
                here = near
        return tried[here]


def error_of(trial: Trial) -> float:
    """The key that orders trials."""
    return trial.error

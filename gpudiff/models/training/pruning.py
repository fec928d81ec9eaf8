"""Making a model's stages narrower while it trains.

Each filter, each state and each layer that a filter reads has a gate, which is 1 while it is in
use. The mean square of the loss's gradient by a gate estimates the harm of closing it (Molchanov et
al., 2019). Gates close slowly, so that the other weights can take over, and those go first that
save the most work for their harm.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ..shapes import WIDTH_STEP, Design, Width
from .recipes import Schedule
from .trainable import TrainableModel

_MEMORY = 0.998  # of the running mean of the harm
_FIRST_STEP, _CLOSING_STEPS = 500, 300
_SPAN = 0.5  # the share of a run in which gates close
_FILTERS, _STATES, _LAYERS = range(3)  # as in `TrainableModel.gates`

Choice = tuple[int, tuple[Any, ...]]  # a kind of gate, and the index of some of them


class Pruning:
    """Brings a model down to its schedule's share of the work."""

    def __init__(self, model: TrainableModel, design: Design, schedule: Schedule) -> None:
        self._design, self._schedule, self._gates = design, schedule, model.gates
        self._kept = [gates.requires_grad_().detach().numpy() > 0 for gates in self._gates]
        self._harms = [np.zeros(gates.shape) for gates in self._gates]
        self._first_work, self._last_work = self._work(), schedule.work * design.multiply_adds

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def step(self, number: int) -> None:
        """Call this after each backward pass."""
        for gates, kept, harm in zip(self._gates, self._kept, self._harms, strict=True):
            if gates.grad.isfinite().all():
                harm += (1 - _MEMORY) * (gates.grad.square().numpy() - harm)
            gates.grad = None
            gates.sub_(torch.from_numpy(~kept) / _CLOSING_STEPS).clamp_(min=0)
        left = np.clip(1 - (number - _FIRST_STEP) / (_SPAN * self._schedule.steps), 0, 1)
        while self._work() > self._last_work + (self._first_work - self._last_work) * left**2:
            kind, index = min(self._choices(), key=self._harm_for_the_saving)
            self._kept[kind][index] = False

    def _work(self) -> float:
        filters, states, layers = self._kept
        skipped = (filters[:, None] & ~layers).sum((1, 2))
        return self._design.narrowed_to(list(map(Width, filters.sum(1), states.sum(1), skipped)))

    def _harm_for_the_saving(self, choice: Choice) -> float:
        kind, index = choice
        before = self._work()
        self._kept[kind][index] = False
        saved = before - self._work()
        self._kept[kind][index] = True
        return float(self._harms[kind][index].sum() / saved)

    def _choices(self) -> Iterator[Choice]:
        """Gates close in the groups that the kernels can skip. These are the least useful."""

        def least(kind: int, where: tuple[Any, ...], among: np.ndarray) -> Choice:
            order = self._harms[kind][where][among].argsort()
            return kind, (*where, among[order[:WIDTH_STEP]])

        for stage, (filters, states, layers) in enumerate(zip(*self._kept, strict=True)):
            if states.sum() > WIDTH_STEP:
                yield least(_STATES, (stage,), np.flatnonzero(states))
            for read in np.unique(layers.T[filters], axis=0):
                alike = np.flatnonzero(filters & (read == layers.T).all(1))
                if filters.sum() > self._schedule.fewest_filters:
                    yield least(_FILTERS, (stage,), alike)
                for among in self._by_main_layer(stage, alike) if read.sum() > 1 else ():
                    yield from (least(_LAYERS, (stage, n), among) for n in np.flatnonzero(read))

    def _by_main_layer(self, stage: int, filters: np.ndarray) -> list[np.ndarray]:
        """Filters that need the same layer most can go on to lose all the others together."""
        main = self._harms[_LAYERS][stage][:, filters].argmax(0)
        groups = [filters[main == layer] for layer in np.unique(main)]
        return [group for group in groups if len(group) >= WIDTH_STEP] or [filters]

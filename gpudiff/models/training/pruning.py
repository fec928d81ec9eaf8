"""Making a model's stages narrower while it trains.

Each filter and each state has a gate, which is 1 while it is in use. The mean square of the loss's
gradient by a gate estimates the harm of closing it (Molchanov et al., 2019). Gates close slowly, so
that the other weights can take over, and those go first that save the most work for their harm.
"""

from itertools import product

import numpy as np
import torch

from ..shapes import WIDTH_STEP, Design, Width
from .recipes import Schedule
from .trainable import TrainableModel

_MEMORY = 0.998  # of the running mean of the harm
_FIRST_STEP, _CLOSING_STEPS = 500, 300
_SPAN = 0.5  # the share of a run in which gates close


class Pruning:
    """Brings a model down to its schedule's share of the work."""

    def __init__(self, model: TrainableModel, design: Design, schedule: Schedule) -> None:
        self._design, self._share, self._steps = design, schedule.work, schedule.steps
        self._narrowest = Width(schedule.fewest_filters, WIDTH_STEP)
        self._gates = (model.filter_gates, model.state_gates)
        self._kept = [gates.requires_grad_().detach().numpy() > 0 for gates in self._gates]
        self._harms = [np.zeros(gates.shape) for gates in self._gates]

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def step(self, number: int) -> None:
        """Call this after each backward pass."""
        for gates, kept, harm in zip(self._gates, self._kept, self._harms, strict=True):
            if gates.grad.isfinite().all():
                harm += (1 - _MEMORY) * (gates.grad.square().numpy() - harm)
            gates.grad = None
            gates.sub_(torch.from_numpy(~kept) / _CLOSING_STEPS).clamp_(min=0)
        left = np.clip(1 - (number - _FIRST_STEP) / (_SPAN * self._steps), 0, 1)
        allowed = (self._share + (1 - self._share) * left**2) * self._design.multiply_adds
        while self._work(self._widths()) > allowed:
            self._drop_the_least_useful()

    def _widths(self) -> np.ndarray:
        return np.stack([kept.sum(1) for kept in self._kept], 1)

    def _work(self, widths: np.ndarray) -> float:
        return self._design.narrowed_to([Width(*width) for width in widths])

    def _drop_the_least_useful(self) -> None:
        widths, offers = self._widths(), []
        for stage, kind in product(range(len(widths)), range(2)):
            harms = np.where(self._kept[kind][stage], self._harms[kind][stage], np.inf)
            least = harms.argsort()[:WIDTH_STEP].tolist()
            narrower = widths.copy()
            narrower[stage, kind] -= WIDTH_STEP
            if narrower[stage, kind] >= self._narrowest[kind]:
                saved = self._work(widths) - self._work(narrower)
                offers.append((harms[least].sum() / saved, kind, stage, least))
        _, kind, stage, least = min(offers)
        self._kept[kind][stage, least] = False

"""Going on from a shipped model's weights, in torch."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..models.model import Model
from ..models.training.soap import Soap
from ..models.training.trainable import NoiseInputs, TrainableModel
from ..operations.trained.noise import opponent_basis
from .patches import Patches

_RATE, _WARM_UP = 6e-4, 60
_FLOOR = 0.02  # of the noise's variance. An error under this gains little by shrinking.
_CHECKS, _CHECKED_BATCHES = 6, 20
_MEMORY = 0.98  # of the running mean of the weights
_TIMED_STEPS = 20

log = logging.getLogger("gpudiff")


class Fitted(NamedTuple):
    """The best weights, after how many steps they were seen, and whether Ctrl-C ended the rest."""

    weights: dict[str, np.ndarray]
    steps: int
    interrupted: bool


def fit(parent: Model, taught: Patches, held_out: Patches, steps: int, *, quiet: bool) -> Fitted:
    """The weights are tried on held-out patches now and then, and the best are kept."""
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    with _own_settings():
        model = TrainableModel(parent.design, compiled=False)
        model.start_from({k: torch.from_numpy(a) for k, a in parent.weights.items() if a.ndim})
        mean = deepcopy(model.to(device)).requires_grad_(False)
        checks = [held_out.batch() for _ in range(_CHECKED_BATCHES)]

        def checked() -> float:
            return sum(float(_loss(mean, batch, held_out.depth, device)) for batch in checks)

        best, least = Fitted(_weights(mean), 0, False), checked()
        try:
            for step in _steps(model, taught, steps, device, quiet=quiet):
                for average, latest in zip(mean.parameters(), model.parameters(), strict=True):
                    average.lerp_(latest.detach(), max(1 - _MEMORY, 4 / (step + 3)))
                due = step * _CHECKS // steps > (step - 1) * _CHECKS // steps
                if due and (loss := checked()) < least:
                    best, least = Fitted(_weights(mean), step, False), loss
        except KeyboardInterrupt:
            best = Fitted(_weights(mean), step, True) if checked() < least else best
            return best._replace(interrupted=True)
    return best


@contextmanager
def _own_settings() -> Iterator[None]:
    """The caller's threads, random numbers and modes are as before afterwards."""
    threads = torch.get_num_threads()
    # The tensors are too small to gain from threads, which on a busy machine wait for each other.
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)


def _steps(
    model: TrainableModel, patches: Patches, steps: int, device: torch.device, *, quiet: bool
) -> Iterator[int]:
    optimiser = Soap(model)
    bar = tqdm(range(1, steps + 1), "Learning", unit=" steps", leave=False, disable=quiet or None)
    started = time.monotonic()
    for step in bar:
        _loss(model, patches.batch(), patches.depth, device).backward()
        optimiser.step(_RATE * min(step / _WARM_UP, 1) * (1 - (step - 1) / steps))
        if step == _TIMED_STEPS and bar.disable and not quiet:
            left = (time.monotonic() - started) * (steps / step - 1)
            log.info(f"Learning takes {steps} steps. About {left:.0f} s are left.")
        yield step


def _loss(
    model: TrainableModel, batch: list[np.ndarray], depth: int, device: torch.device
) -> Tensor:
    noisy, wanted, known, *noise = (torch.from_numpy(part).to(device) for part in batch)
    basis = noisy.new_tensor(opponent_basis(noisy.shape[1]))
    result = torch.einsum("ij,siyx->sjyx", basis, model(noisy, NoiseInputs(*noise), depth))
    squares, counts = (
        each.unflatten(0, (-1, depth)).flatten(1).sum(1)
        for each in ((result - wanted).square() * known, known)
    )
    return torch.log(squares / (counts + 1) + _FLOOR).mean()


def _weights(model: TrainableModel) -> dict[str, np.ndarray]:
    return {name: each.detach().cpu().numpy().copy() for name, each in model.arrays().items()}

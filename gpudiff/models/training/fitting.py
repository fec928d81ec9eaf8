"""Fitting a model by its recipe, with checkpoints, and writing its file."""

import json
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..model import FORMAT
from . import pictures
from .patches import Teacher
from .pruning import Pruning
from .recipes import DESIGNS, Parent, Recipe, Schedule
from .scenes import Scenes
from .simulator import Simulator
from .soap import Soap

SAVE_EVERY = 2000  # steps

_AVERAGE_EVERY = 20  # steps

_WARM_UP, _HALF_LIFE = 60, 3000  # steps


class Run(NamedTuple):
    """All that decides the weights, beside the pictures."""

    recipe: Recipe
    schedule: Schedule
    parent: Parent | None
    seed: int

    def making(self, steps_done: int) -> dict[str, Any]:
        """What a file of weights records."""
        return {
            "recipe": self.recipe.name,
            "seed": self.seed,
            "steps": steps_done,
            "schedule": self.schedule._asdict(),
            "pictures": pictures.digest(),
            "parent": self.parent._asdict() if self.parent else None,
        }


def train(run: Run, scenes: Scenes, output: Path) -> Any:
    """Fit a model, going on from a checkpoint if a run left one."""
    torch.manual_seed(run.seed)
    steps, peak_rate, averaged_share, parent_share, work, _, distilled = run.schedule
    model = run.recipe.model(run.parent)
    mean = deepcopy(model)
    optimiser = Soap(model)
    pruning = Pruning(model, DESIGNS[run.recipe.name], run.schedule) if work < 1 else None
    rng = np.random.default_rng(run.seed)
    done = averaged = 0
    checkpoint = output.with_suffix(".checkpoint")
    if checkpoint.exists():
        state = torch.load(checkpoint, weights_only=False)
        model, mean, optimiser, pruning, rng, done, averaged = state
    examples = run.recipe.examples(Simulator(scenes, rng))
    teachers = [Teacher(run.recipe.teacher(), distilled)] if distilled else []
    losses = []
    for step in range(done + 1, steps + 1):
        loss = examples.loss(model, *teachers)
        loss.backward()
        if pruning:
            pruning.step(step)
        rate = min(step / _WARM_UP, (1 + step / _HALF_LIFE) ** -0.5) * (1 - step / steps)
        optimiser.step(peak_rate * rate)
        losses.append(loss.item())
        if steps - step <= averaged_share * steps and (steps - step) % _AVERAGE_EVERY == 0:
            averaged += 1
            for total, latest in zip(mean.parameters(), model.parameters(), strict=True):
                total.data.lerp_(latest.data, 1 / averaged)
        if step % SAVE_EVERY == 0:
            print(f"step {step}: loss {np.nanmean(losses[-SAVE_EVERY:]):.4f}", flush=True)
            state = (model, mean, optimiser, pruning, rng, step, averaged)
            torch.save(state, checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            save(model, run.making(step), output)
    if pruning:
        for ours, pruned in zip(mean.gates, model.gates, strict=True):
            ours.copy_(pruned.detach())
        mean.put_unused_last()
    if run.parent and parent_share:
        ours, theirs = mean.arrays(), run.recipe.model(run.parent).arrays()
        mean.start_from(
            {name: ours[name].lerp(theirs[name], parent_share).detach() for name in ours}
        )
    save(mean, run.making(steps), output)
    checkpoint.unlink(missing_ok=True)
    return mean


def validate(recipe: Recipe, scenes: Scenes, model: Any) -> dict[str, float]:
    """A model's scores on the same simulated examples every time."""
    examples = recipe.examples(Simulator(scenes, np.random.default_rng(0)), validation=True)
    with torch.no_grad():
        return {name: round(score, 4) for name, score in examples.score(model).items()}


def save(model: Any, making: dict[str, Any], output: Path) -> None:
    """Write the weights as the package loads them."""
    arrays = {name: weights.detach().numpy() for name, weights in model.arrays().items()}
    if design := DESIGNS.get(making["recipe"]):
        arrays["design"] = json.dumps(design._asdict())
    np.savez(output, format=FORMAT, making=json.dumps(making), **arrays)

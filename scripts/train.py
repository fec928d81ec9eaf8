"""Train the noise estimator, or one of the models behind `gpudiff.denoise`.

    python scripts/train.py grey gpudiff/weights/grey.npz DATA [--from-nothing]

Each takes one core. After an interruption, the same command goes on. See docs/training.md.
"""

import argparse
import json
import time
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from training import pictures
from training.recipes import RECIPES, Parent, Recipe, Schedule
from training.scenes import Scenes
from training.simulator import Simulator
from training.soap import Soap

FORMAT = 4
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
    steps, peak_rate, averaged_share, parent_share = run.schedule
    model = run.recipe.model(run.parent)
    mean = deepcopy(model)
    optimisers = [Soap(parameter) for parameter in model.parameters()]
    rng = np.random.default_rng(run.seed)
    done = averaged = 0
    checkpoint = output.with_suffix(".checkpoint")
    if checkpoint.exists():
        model, mean, optimisers, rng, done, averaged = torch.load(checkpoint, weights_only=False)
    examples = run.recipe.examples(Simulator(scenes, rng))
    losses = []
    for step in range(done + 1, steps + 1):
        loss = examples.loss(model)
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 2.0).isfinite():
            rate = min(step / _WARM_UP, (1 + step / _HALF_LIFE) ** -0.5) * (1 - step / steps)
            for optimiser in optimisers:
                optimiser.step(peak_rate * rate)
            losses.append(loss.item())
        model.zero_grad()
        if steps - step <= averaged_share * steps and (steps - step) % _AVERAGE_EVERY == 0:
            averaged += 1
            for total, latest in zip(mean.parameters(), model.parameters(), strict=True):
                total.data.lerp_(latest.data, 1 / averaged)
        if step % SAVE_EVERY == 0:
            print(f"step {step}: loss {np.mean(losses[-SAVE_EVERY:]):.4f}", flush=True)
            state = (model, mean, optimisers, rng, step, averaged)
            torch.save(state, checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            save(model, run.making(step), output)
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
    np.savez(output, format=FORMAT, making=json.dumps(making), **arrays)


def main() -> None:
    """Read the arguments and train."""
    parser = argparse.ArgumentParser(description="Train a model for gpudiff.denoise.")
    parser.add_argument("model", choices=RECIPES)
    parser.add_argument("output", type=Path, help="the .npz file to write")
    parser.add_argument("data", type=Path, help="the folder that holds the listed pictures")
    parser.add_argument("--from-nothing", action="store_true", help="start from random weights")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, help="fewer than the recipe has, for a trial")
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # Sums in a fixed order make a run repeatable.
    torch.set_flush_denormal(True)
    recipe = RECIPES[arguments.model]
    schedule = recipe.from_nothing if arguments.from_nothing else recipe.onwards
    schedule = schedule._replace(steps=arguments.steps or schedule.steps)
    run = Run(recipe, schedule, None if arguments.from_nothing else recipe.parent, arguments.seed)
    scenes = Scenes.from_files(pictures.find(arguments.data), run.seed)
    unseen = Scenes.for_validation(arguments.data / "validation")
    if run.parent:
        print("parent:", validate(recipe, unseen, recipe.model(run.parent)), flush=True)
    model = train(run, scenes, arguments.output)
    scores = validate(recipe, unseen, model)
    save(model, run.making(schedule.steps) | {"validation": scores}, arguments.output)
    print("result:", scores, f"after {time.process_time() / 60:.1f} minutes of one core")


if __name__ == "__main__":
    main()

"""Train the noise estimator, or one of the models behind `gpudiff.denoise`.

    python scripts/train.py grey gpudiff/weights/grey.npz PICTURES...

Each takes one core. After an interruption, the same command goes on. See docs/training.md.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from training.recipes import RECIPES, Recipe
from training.scenes import Scenes
from training.simulator import Simulator
from training.soap import Soap

FORMAT = 3
SAVE_EVERY = 1000  # steps


def train(recipe: Recipe, scenes: Scenes, seed: int, output: Path) -> None:
    """Fit a model, going on from a checkpoint if a run left one. One thread, to be repeatable."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    model, checkpoint = recipe.model(), output.with_suffix(".checkpoint")
    optimisers = [Soap(parameter) for parameter in model.parameters()]
    rng, done = np.random.default_rng(seed), 0
    if checkpoint.exists():
        model, optimisers, rng, done = torch.load(checkpoint, weights_only=False)
    lessons, losses = recipe.lessons(Simulator(scenes, rng)), []
    for step in range(done + 1, recipe.steps + 1):
        loss = lessons.loss(model)
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 2.0).isfinite():
            rate = min(step / 60, (1 + step / 3000) ** -0.5) * (1 - step / recipe.steps)
            for optimiser in optimisers:
                optimiser.step(recipe.rate * rate)
            losses.append(loss.item())
        model.zero_grad()
        if step % SAVE_EVERY == 0:
            print(f"step {step}: loss {np.mean(losses[-SAVE_EVERY:]):.4f}", flush=True)
            torch.save((model, optimisers, rng, step), checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            save(model, output)
    save(model, output)
    checkpoint.unlink(missing_ok=True)


def save(model: Any, output: Path) -> None:
    """Write the weights as the package loads them."""
    arrays = {name: weights.detach().numpy() for name, weights in model.arrays().items()}
    np.savez(output, format=FORMAT, **arrays)


def main() -> None:
    """Read the arguments and train."""
    parser = argparse.ArgumentParser(description="Train a model for gpudiff.denoise.")
    parser.add_argument("model", choices=RECIPES)
    parser.add_argument("output", type=Path, help="the .npz file to write")
    parser.add_argument("pictures", type=Path, nargs="+", help="folders and files to train on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, help="fewer than the shipped weights had, to try")
    arguments = parser.parse_args()
    recipe = RECIPES[arguments.model]
    recipe = recipe._replace(steps=arguments.steps or recipe.steps)
    train(recipe, Scenes(arguments.pictures, arguments.seed), arguments.seed, arguments.output)


if __name__ == "__main__":
    main()

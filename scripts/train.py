"""Train one of the two models behind `gpudiff.denoise`.

    python scripts/train.py KODAK_FOLDER grey gpudiff/weights/grey.npz

It takes one core for an hour or two. After an interruption, the same command goes on.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from training import noise, pictures
from training.model import Model, Stage
from training.soap import Soap

FORMAT = 1
LUMA = np.array([[0.299, 0.587, 0.114]])


@dataclass(frozen=True)
class Recipe:
    """A model's size and its training schedule."""

    channels: int
    filters: int
    states: int
    levels: tuple[int, ...]
    steps: int
    rate: float = 4.5e-3
    batch: int = 4
    patch: int = 64


RECIPES = {
    "grey": Recipe(1, 48, 32, (2, 1, 1, 0, 0, 0, 0, 0), steps=28_000),
    "colour": Recipe(3, 64, 32, (2, 1, 1, 0, 0, 0, 0), steps=26_000),
}


def examples(
    sources: list[np.ndarray], recipe: Recipe, rng: np.random.Generator
) -> Iterator[list[torch.Tensor]]:
    """Endless batches of (clean, noise, bands, strength)."""
    basis = LUMA if recipe.channels == 1 else noise.OPPONENT
    while True:
        patches = [pictures.crop(sources, recipe.patch, rng) for _ in range(recipe.batch)]
        cleans = [(patch @ basis.T).transpose(2, 0, 1) for patch in patches]
        rows = [(clean, *noise.corrupt(clean, rng)) for clean in cleans]
        yield [torch.from_numpy(np.array(part, np.float32)) for part in zip(*rows, strict=True)]


def train(sources: list[np.ndarray], recipe: Recipe, seed: int, checkpoint: Path) -> Model:
    """Fit a model, going on from `checkpoint` if a run left one. One thread, to be repeatable."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    model = Model(recipe.channels, recipe.filters, recipe.states, list(recipe.levels))
    optimisers = [Soap(parameter) for parameter in model.parameters()]
    rng, done = np.random.default_rng(seed), 0
    if checkpoint.exists():
        model, optimisers, rng, done = torch.load(checkpoint, weights_only=False)
    batches, losses = examples(sources, recipe, rng), []
    for step in range(done + 1, recipe.steps + 1):
        clean, added, bands, strength = next(batches)
        error = (model(clean + added, bands, strength) - clean).square().mean((1, 2, 3))
        # The error grows about as sigma^1.1; dividing by that gives each level an equal say.
        loss = (error / added.std((1, 2, 3)) ** 1.1).mean()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 2.0)
        rate = recipe.rate * min(step / 40, (1 + step / 1500) ** -0.5) * (1 - step / recipe.steps)
        for optimiser in optimisers:
            optimiser.step(rate)
        losses.append(loss.item())
        if step % 500 == 0:
            print(f"step {step}: loss {np.mean(losses[-500:]):.4f}", flush=True)
            torch.save((model, optimisers, rng, step), checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
    return model


def save(model: Model, output: Path) -> None:
    """Write each kind of weight as one array, with the stage as its first axis."""
    stages = [cast(Stage, stage).arrays() for stage in model.stages]
    arrays: dict[str, Any] = {
        name: torch.stack([s[name] for s in stages]).detach().numpy() for name in stages[0]
    }
    np.savez(output, format=FORMAT, levels=model.levels, **arrays)


def main() -> None:
    """Read the arguments and train."""
    parser = argparse.ArgumentParser(description="Train a model for gpudiff.denoise.")
    parser.add_argument("folder", type=Path, help="the Kodak photographs, as PNG files")
    parser.add_argument("model", choices=RECIPES)
    parser.add_argument("output", type=Path, help="the .npz file to write")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, help="fewer than the shipped weights had, to try")
    arguments = parser.parse_args()
    recipe = RECIPES[arguments.model]
    recipe = replace(recipe, steps=arguments.steps or recipe.steps)
    sources = pictures.load(arguments.folder, np.random.default_rng(arguments.seed))
    checkpoint = arguments.output.with_suffix(".checkpoint")
    save(train(sources, recipe, arguments.seed, checkpoint), arguments.output)
    checkpoint.unlink(missing_ok=True)


if __name__ == "__main__":
    main()

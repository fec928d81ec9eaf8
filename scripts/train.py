"""Train the noise estimator, or one of the models behind `gpudiff.denoise`.

    python scripts/train.py grey gpudiff/models/weights/grey.npz DATA [--from-nothing]

Each takes one core. After an interruption, the same command goes on. See docs/training.md.
"""

import argparse
import time
from pathlib import Path

import torch

from gpudiff.models.training import pictures
from gpudiff.models.training.fitting import Run, save, train, validate
from gpudiff.models.training.recipes import RECIPES
from gpudiff.models.training.scenes import Scenes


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

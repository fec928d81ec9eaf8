"""The page of crops that `gpudiff learn` writes beside a model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..report import page
from .scoring import Trial
from .sources import some

_SIDE, _MOST_SHOWN = 128, 8
_CAPTIONS = {
    "noisy": "Noisy",
    "default": "The default",
    "model": "The new model",
    "reference": "Reference",
}
_LEAD = (
    "The model did not learn from these. The image that gained least comes first, and each crop is "
    "where the model and the default differ most."
)


def write(target: Path, name: str, sentences: list[str], trials: list[Trial]) -> None:
    """The scores, and then crops of the trials."""
    worst, *others = sorted(trials, key=lambda each: each.gain_over("default"))
    parts = [f"<p>{page.text(sentence)}</p>" for sentence in sentences]
    parts.append(page.heading("Held-out images", _LEAD))
    for each in worst, *some(others, _MOST_SHOWN - 1):
        gain = f"{each.gain_over('default'):+.2f} dB over the default"
        parts += [f"<h3>{page.text(each.scene)}: {gain}</h3>", page.grid(_crops(each))]
    page.write(target, f"gpudiff learn: {name}", parts)


def _crops(trial: Trial) -> Iterator[str]:
    plane: Any = (len(trial.known) // 2,) * (trial.known.ndim - 2)
    first = int(trial.known.reshape(-1, trial.known.shape[-1]).any(0).argmax())  # held-out column
    images = {
        name: np.moveaxis(trial.images[name][:, *plane, :, first:], 0, -1) for name in _CAPTIONS
    }
    difference = np.square(images["model"] - images["default"]).sum(2)
    starts = (np.linspace(0, max(side - _SIDE, 0), 8).astype(int) for side in difference.shape)
    rows, columns = ([slice(start, start + _SIDE) for start in each] for each in starts)
    crop = max(((y, x) for y in rows for x in columns), key=lambda at: difference[at].sum())
    limits = page.limits(images["reference"][crop])
    for name, caption in _CAPTIONS.items():
        shown = page.displayed(images[name][crop], *limits).repeat(2, 0).repeat(2, 1)
        yield page.figure(page.image(shown, caption), caption)

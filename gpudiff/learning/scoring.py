"""Measuring a model, the default and the best blur on the examples that were held out."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays.image import to_floats
from ..models.model import Model
from ..report.spots import false_spots
from .examples import Example

_WIDTHS = (0.4, 0.6, 0.8, 1.1, 1.5, 2.0, 3.0, 4.5)  # of the blurs
_LEVELS = 8  # of brightness
_LEAST_ERROR = 0.01  # of the noise's variance, if a noisy reference hides the rest
METHODS = ("model", "default", "blur")


class Trial(NamedTuple):
    """One example's images, in units of its noise, and what was measured in each result."""

    scene: str
    images: dict[str, np.ndarray]
    known: np.ndarray
    errors: dict[str, float]
    spots: dict[str, int]

    def gain_over(self, method: str) -> float:
        """The model's, in dB."""
        return float(10 * np.log10(self.errors[method] / self.errors["model"]))


def trial(example: Example, model: Model) -> Trial:
    """Both denoisers run as they would for a user."""
    known, noisy = example.known, to_floats(example.noisy.array, example.reference.dtype)
    origin = float(example.reference[:, known].mean())
    unit = float(np.abs(noisy - example.reference)[:, known].max())
    unit *= float(np.std((noisy - example.reference)[:, known] / unit))
    given = {"noisy": noisy, "default": example.denoised(), "model": example.denoised(model=model)}
    images = {
        name: np.nan_to_num((values - origin) / unit).astype(np.float32)
        for name, values in (given | {"reference": example.reference}).items()
    }
    # The mean of n other exposures has 1 / (n + 1) of the variance of its difference from one.
    own_noise = 1 / (example.repeats + 1) if example.repeats else 0

    def error(result: np.ndarray) -> float:
        found = float(np.square(result - images["reference"])[:, known].mean())
        return max(found - own_noise, _LEAST_ERROR * bool(own_noise), 1e-12)

    blurs = (ndimage.gaussian_filter(images["noisy"], [0, *[w] * known.ndim]) for w in _WIDTHS)
    images["blur"] = min(blurs, key=error)
    errors = {name: error(images[name]) for name in METHODS}
    found = (false_spots(images[name], images["reference"], images["noisy"]) for name in METHODS)
    spots = {name: int(np.sum(each & known)) for name, each in zip(METHODS, found, strict=True)}
    return Trial(example.scene, images, known, errors, spots)


def _nonlinearity(trial: Trial) -> float:
    """The model's largest mean error at any level of brightness, over the range of those."""
    reference, result = (trial.images[name] for name in ("reference", "model"))
    levels = ndimage.gaussian_filter(reference, 3, axes=(-2, -1))[:, trial.known].ravel()
    errors = (result - reference)[:, trial.known].ravel()[np.argsort(levels)]
    means = [part.mean() for part in np.array_split(errors, _LEVELS)]
    return float(np.abs(means).max() / (np.ptp(levels) or 1))


def summary(trials: list[Trial]) -> dict[str, Any]:
    """The scores that a model's file records. Gains are in dB."""
    scores: dict[str, Any] = {"images": len(trials)}
    for method in METHODS[1:]:
        gains = [each.gain_over(method) for each in trials]
        scores[f"mean_gain_over_{method}"] = round(float(np.mean(gains)), 3)
        scores[f"least_gain_over_{method}"] = round(min(gains), 3)
    scores["nonlinearity"] = round(max(map(_nonlinearity, trials)), 4)
    scores["false_spots"] = {name: sum(each.spots[name] for each in trials) for name in METHODS}
    return scores


def in_words(scores: dict[str, Any]) -> list[str]:
    """A sentence for each score."""
    gain = "Gain over {}: {:+.2f} dB on average, and {:+.2f} dB at the least."
    names = {"default": "the default", "blur": "the best blur"}
    spots = "False spots: {model}, against {default} with the default and {blur} with the blur."
    return [
        *(
            gain.format(name, *(scores[f"{kind}_gain_over_{key}"] for kind in ("mean", "least")))
            for key, name in names.items()
        ),
        f"Intensities stay linear to within {scores['nonlinearity']:.1%} of their range.",
        spots.format(**scores["false_spots"]),
    ]

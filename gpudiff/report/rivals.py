"""Every method at its best on one image, beside two classic baselines."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pywt
from scipy.ndimage import gaussian_filter

from ..api.tune import tune
from ..arrays.image import Image
from ..methods.choosing import settings
from ..methods.table import METHODS
from ..metrics import mse
from ..noise.measures import measure_noise
from ..pipeline.filtering import filter_array

Row = tuple[str, dict[str, Any], np.ndarray]


def best_of_each(noisy: np.ndarray, clean: np.ndarray, backend: str) -> Iterator[Row]:
    """(method, options, result) for (y, x, channels) floats, each tuned against `clean`."""
    image = Image(noisy, 2)
    sigma = measure_noise(image)

    def apply(method: str, **options: Any) -> np.ndarray:
        return filter_array(settings(method, **options), image, backend)

    def best(name: str, function: Callable[..., np.ndarray], **grid: Any) -> Row:
        choices = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
        options = min(choices, key=lambda options: mse(clean, function(**options)))
        return name, options, function(**options)

    yield "auto", {}, apply("auto")
    for method in (method for method in METHODS.values() if method.is_diffusion):
        found = tune(noisy, clean, channel_axis=2, backend=backend, **method.fixed).options
        searched = {"conductance", "kappa", "dt", "iterations"} & method.defaults.keys()
        options = {name: value for name, value in found.items() if name in searched}
        yield method.name, options, apply(method.name, **options)
    window = {"size": (3, 5, 7), "iterations": (1, 2, 3)}
    yield best("median", partial(apply, "median"), **window)
    yield best("trimmed-mean", partial(apply, "trimmed-mean"), alpha=(0.1, 0.25, 0.4), **window)
    yield best("sigma", partial(apply, "sigma"), sigma=[sigma * n for n in (0.7, 1, 1.5)], **window)
    yield best("snn", partial(apply, "snn"), **window)
    if np.isnan(noisy).any():
        return  # The baselines cannot take missing pixels.
    widths = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0)
    yield best(
        "Gaussian blur", lambda width: gaussian_filter(noisy, (width, width, 0)), width=widths
    )
    yield best("wavelet", partial(_bayes_shrink, noisy), sigma=[sigma * n for n in (0.8, 1, 1.25)])


def _bayes_shrink(noisy: np.ndarray, sigma: float) -> np.ndarray:
    """Soft thresholds of noise variance over signal deviation (Chang, Yu and Vetterli, 2000)."""

    def shrink(band: np.ndarray) -> np.ndarray:
        signal = np.sqrt(np.maximum((band**2).mean((0, 1)) - sigma**2, 1e-12 * sigma**2 + 1e-30))
        return np.sign(band) * np.maximum(np.abs(band) - sigma**2 / signal, 0)

    levels = min(pywt.dwt_max_level(min(noisy.shape[:2]), "sym4"), 4)
    coarse, *details = pywt.wavedec2(noisy, "sym4", level=levels, axes=(0, 1))
    shrunk = [tuple(map(shrink, bands)) for bands in details]
    return pywt.waverec2([coarse, *shrunk], "sym4", axes=(0, 1))[: len(noisy), : noisy.shape[1]]

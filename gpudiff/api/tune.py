"""`tune`: the best Perona-Malik parameters for an image."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.checking import inspect
from ..arrays.image import Image
from ..arrays.sampling import sample
from ..backends import Array, selection
from ..methods import presets
from ..methods.choosing import settings
from ..methods.diffusion import plan_diffusion
from ..methods.table import heat_limit
from ..operations import Diffusion
from ..pipeline import staging
from ..pipeline.filtering import filter_array
from ..settings import parameters as p
from .search import STEPS, Search, Trial, error_of

_STEP_SHARES = (0.6, 0.3, 1.0)  # of the stability limit; the first serves the main search
_RUNS = {2: (6, 128), 3: (2, 48)}  # how many along each axis of the sample, and how long
_MOST_IMAGES = 4


@dataclass(frozen=True)
class Tuning:
    """What `tune` found: `options` for `diffuse`, and the mean squared error that they leave.

    If there was a clean image, `default_mse` is the error that `denoise` leaves.
    """

    options: dict[str, Any]
    mse: float
    estimated: bool
    default_mse: float | None = None

    def save(self, path: str | PathLike[str]) -> None:
        """Write a preset, for `gpudiff batch --preset`."""

        text = presets.dumps("perona-malik", self.options)
        staging.publish(Path(path), lambda file: file.write(text.encode()))


def tune(
    noisy: Array,
    clean: Array | None = None,
    *,
    sigma: float | None = p.SIGMA.default,
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    axes: str | None = None,
    backend: str = p.BACKEND.default,
    **options: Any,
) -> Tuning:
    """Search `diffuse`'s kappa, dt, iterations and conductance for the least squared error.

    Parameters
    ----------
    noisy : array
        An image, a volume, or a batch that is to share one result. A large one is sampled.
    clean : array, optional
        The same without noise, to measure the error against. Without it, the result of `denoise`
        stands in, and `mse` is the distance from that, which is less than the true error.
    sigma : float, optional
        In the image's units. With it, the error is estimated by SURE, for white noise of that
        standard deviation.
    channel_axis, batch_axis, axes, backend
        As in `gpudiff.diffuse`.
    **options
        Those of `diffuse` that are to stay as given.

    Returns
    -------
    Tuning
        It has `options` for `diffuse`, `mse`, `estimated`, and `save(path)` to write a preset.
        Given `clean`, its `default_mse` is the error of `denoise`, which is most often lower.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0, 10, (64, 64))
    >>> tune(noisy, np.zeros((64, 64))).mse < 1
    True
    """
    image = inspect(noisy, channel_axis, batch_axis, axes).frames_apart()
    sigma = p.SIGMA.check(sigma)
    given = settings("perona-malik", **options).options
    base = plan_diffusion(image, **{**given, "kappa": given["kappa"] or 1.0})
    values = _sample(image)
    auto = settings("auto", spacing=given["spacing"])
    default = partial(filter_array, auto, Image(values, 0), backend)
    truth = default_mse = None
    if clean is not None:
        if tuple(np.shape(clean)) != tuple(image.array.shape):
            shapes = f"{tuple(image.array.shape)} and {tuple(np.shape(clean))}"
            raise ValueError(f"The noisy and clean images must have one shape, but have {shapes}.")
        truth = _sample(inspect(clean, channel_axis, batch_axis, axes).frames_apart())
        default_mse = float(np.nanmean((default() - truth) ** 2))
    elif sigma is None:
        truth = default()
    if truth is not None:
        sigma = float(np.sqrt(np.nanmean((values - truth) ** 2)))
    best = Trial(0.0, replace(base, iterations=0))
    if sigma:
        fixed = {name for name, value in options.items() if value is not None}
        search = partial(Search, noisy=values, clean=truth, sigma=sigma)
        best = selection.using(backend, None, lambda chosen: _best(search(chosen), base, fixed))
    found = {name: getattr(best.plan, name) for name in given if name != "spacing"}
    spacing = {"spacing": given["spacing"]} if given["spacing"] else {}
    found |= {"color": given["color"]} | spacing
    return Tuning(found, max(best.error, 0.0), clean is None, default_mse)


def _sample(image: Image) -> np.ndarray:
    """Some images of a batch lie side by side."""
    axes = len(image.shape)
    count, length = _RUNS[axes]
    step = -(-prod(image.batch_shape) // _MOST_IMAGES)
    some = islice(image.items(), 0, None, step)
    return np.concatenate([sample(each, [count] * axes, [length] * axes) for each in some], -1)


def _best(search: Search, base: Diffusion, fixed: set[str]) -> Trial:
    steps = [base.iterations] if "iterations" in fixed else STEPS
    sizes = [base.dt] if "dt" in fixed else [s * heat_limit(base.spacing) for s in _STEP_SHARES]
    conductances = [base.conductance] if "conductance" in fixed else p.CONDUCTANCE.choices
    find = search.best_steps if "kappa" in fixed else search.best_kappa
    trials = [find(replace(base, conductance=name, dt=sizes[0]), steps) for name in conductances]
    winner = min(trials, key=error_of).plan
    trials += [search.best_steps(replace(winner, dt=dt), steps) for dt in sizes[1:]]
    return min(trials, key=error_of)

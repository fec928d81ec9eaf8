"""Planning for `color="joint"`, and the trial that shows whether it beats channels one by one."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from ..arrays.image import Image
from ..backends import progress, selection
from ..noise import components
from ..noise.estimation import Estimate
from ..noise.findings import Finding
from ..operations import Faults, Joint, Noise, Plan, Restoration, execute
from ..operations.joint.definition import Bands
from .restoring import DenoiseOptions, PlanWithEstimates, restored

_TRIAL = {2: [96, 96], 3: [10, 32, 32]}
_TRIED_CHANNELS = 6
# A neighbourhood's own components help once the image has far more than a neighbourhood does.
_FEW_AND_MANY, _LOCAL_SHARE = (4, 10), 0.6
_NUDGE = 0.15  # of the noise's deviation
_UNSURE = 0.02  # of its variance, in an estimate of an error


def planned(
    options: DenoiseOptions, image: Image, apart: Callable[[Image], Plan], most_error: float = 1.0
) -> PlanWithEstimates | Finding:
    """The plan, or why there is none.

    Its error must be under that share of the error of the plan that `apart` makes for an image.
    """
    values = components.sampled(image)
    found = components.find(values, options.sigma)
    if isinstance(found, Finding):
        return found
    white = [Estimate(Noise.white(1.0, 1), Faults(), (ends,), 1.0, 1.0) for ends in found.limits]
    whole = replace(options, sigma=None, strength=1, grain=0, model=None)

    def plan_for(own: DenoiseOptions) -> Joint:
        each = (restored(own, image, estimate).plan for estimate in white)
        plans = tuple(plan if isinstance(plan, Restoration) else None for plan in each)
        local = float(np.interp(len(plans), _FEW_AND_MANY, (0, _LOCAL_SHARE)))
        return Joint(
            found.bands, found.basis, plans, found.least_kept, found.usual_roughness, local
        )

    with progress.listening(None):
        error = _relative_error(plan_for(whole), apart, _fullest_part(values, found.bands))
    if error > most_error:
        effect = "The channels were not denoised jointly, since that did worse in a trial."
        return Finding("apart", error, most_error, effect)
    plan = plan_for(replace(whole, strength=max(options.strength, 1)))
    sigmas = found.bands.deviation[found.bands.deviation > 0].tolist()
    effect = f"The channels were denoised together, as {len(white)} principal components."
    return PlanWithEstimates(
        replace(plan, share=min(options.strength, 1) * (1 - options.grain)),
        [replace(white[0], noise=Noise.white(sigma, 1), sigma=sigma) for sigma in sigmas],
        (Finding("joint", error, most_error, effect),),
    )


def _fullest_part(values: np.ndarray, bands: Bands) -> np.ndarray:
    """The middle of a sample, unless far more of another part is known."""
    known = ~np.isnan(bands.whitened(values)[0])
    axes = []
    for size, side in zip(known.shape, _TRIAL[known.ndim], strict=True):
        starts = [max(size - side, 0) // 2, *range(0, size - side, side), max(size - side, 0)]
        axes.append([slice(start, start + side) for start in starts])
    parts = list(product(*axes))
    counts = np.array([known[part].sum() for part in parts])
    return values[:, *parts[np.argmax(2 * counts > counts.max())]]


def _relative_error(plan: Joint, apart: Callable[[Image], Plan], values: np.ndarray) -> float:
    """The plan's squared error over that of some channels alone, by Stein's unbiased estimate.

    That is the change that a filter makes, plus twice the noise that it lets through, less all the
    noise. What it lets through is seen by adding a little more (Ramani et al., 2008).
    """
    used = np.flatnonzero(plan.bands.deviation)
    tried = np.unique(used[np.linspace(0, len(used) - 1, _TRIED_CHANNELS).round().astype(int)])
    deviations = plan.bands.deviation.reshape(-1, *[1] * (values.ndim - 1))
    white = plan.bands.whitened(values)
    known = ~np.isnan(white[0])
    noise = _like_the_noise(plan, np.nan_to_num(white)) * known

    def error(each: Plan, channels: np.ndarray | slice) -> float:
        given = values[channels]
        nudged = given + _NUDGE * (deviations * noise)[channels]
        first, second = results = np.empty((2, *given.shape))
        for source, result in zip((given, nudged), results, strict=True):
            execute(selection.on_cpu(), each, source, result)
        scored = tried if len(given) == len(values) else slice(None)
        change, passed = (a[scored] / deviations[tried] for a in (first - given, second - first))
        estimate = change**2 + noise[tried] * (2 * passed / _NUDGE - noise[tried])
        return float(estimate[:, known].mean())

    ours, theirs = error(plan, slice(None)), error(apart(Image(values[tried], 0)), tried)
    theirs = min(theirs, 1.0)  # That is the error of a copy.
    floor = _UNSURE - min(ours, theirs, 0)
    return (ours + floor) / (theirs + floor)


def _like_the_noise(plan: Joint, white: np.ndarray) -> np.ndarray:
    """New noise that is as strong as the old at each place, and has stripes as strong."""
    basis = plan.basis[:, : len(plan.plans)]
    rest = white - np.tensordot(basis, np.tensordot(basis.T, white, 1), 1)
    missed = np.maximum(1 - np.square(basis).sum(1), 0.1)  # the share of the noise that `rest` has
    rest /= np.sqrt(missed).reshape(-1, *[1] * (white.ndim - 1))
    fine = rest
    for axis in -2, -1:  # A picture that only one channel shows has little of this detail.
        fine = (fine - np.roll(fine, 1, axis)) / np.sqrt(2)
    parts = fine, rest.mean(-2, keepdims=True), rest.mean(-1, keepdims=True)
    rng = np.random.default_rng(0)
    return np.sum(np.broadcast_arrays(*(a * rng.choice([-1, 1], a.shape) for a in parts)), 0)

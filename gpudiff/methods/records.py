"""What the manifest says about the noise that the default method found."""

from collections import Counter
from functools import lru_cache
from math import inf
from typing import Any

import numpy as np

from ..models.shapes import SCALES
from ..noise.estimation import overall_sigma
from ..noise.findings import Finding
from ..operations import Interleaved, Joint, PerChannel, Plan, Stripes, restorations
from .restoring import PlanWithEstimates


def describe(planned: PlanWithEstimates, *, untouched: bool) -> dict[str, Any]:
    """The spectrum and the factors are those of the noisiest channel.

    An image that is `untouched` on request counts as copied only if it has no noise.
    """
    plan, found, of_the_whole = planned
    # Of the findings that share a name, the first stands for all channels.
    findings = [*(each for estimate in found for each in estimate.findings), *of_the_whole]
    named = {each.name: each for each in reversed(findings)}
    steps = list(plan.walk())
    noise = max((estimate.noise for estimate in found), key=lambda noise: noise.sigma)
    plans = restorations(plan)
    spectra = [np.reshape(estimate.noise.spectrum, (-1, SCALES)) for estimate in found]
    models = Counter(part.model.name for part in plans if part.model)
    faulty = any(each.noisy or each.noise.traits.compression for each in found)
    noisy = faulty if untouched else bool(plans)
    planes_apart = any(isinstance(step, Interleaved) and min(step.period) > 1 for step in steps)
    return {
        "sigma": overall_sigma(found, as_removed=bool(plans)),
        "correlated": any(bool(bands[0, 2] > 1.5 * bands[0, 0]) for bands in spectra),
        "spectrum": _rounded(noise.spectrum),
        "direction": _rounded(noise.direction),
        "by_brightness": _rounded(noise.curve),
        "by_place": _rounded((min(noise.places), max(noise.places))),
        "salt_and_pepper": max(estimate.faults.speck_share for estimate in found),
        "hot_pixels": any(part.faults.hot_height < inf for part in plans),
        "color": _colour(steps),
        "mosaic": planes_apart or any(part.pattern for part in plans),
        "jpeg": any(part.noise.traits.compression for part in plans),
        "guard": next((name for name in ("fields", "pattern") if name in named), None),
        "model": max(models, key=models.__getitem__, default=None),
        "confidence": _interned_percent(round(100 * max(each.likelihood for each in found))),
        "findings": [as_dict(each) for each in reversed(named.values())],
        "copied": not (noisy or any(isinstance(step, Stripes | Joint) for step in steps)),
    }


def as_dict(finding: Finding) -> dict[str, Any]:
    """With its numbers to three digits."""
    numbers = {key: float(f"{getattr(finding, key):.3g}") for key in ("measured", "limit")}
    return finding._asdict() | numbers


def _colour(steps: list[Plan]) -> str:
    if any(isinstance(step, Joint) for step in steps):
        return "joint"
    first = next(step for step in steps if isinstance(step, PerChannel))
    return "rgb" if first.parts[0][1] == 3 else "independent"


def _rounded(factors: tuple[float, ...]) -> list[float]:
    """To two decimals. A batch keeps every file's record, so equal numbers share one object."""
    return [_interned_percent(round(100 * factor)) for factor in factors]


@lru_cache(maxsize=1024)
def _interned_percent(count: int) -> float:
    return count / 100

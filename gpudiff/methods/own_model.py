"""Whether a user's model is for an image. If it is not, the default runs, and a finding says so."""

from collections.abc import Sequence

import numpy as np

from ..models.model import Model, Scope
from ..noise.findings import OTHER_MODEL, Finding
from ..operations import Noise, Plan, Restoration, restorations

_STRONGER, _COARSER = 2.5, 2.0  # Noise may lie this far outside what a model learnt.
_OTHER_UNITS = 30.0  # Further out than this, the image is taken to be on another scale.
_DEFAULT_RAN = "The default model ran, since the given one "


def scope_of(plans: Sequence[Restoration], color: str) -> Scope:
    """That of a model that learnt from images with those plans."""
    measures = np.array([_measures(plan.noise, float(np.ptp(plan.limits))) for plan in plans])
    sigma, relative, coarseness = ((min(each), max(each)) for each in measures.T.tolist())
    return Scope(sigma, relative, coarseness, color)


def kind_of(model: Model) -> tuple[int, int, bool]:
    """Its channels, its slices, and whether it is for mosaics."""
    return *model.design.shape[:2], model.design.purpose == "mosaic"


def objection(own: Model, usual: Model, noise: Noise, extent: float) -> Finding | None:
    """Why it cannot run in place of the `usual` one, on that noise in an image of that range."""
    if kind_of(own) != kind_of(usual):
        effect = _DEFAULT_RAN + f"is for {described(own)}, and not for {described(usual)}."
        return Finding(OTHER_MODEL, usual.design.shape.channels, own.design.shape.channels, effect)
    if not own.scope:
        return None
    sigma, relative, coarseness = _measures(noise, extent)
    strength = sigma, own.scope.sigma
    if _outside(*strength) > _OTHER_UNITS:
        strength = relative, own.scope.relative_sigma
    for (found, ends), most, words in (
        (strength, _STRONGER, ("stronger", "weaker")),
        ((coarseness, own.scope.coarseness), _COARSER, ("coarser", "finer")),
    ):
        if _outside(found, ends) > most:
            above = found > ends[1]
            effect = _DEFAULT_RAN + f"learnt from far {words[above]} noise."
            return Finding(OTHER_MODEL, found, ends[above], effect)
    return None


def passed_over(own: Model | None, plan: Plan) -> tuple[Finding, ...]:
    """The finding for a plan that has work for which a user's model is never asked."""
    if not own or all(each.model in (own, None) for each in restorations(plan)):
        return ()
    return (
        Finding(OTHER_MODEL, 0, 0, _DEFAULT_RAN + "is not for deblocking or for joint channels."),
    )


def described(model: Model) -> str:
    """The kind of image that it is for."""
    channels, slices, mosaic = kind_of(model)
    flat = "colour pictures" if channels == 3 else "single channels"
    return "colour mosaics" if mosaic else "volumes" if slices > 1 else flat


def _measures(noise: Noise, extent: float) -> tuple[float, float, float]:
    return noise.sigma, noise.sigma / (extent or noise.sigma), noise.spectrum[2] / noise.spectrum[0]


def _outside(value: float, ends: tuple[float, float]) -> float:
    return max(ends[0] / value, value / ends[1])

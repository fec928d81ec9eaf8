"""Whether there is noise to remove, and how much of it to remove while that is in doubt."""

from ..arrays.image import Image
from ..models.model import Model
from ..noise.estimation import Estimate
from ..noise.findings import UNCERTAIN, Finding

# Between the first two likelihoods of noise a picture is copied, and named as doubtful. From the
# second to the third, the share of the noise that is removed rises from none to most, and from
# the fourth it is all.
UNLIKELY, LIKELY, SURE, CERTAIN = 0.2, 0.5, 0.8, 0.99
_INSTRUMENT_ODDS = 9  # What an instrument wrote is seldom free of noise.


def confidence(image: Image, estimate: Estimate, model: Model | None) -> float:
    """The likelihood of noise, given the kind of file, or that a `model` was learnt for it."""
    instrument = image.facts.instrument or (model and model.scope)
    weighed = estimate.likelihood * (_INSTRUMENT_ODDS if instrument else 1)
    return weighed / (weighed + 1 - estimate.likelihood)


def share_to_remove(likelihood: float) -> tuple[float, tuple[Finding, ...]]:
    """From 0 to 1, with a finding unless it is 1.

    The share with the least expected error is the likelihood itself. In real doubt it is lower.
    """
    if likelihood >= CERTAIN:
        return 1.0, ()
    if likelihood <= LIKELY:
        return 0.0, (left_in(likelihood, LIKELY),)
    share = min((likelihood - LIKELY) / (SURE - LIKELY), likelihood / CERTAIN)
    effect = f"Only {share:.0%} of what looks like noise was removed, since it may be texture."
    name, limit = (UNCERTAIN, SURE) if likelihood < SURE else ("nearly_certain", CERTAIN)
    return share, (Finding(name, likelihood, limit, effect),)


def left_in(likelihood: float, needed: float) -> Finding:
    """The finding for a picture from which no noise is removed."""
    if likelihood <= UNLIKELY:
        return Finding("no_noise", likelihood, needed, "No noise was removed, since none shows.")
    effect = "No noise was removed, since what looks like noise may be texture."
    return Finding(UNCERTAIN, likelihood, needed, effect)

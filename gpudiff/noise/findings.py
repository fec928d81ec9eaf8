"""Why a plan is what it is. Whatever changes a plan leaves a finding in the image's record."""

from typing import NamedTuple

UNCERTAIN = "uncertain"  # the name of the finding that noise may have been left in


class Finding(NamedTuple):
    """Something that was measured in an image, and what was done about it."""

    name: str
    measured: float
    limit: float  # that the measurement was held against
    effect: str

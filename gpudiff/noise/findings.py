"""Why a plan is what it is. Whatever changes a plan leaves a finding in the image's record."""

from typing import NamedTuple

UNCERTAIN = "uncertain"  # the name of the finding that noise may have been left in
OTHER_MODEL = "other_model"  # and of the one that a user's model did not run


class Finding(NamedTuple):
    """Something that was measured in an image, and what was done about it."""

    name: str
    measured: float
    limit: float  # that the measurement was held against
    effect: str

"""A caller's array as a source of one piece, and a new array of its library as the sink."""

from ..arrays.image import Image
from ..arrays.running import run
from ..backends.protocol import Array
from ..methods.choosing import Settings
from .policy import Piece, treat


def filter_array(settings: Settings, image: Image, backend: str) -> Array:
    """The result stays on the array's device, and that of a Dask array is lazy."""
    treatment = treat(Piece(image, may_be_labels=False, from_caller=True), settings, backend)
    return treatment.image.rewrap(run(treatment.plan, treatment.image, backend))

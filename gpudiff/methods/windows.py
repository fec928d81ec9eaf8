"""Planning the window filters."""

from typing import Any

from ..arrays.image import Image
from ..noise.measures import measure_noise
from ..operations.window import Window


def plan(
    image: Image, *, reduction: str, size: int, iterations: int, mode: str, **own: Any
) -> tuple[Window, dict[str, Any]]:
    """The plan, and the options that were worked out."""
    if own.get("sigma", 0) is None:
        own["sigma"] = measure_noise(image)
    # The small addition keeps 0.12 x 25, say, from falling just short of 3.
    dropped = int(own.get("alpha", 0) * size**2 + 1e-9)
    return Window(reduction, size, iterations, mode, dropped, 2 * own.get("sigma", 0)), own

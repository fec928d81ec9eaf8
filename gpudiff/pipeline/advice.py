"""Flags that an image seems to need. The default never assumes them, so a summary names them."""

import numpy as np

from ..arrays.image import Image
from ..arrays.sampling import take
from ..methods.choosing import Settings
from ..methods.planning import Record

_MANY_CHANNELS = 6
_LINES, _RUN = 48, 192  # across the stripes, and the length of each
_ABOVE_CHANCE = 2.5
JOINT = "--color joint"


def suggestions(settings: Settings, image: Image, record: Record, channels: int) -> Record:
    """What to add to the record of an image, whose source has so many channels."""
    flags = []
    explained = record["mosaic"] or record["guard"] or settings.options["stripes"]
    if not explained and (lines := seem_striped(image)):
        flags.append(f"--stripes {lines}")
    if settings.options["color"] == "auto" and channels >= _MANY_CHANNELS:
        flags.append(JOINT)
    return {"suggested": flags} if flags else {}


def seem_striped(image: Image) -> str | None:
    """The lines that look striped, if most of those in the middle of a plane differ throughout."""
    if image.time_axis is not None:
        image = image.at(image.time_axis, 0)
    *depth, height, width = image.shape
    if min(height, width) < _LINES:
        return None
    middle = [np.array([size // 2]) for size in depth]
    found = []
    for name, (along, across) in ("columns", (height, width)), ("rows", (width, height)):
        lines = np.linspace(0, along - 1, _LINES).astype(int)
        run = np.arange(min(across, _RUN)) + max(across - _RUN, 0) // 2
        values = take(image, [*middle, lines, run] if name == "columns" else [*middle, run, lines])
        plane = np.nan_to_num(values.mean(0)).reshape(values.shape[-2:])
        bends = np.diff(plane.T if name == "columns" else plane, 2, axis=0)
        typical = np.sort(bends, 1)[:, _LINES // 2]
        by_chance = np.mean(np.abs(bends - typical[:, None])) / np.sqrt(_LINES)
        if np.median(np.abs(typical)) > _ABOVE_CHANCE * by_chance:
            found.append(name)
    return "both" if len(found) == 2 else next(iter(found), None)

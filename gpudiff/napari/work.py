"""What the plug-in computes. This needs neither napari nor Qt."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays.checking import inspect
from ..arrays.image import Image
from ..backends import progress
from ..formats.units import relative
from ..methods.choosing import settings
from ..methods.table import METHODS
from ..pipeline.filtering import Piece, PreparedFilter, prepare


def layer_axes(shape: Sequence[int], method: str, *, volume: bool, series: bool) -> str:
    """A layer's axes in the API's letters. Time comes first, and space last."""
    time = (
        "T" if series and len(shape) > 2 and shape[0] > 1 and METHODS[method].plans_batches else ""
    )
    space = "ZYX" if volume and len(shape) > 2 + series else "YX"
    return time + space.rjust(len(shape) - len(time), "N")


def chosen_options(
    method: str, strength: float, stripes: str | None, model: str | None = None
) -> dict[str, Any]:
    """What the controls ask of a method."""
    given = {"stripes": stripes, "model": model}
    taken = {name: v for name, v in given.items() if v and name in METHODS[method].defaults}
    return METHODS[method].at_strength(strength) | taken


@dataclass
class Job:
    """A layer's data and what to do to it. `axes` has a letter for each axis of `scale`."""

    data: Any
    scale: Sequence[float]
    rgb: bool
    axes: str
    method: str
    strength: float
    stripes: str | None = None
    model: str | None = None  # its file
    _filters: dict[tuple[int, ...], PreparedFilter] = field(default_factory=dict)

    def compute(self, region: Sequence[slice]) -> np.ndarray:
        """That part of the result. The noise is measured on whole images, whatever the part."""
        first = self.axes.count("T")
        count = self.axes.count("N")
        items = region[first : first + count]
        before = (slice(None),) * first
        result = np.array(self.data[tuple(region)])

        def work(offsets: tuple[int, ...]) -> None:
            index = tuple(part.start + n for part, n in zip(items, offsets, strict=True))
            colours = (..., slice(3)) if self.rgb else (...,)  # Alpha stays as it is.
            axes = self.axes.replace("N", "") + ("C" if self.rgb else "")
            image = inspect(self.data[before + index][colours], "auto", axes=axes)
            wanted = [*region[:first], *region[first + count :]]
            result[before + offsets][colours] = self._part(index, image, wanted)

        progress.each(list(np.ndindex(result.shape[first : first + count])), work)
        return result

    def notes(self) -> list[str]:
        """What the user must be told of the images so far."""
        return sorted({note for each in list(self._filters.values()) for note in each.notes()})

    def _part(self, index: tuple[int, ...], image: Image, wanted: Sequence[slice]) -> np.ndarray:
        if index not in self._filters:
            method = METHODS[self.method]
            options = chosen_options(self.method, self.strength, self.stripes, self.model)
            if "spacing" in method.defaults:
                options["spacing"] = relative(np.abs(self.scale[-len(image.shape) :]).tolist())
            self._filters[index] = prepare(Piece(image), settings(self.method, **options), "auto")
        prepared = self._filters[index]
        (tile,) = prepared.tiles([(part.start, part.stop) for part in wanted])
        return prepared.apply(np.asarray(image.array[tile.outer]), tile=tile)[tile.crop]

"""What the plug-in computes. This needs neither napari nor Qt."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays.image import Image, inspect
from ..arrays.running import overlap, run
from ..backends import progress
from ..backends.plans import Plan, for_part, needs_whole_image
from ..files.pieces import relative
from ..operations.methods import plan_method
from ..operations.structure import TIMES
from ..settings import parameters as p


def options_for(method: str, strength: float) -> dict[str, Any]:
    """The options that make a method `strength` times as strong as it is by default."""
    defaults = p.settings(method).options
    if "strength" in defaults:
        return {"strength": strength}
    if "time" in defaults:
        return {"time": strength * TIMES[method == "coherence-enhancing"]}
    if "size" in defaults:
        return {"size": 2 * round(strength * (defaults["size"] // 2)) + 1}
    return {"iterations": round(strength * defaults["iterations"])}


@dataclass
class Job:
    """A layer's data and what to do to it. The last `axes` of `scale` are those of one image."""

    data: Any
    scale: Sequence[float]
    rgb: bool
    axes: int
    method: str
    strength: float
    _plans: dict[tuple[int, ...], Plan] = field(default_factory=dict)

    def compute(self, region: Sequence[slice]) -> np.ndarray:
        """That part of the result. The noise is measured on whole images, whatever the part."""
        leading, spatial = region[: -self.axes], region[-self.axes :]
        result = np.array(self.data[tuple(region)])

        def work(offsets: tuple[int, ...]) -> None:
            index = tuple(part.start + n for part, n in zip(leading, offsets, strict=True))
            colours = (..., slice(3)) if self.rgb else (...,)  # Alpha stays as it is.
            image = inspect(self.data[index][colours], -1 if self.rgb else None)
            result[offsets][colours] = self._part(index, image, spatial)

        progress.each(list(np.ndindex(result.shape[: len(leading)])), work)
        return result

    def _part(self, index: tuple[int, ...], image: Image, wanted: Sequence[slice]) -> np.ndarray:
        if index not in self._plans:
            options = options_for(self.method, self.strength)
            if p.SPACING in p.METHODS[self.method]:
                options["spacing"] = relative(np.abs(self.scale[-self.axes :]).tolist())
            self._plans[index], _ = plan_method(p.settings(self.method, **options), image)
        plan, outer, crop = self._plans[index], [], []
        for part, size, halo, grid in zip(wanted, image.shape, *overlap(plan, image), strict=True):
            halo = size if needs_whole_image(plan) else halo
            outer.append(slice(max(part.start - halo, 0) // grid * grid, part.stop + halo))
            crop.append(slice(part.start - outer[-1].start, part.stop - outer[-1].start))
        piece = Image(np.asarray(image.array[tuple(outer)]), image.channel_axis)
        return run(for_part(plan, outer), piece, "auto")[tuple(crop)]

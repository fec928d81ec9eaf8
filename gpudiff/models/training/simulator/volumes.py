"""Volumes, and stacks of frames. Some serve as single slices too."""

from dataclasses import replace

import numpy as np

from .. import drawing, instruments, sensors, solids
from ..example import Example
from ..tools import blur, chance, log_uniform, pick, resize
from .base import Base


class Volumes(Base):
    """Each public method is a kind of example."""

    def anatomy(self, side: int, depth: int) -> Example:
        """MRI at 2 to 4 mm, where anatomy is as fine as noise and often far stronger."""
        scene = self._solid("head", side, depth, 1)
        return Example(*sensors.rician(scene, self.rng, log_uniform(self.rng, 0.7, 14)))

    def tomogram(self, side: int, depth: int) -> Example:
        """CT: faint soft tissue beside bone and air, under the streaks of back-projection."""
        rng = self.rng
        step = self._step()
        tissue = resize(self._solid("tissue", side // 2, depth, step), side)
        outline = resize(self._solid("tissue", side // 4, depth, step), side)
        low, high = np.quantile(outline[::4, ::4], [rng.uniform(0, 0.4), rng.uniform(0.8, 1)])
        air, bone = (((edge / 12).clip(0, 1)) for edge in (low - outline, outline - high))
        scene = tissue * log_uniform(rng, 0.1, 1) * (1 - air) + (bone - air) * 1000
        return Example(*instruments.back_projection(blur(scene, 0.7), rng), step=step)

    def tilt_series(self, side: int, depth: int) -> Example:
        """An electron tomogram of membranes and particles."""
        kind = pick(self.rng, ["specimen", "specimen", "tissue"])
        scene = self._solid(kind, side, max(depth + 10, 16), 1) * pick(self.rng, [1, -1])
        return Example(*instruments.tilt_series(scene, self.rng, depth))

    def scan(self, side: int, depth: int) -> Example:
        """An MRI or CT volume."""
        rng = self.rng
        step = self._step()
        scene = self._solid("tissue", side, depth, step)
        if chance(rng, 0.55):
            example = self._with_white(scene, log_uniform(rng, 3, 45))
        else:
            sensor = pick(rng, [sensors.rician, sensors.grain, sensors.grain])
            example = self._damaged(Example(*sensor(scene, rng)))
        return replace(example, step=step)

    def phantom(self, side: int, depth: int) -> Example:
        """A volume of a few even materials, whose edges may be as sharp as its voxels."""
        rng = self.rng
        scene = solids.materials(rng, (side, side, depth)) * 200 + 30
        return self._with_white(scene, log_uniform(rng, 4, 45))

    def clean_scan(self, side: int, depth: int) -> Example:
        """A volume with no noise."""
        return self._noiseless(self._solid(pick(self.rng, ["tissue", "specimen"]), side, depth, 1))

    def stack(self, side: int, depth: int) -> Example:
        """A microscope's stack."""
        step = self._step()
        scene = self._solid("specimen", side, depth, step)
        return replace(self._counted(scene), step=step)

    def series(self, side: int, depth: int) -> Example:
        """A time series that was saved as a stack. Points may light up in single frames."""
        rng = self.rng
        specimen = chance(rng, 0.6)
        related = chance(rng, 0.6)
        scene = self.scenes.film(rng, side, depth, specimen=specimen, related=related)
        if related and chance(rng, 0.5):
            flashes = np.dstack([drawing.points(rng, side) for _ in range(depth)])
            scene = scene * rng.random() ** 2 + flashes * log_uniform(rng, 30, 150)
        example = (
            self._counted(scene) if specimen else self._with_white(scene, log_uniform(rng, 4, 40))
        )
        return replace(example, apart=not related)

    def _step(self) -> int:
        return 1 if chance(self.rng, 0.62) else round(log_uniform(self.rng, 1.5, 10))

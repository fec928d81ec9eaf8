"""Flat images from microscopes, telescopes and scanners."""

from dataclasses import replace

import numpy as np

from .. import drawing, instruments, sensors
from ..example import Example
from ..tools import blur, chance, field, log_uniform, pick, resize, white
from .base import FAINTEST, Base


class Science(Base):
    """Each public method is a kind of example."""

    def microscope(self, side: int, channels: int) -> Example:
        """Fluorescence or, less often, transmitted light. Channels are unrelated stains."""
        rng = self.rng
        if channels > 1:
            return self._stains(side)
        size = round(side / rng.uniform(1.2, 2.2)) if chance(rng, 0.06) else side
        scene = self.scenes.specimen(rng, size)
        if chance(rng, 0.1):
            scene = 255 - scene * rng.uniform(0.3, 1)
        example = Example(*sensors.microscope(scene, rng), micrograph=True)
        return self._damaged(example.map(lambda image: resize(image, side)))

    def read_out(self, side: int, channels: int) -> Example:
        """A dim scene on a CMOS camera, whose read noise has heavy tails."""
        rng = self.rng
        if channels > 1 or chance(rng, 0.15):
            scene = self._picture(side, channels)
        else:
            scene = (
                self._smooth_specimen(side) if chance(rng, 0.5) else self.scenes.specimen(rng, side)
            )
        clean = (scene.clip(0) / 255 + rng.uniform(0, 0.6)) * log_uniform(rng, 3, 200)
        read = sensors.heavy_tailed(rng, clean.shape) * log_uniform(rng, 1.2, 8)
        noisy = (rng.poisson(clean) + read).astype("f4")
        return Example(
            clean, np.rint(noisy) if chance(rng, 0.5) else noisy, micrograph=channels == 1
        )

    def dim(self, side: int, _channels: int) -> Example:
        """A few photons from a scene without threads, so that none are expected."""
        rng = self.rng
        haze = np.exp(rng.uniform(0, 0.5) * field(rng, side, log_uniform(rng, 15, 200)))
        scene = self._smooth_specimen(side) * haze
        pair = sensors.microscope(scene * (255 / scene.max()), rng, log_uniform(rng, 0.3, 10))
        return Example(*pair, micrograph=True)

    def averaged(self, side: int, _channels: int) -> Example:
        """A micrograph from so many shots that next to no noise is left, perhaps smoothed too."""
        rng = self.rng
        scene = self.scenes.specimen(rng, side) * log_uniform(rng, 0.5, 1)
        if chance(rng, 0.5):
            scene = (scene + blur(scene, log_uniform(rng, 2, 12))) / 2 * drawing.mesh(rng, side)
        left = white(rng, scene.shape) * np.sqrt(scene / scene.mean()) * rng.uniform(0, FAINTEST)
        image = blur(scene + left, rng.uniform(0.6, 1.3)) + rng.uniform(0, 20)
        image = np.rint(image) if chance(rng, 0.5) else image
        return Example(image, image, noiseless=True)

    def crystal(self, side: int, _channels: int) -> Example:
        """Atoms, in as little as one electron a pixel."""
        rng = self.rng
        clean = (rng.uniform(0.1, 2) + drawing.crystal(rng, side)) * log_uniform(rng, 0.7, 100)
        return Example(clean, rng.poisson(clean).astype(np.float32))

    def electrons(self, side: int, _channels: int) -> Example:
        """An electron micrograph: a stained section, a surface, or a lattice."""
        rng = self.rng
        kind = self.rng.random()
        if kind < 0.5:
            scene = self._section(side) * 0.6 + 100 - self.scenes.specimen(rng, side) * 0.4
            scene = scene + field(rng, side, log_uniform(rng, 2.5, 8)) * rng.uniform(0, 12)
        elif kind < 0.8:
            scene = self._picture(side, 1)
        else:
            scene = (self._smooth_specimen(side) * 0.3 + 100) * drawing.weave(rng, side)
        return Example(*instruments.electron_detector(scene.clip(0), rng), micrograph=kind < 0.5)

    def crowd(self, side: int, _channels: int) -> Example:
        """A sky whose stars overlap."""
        return Example(
            *instruments.telescope(drawing.crowd(self.rng, side), self.rng), micrograph=True
        )

    def echoes(self, side: int, _channels: int) -> Example:
        """Ultrasound or optical coherence tomography."""
        rng = self.rng
        scene = drawing.strata(rng, side) * 255 if chance(rng, 0.5) else self._section(side)
        return Example(*instruments.echoes(scene, rng))

    def retina(self, side: int, _channels: int) -> Example:
        """Layers in optical coherence tomography, with two kinds of grain."""
        scene = drawing.strata(self.rng, side) * 255
        return Example(*instruments.interferometer(scene, self.rng))

    def _section(self, side: int) -> np.ndarray:
        return resize(self._solid("tissue", pick(self.rng, [64, 96, 128]), 1, 1), side).clip(0)

    def _stains(self, side: int) -> Example:
        rng = self.rng
        shared = self.scenes.specimen(rng, side) * rng.uniform(0, 0.3) * chance(rng, 0.4)
        if chance(rng, 0.25):
            scenes = [self._picture(side, 1) for _ in range(3)]
        else:
            scenes = [self.scenes.specimen(rng, side) + shared for _ in range(3)]
        scene = np.dstack(scenes) * np.exp(rng.uniform(-1.2, 0, 3) * chance(rng, 0.6)).astype("f4")
        return replace(self._counted(scene), apart=True)

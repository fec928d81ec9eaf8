"""What cameras, film and renderers make of a scene."""

from dataclasses import replace

import numpy as np

from ....noise.patterns import BAYER, QUAD_BAYER, X_TRANS
from ....operations.trained.mosaic import colours_at, demosaic, remosaic
from .. import camera, coding, drawing, sensors
from ..example import Example
from ..tools import blur, chance, field, log_uniform, pick, resize, white
from .base import FAINTEST, Base, in_channels


class Photography(Base):
    """Each public method is a kind of example."""

    def camera(self, side: int, channels: int) -> Example:
        """A camera's picture, perhaps resized and compressed afterwards."""
        rng = self.rng
        zoom = log_uniform(rng, 0.55, 1.7) if chance(rng, 0.2) else 1
        size = round(side / zoom / 2) * 2
        scene = self._subject(size, log_uniform(rng, 0.6, 3.5))
        example = Example(*camera.shoot(scene, log_uniform(rng, 5e-5, 8e-3), rng), camera=True)
        example = example.map(lambda image: in_channels(resize(image, side), channels))
        noiseless = float(np.std(example.noisy - example.clean)) < FAINTEST
        noisy = np.rint(example.noisy)
        quality = 100 - log_uniform(rng, 1, 15)  # the camera's
        if chance(rng, 0.45):  # An editor codes it again, or a web site.
            noisy = coding.off_the_grid(noisy, quality, rng) if chance(rng, 0.6) else noisy
            example = self._coded(replace(example, noisy=noisy), 100 - log_uniform(rng, 8, 45))
        else:
            example = self._perhaps_coded(replace(example, noisy=noisy), 0.6, quality)
        return self._noiseless(example.noisy) if noiseless else example

    def phone(self, side: int, channels: int) -> Example:
        """A small sensor's raw file, developed with no noise reduction. A few stay linear."""
        rng = self.rng
        linear = chance(self.rng, 0.15)
        scene = blur(self._subject(side, log_uniform(rng, 0.9, 5)), rng.uniform(0, 1.3))
        if chance(rng, 0.2):  # a wall, or a patch of one colour
            scene = scene.mean((0, 1)) + (scene - scene.mean((0, 1))) * rng.uniform(0, 0.3)
        clean, noisy = camera.shoot_plainly(scene, log_uniform(rng, 2e-4, 3e-2), rng, linear=linear)
        noisy = noisy if linear else np.rint(noisy)
        example = Example(clean, noisy, camera=True, tone_mapped=not linear)
        example = example.map(lambda image: in_channels(image, channels))
        return example if linear else self._perhaps_coded(example, 0.15, rng.uniform(85, 99))

    def mosaic(self, side: int, _channels: int) -> Example:
        """A sensor's raw values at any ISO, interpolated as the stages get them."""
        rng = self.rng
        scene = self.scenes.texture(rng, side, 1) if chance(rng, 0.4) else self._picture(side, 3)
        scene = blur(scene, rng.uniform(0.3, 1) * chance(rng, 0.6))
        if chance(rng, 0.08):
            scene = self._smooth_specimen(side) * rng.uniform(0.2, 1, 3).astype("f4")
        if linear := chance(rng, 0.65):  # Light is linear, and a sensor's colours overlap.
            scene = 255 * (scene.clip(0) / 255) ** 2.2
            scene = scene + (scene.mean(2, keepdims=True) - scene) * rng.random() ** 2 / 2
        if chance(rng, 0.7):  # before white balance
            scene = scene * np.array([rng.uniform(0.35, 1), 1, rng.uniform(0.35, 1)], "f4")
        pattern = pick(rng, [BAYER] * 13 + [X_TRANS] * 6 + [QUAD_BAYER])
        colours = colours_at(pattern, *(np.arange(side) + rng.integers(6) for _ in range(2)))
        clean = remosaic(np.moveaxis(scene, 2, 0), colours)
        if linear and chance(rng, 0.7):
            electron = 255 / log_uniform(rng, 100, 40_000)
            variance = electron * clean.clip(0) + (electron * log_uniform(rng, 1.5, 12)) ** 2
        else:
            shot = rng.uniform(0.3, 1) * chance(rng, 0.4)  # its share of the variance
            variance = 1.01 - shot + shot * clean.clip(0) / (clean.mean() + 1)
            variance = variance * log_uniform(rng, 0.3 if linear else 1.5, 30) ** 2
        noisy = (clean + np.sqrt(variance) * white(rng, clean.shape)).astype("f4")
        noisy = np.moveaxis(demosaic(noisy, colours), 0, 2)
        return Example(scene, noisy, detailed=True, colours=colours)

    def glaring(self, side: int, channels: int) -> Example:
        """A very high dynamic range: lamps or stars thousands of times the rest, in photons."""
        rng = self.rng
        sky = channels == 1 and chance(rng, 0.7)
        ground = (
            1 + 0.1 * field(rng, side, 150) if sky else (self._picture(side, channels) / 128) ** 2
        )
        count = int(log_uniform(rng, 2, 200))
        lamps = np.zeros((side, side, 1), np.float32)
        lamps[rng.integers(side, size=count), rng.integers(side, size=count), 0] = np.minimum(
            rng.pareto(0.7, count) + 1, 300
        )
        lamps = blur(lamps, log_uniform(rng, 0.7, 4))
        lamps = lamps * (log_uniform(rng, 20, 5000) / lamps.max()) * rng.uniform(0.5, 1, channels)
        clean = ((ground.clip(0) + lamps) * log_uniform(rng, 10, 1000)).astype("f4")
        deviation = np.sqrt(clean + log_uniform(rng, 1, 8) ** 2)
        noisy = clean + deviation * white(rng, clean.shape)
        return Example(clean, noisy, micrograph=sky, deviation=deviation)

    def film(self, side: int, channels: int) -> Example:
        """A scan of film or of a print, whose grain has little colour or none."""
        rng = self.rng
        scene = blur(self._picture(side, channels), rng.uniform(0.4, 1.5) * chance(rng, 0.4))
        clean, noisy = sensors.film(scene, rng)
        return self._perhaps_coded(Example(clean, noisy, detailed=True), 0.2, rng.uniform(75, 97))

    def render(self, side: int, channels: int) -> Example:
        """A path tracer's picture, from few samples."""
        rng = self.rng
        if chance(rng, 0.4):
            shapes = blur(drawing.cells(rng, side), rng.uniform(0, 1.5)).clip(0, 1)
            scene = rng.uniform(40, 150) + shapes * rng.uniform(0, 100, 3).astype("f4")
            scene = (scene + 12 * field(rng, side, 200)).clip(0, 255)
        else:
            scene = self._subject(side, log_uniform(rng, 0.7, 3))
        return Example(*sensors.path_tracer(in_channels(scene, channels), rng))

    def _subject(self, side: int, zoom: float) -> np.ndarray:
        """Part of a photograph, or made things: flat paint and print, under uneven light."""
        rng = self.rng
        if chance(rng, 0.85):
            return self.scenes.photograph(rng, side, zoom)
        scene = blur(
            pick(rng, [drawing.graphic] * 3 + [drawing.page])(rng, side), rng.uniform(0.5, 2)
        )
        return scene * (0.85 + 0.06 * field(rng, side, log_uniform(rng, 60, 300))).clip(0, 1)

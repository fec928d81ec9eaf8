"""Noise of a known law, on photographs and drawings."""

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from .. import drawing, sensors
from ..example import Example
from ..tools import blur, chance, field, log_uniform, pick, resize, unit, white
from .base import Base, in_channels


class Textbook(Base):
    """Each public method is a kind of example."""

    def white(self, side: int, channels: int) -> Example:
        """A photograph with white noise."""
        rng = self.rng
        sigma = log_uniform(rng, 12, 55) if chance(rng, 0.75) else log_uniform(rng, 2, 12)
        tries = [self._picture(side, channels) for _ in range(1 + chance(rng, 0.6))]
        scene = max(tries, key=lambda picture: float(np.abs(np.diff(picture[::4], axis=1)).mean()))
        if chance(rng, 0.13):
            scene = (scene * drawing.weave(rng, side)).clip(0, 255)
        return replace(self._with_white(scene, sigma), detailed=True)

    def photons(self, side: int, channels: int) -> Example:
        """A photograph with photon noise alone."""
        scene = self._picture(side, channels).clip(0)
        gain = log_uniform(self.rng, 0.7, 12)
        noisy = (self.rng.poisson(scene / gain) * gain).astype(np.float32)
        return Example(scene, noisy, detailed=True)

    def mottled(self, side: int, channels: int) -> Example:
        """Coarse noise with any share of colour, on a photograph that is often compressed."""
        rng = self.rng
        scene = self._picture(side, channels)
        own = white(rng, scene.shape) * log_uniform(rng, 0.1, 3)
        noise = blur(white(rng, (side, side, 1)) + own, rng.uniform(0.4, 1.1))
        by_brightness = ((scene.clip(0) + 30) / (scene.mean() + 30)) ** rng.uniform(0, 0.5)
        noisy = np.rint(scene + noise / noise.std() * log_uniform(rng, 4, 18) * by_brightness)
        return self._perhaps_coded(Example(scene, noisy), 0.6, rng.uniform(70, 98))

    def uneven(self, side: int, channels: int) -> Example:
        """A photograph whose noise is far stronger in some places, whatever their brightness."""
        rng = self.rng
        scene = self._picture(side, channels)
        noise = blur(white(rng, scene.shape), rng.uniform(0.4, 1.8) * chance(rng, 0.35))
        deviation = log_uniform(rng, 5, 25) * sensors.unevenness(rng, side, 1)
        return Example(scene, scene + noise / noise.std() * deviation, detailed=True)

    def faint(self, side: int, channels: int) -> Example:
        """A little white noise, on a picture that is hard to tell from noise."""
        rng = self.rng
        scene = self.draw({"clean": 3, "textured": 2}, side, channels).noisy
        if chance(rng, 0.25):  # An instrument has more than eight bits.
            return self._with_white(scene, log_uniform(rng, 0.3, 2))
        return self._with_white(scene, log_uniform(rng, 2, 14))

    def coast(self, side: int, channels: int) -> Example:
        """Rough ground beside a calm area, which shows how faint the noise is."""
        rng = self.rng
        if chance(rng, 0.5):
            rough = in_channels(self.scenes.texture(rng, side, log_uniform(rng, 0.4, 1)), channels)
        else:
            rough = unit(blur(white(rng, (side, side, 1)), rng.uniform(0, 1)))
            specks = unit(blur(white(rng, (side, side, 1)), rng.uniform(0, 0.8)))
            rough = rough + (specks - rng.uniform(0, 2)).clip(0) * rng.uniform(0, 12)
        rough = unit(rough - rough.mean((0, 1))) * np.ones(channels, np.float32)
        outline = field(rng, side, log_uniform(rng, 80, 400))
        land = outline > np.quantile(outline, rng.uniform(0.08, 0.6))
        roughness = log_uniform(rng, 6, 30)
        scene = 100 + field(rng, side, 300) * rng.uniform(0, 8)
        scene = (scene + land * roughness * (rough + rng.uniform(-1, 3))).astype(np.float32)
        sigma = roughness * log_uniform(rng, 0.015, 0.3)
        return Example(scene, scene + sigma * white(rng, scene.shape), sigma)

    def drawn(self, side: int, channels: int) -> Example:
        """A smooth or flat drawing, with white noise that may be far below its contrast."""
        rng = self.rng
        kind = self.rng.random()
        if kind < 0.4:
            scene = in_channels(drawing.graphic(rng, side), channels)
        elif kind < 0.45:
            scene = in_channels(drawing.page(rng, side), channels)
        elif kind < 0.58:
            scene = 128 + field(rng, side, log_uniform(rng, 30, 400)) * 40 * chance(rng, 0.6)
        else:
            scene = blur(pick(rng, [drawing.cells, drawing.points])(rng, side), rng.uniform(0, 2))
            scene = 20 + scene * log_uniform(rng, 20, 220)
        scene = scene * np.ones(channels, np.float32)
        sigma = log_uniform(rng, 1.5, 50) if chance(rng, 0.75) else log_uniform(rng, 0.01, 1.5)
        return replace(self._with_white(scene, sigma), micrograph=kind >= 0.58 and channels == 1)

    def stars(self, side: int, layers: int) -> Example:
        """Sparse points near the limit of detection. In a volume, each shows in one slice only."""
        rng = self.rng
        sigma = log_uniform(self.rng, 3, 20)
        marks = rng.random((side, side, layers), np.float32) < log_uniform(rng, 5e-4, 4e-3)
        heights = log_uniform(rng, 2.2, 5) * np.exp(rng.uniform(0, 0.5) * white(rng, marks.shape))
        width = log_uniform(rng, 0.8, 2)
        sky = 80 + field(rng, side, log_uniform(rng, 40, 300)) * rng.uniform(0, 15) * chance(
            rng, 0.5
        )
        scene = sky + blur(marks * heights, width) * (2 * np.pi * width * sigma * 1.2)
        return replace(
            self._with_white(scene.astype(np.float32), sigma), micrograph=chance(rng, 0.5)
        )

    def two_sizes(self, side: int, channels: int) -> Example:
        """Fine noise and coarse grain together."""
        return self._through(sensors.two_sizes, side, channels, specimen_share=0.6)

    def ragged(self, side: int, channels: int) -> Example:
        """A mean of exposures that overlap in part, so that the noise rises in steps at its rim."""
        rng = self.rng
        sky = channels == 1 and chance(self.rng, 0.6)
        scene = self._picture(side, channels)
        if sky:
            scene = 50 + drawing.points(rng, side) * log_uniform(rng, 30, 200)
            scene = scene + rng.uniform(0, 10) * field(rng, side, log_uniform(rng, 30, 150))
        share = sensors.coverage(rng, side)
        covered = share > 0
        deviation = log_uniform(rng, 2, 12) / np.sqrt(np.maximum(share, share[covered].min()))
        noisy = scene + white(rng, scene.shape) * deviation
        return Example(scene, noisy, micrograph=sky, covered=covered[..., 0])

    def fibrous(self, side: int, _channels: int) -> Example:
        """A frame full of fine filaments, in few photons."""
        rng = self.rng
        threads = sum(drawing.filaments(rng, side) for _ in range(rng.integers(2, 5)))
        scene = blur(threads * drawing.mesh(rng, side), rng.uniform(0.6, 1.8))
        scene = scene + blur(scene, rng.uniform(3, 10)) * rng.uniform(0.3, 3)
        pair = sensors.microscope(scene * (255 / scene.max()), rng, log_uniform(rng, 3, 80))
        return Example(*pair, micrograph=True)

    def smeared(self, side: int, channels: int) -> Example:
        """Noise with a direction, as a scanning detector leaves it."""
        return self._through(sensors.smeared, side, channels, specimen_share=0.5)

    def other(self, side: int, channels: int) -> Example:
        """Speckle, Rician, photon or correlated noise on any scene, perhaps enlarged or coded."""
        rng = self.rng
        kind = self.rng.random()
        size = round(side / rng.uniform(1.2, 3)) if chance(rng, 0.12) else side
        if kind < 0.15 and channels == 1:
            scene = self.scenes.specimen(rng, size)
        elif kind < 0.35 and channels == 1:
            scene = blur(drawing.cells(rng, size).clip(0, 1), rng.uniform(0, 1)) * 200 + 10
        elif kind < 0.47:
            drawn = pick(rng, [drawing.page, drawing.graphic])(rng, size)
            scene = in_channels(drawn, channels) * drawing.weave(rng, size)
        else:
            scene = self._picture(size, channels)
        kinds = [sensors.grain] * 4 + [sensors.speckle, sensors.microscope]
        sensor = pick(rng, kinds + [sensors.rician, sensors.speckle] * (channels == 1))
        how = pick(rng, [cv2.INTER_CUBIC, cv2.INTER_LINEAR, cv2.INTER_LANCZOS4, cv2.INTER_NEAREST])
        example = replace(Example(*sensor(scene, rng)), micrograph=kind < 0.35 and channels == 1)
        example = example.map(lambda image: resize(image, side, how))
        if sensor is sensors.grain and chance(rng, 0.25):
            return self._coded(example, 100 - log_uniform(rng, 2, 65))
        return self._damaged(example)

    def _through(
        self, sensor: Callable[..., sensors.Pair], side: int, channels: int, specimen_share: float
    ) -> Example:
        """A photograph under a sensor's noise or, for that share of grey ones, a specimen."""
        specimen = channels == 1 and chance(self.rng, specimen_share)
        scene = self._smooth_specimen(side) if specimen else self._picture(side, channels)
        return Example(*sensor(scene, self.rng), micrograph=specimen)

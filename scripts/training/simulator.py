"""Pairs of clean and noisy images, as cameras, microscopes, scanners and textbooks make them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import cv2
import numpy as np

from . import camera, drawing, sensors, solids
from .scenes import LUMA, Scenes
from .tools import Random, blur, chance, field, jpeg, log_uniform, pick, resize, sharpen, white

FAINTEST = 1.1  # A photograph's noise below this, on 0..255, is not worth removing.


@dataclass(frozen=True)
class Example:
    """A pair, (y, x, channels or slices), and what the estimator should say of it."""

    clean: np.ndarray
    noisy: np.ndarray
    sigma: float | None = None  # if the noise is white and the same everywhere
    noiseless: bool = False
    camera: bool = False
    micrograph: bool = False
    detailed: bool = False  # Its smooth parts should not outweigh the rest in the loss.
    unrelated: bool = False  # channels or slices
    step: int = 1  # between slices, in pixels

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Example":
        """The example with both images changed alike."""
        return replace(self, clean=change(self.clean), noisy=change(self.noisy), sigma=None)


class Simulator:
    """Makes examples. Each public method takes the side and the count of channels or slices."""

    def __init__(self, scenes: Scenes, rng: Random) -> None:
        self.scenes, self.rng = scenes, rng

    def draw(self, shares: Mapping[str, float], side: int, channels: int) -> Example:
        """An example from one of the methods, each chosen as often as its share."""
        weights = np.array(list(shares.values()))
        while True:
            name = self.rng.choice(list(shares), p=weights / weights.sum())
            example = getattr(self, name)(side, channels)
            if np.ptp(example.noisy[::2, ::2], (0, 1)).max() > 0:
                return example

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
        scene, gain = self._picture(side, channels).clip(0), log_uniform(self.rng, 0.7, 12)
        noisy = (self.rng.poisson(scene / gain) * gain).astype(np.float32)
        return Example(scene, noisy, detailed=True)

    def faint(self, side: int, channels: int) -> Example:
        """A little white noise, on a picture that is hard to tell from noise."""
        return self._with_white(self.clean(side, channels).noisy, log_uniform(self.rng, 2, 12))

    def drawn(self, side: int, channels: int) -> Example:
        """A smooth or flat drawing, with white noise that may be far below its contrast."""
        rng, kind = self.rng, self.rng.random()
        if kind < 0.4:
            scene = _channels(drawing.graphic(rng, side), channels)
        elif kind < 0.55:
            scene = 128 + field(rng, side, log_uniform(rng, 30, 400)) * 40 * chance(rng, 0.6)
        else:
            scene = blur(pick(rng, [drawing.cells, drawing.points])(rng, side), rng.uniform(0, 2))
            scene = 20 + scene * log_uniform(rng, 20, 220)
        scene = scene * np.ones(channels, np.float32)
        sigma = log_uniform(rng, 1.5, 50) if chance(rng, 0.75) else log_uniform(rng, 0.01, 1.5)
        return replace(self._with_white(scene, sigma), micrograph=kind >= 0.55 and channels == 1)

    def stars(self, side: int, layers: int) -> Example:
        """Sparse points near the limit of detection. In a volume, each shows in one slice only."""
        rng, sigma = self.rng, log_uniform(self.rng, 3, 20)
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

    def clean(self, side: int, channels: int) -> Example:
        """No noise: pictures as they are published, reduced, sharpened and compressed."""
        rng, kind = self.rng, self.rng.random()
        if kind < 0.1:
            image = drawing.graphic(rng, side)
        elif kind < 0.16:
            return self._noiseless(self.scenes.specimen(rng, side) * np.ones(channels, "f4"))
        elif kind < 0.45:
            image = self.scenes.foliage(rng, side)
        else:
            image = self.scenes.photograph(rng, side, pick(rng, [1, log_uniform(rng, 0.2, 1.3)]))
        if chance(rng, 0.5):
            image = sharpen(image, rng.uniform(0.2, 1.3), rng.uniform(0.5, 1.3))
        if kind > 0.16 and chance(rng, 0.4):
            image = image + white(rng, image.shape) * rng.uniform(0, FAINTEST)
        image = _channels(image, channels).clip(0, 255)
        if chance(rng, 0.45):
            image = jpeg(image, 100 - log_uniform(rng, 2, 35), rng)
        return self._noiseless(image)

    def camera(self, side: int, channels: int) -> Example:
        """A camera's picture, perhaps resized and compressed afterwards."""
        rng = self.rng
        zoom = log_uniform(rng, 0.55, 1.7) if chance(rng, 0.2) else 1
        size = round(side / zoom / 2) * 2
        if chance(rng, 0.15):  # Made things: flat paint and print, under uneven light.
            scene = blur(drawing.graphic(rng, size), rng.uniform(0.5, 2))
            scene = scene * (0.85 + 0.06 * field(rng, size, log_uniform(rng, 60, 300))).clip(0, 1)
        else:
            scene = self.scenes.photograph(rng, size, log_uniform(rng, 0.6, 3.5))
        example = Example(*camera.shoot(scene, log_uniform(rng, 5e-5, 8e-3), rng), camera=True)
        example = example.map(lambda image: _channels(resize(image, side), channels))
        noiseless = float(np.std(example.noisy - example.clean)) < FAINTEST
        noisy = np.rint(example.noisy)
        if chance(rng, 0.6):  # by the camera
            noisy = jpeg(noisy, 100 - log_uniform(rng, 1, 15), rng)
        if chance(rng, 0.45):  # and again by an editor, or on the way to a web page
            noisy = jpeg(noisy, rng.uniform(65, 92), rng)
        return self._noiseless(noisy) if noiseless else replace(example, noisy=noisy)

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

    def other(self, side: int, channels: int) -> Example:
        """Speckle, Rician, photon or correlated noise on any scene, perhaps enlarged or coded."""
        rng, kind = self.rng, self.rng.random()
        size = round(side / rng.uniform(1.2, 3)) if chance(rng, 0.12) else side
        if kind < 0.15 and channels == 1:
            scene = self.scenes.specimen(rng, size)
        elif kind < 0.35 and channels == 1:
            scene = blur(drawing.cells(rng, size).clip(0, 1), rng.uniform(0, 1)) * 200 + 10
        else:
            scene = self._picture(size, channels)
        kinds = [sensors.grain] * 4 + [sensors.speckle, sensors.microscope]
        sensor = pick(rng, kinds + [sensors.rician, sensors.speckle] * (channels == 1))
        how = pick(rng, [cv2.INTER_CUBIC, cv2.INTER_LINEAR, cv2.INTER_LANCZOS4, cv2.INTER_NEAREST])
        example = replace(Example(*sensor(scene, rng)), micrograph=kind < 0.35 and channels == 1)
        example = example.map(lambda image: resize(image, side, how))
        if sensor is sensors.grain and chance(rng, 0.25):
            noisy = jpeg(example.noisy, rng.uniform(60, 98), rng)
            example = replace(example, clean=example.clean.clip(0, 255), noisy=noisy)
        return self._damaged(example)

    def scan(self, side: int, depth: int) -> Example:
        """An MRI or CT volume."""
        rng, step = self.rng, self._step()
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
        specimen, related = chance(rng, 0.6), chance(rng, 0.6)
        scene = self.scenes.film(rng, side, depth, specimen=specimen, related=related)
        if related and chance(rng, 0.5):
            flashes = np.dstack([drawing.points(rng, side) for _ in range(depth)])
            scene = scene * rng.random() ** 2 + flashes * log_uniform(rng, 30, 150)
        example = (
            self._counted(scene) if specimen else self._with_white(scene, log_uniform(rng, 4, 40))
        )
        return replace(example, unrelated=not related)

    def _step(self) -> int:
        return 1 if chance(self.rng, 0.62) else round(log_uniform(self.rng, 1.5, 10))

    def _solid(self, kind: str, side: int, depth: int, step: int) -> np.ndarray:
        """A large side is made of four parts of one solid."""
        if side <= 128:
            return self.scenes.volume(self.rng, kind, side, depth, step)
        parts = np.split(self.scenes.volume(self.rng, kind, side // 2, 4 * depth, step), 4, 2)
        return np.vstack([np.hstack(parts[:2]), np.hstack(parts[2:])])

    def _counted(self, scene: np.ndarray) -> Example:
        if chance(self.rng, 0.25):
            example = self._with_white(scene + 20, log_uniform(self.rng, 3, 45))
        else:
            example = self._damaged(Example(*sensors.microscope(scene, self.rng)))
        return replace(example, micrograph=True)

    def _stains(self, side: int) -> Example:
        rng = self.rng
        shared = self.scenes.specimen(rng, side) * rng.uniform(0, 0.3) * chance(rng, 0.4)
        if chance(rng, 0.25):
            scenes = [self._picture(side, 1) for _ in range(3)]
        else:
            scenes = [self.scenes.specimen(rng, side) + shared for _ in range(3)]
        scene = np.dstack(scenes) * np.exp(rng.uniform(-1.2, 0, 3) * chance(rng, 0.6)).astype("f4")
        return replace(self._counted(scene), unrelated=True)

    def _picture(self, side: int, channels: int) -> np.ndarray:
        zoom = pick(
            self.rng, [1, 1, log_uniform(self.rng, 0.4, 1), log_uniform(self.rng, 0.5, 1.5)]
        )
        return _channels(self.scenes.photograph(self.rng, side, zoom), channels)

    def _with_white(self, scene: np.ndarray, sigma: float) -> Example:
        noise = sigma * white(self.rng, scene.shape)
        if sigma > 1.5 and chance(self.rng, 0.2):
            clean, noisy = sensors.clipped(scene, noise, sigma)
            return Example(clean, np.rint(noisy))
        return Example(scene, scene + noise, sigma)

    def _noiseless(self, image: np.ndarray) -> Example:
        image = np.rint(image) if chance(self.rng, 0.85) else image
        return Example(image, image, noiseless=True)

    def _damaged(self, example: Example) -> Example:
        if not chance(self.rng, 0.06):
            return example
        height = float(np.std(example.noisy - example.clean))
        return replace(example, noisy=sensors.hot_pixels(example.noisy, height, self.rng))


def _channels(image: np.ndarray, channels: int) -> np.ndarray:
    return image @ LUMA if channels == 1 else image

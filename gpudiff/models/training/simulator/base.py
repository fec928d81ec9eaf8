"""Choosing a kind of example, and the steps that many kinds share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ....noise.compression import coding_error
from ....noise.network import EarlierCoding
from .. import coding, drawing, sensors
from ..example import Example
from ..scenes import LUMA, Scenes
from ..tools import Random, blur, chance, log_uniform, pick, white

FAINTEST = 1.1  # A photograph's noise below this, on 0..255, is not worth removing.
_NOISE_SHOWS = 1.3  # Noise that raises a JPEG's squared error by less is not, either.


class Base:
    """The scenes, and the random numbers."""

    def __init__(self, scenes: Scenes, rng: Random) -> None:
        self.scenes = scenes
        self.rng = rng

    def choose(self, shares: Mapping[str, float]) -> str:
        """The name of one of the methods, each as often as its share."""
        weights = np.array(list(shares.values()))
        return str(self.rng.choice(list(shares), p=weights / weights.sum()))

    def draw(self, shares: Mapping[str, float], side: int, channels: int) -> Example:
        """An example from one of the methods, each chosen as often as its share."""
        while True:
            name = self.choose(shares)
            example = getattr(self, name)(side, channels)
            if np.ptp(example.noisy[::2, ::2], (0, 1)).max() > 0:
                return self._annotated(example) if channels <= 3 else example

    def _smooth_specimen(self, side: int) -> np.ndarray:
        shapes = blur(drawing.cells(self.rng, side).clip(0, 1), self.rng.uniform(0, 2.5))
        return shapes * 200 + self.rng.uniform(2, 50)

    def _annotated(self, example: Example, probability: float = 0.04) -> Example:
        """Now and then, text and bars that were laid over the picture afterwards."""
        exact = example.noiseless or example.quantisation or example.colours is not None
        exact = exact or example.deviation is not None
        if exact or not chance(self.rng, probability):
            return example
        cover = drawing.marks(self.rng, len(example.noisy))
        ends = [example.noisy.min(), example.noisy.max()]
        ink = self.rng.choice(ends, example.noisy.shape[2], p=[0.3, 0.7])
        return example.map(lambda image: image + cover * (ink - image))

    def _perhaps_coded(self, example: Example, probability: float, quality: float) -> Example:
        return self._coded(example, quality) if chance(self.rng, probability) else example

    def _coded(self, example: Example, quality: float) -> Example:
        """As a JPEG. Now and then its tables are unknown, as when it was cropped."""
        rng = self.rng
        clean = example.clean.clip(0, 255)
        quantisation = coding.random_quantisation(rng, quality, clean.shape[2])
        if not (known := chance(rng, 0.85)):
            top, left = rng.integers(8, size=2).tolist()
            quantisation = quantisation._replace(origin=(top, left))
        noisy = coding.coded(example.noisy, quantisation)
        coding_alone = np.mean((coding.coded(clean, quantisation) - clean) ** 2)
        hidden = np.mean((noisy - clean) ** 2) < _NOISE_SHOWS * coding_alone
        example = replace(example, clean=clean, noisy=noisy, sigma=None, noiseless=bool(hidden))
        earlier = EarlierCoding(coding_error(quantisation), 1.0)
        return replace(example, quantisation=quantisation if known else None, earlier=earlier)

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

    def _picture(self, side: int, channels: int) -> np.ndarray:
        zoom = pick(
            self.rng, [1, 1, log_uniform(self.rng, 0.4, 1), log_uniform(self.rng, 0.5, 1.5)]
        )
        return in_channels(self.scenes.photograph(self.rng, side, zoom), channels)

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


def in_channels(image: np.ndarray, channels: int) -> np.ndarray:
    """A colour picture as it is, or as grey."""
    return image @ LUMA if channels == 1 else image

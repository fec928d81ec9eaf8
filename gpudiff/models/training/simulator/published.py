"""Pictures as people publish them: clean, printed, tinted or compressed."""

from dataclasses import replace

import numpy as np

from ....noise.compression import coding_error
from ....noise.network import EarlierCoding
from .. import coding, drawing
from ..example import Example
from ..tools import blur, chance, field, log_uniform, pick, sharpen, white
from .base import FAINTEST, Base, in_channels


class Published(Base):
    """Each public method is a kind of example."""

    def clean(self, side: int, channels: int) -> Example:
        """No noise: pictures as they are published, reduced, sharpened and compressed."""
        rng = self.rng
        kind = self.rng.random()
        if kind < 0.03:
            return self._published(drawing.pixel_art(rng, self._picture(side, 3)), channels, 0)
        if kind < 0.13:
            image = pick(rng, [drawing.graphic, drawing.page])(rng, side)
            return self._published(image, channels, 0)
        if kind < 0.19:
            return self._noiseless(self.scenes.specimen(rng, side) * np.ones(channels, "f4"))
        if kind < 0.45:
            image = self.scenes.foliage(rng, side)
        else:
            image = self.scenes.photograph(rng, side, pick(rng, [1, log_uniform(rng, 0.2, 1.3)]))
        return self._published(image, channels, 0.4)

    def textured(self, side: int, channels: int) -> Example:
        """No noise: sand, plaster, turf or cloth, over all of the frame or most of it."""
        rng = self.rng
        image = self.scenes.texture(rng, side, pick(rng, [1, 1, log_uniform(rng, 0.5, 1.5)]))
        if chance(rng, 0.25):
            outline = field(rng, side, 150)
            beside = ((outline - np.quantile(outline, rng.uniform(0.5, 0.95))) * 40).clip(0, 1)
            image = image + beside * (self._picture(side, 3) - image)
        return self._published(image, channels, 0.15)

    def printed(self, side: int, channels: int) -> Example:
        """A halftone, or the screentone of line art. Most have no noise."""
        rng = self.rng
        tones = self._picture(side, channels) / 255
        if chance(rng, 0.5):
            tones = rng.uniform(0.2, 0.9) + field(rng, side, log_uniform(rng, 60, 400)) * 0.2
            tones = tones * np.ones(channels, np.float32)
        scene = rng.uniform(0, 60) + drawing.halftone(rng, tones) * rng.uniform(130, 195)
        if chance(rng, 0.7):
            return self._noiseless(scene)
        return self._with_white(scene, log_uniform(rng, 4, 30))

    def coded(self, side: int, channels: int) -> Example:
        """A clean picture as a JPEG. Faint grain is part of the picture, and should stay."""
        rng = self.rng
        clean = self._to_be_coded(side, channels)
        if chance(rng, 0.03):
            clean = np.rint(in_channels(drawing.pixel_art(rng, self._picture(side, 3)), channels))
        quality = rng.uniform(6, 60) if chance(rng, 0.5) else 100 - log_uniform(rng, 3, 45)
        source = clean
        if chance(rng, 0.08):  # It was coded before, more finely.
            source = coding.off_the_grid(clean, rng.uniform((quality + 98) / 2, 99), rng)
        quantisation = coding.random_quantisation(rng, quality, channels)
        noisy = coding.coded(source, quantisation)
        earlier = EarlierCoding(coding_error(quantisation), 1.0)
        return Example(clean, noisy, noiseless=True, quantisation=quantisation, earlier=earlier)

    def recompressed(self, side: int, channels: int) -> Example:
        """A JPEG that was then cropped, resized, put on a page, or saved again."""
        rng = self.rng
        zoom = pick(rng, [1, 1, 1, 0.5, log_uniform(rng, 0.6, 1), *np.exp(rng.uniform(0, 0.9, 3))])
        size = round(side / zoom)
        quantisation = coding.random_quantisation(rng, log_uniform(rng, 9, 78), channels)
        source = self._to_be_coded(size, channels)
        clean, noisy = coding.coded_earlier(source, side, quantisation, rng)
        if chance(rng, 0.15):
            page = np.rint(
                in_channels(pick(rng, [drawing.page, drawing.graphic])(rng, side), channels)
            )
            top, left = rng.integers(int(0.4 * side), size=2)
            outside = np.ones((side, side, 1), bool)
            outside[top:, left:] = False
            clean, noisy = (np.where(outside, page, image) for image in (clean, noisy))
        if chance(rng, 0.5):
            quality = 100 - log_uniform(rng, 3, 30)
            noisy = coding.coded(noisy, coding.random_quantisation(rng, quality, channels))
        earlier = EarlierCoding(coding_error(quantisation), side / size)
        return Example(clean, noisy, noiseless=True, earlier=earlier)

    def coded_texture(self, side: int, channels: int) -> Example:
        """A clean texture as a JPEG, in which coding hides much of what tells it from noise."""
        rng = self.rng
        clean = in_channels(self.scenes.texture(rng, side, pick(rng, [1, 1, 0.7, 1.3])), channels)
        quantisation = coding.random_quantisation(rng, 100 - log_uniform(rng, 8, 80), channels)
        earlier = EarlierCoding(coding_error(quantisation), 1.0)
        return Example(clean, coding.coded(clean, quantisation), noiseless=True, earlier=earlier)

    def compressed(self, side: int, channels: int) -> Example:
        """A noisy picture as a JPEG of any quality."""
        rng = self.rng
        example = self._with_white(self._picture(side, channels), log_uniform(rng, 4, 35))
        if chance(rng, 0.3):
            example = self.draw({"phone": 2, "film": 1}, side, channels)
        return self._coded(replace(example, detailed=True), rng.uniform(15, 92))

    def filmed(self, side: int, _channels: int) -> Example:
        """The luma of a noisy video, of whose noise H.264 has kept a part."""
        rng = self.rng
        scene = blur(self._picture(side, 1).clip(0, 255), rng.uniform(0.3, 1.2))
        sigma = log_uniform(rng, 6, 25)
        frames = [scene + sigma * white(rng, scene.shape) for _ in range(rng.integers(1, 4))]
        return Example(scene, coding.last_frame(frames, rng.uniform(17, 28)))

    def monochrome(self, side: int, _channels: int) -> Example:
        """A grey picture in three channels: as it is, tinted, or under a colour map."""
        rng = self.rng
        kinds = {
            "white": 4,
            "drawn": 2,
            "film": 2,
            "other": 2,
            "echoes": 1,
            "clean": 2,
            "textured": 2,
        }
        grey = self.draw(kinds, side, 1)
        low, high = float(grey.noisy.min()), float(grey.noisy.max())
        colours = drawing.palette(rng)

        def coloured(image: np.ndarray) -> np.ndarray:
            levels = (image - low) / (high - low) * 255 if high - low > 255 else image
            return np.dstack([np.interp(levels, range(256), c) for c in colours.T]).astype("f4")

        example = replace(grey.map(coloured), apart=True)
        noisy = np.rint(example.noisy)
        if float(np.std(example.noisy - example.clean)) < FAINTEST:
            return replace(self._noiseless(noisy), apart=True)
        noisy = coding.off_the_grid(noisy, rng.uniform(80, 98), rng) if chance(rng, 0.2) else noisy
        return self._annotated(replace(example, noisy=noisy), 0.4)

    def _published(self, image: np.ndarray, channels: int, grainy: float) -> Example:
        """Perhaps sharpened and coded. With the chance `grainy`, it has a trace of grain."""
        rng = self.rng
        if chance(rng, 0.4):
            image = sharpen(image, rng.uniform(0.2, 1.3), rng.uniform(0.5, 1.3))
        if chance(rng, grainy):
            shape = (*image.shape[:2], pick(rng, [1, 3, 3]))
            image = image + white(rng, shape) * rng.uniform(0, FAINTEST)
        image = in_channels(image, channels).clip(0, 255)
        if chance(rng, 0.35):
            image = coding.off_the_grid(image, 100 - log_uniform(rng, 2, 14), rng)
        return self._noiseless(image)

    def _to_be_coded(self, side: int, channels: int) -> np.ndarray:
        rng = self.rng
        kind = self.rng.random()
        if kind < 0.1:
            image = pick(rng, [drawing.graphic, drawing.page])(rng, side)
        elif kind < 0.16:
            image = self.scenes.foliage(rng, side)
        elif kind < 0.24:
            image = self.scenes.texture(rng, side, 1)
        elif kind < 0.27:
            image = self.scenes.specimen(rng, side) * rng.random(3, np.float32)
        else:
            image = self._picture(side, 3)
        if chance(rng, 0.08):
            image = image * drawing.weave(rng, side)
        if chance(rng, 0.2):
            image = sharpen(image, rng.uniform(0.2, 1), rng.uniform(0.5, 1.3))
        if kind > 0.1 and chance(rng, 0.3):
            image = image + white(rng, (side, side, pick(rng, [1, 3]))) * rng.uniform(0, 2)
        return np.rint(in_channels(image, channels).clip(0, 255))

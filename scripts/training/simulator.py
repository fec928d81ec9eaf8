"""Pairs of clean and noisy images, as cameras, microscopes, scanners and textbooks make them."""

from collections.abc import Mapping
from dataclasses import replace

import cv2
import numpy as np

from gpudiff.backends.numpy.mosaic import colours_at, demosaic, remosaic
from gpudiff.noise.patterns import BAYER, QUAD_BAYER, X_TRANS

from . import camera, coding, drawing, instruments, sensors, solids
from .example import Example
from .scenes import LUMA, Scenes
from .tools import Random, blur, chance, field, log_uniform, pick, resize, sharpen, white

FAINTEST = 1.1  # A photograph's noise below this, on 0..255, is not worth removing.
_NOISE_SHOWS = 1.3  # Noise that raises a JPEG's squared error by less is not, either.


class Simulator:
    """Makes examples. Each public method takes the side and the count of channels or slices."""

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
        return self._with_white(self.clean(side, channels).noisy, log_uniform(self.rng, 2, 12))

    def drawn(self, side: int, channels: int) -> Example:
        """A smooth or flat drawing, with white noise that may be far below its contrast."""
        rng = self.rng
        kind = self.rng.random()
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

    def clean(self, side: int, channels: int) -> Example:
        """No noise: pictures as they are published, reduced, sharpened and compressed."""
        rng = self.rng
        kind = self.rng.random()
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
            shape = (side, side, pick(rng, [1, 3, 3]))
            image = image + white(rng, shape) * rng.uniform(0, FAINTEST)
        image = _channels(image, channels).clip(0, 255)
        if chance(rng, 0.45):
            image = coding.off_the_grid(image, 100 - log_uniform(rng, 2, 35), rng)
        return self._noiseless(image)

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
        kind = self.rng.random()
        if kind < 0.07:
            image = drawing.graphic(rng, side)
        elif kind < 0.17:
            image = self.scenes.foliage(rng, side)
        elif kind < 0.2:
            image = self.scenes.specimen(rng, side) * rng.random(3, np.float32)
        else:
            image = self._picture(side, 3)
        if chance(rng, 0.08):
            image = image * drawing.weave(rng, side)
        if chance(rng, 0.2):
            image = sharpen(image, rng.uniform(0.2, 1), rng.uniform(0.5, 1.3))
        if kind > 0.07 and chance(rng, 0.4):
            image = image + white(rng, (side, side, pick(rng, [1, 3]))) * rng.uniform(0, 2)
        clean = np.rint(_channels(image, channels).clip(0, 255))
        quality = rng.uniform(6, 60) if chance(rng, 0.5) else 100 - log_uniform(rng, 3, 45)
        source = clean
        if chance(rng, 0.08):  # It was coded before, more finely.
            source = coding.off_the_grid(clean, rng.uniform((quality + 98) / 2, 99), rng)
        quantisation = coding.random_quantisation(rng, quality, channels)
        noisy = coding.coded(source, quantisation)
        return Example(clean, noisy, noiseless=True, quantisation=quantisation)

    def compressed(self, side: int, channels: int) -> Example:
        """A noisy picture as a JPEG of any quality."""
        rng = self.rng
        example = self._with_white(self._picture(side, channels), log_uniform(rng, 4, 35))
        if chance(rng, 0.3):
            example = self.draw({"phone": 2, "film": 1}, side, channels)
        return self._coded(replace(example, detailed=True), rng.uniform(15, 92))

    def mosaic(self, side: int, _channels: int) -> Example:
        """A sensor's raw values, interpolated as the stages get them."""
        rng = self.rng
        scene = blur(self._picture(side, 3), rng.uniform(0.3, 1) * chance(rng, 0.5))
        if chance(rng, 0.1):
            scene = self._smooth_specimen(side) * rng.uniform(0.2, 1, 3).astype("f4")
        if chance(rng, 0.5):  # Light is linear, and a sensor's colours overlap.
            scene = 255 * (scene.clip(0) / 255) ** 2.2
            scene = scene + (scene.mean(2, keepdims=True) - scene) * rng.uniform(0, 0.5)
        if chance(rng, 0.7):  # before white balance
            scene = scene * np.array([rng.uniform(0.35, 1), 1, rng.uniform(0.35, 1)], "f4")
        pattern = pick(rng, [BAYER] * 13 + [X_TRANS] * 6 + [QUAD_BAYER])
        colours = colours_at(pattern, *(np.arange(side) + rng.integers(6) for _ in range(2)))
        clean = remosaic(np.moveaxis(scene, 2, 0), colours)
        shot = rng.uniform(0.3, 1) * chance(rng, 0.6)  # its share of the variance
        variance = 1 - shot + shot * clean.clip(0) / (clean.mean() + 1)
        deviation = log_uniform(rng, 1.5, 30) * np.sqrt(variance + 0.01)
        noisy = demosaic((clean + deviation * white(rng, clean.shape)).astype("f4"), colours)
        return Example(scene, np.moveaxis(noisy, 0, 2), detailed=True, colours=colours)

    def two_sizes(self, side: int, channels: int) -> Example:
        """Fine noise and coarse grain together."""
        if channels == 1 and chance(self.rng, 0.6):
            scene = self._smooth_specimen(side)
            return Example(*sensors.two_sizes(scene, self.rng), micrograph=True)
        return Example(*sensors.two_sizes(self._picture(side, channels), self.rng))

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

    def crystal(self, side: int, _channels: int) -> Example:
        """Atoms, in as little as one electron a pixel."""
        rng = self.rng
        clean = (rng.uniform(0.1, 2) + drawing.crystal(rng, side)) * log_uniform(rng, 0.7, 100)
        return Example(clean, rng.poisson(clean).astype(np.float32))

    def tilt_series(self, side: int, depth: int) -> Example:
        """An electron tomogram of membranes and particles."""
        kind = pick(self.rng, ["specimen", "specimen", "tissue"])
        scene = self._solid(kind, side, max(depth + 10, 16), 1) * pick(self.rng, [1, -1])
        return Example(*instruments.tilt_series(scene, self.rng, depth))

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

    def camera(self, side: int, channels: int) -> Example:
        """A camera's picture, perhaps resized and compressed afterwards."""
        rng = self.rng
        zoom = log_uniform(rng, 0.55, 1.7) if chance(rng, 0.2) else 1
        size = round(side / zoom / 2) * 2
        scene = self._subject(size, log_uniform(rng, 0.6, 3.5))
        example = Example(*camera.shoot(scene, log_uniform(rng, 5e-5, 8e-3), rng), camera=True)
        example = example.map(lambda image: _channels(resize(image, side), channels))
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
        clean, noisy = camera.shoot_plainly(scene, log_uniform(rng, 2e-4, 3e-2), rng, linear=linear)
        noisy = noisy if linear else np.rint(noisy)
        example = Example(clean, noisy, camera=True, tone_mapped=not linear)
        example = example.map(lambda image: _channels(image, channels))
        return example if linear else self._perhaps_coded(example, 0.15, rng.uniform(85, 99))

    def film(self, side: int, channels: int) -> Example:
        """A scan of film or of a print, whose grain has little colour or none."""
        rng = self.rng
        scene = blur(self._picture(side, channels), rng.uniform(0.4, 1.5) * chance(rng, 0.4))
        clean, noisy = sensors.film(scene, rng)
        return self._perhaps_coded(Example(clean, noisy, detailed=True), 0.2, rng.uniform(75, 97))

    def monochrome(self, side: int, _channels: int) -> Example:
        """A grey picture in three channels: as it is, tinted, or under a colour map."""
        rng = self.rng
        kinds = {"white": 4, "drawn": 2, "film": 2, "other": 2, "echoes": 1, "clean": 2}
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

    def render(self, side: int, channels: int) -> Example:
        """A path tracer's picture, from few samples."""
        rng = self.rng
        if chance(rng, 0.4):
            shapes = blur(drawing.cells(rng, side), rng.uniform(0, 1.5)).clip(0, 1)
            scene = rng.uniform(40, 150) + shapes * rng.uniform(0, 100, 3).astype("f4")
            scene = (scene + 12 * field(rng, side, 200)).clip(0, 255)
        else:
            scene = self._subject(side, log_uniform(rng, 0.7, 3))
        return Example(*sensors.path_tracer(_channels(scene, channels), rng))

    def smeared(self, side: int, channels: int) -> Example:
        """Noise with a direction, as a scanning detector leaves it."""
        if channels == 1 and chance(self.rng, 0.5):
            scene = self._smooth_specimen(side)
            return Example(*sensors.smeared(scene, self.rng), micrograph=True)
        return Example(*sensors.smeared(self._picture(side, channels), self.rng))

    def dim(self, side: int, _channels: int) -> Example:
        """A few photons from a scene without threads, so that none are expected."""
        rng = self.rng
        haze = np.exp(rng.uniform(0, 0.5) * field(rng, side, log_uniform(rng, 15, 200)))
        scene = self._smooth_specimen(side) * haze
        pair = sensors.microscope(scene * (255 / scene.max()), rng, log_uniform(rng, 0.3, 10))
        return Example(*pair, micrograph=True)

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
        rng = self.rng
        kind = self.rng.random()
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
            return self._coded(example, 100 - log_uniform(rng, 2, 65))
        return self._damaged(example)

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

    def _subject(self, side: int, zoom: float) -> np.ndarray:
        """Part of a photograph, or made things: flat paint and print, under uneven light."""
        rng = self.rng
        if chance(rng, 0.85):
            return self.scenes.photograph(rng, side, zoom)
        scene = blur(drawing.graphic(rng, side), rng.uniform(0.5, 2))
        return scene * (0.85 + 0.06 * field(rng, side, log_uniform(rng, 60, 300))).clip(0, 1)

    def _section(self, side: int) -> np.ndarray:
        return resize(self._solid("tissue", pick(self.rng, [64, 96, 128]), 1, 1), side).clip(0)

    def _smooth_specimen(self, side: int) -> np.ndarray:
        shapes = blur(drawing.cells(self.rng, side).clip(0, 1), self.rng.uniform(0, 2.5))
        return shapes * 200 + self.rng.uniform(2, 50)

    def _annotated(self, example: Example, probability: float = 0.04) -> Example:
        """Now and then, text and bars that were laid over the picture afterwards."""
        exact = example.noiseless or example.quantisation or example.colours is not None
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
        return replace(example, quantisation=quantisation if known else None)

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
        return replace(self._counted(scene), apart=True)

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

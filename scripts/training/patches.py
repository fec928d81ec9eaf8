"""Examples and the loss for trained diffusion: patches of simulated images, with their noise."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpudiff.backends.numpy.repair import fill
from gpudiff.backends.plans import opponent_basis
from gpudiff.weights.shapes import KNOTS, SCALES, Shape, Traits
from gpudiff.weights.stages import conditions

from . import truth
from .model import Model, Noise
from .simulator import Simulator
from .tools import chance, field, log_uniform, pick

KEEP_THE_MEAN = 15
POOL = 500  # examples


class Prepared(NamedTuple):
    """An example in units of its noise. Images are (slices, opponent channels, y, x)."""

    clean: np.ndarray
    noisy: np.ndarray
    counted: np.ndarray  # (y, x): the pixels that are not padding
    places: np.ndarray
    bands: list[float]
    direction: np.ndarray
    traits: Traits
    curve: np.ndarray
    span: np.ndarray
    difficulty: float  # the squared error of an ideal linear filter


class Lessons:
    """A pool of examples that is renewed as training goes on."""

    def __init__(self, simulator: Simulator, shape: Shape, shares: Mapping[str, float]) -> None:
        self._simulator, self._shape, self._shares = simulator, shape, shares
        self._volume = shape.slices > 1
        self._pool = [self._example() for _ in range(POOL * 3 // 5 if self._volume else POOL)]

    def _example(self) -> Prepared:
        rng, channels = self._simulator.rng, self._shape.channels
        side, layers = (80, 14) if self._volume else (208, channels)
        while True:
            example = self._simulator.draw(self._shares, side, layers)
            unit = example.sigma or float(np.std(example.noisy - example.clean))
            if not example.noiseless and unit > 0:
                break
        offset = example.noisy.mean()
        clean, noisy = (
            np.moveaxis((x - offset) / unit, 2, 0).astype("f4", order="C")
            for x in (example.clean, example.noisy)
        )
        basis = opponent_basis(channels).astype("f4")

        def rotated(image: np.ndarray) -> np.ndarray:
            return np.einsum("ij,sjyx->siyx", basis, image.reshape(-1, channels, side, side))

        smooth = truth.pooled(noisy if self._volume else noisy.mean(0, keepdims=True), 4)
        span = np.array([smooth.min(), smooth.max() + 1e-3])
        noise = rotated(noisy - clean).reshape(layers, side, side)
        if example.sigma:
            bands, curve, places = np.ones((channels, SCALES)), np.ones(KNOTS), np.ones((2, 2))
            direction = np.zeros(SCALES)
        else:
            bands, direction = truth.spectrum(noise)
            bands = bands.reshape(-1, channels, SCALES).mean(0)
            brightness = clean if self._volume else clean.mean(0, keepdims=True)
            curve, _, places = truth.strengths(noise, brightness, *span)
        # Estimates will be a little wrong, and more so when the noise is not white.
        doubt = 0.025 if example.sigma else 0.07
        bands = bands * np.exp(rng.normal(0, doubt, bands.shape) * [0.4, 0.7, 1, 1.6])
        direction = direction * rng.uniform(0.85, 1.05) + rng.normal(0, doubt / 2, SCALES)
        curve = curve * np.exp(rng.normal(0, doubt) + rng.normal(0, doubt / 4, KNOTS).cumsum())
        places = truth.between_nodes(places ** rng.uniform(0.5, 1), side)
        kinds = np.array([example.camera, example.micrograph], float)
        camera, micrograph = np.abs(kinds - rng.random(2) * (rng.random(2) < 0.2))
        traits = Traits(camera, micrograph, np.log(example.step) if chance(rng, 0.85) else 0)

        signal, power = (
            truth.power(x.reshape(layers, side, side)) for x in (rotated(clean), noise)
        )
        difficulty = float(np.mean(signal * power / (signal + power + 1e-9)))
        difficulty = 0.6 * difficulty + 0.08 if example.detailed else difficulty + 0.015
        counted = np.ones((side, side), bool)
        if chance(rng, 0.05):  # Padding, which the stages see filled.
            outline = field(rng, side, log_uniform(rng, 20, 100))[..., 0]
            counted = outline < np.quantile(outline, 0.7)
            noisy = fill(np.where(counted, noisy, np.float32("nan")))
        elif chance(rng, 0.025):  # Specks, likewise.
            holes = rng.random(noisy.shape) < log_uniform(rng, 0.01, 0.25)
            noisy = fill(np.where(holes, np.float32("nan"), noisy))
        told = (bands.ravel().tolist(), direction, traits, curve, span)
        return Prepared(rotated(clean), rotated(noisy), counted, places, *told, difficulty)

    def loss(self, model: Model) -> Tensor:
        """The error on a batch, roughly in decibels, so that each example has an equal say."""
        rng = self._simulator.rng
        if chance(rng, 0.2):
            self._pool[rng.integers(len(self._pool))] = self._example()
        count, side, depth = 4, 64, 1
        if self._volume:
            count, side, depth = pick(rng, [(2, 32, 12)] * 4 + [(2, 48, 5), (3, 48, 3), (4, 48, 2)])
        rows = []
        for _ in range(count):
            example = pick(rng, self._pool)
            y, x = rng.integers(len(example.counted) - side + 1, size=2)
            z = rng.integers(len(example.clean) - depth + 1)
            turns, flip = int(rng.integers(4)), pick(rng, [1, -1])
            images = [example.clean[z : z + depth], example.noisy[z : z + depth]]
            images += [np.tile(part, (depth, 1, 1)) for part in (example.counted, example.places)]
            cut = [image[..., y : y + side, x : x + side][..., ::flip] for image in images]
            direction = -example.direction if turns % 2 else example.direction
            told = conditions(example.bands, direction.tolist(), example.traits)
            facts = (*told, example.curve, example.span, example.difficulty)
            turned = [np.rot90(image, turns, (-2, -1)) for image in cut]
            rows.append(turned + [np.tile(fact, (depth, 1)) for fact in facts])
        clean, noisy, counted, places, biases, powers, curve, span, difficulty = (
            torch.from_numpy(np.concatenate(part).astype("f4", order="C"))
            for part in zip(*rows, strict=True)
        )
        result = model(noisy, Noise(biases, powers, curve, span, places), depth)
        error = ((result - clean).square().mean(1) * counted).mean((1, 2))
        # A shift that is slight beside the noise is still a large share of a few photons.
        shift = ((result - noisy).mean(1) * counted).mean((1, 2))
        error = (error + KEEP_THE_MEAN * shift.square()) / difficulty[:, 0]
        return torch.log(error.view(count, depth).mean(1) + 0.6).mean()

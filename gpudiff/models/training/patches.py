"""Examples and the loss for trained diffusion: patches of simulated images, with their noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...noise.compression import coding_noise, earlier_coding_noise, with_compression
from ...noise.network import EarlierCoding
from ...operations import Noise
from ...operations.trained.mosaic import remosaic
from ...operations.trained.noise import opponent_basis
from ...operations.trained.repair import fill
from ..model import conditions
from ..shapes import SCALES, Shape, Traits
from . import truth
from .example import Example
from .simulator import Simulator
from .tools import Random, chance, field, log_uniform, pick
from .trainable import NoiseInputs, TrainableModel

KEEP_THE_MEAN = 15
POOL = 500  # examples
LOWEST_LEVEL = 0.55  # times the true one, that the stages learn to survive
_LOW_LEVEL_WEIGHT = 0.5  # in the loss, so that the true level still decides most
_DEBLOCKING = {"coded", "recompressed"}
_LOW_WHEN_GIVEN = 0.6  # the share of users' levels that are too low


class Prepared(NamedTuple):
    """An example in units of its noise. Images are (slices, channels, y, x)."""

    clean: np.ndarray
    noisy: np.ndarray
    weights: np.ndarray  # (channels, y, x): of each value in the loss. Padding has none.
    places: np.ndarray
    noise: Noise  # as an estimate would give it
    difficulty: float  # about the squared error that is to be expected
    white: bool  # Its noise is one that a user could give as a `sigma`.
    grid: int  # Patches start at multiples of this.


class Patch(NamedTuple):
    """What the model and the loss take. Each part has a first axis of slices."""

    clean: np.ndarray
    noisy: np.ndarray
    weights: np.ndarray
    conditions: np.ndarray
    powers: np.ndarray
    curve: np.ndarray
    span: np.ndarray
    places: np.ndarray
    difficulty: np.ndarray


class Teacher(NamedTuple):
    """A larger model. Its results are a steadier target than the clean pictures."""

    model: TrainableModel
    share: float  # of the target


class ExamplePool:
    """Examples that are renewed as training goes on.

    `low_share` is how often the stages are told a level that is far too low.
    """

    def __init__(
        self,
        simulator: Simulator,
        size: int,
        shape: Shape,
        shares: Mapping[str, float],
        low_share: float,
    ) -> None:
        self._simulator = simulator
        self._shape = shape
        self._shares = shares
        self._low_share = low_share
        self._volume = shape.slices > 1
        self._pool = [self._example() for _ in range(size)]

    def _example(self) -> Prepared:
        side, layers = (80, 14) if self._volume else (208, self._shape.channels)
        while True:
            example = self._simulator.draw(self._shares, side, layers)
            wanted = not example.noiseless or not _DEBLOCKING.isdisjoint(self._shares)
            if wanted and np.std(example.noisy - example.clean) > 0:
                return _prepared(example, self._shape, self._simulator.rng)

    def loss(self, model: TrainableModel, teacher: Teacher | None = None) -> Tensor:
        """The error on a batch, roughly in decibels, so that each example has an equal say."""
        rng = self._simulator.rng
        if chance(rng, 0.2):
            self._pool[rng.integers(len(self._pool))] = self._example()
        count, side, depth = 4, 64, 1
        if self._volume:
            count, side, depth = pick(rng, [(2, 32, 12)] * 4 + [(2, 48, 5), (3, 48, 3), (4, 48, 2)])
        patches, importance = [], []
        for _ in range(count):
            example = pick(rng, self._pool)
            given = example.white and chance(rng, 0.22)
            low = chance(rng, _LOW_WHEN_GIVEN if given else self._low_share)
            example = _with_level(example, rng.uniform(LOWEST_LEVEL, 0.95) if low else 1, given)
            patches.append(_patch(example, side, depth, rng))
            importance.append(_LOW_LEVEL_WEIGHT if low else 1.0)
        error, shift, difficulty = _errors(model, patches, depth, teacher)
        # A shift that is slight beside the noise is still a large share of a few photons.
        relative = (error + KEEP_THE_MEAN * shift.square()) / difficulty
        losses = torch.log(relative.view(count, depth).mean(1) + 0.6)
        return (losses * torch.tensor(importance)).mean()

    def score(self, model: TrainableModel) -> dict[str, float]:
        """The mean gain in dB on the whole examples: with the true level, and with 60% of it."""
        scores = {}
        for name, factor in ("gain", 1.0), ("gain_at_low_level", 0.6):
            rng = np.random.default_rng(0)
            gains = []
            for example in self._pool:
                depth, _, side, _ = example.clean.shape
                given = example.white and factor < 1
                patch = _patch(_with_level(example, factor, given), side, depth, rng)
                before = np.mean((patch.noisy - patch.clean) ** 2 * patch.weights)
                after = float(_errors(model, [patch], depth)[0].mean())
                gains.append(10 * np.log10(before / after))
            scores[name] = float(np.mean(gains))
        return scores


def _errors(
    model: TrainableModel,
    patches: Sequence[Patch],
    depth: int,
    teacher: Teacher | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """For each slice: the result's squared error, the shift of its mean, and its difficulty."""
    clean, noisy, weights, *noise, difficulty = (
        torch.from_numpy(np.concatenate(part).astype("f4", order="C"))
        for part in zip(*patches, strict=True)
    )
    basis = torch.from_numpy(opponent_basis(clean.shape[1]).astype("f4"))
    inputs = torch.einsum("ij,sjyx->siyx", basis, noisy), NoiseInputs(*noise), depth

    def result_of(model: TrainableModel) -> Tensor:
        return torch.einsum("ij,siyx->sjyx", basis, model(*inputs))

    result = result_of(model)
    squares, shifts = (result - clean).square(), result - noisy
    if teacher:
        with torch.no_grad():
            taught = result_of(teacher.model)
        # The second term has no gradient. It keeps each example's say in the loss.
        squares = squares.lerp(
            (result - taught).square() + (taught - clean).square(), teacher.share
        )
        shifts = result - noisy.lerp(taught, teacher.share)
    error, shift = ((each * weights).mean((1, 2, 3)) for each in (squares, shifts))
    return error, shift, difficulty[:, 0]


def _with_level(example: Prepared, factor: float, given: bool) -> Prepared:
    noise = example.noise
    curve = tuple(knot * factor for knot in noise.curve)
    traits = noise.traits._replace(given_level=float(given))
    return example._replace(noise=replace(noise, curve=curve, traits=traits))


def _patch(example: Prepared, side: int, depth: int, rng: Random) -> Patch:
    """A random part of an example, turned and mirrored."""
    noise = example.noise
    y, x = example.grid * rng.integers((len(example.places) - side) // example.grid + 1, size=2)
    z = rng.integers(len(example.clean) - depth + 1)
    turns = int(rng.integers(4))
    flip = pick(rng, [1, -1])

    def cut(image: np.ndarray) -> np.ndarray:
        return np.rot90(image[..., y : y + side, x : x + side][..., ::flip], turns, (-2, -1))

    def each_slice(values: np.ndarray | Sequence[float]) -> np.ndarray:
        return np.repeat(np.asarray(values)[None], depth, 0)

    direction = [-lean if turns % 2 else lean for lean in noise.direction]
    conditioning, powers = conditions(noise.spectrum, direction, noise.traits)
    return Patch(
        cut(example.clean[z : z + depth]),
        cut(example.noisy[z : z + depth]),
        each_slice(cut(example.weights)),
        each_slice(conditioning),
        each_slice(powers),
        each_slice(noise.curve),
        each_slice([noise.darkest, noise.brightest]),
        each_slice(cut(example.places)),
        each_slice([example.difficulty]),
    )


def _prepared(example: Example, shape: Shape, rng: Random) -> Prepared:
    side = len(example.clean)
    channels = shape.channels
    volume = shape.slices > 1
    coding_only = _coding_noise(example, rng) if example.noiseless else None
    error = np.moveaxis(example.noisy - example.clean, 2, 0)
    weights = np.ones((channels, side, side), np.float32)
    if example.colours is not None:
        error = remosaic(error, example.colours)[None]
        weights = 3 * (example.colours == np.arange(3)[:, None, None]).astype("f4")
    unit = coding_only.sigma if coding_only else example.sigma or float(error.std())
    if example.deviation is not None:  # The brightest few pixels must not outweigh the rest.
        weights = np.square(unit / np.moveaxis(example.deviation, 2, 0)).astype("f4")
    clean, noisy = (
        np.moveaxis((image - example.noisy.mean()) / unit, 2, 0).astype("f4", order="C")
        for image in (example.clean, example.noisy)
    )
    error = (error / unit).astype("f4")
    if len(error) == channels:
        error = np.tensordot(opponent_basis(channels).astype("f4"), error, 1)
    if coding_only:
        noise = replace(coding_only, brightest=1.0)
        places = np.ones((side, side), np.float32)
        difficulty = 0.5 * float(np.mean(error**2)) + 0.02
    else:
        noise, places = _as_estimated(example, clean, noisy, error, rng, volume=volume)
        if example.quantisation:
            noise = with_compression(replace(noise, sigma=unit), example.quantisation)
        difficulty = _wiener_error(clean, error, volume=volume)
        difficulty = 0.6 * difficulty + 0.08 if example.detailed else difficulty + 0.015
        difficulty = difficulty if example.deviation is None else 0.2
    covered = example.covered
    if covered is None and chance(rng, 0.05):
        outline = field(rng, side, log_uniform(rng, 20, 100))[..., 0]
        covered = outline < np.quantile(outline, 0.7)
    if covered is not None:  # The stages see padding filled.
        weights = weights * covered
        noisy = fill(np.where(covered, noisy, np.float32("nan")))
    elif chance(rng, 0.025) and not coding_only:  # Specks, likewise.
        holes = rng.random(noisy.shape) < log_uniform(rng, 0.01, 0.25)
        noisy = fill(np.where(holes, np.float32("nan"), noisy))
    images = (image.reshape(-1, channels, side, side) for image in (clean, noisy))
    white = example.sigma is not None or example.colours is not None
    grid = 8 if example.quantisation else 1
    return Prepared(next(images), next(images), weights, places, noise, difficulty, white, grid)


def _coding_noise(example: Example, rng: Random) -> Noise:
    """From the tables if they are known. If not, as an estimate gives it: a little wrong."""
    if example.quantisation:
        return coding_noise(example.quantisation)
    assert example.earlier
    error, enlargement = example.earlier * np.exp(rng.normal(0, [0.2, 0.12]))
    return earlier_coding_noise(EarlierCoding(error, enlargement), example.clean.shape[2])


def _as_estimated(
    example: Example,
    clean: np.ndarray,
    noisy: np.ndarray,
    error: np.ndarray,
    rng: Random,
    *,
    volume: bool,
) -> tuple[Noise, np.ndarray]:
    """The true noise and its map, a little wrong: more so when it is not white."""
    channels = 1 if volume else len(clean)
    smooth = truth.pooled(noisy if volume else noisy.mean(0, keepdims=True), 4)
    darkest = float(smooth.min())
    brightest = float(smooth.max()) + 1e-3
    plain = Noise.white(1.0, channels)
    bands = np.reshape(plain.spectrum, (-1, SCALES))
    direction = np.array(plain.direction)
    curve = np.array(plain.curve)
    places = np.ones((2, 2))
    spread = 0.025 if example.sigma else 0.07
    tails = abs(rng.normal(0, 0.03))
    if not example.sigma:
        brightness = clean if volume else clean.mean(0, keepdims=True)
        curve, _, places = truth.strengths(error, brightness, darkest, brightest)
        if example.colours is None:
            in_channels = (noisy - clean).astype("f4")
            local = truth.deviations(curve, places, brightness, darkest, brightest)
            tails = truth.tails(in_channels, local) * rng.uniform(0.7, 1.2)
    if example.colours is None:  # A mosaic's noise is taken for white.
        if not example.sigma:
            bands, direction = truth.spectrum(error)
            bands = bands.reshape(-1, channels, SCALES).mean(0)
        bands = bands * np.exp(rng.normal(0, spread, bands.shape) * [0.4, 0.7, 1, 1.6])
        direction = direction * rng.uniform(0.85, 1.05) + rng.normal(0, spread / 2, SCALES)
    curve = curve * np.exp(rng.normal(0, spread) + rng.normal(0, spread / 4, len(curve)).cumsum())
    kinds = np.array([example.camera, example.micrograph], float)
    camera, micrograph = np.abs(kinds - rng.random(2) * (rng.random(2) < 0.2))
    step = np.log(example.step) if chance(rng, 0.85) else 0
    noise = Noise(
        1.0,
        tuple(bands.ravel()),
        tuple(curve),
        darkest,
        brightest,
        traits=Traits(camera, micrograph, step, log_tails=tails),
        direction=tuple(direction),
    )
    return noise, truth.between_nodes(places ** rng.uniform(0.5, 1), clean.shape[1])


def _wiener_error(clean: np.ndarray, error: np.ndarray, *, volume: bool) -> float:
    """The squared error that an ideal linear filter leaves."""
    if not volume:
        clean = np.tensordot(opponent_basis(len(clean)).astype("f4"), clean, 1)
    signal, noise = truth.power(clean), truth.power(error)
    return float(np.mean(signal * noise / (signal + noise + 1e-9)))

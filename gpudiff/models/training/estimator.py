"""The estimator in torch, with its examples and loss. `noise/examining/network.py` runs it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...noise import sampling
from ...noise.examining import features
from ...noise.examining.statistics import split
from ...noise.mosaics import without_colour
from ...operations.trained.mosaic import remosaic
from ...operations.trained.noise import opponent_basis
from ..shapes import ANSWERS, KNOTS, SCALES
from . import stakes, truth
from .example import Example
from .simulator import Simulator

WIDTH, HEADS, LAYERS, SUMMARY, PER_KNOT = 80, 4, 3, 160, 6
INPUTS = features.PER_BLOCK + 3 * features.PER_CHANNEL
SIDE, BLOCKS, BATCH = 256, 16, 48
KEPT_BLOCKS = 160  # of each example in the pool
NO_NOISE = 0.35  # The answer for a clean picture on 0..255: about that of rounding.
# What is left of noise that was read too low shows as shapes, and a camera's as blotches.
QUANTILE, CAMERA_QUANTILE = 0.52, 0.58
# A coding with less error than the first is too fine to remove. Over the second, it is coarse.
FINE_CODING, COARSE_CODING = 1.9, 2.6
_LEAST_WORTH = 0.1  # Noise that is worth less than this to remove counts as none.
# Among a block's features: the flag for a mosaic, and then those of skewness, kurtosis and seams.
_KIND_FLAG, _SHAPE_FEATURES = 6, slice(7, 19)
# Those differ between real cameras and ours. So this share of noisy examples gets another's.
_BORROWING = 0.15
_NEW_EACH_STEP = 2  # examples
_MOST_PRIORITY = 5.0  # A hard example is drawn up to so many times as often as the average one.
# How often each kind of example is drawn, for grey pictures, colour pictures, volumes and mosaics.
GREY = {
    "uneven": 11,
    "mottled": 4,
    "white": 14,
    "faint": 16,
    "coast": 9,
    "filmed": 9,
    "drawn": 7,
    "clean": 26,
    "textured": 36,
    "averaged": 6,
    "camera": 5,
    "microscope": 24,
    "read_out": 7,
    "glaring": 4,
    "dim": 2,
    "photons": 3,
    "stars": 2,
    "other": 17,
    "smeared": 6,
    "crowd": 14,
    "anatomy": 4,
    "tomogram": 5,
    "echoes": 9,
    "retina": 9,
    "coded": 10,
    "coded_texture": 8,
    "recompressed": 20,
    "compressed": 7,
    "two_sizes": 8,
    "printed": 6,
    "ragged": 3,
    "fibrous": 4,
    "crystal": 4,
    "electrons": 5,
    "film": 3,
    "render": 1,
}
COLOUR = {
    "mottled": 14,
    "uneven": 6,
    "white": 11,
    "faint": 14,
    "coast": 3,
    "drawn": 3,
    "clean": 32,
    "textured": 30,
    "coded": 14,
    "coded_texture": 16,
    "recompressed": 26,
    "compressed": 12,
    "two_sizes": 3,
    "printed": 3,
    "camera": 52,
    "phone": 34,
    "microscope": 6,
    "read_out": 1,
    "glaring": 2,
    "other": 9,
    "smeared": 2,
    "monochrome": 8,
    "film": 7,
    "render": 4,
    "photons": 1,
}
VOLUME = {
    "scan": 38,
    "phantom": 10,
    "stack": 22,
    "series": 16,
    "clean_scan": 9,
    "anatomy": 24,
    "tomogram": 10,
    "tilt_series": 12,
}
MIXES = ((1, GREY), (3, COLOUR), (3, VOLUME), (3, {"mosaic": 1}))
MIX_SHARES = (0.4, 0.38, 0.1, 0.12)
# Their grain grows with brightness, but a picture has only one spectrum. So the level at each
# brightness must cover the coarse grain there too, or the stages would make shapes of it.
CHANGING_GRAIN = {"two_sizes", "retina"}


class Estimator(nn.Module):
    """A network over a set of blocks. Noise is what all blocks share, so each sees the others."""

    def __init__(self) -> None:
        super().__init__()
        self.block = nn.Linear(INPUTS, WIDTH)
        self.knots = nn.Linear(KNOTS * features.PER_KNOT, WIDTH)
        self.attention = nn.ModuleList(nn.Linear(WIDTH, HEADS) for _ in range(LAYERS))
        self.context = nn.ModuleList(nn.Linear(WIDTH * HEADS, WIDTH) for _ in range(LAYERS))
        self.inner = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS))
        self.outer = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS))
        self.by_knot = nn.Linear(WIDTH, PER_KNOT)
        self.by_node = nn.Linear(WIDTH, 16)
        self.summary = nn.Linear(WIDTH + KNOTS * (PER_KNOT + features.PER_KNOT), SUMMARY)
        self.answer = nn.Linear(SUMMARY, sum(ANSWERS.values()))
        self.level = nn.Linear(WIDTH, 1)
        self.node_context = nn.Linear(WIDTH, 16)
        self.node = nn.Linear(16, 1)

    def forward(self, blocks: Tensor, knots: Tensor, at_knots: Tensor, at_nodes: Tensor) -> Any:
        """Each of the `ANSWERS`, and the map: logarithms, and for the flags, logits."""
        knots = knots.flatten(1)
        h = self.block(blocks) + self.knots(knots)[:, None]
        layers = zip(self.attention, self.context, self.inner, self.outer, strict=True)
        for attention, context, inner, outer in layers:
            shared = context((attention(h).mT.softmax(2) @ h).flatten(1))
            h = h + outer((inner(h) + shared[:, None]).relu())
        mean = h.mean(1)
        by_knot = at_knots.mT @ self.by_knot(h) / (at_knots.sum(1)[..., None] + 0.1)
        by_node = at_nodes.mT @ self.by_node(h) / (at_nodes.sum(1)[..., None] + 0.1)
        summary = self.summary(torch.cat([mean, by_knot.flatten(1), knots], 1)).relu()
        answers = dict(
            zip(ANSWERS, self.answer(summary).split([*ANSWERS.values()], 1), strict=True)
        )
        places = self.node((by_node + self.node_context(mean)[:, None]).relu())[..., 0]
        return answers | {"curve": answers["curve"] + self.level(mean), "places": places}

    def arrays(self) -> dict[str, Tensor]:
        """The weights as they are shipped."""
        return dict(self.named_parameters())

    def start_from(self, arrays: dict[str, Tensor]) -> None:
        """Go on from shipped weights."""
        self.load_state_dict(arrays)


def record(
    example: Example, *, volume: bool, changing_grain: bool = False
) -> dict[str, np.ndarray]:
    """What the estimator sees of an example, what it should answer, and what is at stake."""
    clean, noisy = (
        np.moveaxis(x, 2, 0).astype("f4", order="C") for x in (example.clean, example.noisy)
    )
    noise = noisy - clean
    kind: features.Kind = "volume" if volume else "colour" if len(noisy) == 3 else "grey"
    if (colours := example.colours) is not None:
        kind = "mosaic"
        noise = remosaic(noise, colours)[None]
        clean, noisy = (without_colour(remosaic(x, colours), colours)[None] for x in (clean, noisy))
    inputs = features.describe(sampling.describe(split(noisy)), len(noisy), kind)
    bands = np.ones((3, SCALES))
    nodes = features.node_weights(BLOCKS).shape[1]
    direction = np.zeros(SCALES)
    tails = 0.0
    if example.noiseless or example.sigma:
        level = example.sigma or min(NO_NOISE, 0.3 * inputs.contrast)
        curve = np.full(KNOTS, level)
        places = np.ones((nodes, nodes))
        counts = inputs.shares * (SIDE / 2) ** 2
    else:
        rotated = np.tensordot(opponent_basis(len(noise)).astype("f4"), noise, 1)
        each, direction = truth.spectrum(noise if volume else rotated)
        bands[: len(noise)] = each.mean(0) if volume else each
        brightness = clean if volume else clean.mean(0, keepdims=True)
        ends = inputs.darkest, inputs.brightest
        curve, counts, places = truth.strengths(noise, brightness, *ends)
        tails = truth.tails(noise, truth.deviations(curve, places, brightness, *ends))
        if changing_grain:
            coarse, _, _ = truth.strengths(truth.coarse_part(noise), brightness, *ends)
            curve = np.maximum(curve, coarse)
    worth = 0.0 if example.noiseless else stakes.worth_of_denoising(clean, noise)
    flags, flag_weights = _flags(example, worth, inputs.contrast)
    error, enlargement = example.earlier or (inputs.contrast, 1.0)
    importance = np.sqrt(counts) * (counts > 3) + 1e-3
    return {
        "blocks": np.pad(inputs.blocks, ((0, 0), (0, INPUTS - inputs.blocks.shape[1]))),
        "knots": inputs.knots,
        "positions": inputs.positions,
        "bands": np.log(bands).ravel(),
        "band_weights": (np.arange(3 * SCALES) < SCALES * len(noisy)) * (not example.noiseless),
        "direction": direction,
        "curve": np.log(curve / inputs.contrast),
        "curve_weights": importance / importance.sum(),
        "places": np.log(places).ravel(),
        "tails": np.array([tails]),
        "coding": np.log([error / inputs.contrast, enlargement]),
        "coding_weights": np.array([1, 0.5]) * (example.noiseless and bool(example.earlier)),
        "flags": flags,
        "flag_weights": flag_weights,
        "worth": np.array([worth]),
        "has_noise": np.array([not example.noiseless]),
    }


def _flags(example: Example, worth: float, contrast: float) -> tuple[np.ndarray, np.ndarray]:
    """The answers to the questions of `network.Answer`, and the cost of getting each wrong."""
    error = example.earlier.error if example.earlier else 0
    compressed = error > COARSE_CODING
    noisy = worth > _LEAST_WORTH
    if example.noiseless:
        noise_weight = stakes.harm_of_smoothing(contrast)
        coding_weight = 1.0 if compressed else 2.5 * (error < FINE_CODING)
    else:
        noise_weight = 0.25 + 0.75 * worth if noisy else 1.5
        coding_weight = 0.3 * (error < FINE_CODING)
    flags = [noisy, example.apart, example.camera, example.micrograph]
    weights = [2.5 * noise_weight, 1.5, 1, 1, 1, 1.5 * coding_weight]
    return np.array([*flags, example.tone_mapped, compressed]), np.array(weights)


class ExamplePool:
    """A pool of examples that is renewed as training goes on. Hard ones are drawn more often."""

    def __init__(self, simulator: Simulator, size: int) -> None:
        self._simulator = simulator
        self._size = size
        self._made = 0
        self._pool: dict[str, np.ndarray] = {}
        self._last_losses = np.ones(size)
        along = features.node_weights(BLOCKS)
        self._nodes = torch.from_numpy(np.kron(along, along))

    def _add(self) -> None:
        rng = self._simulator.rng
        channels, shares = MIXES[rng.choice(len(MIXES), p=MIX_SHARES)]
        kind = self._simulator.choose(shares)
        example = self._simulator.draw({kind: 1}, SIDE, channels)
        wanted = record(example, volume=shares is VOLUME, changing_grain=kind in CHANGING_GRAIN)
        kept = rng.permutation(BLOCKS**2)[:KEPT_BLOCKS]
        wanted |= {name: wanted[name][kept] for name in ("blocks", "positions")} | {"kept": kept}
        row = self._made % self._size
        for name, values in wanted.items():
            if name not in self._pool:
                self._pool[name] = np.zeros((self._size, *values.shape), np.float16)
            self._pool[name][row] = values
        self._last_losses[row] = self._last_losses.max()
        self._made += 1

    def score(self, model: Estimator) -> dict[str, float]:
        """The mean loss on the examples. Lower is better."""
        while self._made < self._size:
            self._add()
        batches = np.array_split(np.arange(self._size), -(-self._size // BATCH))
        losses = [self._losses(model, rows, np.arange(KEPT_BLOCKS), rows) for rows in batches]
        return {"loss": float(torch.cat(losses).mean())}

    def loss(self, model: Estimator) -> Tensor:
        """The loss on a batch. It sees a random part of each example's blocks."""
        rng = self._simulator.rng
        for _ in range(_NEW_EACH_STEP if self._made else self._size // 8):
            self._add()
        last = self._last_losses[: self._made]
        priorities = np.minimum(last / last.mean(), _MOST_PRIORITY) + 0.25
        rows = rng.choice(len(last), BATCH, p=priorities / priorities.sum())
        some = rng.permutation(KEPT_BLOCKS)[: rng.choice([12, 32, 64, 96, 128, 160])]
        lenders = np.where(rng.random(BATCH) < _BORROWING, rng.permutation(rows), rows)
        losses = self._losses(model, rows, some, lenders)
        last[rows] += (np.nan_to_num(losses.detach().numpy()) - last[rows]) / 2
        # What is drawn more often counts less each time, so that the likelihoods stay true.
        return (losses * torch.from_numpy(priorities.mean() / priorities[rows])).mean()

    def _losses(
        self, model: Estimator, rows: np.ndarray, some: np.ndarray, lenders: np.ndarray
    ) -> Tensor:
        x = {name: torch.from_numpy(values[rows]) for name, values in self._pool.items()}
        lenders = np.where(self._pool["worth"][rows, 0] > 0.5, lenders, rows)
        borrowed = self._pool["blocks"][lenders, :, _SHAPE_FEATURES]
        x["blocks"][..., _SHAPE_FEATURES] = torch.from_numpy(borrowed)
        x |= {name: x[name][:, some] for name in ("blocks", "positions", "kept")}
        x = {name: values.float() for name, values in x.items()}
        at_knots = torch.from_numpy(features.tents(x["positions"].numpy(), KNOTS))
        y = model(x["blocks"], x["knots"], at_knots, self._nodes[x["kept"].long()])

        def missed(name: str) -> Tensor:
            return (y[name] - x[name]).abs()

        # The curve is that of the noise if there is any. With little to gain, lower is safer.
        noisy = x["has_noise"][:, 0]
        doubt = 1 - x["worth"]
        quantile = torch.where(x["flags"][:, 2:3] > 0, CAMERA_QUANTILE, QUANTILE)
        # A raw file is nearly always denoised, so only a low level can spare its texture.
        caution = 1.5 + 3 * x["blocks"][:, :1, _KIND_FLAG]
        too_low = 2 * quantile * (1 - 0.5 * doubt)
        too_high = 2 * (1 - quantile) * (1 + caution * doubt)
        slopes = torch.where(y["curve"] < x["curve"], too_low, too_high)
        of_the_noise = (slopes * missed("curve") * x["curve_weights"]).sum(1)
        of_the_noise = (
            of_the_noise + 0.4 * missed("direction").mean(1) + 0.4 * missed("tails")[:, 0]
        )
        loss = noisy * of_the_noise
        # Knots that the sample lacks still follow their neighbours.
        loss = loss + 0.015 * y["curve"].diff(2).abs().mean(1)
        loss = loss + 2 * (missed("bands") * x["band_weights"]).mean(1)
        loss = loss + 0.4 * (missed("coding") * x["coding_weights"]).sum(1)
        # Most noise is even, and would teach the map to stay flat.
        loss = loss + (0.7 + 8 * x["places"].std(1).clamp(max=0.5)) * missed("places").mean(1)
        flags = functional.binary_cross_entropy_with_logits(
            y["flags"], x["flags"], x["flag_weights"], reduction="none"
        )
        return loss + 0.12 * flags.sum(1)

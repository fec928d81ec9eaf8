"""The noise estimator in torch, its examples and loss. `backends/samples/network.py` runs it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from gpudiff.backends.numpy import features
from gpudiff.backends.numpy.statistics import split
from gpudiff.backends.plans import opponent_basis
from gpudiff.noise import sampling
from gpudiff.weights.shapes import ANSWERS, KNOTS, SCALES

from . import truth
from .example import Example
from .simulator import Simulator

WIDTH, HEADS, LAYERS, SUMMARY, PER_KNOT = 80, 4, 3, 160, 6
INPUTS = features.PER_BLOCK + 3 * features.PER_CHANNEL
SIDE, BLOCKS, BATCH = 256, 16, 24
NO_NOISE = 0.35  # The answer for a clean picture on 0..255: about that of rounding.
# What is left of noise that was read too low shows as shapes, and a camera's as blotches.
QUANTILE, CAMERA_QUANTILE = 0.52, 0.58
# How often each kind of example is drawn, for grey pictures, colour pictures and volumes.
GREY = {
    "uneven": 11,
    "mottled": 4,
    "white": 10,
    "faint": 5,
    "drawn": 6,
    "clean": 19,
    "averaged": 6,
    "camera": 5,
    "microscope": 22,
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
    "coded": 14,
    "compressed": 5,
    "two_sizes": 22,
    "printed": 7,
    "ragged": 3,
    "fibrous": 4,
    "crystal": 3,
    "electrons": 5,
    "film": 3,
    "render": 1,
}
COLOUR = {
    "mottled": 18,
    "uneven": 6,
    "white": 9,
    "faint": 7,
    "drawn": 3,
    "clean": 32,
    "coded": 20,
    "compressed": 8,
    "two_sizes": 3,
    "printed": 3,
    "camera": 42,
    "phone": 10,
    "microscope": 5,
    "other": 9,
    "smeared": 2,
    "monochrome": 6,
    "film": 6,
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
MIXES, MIX_SHARES = ((1, GREY), (3, COLOUR), (3, VOLUME)), (0.47, 0.39, 0.14)
# The kinds that the parent never saw. On the others, a run that goes on from it stays near it.
NEW_KINDS = {
    *("coded", "compressed", "two_sizes", "printed", "ragged", "fibrous", "crystal"),
    *("tilt_series", "retina", "crowd"),
}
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
        self.inherited: dict[str, Tensor] = {}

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
        self.inherited = arrays


def record(
    example: Example, *, volume: bool, changing_grain: bool = False
) -> dict[str, np.ndarray]:
    """What the estimator sees of an example, and what it should answer."""
    clean, noisy = (
        np.moveaxis(x, 2, 0).astype("f4", order="C") for x in (example.clean, example.noisy)
    )
    inputs = features.describe(sampling.describe(split(noisy)), len(noisy), volume=volume)
    bands = np.ones((3, SCALES))
    nodes = features.node_weights(BLOCKS).shape[1]
    direction = np.zeros(SCALES)
    if example.noiseless or example.sigma:
        level = example.sigma or min(NO_NOISE, 0.3 * inputs.contrast)
        curve = np.full(KNOTS, level)
        places = np.ones((nodes, nodes))
        counts = inputs.shares * (SIDE / 2) ** 2
    else:
        noise = noisy - clean
        rotated = np.tensordot(opponent_basis(len(noise)).astype("f4"), noise, 1)
        each, direction = truth.spectrum(noise if volume else rotated)
        bands[: len(noise)] = each.mean(0) if volume else each
        brightness = clean if volume else clean.mean(0, keepdims=True)
        curve, counts, places = truth.strengths(noise, brightness, inputs.darkest, inputs.brightest)
        if changing_grain:
            ends = inputs.darkest, inputs.brightest
            curve = np.maximum(
                curve, truth.strengths(truth.coarse_part(noise), brightness, *ends)[0]
            )
    flags = [not example.noiseless, example.apart, example.camera, example.micrograph]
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
        "flags": np.array([*flags, example.tone_mapped]),
    }


class ExamplePool:
    """A pool of examples that is renewed as training goes on."""

    def __init__(self, simulator: Simulator, size: int) -> None:
        self._simulator = simulator
        self._size = size
        self._made = 0
        self._pool: dict[str, np.ndarray] = {}
        along = features.node_weights(BLOCKS)
        self._nodes = torch.from_numpy(np.kron(along, along))

    def _add(self) -> None:
        mix = self._simulator.rng.choice(len(MIXES), p=MIX_SHARES)
        channels, shares = MIXES[mix]
        kind = self._simulator.choose(shares)
        example = self._simulator.draw({kind: 1}, SIDE, channels)
        new = np.array([kind in NEW_KINDS])
        wanted = record(example, volume=mix == 2, changing_grain=kind in CHANGING_GRAIN)
        for name, values in (wanted | {"new": new}).items():
            if name not in self._pool:
                self._pool[name] = np.zeros((self._size, *values.shape), np.float16)
            self._pool[name][self._made % self._size] = values
        self._made += 1

    def score(self, model: Estimator) -> dict[str, float]:
        """The mean loss on the examples. Lower is better."""
        losses = [self.loss(model, tethered=False).item() for _ in range(self._size // 3)]
        return {"loss": float(np.mean(losses))}

    def loss(self, model: Estimator, *, tethered: bool = True) -> Tensor:
        """The loss on a batch. It sees a random part of each example's blocks."""
        rng = self._simulator.rng
        self._add()
        while self._made < self._size // 3:
            self._add()
        rows = rng.integers(min(self._made, self._size), size=BATCH)
        some = rng.permutation(BLOCKS**2)[: rng.choice([12, 40, 96, 128, 160])]
        x = {name: torch.from_numpy(values[rows]) for name, values in self._pool.items()}
        x |= {name: x[name][:, some] for name in ("blocks", "positions")}
        x = {name: values.float() for name, values in x.items()}
        at_knots = torch.from_numpy(features.tents(x["positions"].numpy(), KNOTS))
        at_nodes = self._nodes[some].expand(BATCH, -1, -1)
        inputs = (x["blocks"], x["knots"], at_knots, at_nodes)
        y = model(*inputs)

        def curve_error(curve: Tensor) -> Tensor:
            miss = x["curve"] - curve
            quantile = torch.where(x["flags"][:, 2:3] > 0, CAMERA_QUANTILE, QUANTILE)
            pinball = 2 * torch.maximum(quantile * miss, (quantile - 1) * miss)
            return (pinball * x["curve_weights"]).sum(1)

        # The curve is that of the noise if there is any. The discount lowers it if unsure.
        noisy = x["flags"][:, 0]
        loss = (curve_error(y["curve"]) * noisy).mean()
        loss = loss + 0.1 * curve_error(y["curve"].detach() + y["discount"]).mean()
        # Knots that the sample lacks still follow their neighbours.
        loss = loss + 0.015 * y["curve"].diff(2).abs().mean()
        band_weights = x["band_weights"] * (1 + 4 * x["new"])
        loss = loss + ((y["bands"] - x["bands"]).abs() * band_weights).mean()
        loss = loss + 0.4 * ((y["direction"] - x["direction"]).abs().mean(1) * noisy).mean()
        # Most noise is even, and would teach the map to stay flat.
        importance = 0.7 + 8 * x["places"].std(1, keepdim=True).clamp(max=0.5)
        loss = loss + (importance * (y["places"] - x["places"]).abs()).mean()
        weights = torch.tensor([2.5, 1.5, 1, 1, 1])  # Whether there is noise matters most.
        flags = functional.binary_cross_entropy_with_logits(y["flags"], x["flags"], weights)
        loss = loss + 0.6 * flags
        if tethered and model.inherited:
            with torch.no_grad():
                parent = torch.func.functional_call(model, model.inherited, inputs)
            loss = loss + (_drift(y, parent) * (1 - x["new"][:, 0])).mean()
        return loss


def _drift(answers: dict[str, Tensor], parent: dict[str, Tensor]) -> Tensor:
    """How far each example's answers are from the parent's. A sure verdict may grow surer."""
    ours, theirs = (each["flags"].clamp(-4, 4) for each in (answers, parent))
    verdicts = (ours - theirs).abs()
    levels = sum((answers[name] - parent[name]).abs().mean(1) for name in ("curve", "discount"))
    return 0.5 * verdicts[:, 0] + 0.2 * verdicts[:, 1:].mean(1) + 0.5 * levels

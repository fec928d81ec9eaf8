"""Trained diffusion in torch. `operations/trained/definition.py` is the same model, to run."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...operations.trained.noise import opponent_basis
from .. import shapes
from ..model import layers_read
from ..shapes import KNOTS, ORIENTATIONS, SCALES, STATES, Traits
from .stage import FastStage, plain_stage

SUPPORT = 6  # A filter spans 3 x 3 cells of 2 x 2 pixels.


class NoiseInputs(NamedTuple):
    """What the model is told. Each part has a first axis with an entry for each image or slice."""

    conditioning: Tensor  # This and the next come from `gpudiff.models.model.conditions`.
    powers: Tensor
    curve: Tensor  # the deviation at each knot
    span: Tensor  # the brightness at the first knot, and at the last
    places: Tensor  # a further factor at each pixel


class TrainableModel(nn.Module):
    """Each kind of weight is one parameter, with the stage as its first axis."""

    def __init__(self, design: shapes.Design, *, compiled: bool = True) -> None:
        """The `compiled` stages are faster, but need a C++ compiler and run only on the CPU."""
        super().__init__()
        self.compiled = compiled
        self.shape, self.levels, *_ = design
        count = len(self.levels)
        filters = self.shape.filters
        channels = self.shape.channels
        basis = torch.stack([_cosines(self.shape) for _ in self.levels])
        middle = basis.unflatten(1, (9, self.shape.slices, -1))[:, :, self.shape.slices // 2]
        self.analysis = nn.Parameter(basis)
        self.synthesis = nn.Parameter(middle.flatten(1, 2).mT.contiguous() * 0.5)
        self.to_state = nn.Parameter(
            torch.randn(count, filters, STATES) * 0.5 / filters**0.5 + 0.02
        )
        self.spread = nn.Parameter(torch.randn(count, 9, STATES) * 0.1 + 1 / 9)
        self.mixing = nn.Parameter(torch.eye(STATES).repeat(count, 1, 1) * 0.4)
        self.to_edge = nn.Parameter(self.to_state.detach().mT.contiguous() * 0.5 + 0.01)
        self.fidelity = nn.Parameter(torch.zeros(count, self.shape.planes))
        bands = channels * SCALES
        self.band_shares = nn.Parameter(torch.zeros(count, bands * ORIENTATIONS, filters))
        # From what the stages are told to the states' biases, the edges' biases, and the logarithm
        # of a factor on each response's size.
        biases = torch.zeros(count, 1 + bands + len(Traits()) + SCALES, STATES + 2 * filters)
        biases[:, 0, STATES : STATES + filters] = 0.1
        self.biases = nn.Parameter(biases)
        # A gate is 0 for a filter, a state or a filter's layer that `pruning.py` has taken out.
        self.filter_gates = nn.Buffer(torch.ones(count, filters), persistent=False)
        self.state_gates = nn.Buffer(torch.ones(count, STATES), persistent=False)
        layers = self.shape.layers
        self.layer_gates = nn.Buffer(torch.ones(count, layers, filters), persistent=False)

    @property
    def gates(self) -> tuple[Tensor, Tensor, Tensor]:
        """Those of the filters, of the states, and of each filter's layers."""
        return self.filter_gates, self.state_gates, self.layer_gates

    def arrays(self) -> dict[str, Tensor]:
        """The weights as they are shipped. Filters sum to zero, so brightness does not matter."""
        channels, slices, _ = self.shape
        read = self.layer_gates.unflatten(1, (1, slices, channels, 1))
        analysis = self.analysis.unflatten(1, (9, slices, channels, 4))
        totals = (analysis * read).mean((1, 2, 4), keepdim=True)
        analysis = read * (analysis - totals / read.mean(2, keepdim=True).clamp(min=1e-6))
        synthesis = self.synthesis.unflatten(2, (9, channels, 4))
        if channels > 1:
            synthesis = synthesis * self.layer_gates.mT[:, :, None, :, None]
        filters, states = self.filter_gates[..., None], self.state_gates[..., None]
        return dict(self.named_parameters()) | {
            "analysis": analysis.flatten(1, 4),
            "to_state": self.to_state * filters,
            "mixing": self.mixing * states.roll(1, 0),
            "to_edge": self.to_edge * states,
            "synthesis": synthesis.flatten(2) * (filters / 9),
            "fidelity": self.fidelity / 4,
            "band_shares": torch.softmax(self.band_shares * 6, 1),
        }

    def start_from(self, arrays: dict[str, Tensor]) -> None:
        """Go on from shipped weights. This undoes `arrays`."""
        undone = {
            "synthesis": arrays["synthesis"] * 9,
            "fidelity": arrays["fidelity"] * 4,
            "band_shares": (arrays["band_shares"] + 1e-12).log() / 6,
        }
        self.load_state_dict({name: (arrays | undone)[name] for name in self.state_dict()})
        self.filter_gates.copy_(arrays["to_state"].any(2))
        self.state_gates.copy_(arrays["to_edge"].any(2))
        self.layer_gates.copy_(layers_read(arrays["analysis"], self.shape))

    def put_unused_last(self) -> None:
        """Reorder each stage's filters and states, which changes no result.

        Filters that read the same layers come together, so that a CPU can skip their zeros.
        """
        w = {name: weights.detach().clone() for name, weights in self.arrays().items()}
        before = torch.arange(STATES)
        read = layers_read(w["analysis"], self.shape).float()
        # These numbers give each set of layers a mean of its own, and like sets near ones.
        places = torch.tensor([0.0, 1, 3])[: self.shape.layers] @ read / read.sum(1)
        places[~w["to_state"].any(2)] = torch.inf
        for n in range(len(self.levels)):
            f, s = places[n].argsort(stable=True), (~w["to_edge"][n].any(1)).argsort(stable=True)
            everything = slice(None)
            for name, rows, columns in (
                ("analysis", everything, f),
                ("to_state", f, s),
                ("spread", everything, before),
                ("mixing", before, s),
                ("to_edge", s, f),
                ("synthesis", f, everything),
                ("band_shares", everything, f),
                ("biases", everything, torch.cat([s, STATES + f, STATES + len(f) + f])),
            ):
                w[name][n] = w[name][n][rows][:, columns]
            before = s
        self.start_from(w)

    def forward(self, image: Tensor, noise: NoiseInputs, depth: int = 1) -> Tensor:
        """Denoise (images, opponent channels, y, x). Each run of `depth` images is a volume."""
        w = self.arrays()
        filters = self.shape.filters
        biases = noise.conditioning @ w["biases"]
        state_bias, edge_bias, gain = biases.split([STATES, filters, filters], 2)
        gain = gain.exp() * (noise.powers @ w["band_shares"]).rsqrt()
        names = ("analysis", "to_state", "spread", "mixing", "to_edge", "synthesis")
        stages = zip(gain, state_bias, edge_bias, *(w[name] for name in names), strict=True)

        level = self.levels[0]
        u = noisy = _cells(image, level)
        state = u.new_zeros((*u.shape[:3], STATES))
        inverse = _inverse_noise(u, noise, level)
        for weights, fidelity, stage_level in zip(stages, w["fidelity"], self.levels, strict=True):
            if stage_level < level:
                level = stage_level
                removed = functional.pixel_shuffle(_planar(u - noisy), 2)
                noisy = _cells(image, level)
                u = noisy + _packed(removed).repeat_interleave(4, -1)
                state = _packed(functional.interpolate(_planar(state), scale_factor=2))
                inverse = _inverse_noise(u.detach(), noise, level)
            seen = u if self.shape.slices == 1 else _with_neighbours(u, depth)
            stage = FastStage.apply if self.compiled else plain_stage
            change, state = stage(inverse, seen, state, *weights)
            u = u - change - fidelity * (u - noisy)
        return functional.pixel_shuffle(_planar(u), 2)


def _inverse_noise(cells: Tensor, noise: NoiseInputs, level: int) -> Tensor:
    brightness = cells[..., :4].mean(3).flatten(1) / (cells.shape[3] / 4) ** 0.5
    darkest, brightest = noise.span.split(1, 1)
    at = ((brightness - darkest) / (brightest - darkest)).clamp(0, 1).sqrt() * (KNOTS - 1)
    knot = at.long().clamp(max=KNOTS - 2)
    deviation = noise.curve.gather(1, knot).lerp(noise.curve.gather(1, knot + 1), at - knot)
    return 1 / (deviation.view(cells.shape[:3]) * functional.avg_pool2d(noise.places, 2 << level))


def _with_neighbours(cells: Tensor, depth: int) -> Tensor:
    """Each slice between the two beside it. At an end, the one neighbour serves twice."""
    u = cells.unflatten(0, (-1, depth))
    padded = torch.cat([u[:, 1:2], u, u[:, -2:-1]], 1)
    return torch.cat([padded[:, :-2], u, padded[:, 2:]], -1).flatten(0, 1)


def _cells(image: Tensor, level: int) -> Tensor:
    """Halve `level` times, then fold each 2 x 2 block of pixels into four planes."""
    pooled = functional.avg_pool2d(image, 1 << level)
    return _packed(functional.pixel_unshuffle(pooled, 2)).contiguous()


def _planar(image: Tensor) -> Tensor:
    return image.permute(0, 3, 1, 2)


def _packed(image: Tensor) -> Tensor:
    return image.permute(0, 2, 3, 1)


def _cosines(shape: shapes.Shape) -> Tensor:
    """Starting filters, as (taps, filters): cosine patterns, the lowest frequencies first."""
    waves = np.cos(np.pi * np.outer(np.arange(SUPPORT), np.arange(SUPPORT) + 0.5) / SUPPORT)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    layers = shape.layers
    choices = [(c, i, j) for c in range(layers) for i, j in np.ndindex(waves.shape) if i + j]
    if shape.slices > 1:
        choices += [(1, 0, 0), (2, 0, 0)]
        choices.sort(key=lambda k: np.hypot(np.hypot(k[1], k[2]), 2 * k[0]))
    else:
        choices.sort(key=lambda k: np.hypot(k[1], k[2]) * (1.8 if k[0] else 1))
    across = opponent_basis(3) if shape.slices > 1 else np.eye(layers)
    basis = torch.randn(shape.filters, layers, SUPPORT, SUPPORT) * 0.02
    basis[len(choices) :] *= 5
    for n, (c, i, j) in enumerate(choices[: shape.filters]):
        basis[n] += torch.from_numpy(np.einsum("c,y,x->cyx", across[c], waves[i], waves[j]))
    return functional.pixel_unshuffle(basis, 2).permute(2, 3, 1, 0).flatten(0, 2).contiguous()

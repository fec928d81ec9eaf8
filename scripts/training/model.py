"""Trained diffusion in torch. `gpudiff/backends/numpy/trained.py` is the same model, to run."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from .noise import SCALES

SUPPORT = 6  # A filter spans 3 x 3 cells of 2 x 2 pixels.


class Stage(nn.Module):
    """One diffusion step with learnt filters, and conductances read from an edge state."""

    def __init__(self, channels: int, filters: int, states: int) -> None:
        super().__init__()
        self.channels = channels
        basis = _cosines(channels, filters)
        self.analysis = nn.Parameter(basis.clone())
        self.synthesis = nn.Parameter(basis * 0.5)
        self.sense = nn.Parameter(torch.randn(states, filters) / filters**0.5 * 0.5 + 0.02)
        self.spread = nn.Parameter(torch.randn(states, 9) * 0.1 + 1 / 9)
        self.recall = nn.Parameter(torch.eye(states) * 0.4)
        self.state_bias = nn.Parameter(torch.zeros(states))
        self.gate = nn.Parameter(self.sense.detach().T * 0.5 + 0.01)
        self.gate_bias = nn.Parameter(torch.full((filters,), 0.1))
        self.fidelity = nn.Parameter(torch.zeros(4 * channels))
        self.band_share = nn.Parameter(torch.zeros(filters, channels * SCALES))
        self.band_bias = nn.Parameter(torch.zeros(states, channels * SCALES))

    def arrays(self) -> dict[str, Tensor]:
        """The weights as they are shipped. Filters sum to zero, so brightness does not matter."""
        analysis = self.analysis.view(len(self.analysis), self.channels, -1)
        return dict(self.named_parameters()) | {
            "analysis": (analysis - analysis.mean(-1, keepdim=True)).flatten(1),
            "synthesis": self.synthesis / 9,
            "fidelity": self.fidelity / 4,
            "band_share": torch.softmax(self.band_share * 6, 1),
        }

    def forward(
        self, u: Tensor, noisy: Tensor, state: Tensor, bands: Tensor, strength: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next image and edge state; all images are (batch, y, x, planes)."""
        w = self.arrays()
        kernel = (len(w["analysis"]), -1, 3, 3)
        padded = functional.pad(_planar(u), (1, 1, 1, 1), "replicate")
        padded = padded.contiguous(memory_format=torch.channels_last)
        z = _packed(functional.conv2d(padded, w["analysis"].view(kernel)))
        spread = w["spread"].view(-1, 1, 3, 3)
        near = _packed(functional.conv2d(_planar(state), spread, padding=1, groups=len(spread)))
        sense = w["sense"] * (bands**2 @ w["band_share"].T).rsqrt()[:, None]
        bias = w["state_bias"] + bands.log() @ w["band_bias"].T
        sensed = torch.bmm(z.abs().flatten(1, 2), sense.mT).view(near.shape)
        state = torch.addcmul(near @ w["recall"].T + bias[:, None, None], sensed, 1 / strength)
        state = state.relu()
        edge = functional.linear(state, w["gate"], w["gate_bias"])
        flux = _planar(z / (1 + edge * edge))
        change = functional.conv_transpose2d(flux, w["synthesis"].view(kernel), padding=1)
        return u - _packed(change) - w["fidelity"] * (u - noisy), state


class Model(nn.Module):
    """Stages from coarse to fine; a stage at level n works on the image halved n times."""

    def __init__(self, channels: int, filters: int, states: int, levels: list[int]) -> None:
        super().__init__()
        self.levels, self.states = levels, states
        self.stages = nn.ModuleList(Stage(channels, filters, states) for _ in levels)

    def forward(self, image: Tensor, bands: Tensor, strength: Tensor) -> Tensor:
        """Denoise (batch, channels, y, x), given what `noise.corrupt` returns."""
        unit = bands.flatten(1).square().mean(1).sqrt().view(-1, 1, 1, 1)
        bands = (bands / unit[..., 0]).flatten(1)
        image = image / unit
        level = self.levels[0]
        u = noisy = _cells(image, level)
        state = u.new_zeros((*u.shape[:3], self.states))
        for stage, stage_level in zip(self.stages, self.levels, strict=True):
            if stage_level < level:
                level = stage_level
                removed = functional.pixel_shuffle(_planar(u - noisy), 2)
                noisy = _cells(image, level)
                u = noisy + _packed(removed).repeat_interleave(4, -1)
                state = _packed(functional.interpolate(_planar(state), scale_factor=2))
            local = _packed(functional.avg_pool2d(strength, 2 << level))
            u, state = stage(u, noisy, state, bands, local)
        return functional.pixel_shuffle(_planar(u), 2) * unit


def _cells(image: Tensor, level: int) -> Tensor:
    """Halve `level` times, then fold each 2 x 2 block of pixels into four planes."""
    pooled = functional.avg_pool2d(image, 1 << level)
    return _packed(functional.pixel_unshuffle(pooled, 2)).contiguous()


def _planar(image: Tensor) -> Tensor:
    return image.permute(0, 3, 1, 2)


def _packed(image: Tensor) -> Tensor:
    return image.permute(0, 2, 3, 1)


def _cosines(channels: int, count: int) -> Tensor:
    """Starting filters: cosine patterns, luma's first, the lowest frequencies of chroma next."""
    waves = np.cos(np.pi * np.outer(np.arange(SUPPORT), np.arange(SUPPORT) + 0.5) / SUPPORT)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    choices = [(c, i, j) for c in range(channels) for i, j in np.ndindex(waves.shape) if i + j]
    choices.sort(key=lambda k: np.hypot(k[1], k[2]) * (1.8 if k[0] else 1))
    basis = torch.randn(count, channels, SUPPORT, SUPPORT) * 0.02
    basis[len(choices) :] *= 5
    for n, (c, i, j) in enumerate(choices[:count]):
        basis[n, c] += torch.from_numpy(np.outer(waves[i], waves[j]))
    return functional.pixel_unshuffle(basis, 2).flatten(1)

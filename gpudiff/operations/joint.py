"""Denoising many channels as their principal components."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from ..backends import Array, Backend, progress, store
from .plan import Nested, Plan, execute

_PIECE = 1 << 21  # values at a time, which bounds the memory
_MOST_NOISE = 4.0  # deviations
_RARE = 4.0  # A pixel this many deviations above the noise holds a material of its own.


@dataclass(frozen=True, eq=False)
class Joint(Nested):
    """Channels that are denoised as their principal components, each by one of the `plans`.

    `(values - mean) / noise` is white noise of 1 on a signal that lies along the columns of
    `basis`. Of what lies beside them, a pixel keeps at least `least_share`. A channel whose noise
    is infinite takes no part.
    """

    mean: np.ndarray
    noise: np.ndarray
    basis: np.ndarray
    plans: tuple[Plan, ...]
    least_share: float

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """The components are found on the host, and denoised on the backend."""
        with backend.on_host(source, target) as (source, target):
            components = np.empty((len(self.plans), *source.shape[1:]), np.float32)
            for piece in _pieces(source.shape):
                components[piece] = np.tensordot(self.basis.T, whitened(self, source[piece]), 1)
            spare = np.empty_like(components[:1])

            def denoise(n: int) -> None:
                execute(backend, self.plans[n], components[n : n + 1], spare)
                # The stages may take a lone pixel of a rare material for a fault.
                components[n] += (spare[0] - components[n]).clip(-_MOST_NOISE, _MOST_NOISE)

            progress.each(range(len(components)), denoise)
            scale = _by_channel(np.where(np.isfinite(self.noise), self.noise, 0), source)
            for piece in _pieces(source.shape):
                white = whitened(self, source[piece])
                beside = white - np.tensordot(self.basis, np.tensordot(self.basis.T, white, 1), 1)
                clean = np.tensordot(self.basis, components[piece], 1) + beside * _kept(
                    self, beside
                )
                store(source[piece] + scale * np.nan_to_num(clean - white), target[piece])


def whitened(plan: Joint, values: np.ndarray) -> np.ndarray:
    """(channels, ...) values in units of their noise. A pixel with no spectrum is all NaN."""
    used = np.isfinite(plan.noise)
    white = (values - _by_channel(plan.mean, values)) / _by_channel(plan.noise, values)
    white[~used] = 0
    white[:, ~has_a_spectrum(values[used])] = np.nan
    return white.astype(np.float32)


def has_a_spectrum(values: np.ndarray) -> np.ndarray:
    """Not if a channel is missing, or if all are equal, as padding is."""
    return values.max(0) > values.min(0)


def _kept(plan: Joint, beside: np.ndarray) -> np.ndarray:
    """The share of what lies beside the components that each pixel keeps.

    Noise alone gives it a chi-squared energy. Where there is far more, all of it stays.
    """
    freedom = int(np.isfinite(plan.noise).sum()) - len(plan.plans)
    most = freedom + _RARE * np.sqrt(2 * freedom)
    excess = np.square(beside).sum(0) - most
    return (excess / np.sqrt(2 * freedom + 1)).clip(plan.least_share, 1)


def _by_channel(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    return numbers.reshape(-1, *[1] * (values.ndim - 1))


def _pieces(shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
    step = max(_PIECE * shape[1] // prod(shape), 1)
    return (np.s_[:, start : start + step] for start in range(0, shape[1], step))

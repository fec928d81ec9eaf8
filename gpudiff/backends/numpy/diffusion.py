"""Perona-Malik diffusion, as defined. Images are contiguous floats, (channels, *spatial)."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from math import prod

import numpy as np

from ..plans import Diffusion, DiffusionGradient

# g, as a function of t = (s / kappa)^2.
CONDUCTANCES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda t: np.exp(-np.minimum(t, 80)) * (t < 80),  # Denormals are slow.
    "rational": lambda t: 1 / (1 + t),
    "tukey": lambda t: np.maximum(1 - t / 2, 0) ** 2 / 2,
    "charbonnier": lambda t: 1 / np.sqrt(1 + t),
    "linear": np.ones_like,
}
# The slope of the flux s g(s), from t and g.
FLUX_SLOPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "exponential": lambda t, g: g * (1 - 2 * np.minimum(t, 100)),
    "rational": lambda t, g: g * (2 * g - 1),
    "tukey": lambda t, g: g - np.minimum(t, 2) * np.maximum(1 - t / 2, 0),
    "charbonnier": lambda t, g: g**3,
    "linear": lambda t, g: g,
}


def _checked(conductance: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """A user's function of s / kappa, as one of t."""

    def g(t: np.ndarray) -> np.ndarray:
        values = conductance(np.sqrt(t)) + np.zeros_like(t)
        if not 0 <= (low := float(values.min())) <= float(values.max()) <= 1:
            raise ValueError(
                f"The conductance must lie from 0 to 1, or the steps are unstable, but gave "
                f"{low:g} to {float(values.max()):g}. Scale it, or clip it."
            )
        return values

    return g


def diffuse(plan: Diffusion, u: np.ndarray) -> np.ndarray:
    """Take all of the plan's steps, in place."""
    axes = range(1, u.ndim)
    g = _checked(plan.conductance) if callable(plan.conductance) else CONDUCTANCES[plan.conductance]
    sharpness = plan.sharpness(len(u), u.dtype)
    rates = plan.rates
    taps = plan.taps

    def steepness(d: np.ndarray, axis: int) -> np.ndarray:
        t = d * sharpness[axis - 1]
        t *= t
        return t if plan.color == "independent" else t.sum(0, keepdims=True)

    for _ in range(plan.iterations):
        fluxes = rises = [_rise(u, axis, plan.missing) for axis in axes]
        if plan.presmooth:
            guide = blur(u, taps)
            rises = [_rise(guide, axis, plan.missing) for axis in axes]
        if plan.scheme == "central":
            slopes = [(d + np.roll(d, 1, axis)) / 2 for axis, d in enumerate(rises, 1)]
            at_pixels = g(reduce(np.add, map(steepness, slopes, axes)))
        for axis, flux in enumerate(fluxes, 1):
            if plan.scheme == "central":
                flux *= (at_pixels + np.roll(at_pixels, -1, axis)) / 2
            else:
                flux *= g(steepness(rises[axis - 1], axis))
            flux *= rates[axis - 1]
            if plan.color == "opponent":
                flux -= flux.sum(0) / 4  # Luma flows a quarter as fast as chroma.
            _exchange(u, flux, axis)
    return u


def gradient(plan: DiffusionGradient, u: np.ndarray, adjoint: np.ndarray) -> None:
    """Turn a gradient with respect to the result into that with respect to `u`, in place."""
    steps = replace(plan.diffusion, missing=True)
    checkpoints = [u]
    for count in plan.segments[:-1]:
        checkpoints.append(diffuse(replace(steps, iterations=count), checkpoints[-1].copy()))
    for count in reversed(plan.segments):
        states = [checkpoints.pop()]
        while len(states) < count:
            states.append(diffuse(replace(steps, iterations=1), states[-1].copy()))
        for state in reversed(states):
            _adjoint_step(steps, state, adjoint)


def _adjoint_step(plan: Diffusion, u: np.ndarray, adjoint: np.ndarray) -> None:
    """A step's Jacobian is symmetric: it is a linear diffusion, with the flux's slope for g."""
    fluxes = []
    for axis, sharpness in enumerate(plan.sharpness(1, u.dtype), 1):
        t = np.square(_rise(u, axis, missing=False) * sharpness)
        slope = FLUX_SLOPES[plan.conductance](t, CONDUCTANCES[plan.conductance](t))
        flux = plan.rates[axis - 1] * slope * _rise(adjoint, axis, missing=False)
        fluxes.append(np.where(np.isnan(t), 0, flux))
    for axis, flux in enumerate(fluxes, 1):
        _exchange(adjoint, flux, axis)


# Neighbours along an axis are a fixed distance apart in memory, so these two run as flat loops.
def _rise(u: np.ndarray, axis: int, missing: bool) -> np.ndarray:
    """The next pixel minus this one: zero at the far border, and beside a missing pixel."""
    d = np.empty_like(u)
    gap = prod(u.shape[axis + 1 :])
    np.subtract(u.ravel()[gap:], u.ravel()[:-gap], out=d.ravel()[:-gap])
    d[(slice(None),) * axis + (-1,)] = 0
    return np.nan_to_num(d, copy=False) if missing else d


def _exchange(u: np.ndarray, flux: np.ndarray, axis: int) -> None:
    """Move each flux out of the next pixel and into this one."""
    gap = prod(u.shape[axis + 1 :])
    u += flux
    u.ravel()[gap:] -= flux.ravel()[:-gap]


def blur(u: np.ndarray, taps: list[np.ndarray]) -> np.ndarray:
    """A Gaussian blur with mirrored borders. A missing neighbour counts as equal to the centre."""
    for axis in range(u.ndim - 1, 0, -1):
        side = taps[axis - 1].tolist()
        length = u.shape[axis]
        mirrored = np.pad(np.arange(length), len(side), "symmetric")
        centre = u
        u = u.copy()
        for distance, tap in enumerate(side, 1):
            for start in (len(side) - distance, len(side) + distance):
                d = centre.take(mirrored[start : start + length], axis) - centre
                u += tap * np.where(np.isnan(d), 0, d)
    return u

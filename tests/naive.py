"""The formulas, transcribed a pixel at a time, sharing nothing with the package."""

import math

import numpy as np
from scipy import ndimage

G = {
    "exponential": lambda s, k: math.exp(-((s / k) ** 2)),
    "rational": lambda s, k: 1 / (1 + (s / k) ** 2),
    "tukey": lambda s, k: (1 - s**2 / (2 * k**2)) ** 2 / 2 if s <= k * math.sqrt(2) else 0,
    "charbonnier": lambda s, k: 1 / math.sqrt(1 + (s / k) ** 2),
    "linear": lambda s, k: 1,
}
LUMA_AND_CHROMA = np.array([[1, 1, 1], [1, -1, 0], [1, 1, -2]]) / np.sqrt([[3], [2], [6]])


def diffuse(u, *, iterations, color="independent", **options):
    """Channels are last."""
    for _ in range(iterations):
        if color == "opponent":
            v = u @ LUMA_AND_CHROMA.T
            u = (v + _change(v, shared=True, **options) * [0.25, 1, 1]) @ LUMA_AND_CHROMA
        else:
            u = u + _change(u, shared=color == "coupled", **options)
    return u


def _change(u, *, shared, kappa, dt, conductance, scheme="neighbor", presmooth=0, spacing=None):
    shape = u.shape[:-1]
    h = spacing or [1] * len(shape)
    guide = ndimage.gaussian_filter(u, [presmooth / step for step in h] + [0])

    def moved(at, axis, by):
        return (*at[:axis], min(max(at[axis] + by, 0), shape[axis] - 1), *at[axis + 1 :])

    def g(squares):
        squares = [squares.mean()] * len(squares) if shared else squares
        return np.array([G[conductance](math.sqrt(s2), kappa) for s2 in squares])

    def at_pixel(at):
        slopes = [
            (guide[moved(at, a, 1)] - guide[moved(at, a, -1)]) / 2 / h[a] for a in range(len(h))
        ]
        return g(sum(slope**2 for slope in slopes))

    change = np.zeros_like(u)
    for at in np.ndindex(shape):
        for axis in range(len(shape)):
            for other in (moved(at, axis, -1), moved(at, axis, 1)):
                if scheme == "central":
                    weight = (at_pixel(at) + at_pixel(other)) / 2
                else:
                    weight = g(((guide[other] - guide[at]) / h[axis]) ** 2)
                change[at] += dt * np.nan_to_num(weight * (u[other] - u[at])) / h[axis] ** 2
    return change


def trimmed_mean(values, alpha):
    k = math.floor(alpha * len(values))
    return sum(sorted(values)[k : len(values) - k]) / (len(values) - 2 * k)


def sigma(values, sigma):
    centre = values[len(values) // 2]
    return np.mean([v for v in values if abs(v - centre) <= 2 * sigma])


def snn_mean(values):
    centre = values[len(values) // 2]
    kept = [centre]
    for a, b in zip(values[: len(values) // 2], values[::-1], strict=False):
        near_a, near_b = abs(a - centre), abs(b - centre)
        kept.append(a if near_a < near_b else b if near_b < near_a else (a + b) / 2)
    return np.mean(kept)

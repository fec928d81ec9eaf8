"""An instrument whose noise the default was not made for: each count has an echo to its right."""

import numpy as np

from tests.support import discs, grain


def scene(seed, side=96):
    return 100 + 300 * discs(4, side, seed) + 25 * grain((side, side), 1.5, seed)


def exposure(clean, seed, sigma=25):
    noise = np.random.default_rng(1000 + seed).normal(0, sigma, clean.shape)
    return (clean + 0.8 * noise - 0.6 * np.roll(noise, 2, -1)).astype(np.float32)


def pairs(count=6, side=96):
    cleans = [scene(n, side) for n in range(count)]
    return [exposure(clean, n) for n, clean in enumerate(cleans)], cleans

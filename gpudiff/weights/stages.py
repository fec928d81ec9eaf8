"""Loading trained weights, and adapting the stages to the noise of one image."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .shapes import SCALES, STATES, Traits


class Stage(NamedTuple):
    """One stage's weights. Matrices are [input, output], and taps are ordered (dy, dx, plane)."""

    analysis: np.ndarray  # from taps to filter responses
    to_state: np.ndarray  # from the responses' sizes to edge states
    spread: np.ndarray  # each state's weights on its 3 x 3 neighbours
    mixing: np.ndarray  # from the last stage's states to this one's
    to_edge: np.ndarray  # from states to each filter's edge strength
    synthesis: np.ndarray  # from fluxes to changes of the taps
    fidelity: np.ndarray  # each plane's pull towards the input


class Adaptation(NamedTuple):
    """The part of a stage that depends on the image."""

    gain: np.ndarray  # on the size of each response
    state_bias: np.ndarray
    edge_bias: np.ndarray


@cache
def load(name: str) -> dict[str, np.ndarray]:
    """The arrays of one file of weights."""
    with np.load(Path(__file__).with_name(f"{name}.npz")) as arrays:
        return dict(arrays)


def stages(model: str) -> list[Stage]:
    """A model's stages, from coarse to fine."""
    return list(map(Stage, *(load(model)[name] for name in Stage._fields)))


def conditions(
    spectrum: Sequence[float], direction: Sequence[float], traits: Traits
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs of the stages' biases, and the noise's power in each orientation of each band.

    `direction` is, for each band, the logarithm of its deviation along x over that along y. Noise
    that is smeared along one axis has little left that changes along both.
    """
    bands = np.reshape(spectrum, (-1, SCALES, 1))
    lean = np.tanh(direction)
    shares = np.stack([1 + lean, 1 - lean, 1 - lean**2], 1) + 1e-3
    powers = bands**2 * shares / shares.mean(1, keepdims=True)
    conditioning = np.concatenate([[1], np.log(spectrum), traits, direction], dtype=np.float32)
    return conditioning, powers.ravel().astype(np.float32)


def adapt(model: str, conditioning: np.ndarray, powers: np.ndarray) -> list[Adaptation]:
    """Each stage's adaptation. A response is measured against the noise that its filter passes."""
    w = load(model)
    passed = np.sqrt(powers @ w["band_shares"])
    state_bias, edge_bias, gain = np.split(
        conditioning @ w["biases"], [STATES, -passed.shape[1]], 1
    )
    return list(map(Adaptation, np.exp(gain) / passed, state_bias, edge_bias))

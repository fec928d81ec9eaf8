"""The trained stages, with the noise of one image folded into their weights."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..backends.plans import Restoration

STATES = 32


class Stage(NamedTuple):
    """One stage's weights, in the order of `kernels/trained.h`. Matrices are [input, output]."""

    analysis: np.ndarray
    sense: np.ndarray
    spread: np.ndarray
    recall: np.ndarray
    state_bias: np.ndarray
    gate: np.ndarray
    gate_bias: np.ndarray
    synthesis: np.ndarray
    fidelity: np.ndarray


@cache
def _model(channels: int) -> dict[str, np.ndarray]:
    name = "grey" if channels == 1 else "colour"
    with np.load(Path(__file__).with_name(f"{name}.npz")) as arrays:
        return dict(arrays)


def stages(plan: Restoration) -> list[tuple[int, Stage]]:
    """(level, weights) from coarse to fine. A stage at level n sees the image halved n times."""
    if not plan.bands:
        return []
    w, bands = _model(len(plan.bands)), np.ravel(plan.bands).astype(np.float32)
    # Each filter's response is measured against the noise that the filter lets through.
    sense = w["sense"] / np.sqrt(w["band_share"] @ bands**2)[:, None]
    bias = w["state_bias"] + w["band_bias"] @ np.log(bands)
    return [
        (
            int(level),
            Stage(
                w["analysis"][n].T,
                sense[n].T,
                w["spread"][n].T,
                w["recall"][n].T,
                bias[n],
                w["gate"][n].T,
                w["gate_bias"][n],
                w["synthesis"][n],
                w["fidelity"][n],
            ),
        )
        for n, level in enumerate(w["levels"])
    ]

"""Putting a plane's correction together from each kind of stripe, and keeping only what helps."""

from typing import NamedTuple, Self

import numpy as np

from ...operations.stripes import between_nodes
from . import partial, whole
from .steps import smoothness

_FEWEST_NODES, _FEWEST_FOR_SHADOWS = 3, 6
_NODE_SCALES = (4, 2, 1)  # Long parts of stripes are found first, with fewer nodes.
_FAINTEST = 0.03  # of the mean. It is added before a logarithm is taken.
# A true correction's steps are all there in the picture, and it adds no contrast.
_LEAST_FOUND, _MOST_CONTRAST = 0.8, 1.02


class Correction(NamedTuple):
    """At one node or at all: what to multiply a plane by, and what to add then."""

    factors: np.ndarray
    added: np.ndarray
    result: np.ndarray

    def then(self, factors: np.ndarray, added: np.ndarray, present: np.ndarray) -> Self:
        """With a further step, unless that does not fit the picture."""
        places = partial.node_places(len(self.result), max(len(factors), len(added)))
        result = self.result * between_nodes(factors, places) + between_nodes(added, places)
        steps, removed = (np.diff(a, axis=1) * present for a in (self.result, self.result - result))
        fits = np.vdot(steps, removed) >= _LEAST_FOUND * np.vdot(removed, removed)
        if not fits or result.std() > _MOST_CONTRAST * self.result.std():
            return self
        return type(self)(self.factors * factors, self.added * factors + added, result.astype("f4"))


def find(values: np.ndarray, black: float, nodes: int, *, positive: bool) -> tuple[Correction, int]:
    """That of a plane with a mean of 0, and how many straight edges were taken for the scene."""
    present = ~np.isnan(np.diff(values, axis=1))
    values = np.nan_to_num(values)
    known = present * smoothness(values)
    offsets, log_gains, scene = whole.measure(values, known, black)
    ones, gains = np.ones((1, len(offsets))), np.exp(log_gains)[None]
    start = Correction(ones, 0 * ones, values).then(1 / gains, -offsets / gains, present)
    tried = [start]
    if positive and nodes >= _FEWEST_FOR_SHADOWS:
        logarithms = np.log(np.maximum(start.result - black, 0) - _FAINTEST * black)
        shadows = partial.shadows(logarithms, present * smoothness(logarithms), nodes)
        if shadows is not None:
            tried.append(start.then(np.exp(-shadows), -black * np.expm1(-shadows), present))

    def with_offsets(found: Correction) -> Correction:
        for count in sorted({(nodes - 1) // fewer + 1 for fewer in _NODE_SCALES}):
            more = partial.offsets(found.result, known, count) if count >= _FEWEST_NODES else None
            if more is not None:
                at_nodes = between_nodes(more, partial.node_places(nodes, count))
                found = found.then(ones, -at_nodes, present)
        return found

    def roughness(found: Correction) -> float:
        return float(np.abs(np.diff(found.result, axis=1))[present].sum())

    edges = int(np.count_nonzero(np.diff(1 * scene, prepend=0) > 0))
    return min(map(with_offsets, tried), key=roughness), edges

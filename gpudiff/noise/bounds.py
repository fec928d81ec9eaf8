"""Upper bounds on the noise. The network may take texture for noise, and these cannot.

Each gives the largest deviation that the noise can have at each knot of brightness, or nothing if
it does not apply. At each knot, the least wins.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays.image import Facts
from ..models.shapes import KNOTS
from ..operations import Noise
from .blocks import Blocks
from .examining.features import knot_levels, knot_position
from .examining.statistics import SIDE
from .examining.summary import MOST_TIES
from .findings import Finding
from .relatives import Relatives
from .sampling import Sample

_MARGIN = 1.15  # for the error of a measurement
# The quietest blocks are this share of those at one brightness, and no fewer than this.
_QUIET_SHARE, _FEWEST_QUIET = 0.1, 3
_UNEVEN = 2.0  # Noise may be this much stronger elsewhere, at one brightness, than a map shows.
# The more the network took for noise beyond a bound, the more texture there is within it too.
_DISTRUST = 1.4
_WORTH_A_FINDING = 0.995  # A finding has three digits.
_QUIET_BY_CHANCE = 1.08  # A block has few pixels of one colour, so the quietest seem quieter.
# The mean and the deviation of a magnitude image where there is no signal, in units of its noise.
_RAYLEIGH_MEAN, _RAYLEIGH_DEVIATION = np.sqrt(np.pi / 2), np.sqrt(2 - np.pi / 2)


class Evidence(NamedTuple):
    """An estimate, and all that could bound it."""

    noise: Noise
    sample: Sample
    blocks: Blocks
    facts: Facts
    relatives: Relatives
    channels: slice

    @property
    def levels(self) -> np.ndarray:
        """The brightness at each knot."""
        if not self.has_blocks:
            return np.full(KNOTS, np.nanmedian(self.blocks.valid()))
        return knot_levels(self.noise.darkest, self.noise.brightest)

    @property
    def has_blocks(self) -> bool:
        """Whether the network has read the sample. A tiny picture has one level for all."""
        return self.noise.brightest > self.noise.darkest


class _Areas(NamedTuple):
    """The blocks that are neither clipped nor flat."""

    brightness: np.ndarray
    deviation: np.ndarray  # of all that varies in each
    places: np.ndarray  # the factor that the map of the noise has there


def by_quiet_areas(evidence: Evidence) -> np.ndarray | None:
    """Noise cannot be far more than all that varies in the quietest areas of its brightness."""
    noise, summary, layers = evidence.noise, evidence.blocks.summary, evidence.sample.layers
    calmest = summary["calmest"] * (summary["high"][:layers].max() - summary["low"][:layers].min())
    most = noise.sigma * max(noise.curve) * max(noise.places)
    if not evidence.has_blocks or most < _UNEVEN * calmest:  # Then a GPU need send no blocks back.
        return None
    areas = _areas(evidence)
    quiet = _quietest(
        areas.deviation / areas.places, areas.brightness, noise.darkest, noise.brightest
    )
    return _UNEVEN * quiet / min(noise.profile, default=1)


def by_the_sensors_law(evidence: Evidence) -> np.ndarray | None:
    """A raw sensor's noise is white and even, and its variance is `a * signal + b`.

    So a quiet area bounds all that is darker, and what is brighter in proportion.
    """
    if (found := evidence.relatives.colours) is None or len(found[0]) < 2 * _FEWEST_QUIET:
        return None
    signal, deviation = found
    levels = evidence.levels
    black = min(signal.min(), 0) if evidence.facts.pattern else signal.min()
    quiet = _quietest(deviation, signal, signal.min(), signal.max() + 1e-9)
    floor = np.ptp(signal) / KNOTS**2  # A knot stands for what is a little brighter too.
    measured_at = knot_levels(signal.min(), signal.max()) - black + floor
    growth = np.sqrt(np.maximum((levels[:, None] - black + floor) / measured_at, 1))
    return _MARGIN * _QUIET_BY_CHANCE * (growth * quiet).min(1)


def by_the_air_in_a_scan(evidence: Evidence) -> float | None:
    """The air around an MRI scan is pure noise, which is much the same within the body."""
    if not (evidence.facts.mri and evidence.has_blocks) or evidence.sample.kind == "colour":
        return None
    areas = _areas(evidence)
    air = (
        np.abs(areas.brightness / _RAYLEIGH_MEAN * _RAYLEIGH_DEVIATION / areas.deviation - 1) < 0.1
    )
    if air.sum() < max(2 * _FEWEST_QUIET, _QUIET_SHARE / 2 * len(air)):
        return None
    deviation = float(np.median(areas.deviation[air])) / _RAYLEIGH_DEVIATION
    return 1.5 * deviation if areas.brightness.max() > 4 * deviation else None


def by_other_bands(evidence: Evidence) -> float | None:
    """Noise cannot be more than what the other bands, or time points, fail to predict."""
    unpredictable = evidence.relatives.unpredictable
    return None if unpredictable is None else _MARGIN * unpredictable[evidence.channels].max()


def by_repeats(evidence: Evidence) -> np.ndarray | None:
    """Noise cannot be more than what changes from one time point to the next."""
    by_channel = [
        np.median([np.interp(evidence.levels, *curve) for curve in curves], 0)
        for curves in evidence.relatives.changes[evidence.channels]
        if curves
    ]
    return _MARGIN * np.max(by_channel, 0) if by_channel else None


# By the name of the finding that each leaves, with what it measures.
BOUNDS: dict[str, tuple[Callable[[Evidence], np.ndarray | float | None], str]] = {
    "quiet_areas": (by_quiet_areas, "the quietest areas"),
    "sensor_law": (by_the_sensors_law, "the quietest areas and a sensor's linear law"),
    "air": (by_the_air_in_a_scan, "the air around the scan"),
    "other_bands": (by_other_bands, "the other bands or time points"),
    "repeats": (by_repeats, "the changes between time points"),
}


def bounded(evidence: Evidence) -> tuple[Noise, tuple[Finding, ...]]:
    """The noise within all its bounds, and a finding for the tightest if that lowered it."""
    noise = evidence.noise
    if not noise.sigma:
        return noise, ()
    claimed = noise.sigma * np.array(noise.curve)
    limits = {name: bound(evidence) for name, (bound, _) in BOUNDS.items()}
    factors = {
        name: np.clip(limit / claimed, 1e-3, 1) ** _DISTRUST
        for name, limit in limits.items()
        if limit is not None
    }
    least = np.min([np.ones(KNOTS), *factors.values()], 0)
    if least.min() == 1:
        return noise, ()
    shares = evidence.blocks.read()[1].shares if evidence.has_blocks else np.ones(KNOTS)
    weights = shares * np.square(noise.curve)
    overall = float(np.sqrt(np.average(least**2, weights=weights)))
    lowered = replace(
        noise,
        sigma=noise.sigma * overall,
        curve=tuple((noise.curve * least / overall).tolist()),
        # What was too much is texture, and so is the spectrum that came with it.
        spectrum=tuple(np.power(noise.spectrum, overall).tolist()),
    )
    if overall > _WORTH_A_FINDING:
        return lowered, ()
    name = min(factors, key=lambda name: weights @ factors[name] ** 2)
    effect = f"The noise was taken to be no more than {BOUNDS[name][1]} allow."
    return lowered, (Finding(name, noise.sigma, lowered.sigma, effect),)


def _areas(evidence: Evidence) -> _Areas:
    layers = evidence.sample.layers
    statistics = evidence.blocks.statistics()
    low = statistics["low"][:, :layers].min(1)
    ranges = statistics["high"][:, :layers].max(1) - low
    nodes, _ = evidence.blocks.read()
    kept = statistics["equal"][:, :layers].max(1) <= MOST_TIES
    everywhere = _Areas(
        low + ranges * statistics["brightness"].mean(1),
        ranges * np.sqrt(statistics["moments"][:, :layers, 0].mean(1)) / SIDE,
        nodes.at_blocks(evidence.noise.places),
    )
    return _Areas(*(each[kept] for each in everywhere))


def _quietest(deviations: np.ndarray, brightness: np.ndarray, *ends: float) -> np.ndarray:
    """That of the quietest blocks near each knot. It is infinite where there are too few."""
    knots = knot_position(brightness, *ends)
    found = np.full(KNOTS, np.inf)
    for knot in range(KNOTS):
        near = np.sort(deviations[np.abs(knots - knot) < 0.75])
        if len(near) >= 2 * _FEWEST_QUIET:
            found[knot] = near[max(int(_QUIET_SHARE * len(near)), _FEWEST_QUIET - 1)]
    return found

"""Estimating the noise in a sample: its spectrum, its direction, and its strength everywhere."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays.image import Image, Quantisation
from ..backends.numpy.features import tents
from ..backends.plans import Faults, Noise
from ..weights.shapes import NODES, Traits
from . import background, jpeg, lattices, network, rules
from .blocks import FEWEST_BLOCKS, Blocks, Limits, usable
from .nodes import BLOCKS_PER_DEPTH
from .sampling import Sample, Sampled, sampled

_LEAST_BOUND = 0.1
_PEAKED_SHARE = 0.3  # of the blocks. Few noisy photographs have as many with a peak.


@dataclass(frozen=True)
class Estimate:
    """What a sample of one channel, of three colours or of one channel of a volume shows."""

    noise: Noise  # as it is, if there is any
    faults: Faults
    limits: Limits
    likelihood: float  # that there is noise worth removing
    sigma: float  # the best single figure, whether there is or not
    discount: float = 1.0  # the share of the noise to remove, for the chance that there is none
    apart: bool = False  # Its channels, or its slices, are better denoised apart.
    tone_mapped: float = 0.0  # how likely the noise passed a tone curve, and nothing reduced it
    mosaic: bool = False
    regular: bool = False  # Part of what looks like noise may be a regular pattern.
    peaked: bool = False  # Many of its blocks have a peak in their spectrum.
    measured: float = 0.0  # what the network finds, where the user gave a level
    plainly_white: bool = False  # That is white noise, beyond doubt.
    grid: tuple[int, int] | None = None  # where a JPEG's blocks would start, if it has such seams
    quantisation: Quantisation | None = None  # if it is known to have been a JPEG

    @property
    def noisy(self) -> bool:
        """Whether there is noise worth removing."""
        return self.likelihood > 0.5

    def bounded(self, factors: np.ndarray) -> "Estimate":
        """With at most that factor on the noise at each knot."""
        factors = factors.clip(_LEAST_BOUND, 1)
        typical = float(np.median(factors))
        curve = tuple(np.multiply(self.noise.curve, factors / typical).tolist())
        noise = replace(self.noise, sigma=self.noise.sigma * typical, curve=curve)
        return replace(self, noise=noise, sigma=self.sigma * typical)


class Channels(NamedTuple):
    """A run of channels that belong together."""

    first: int
    end: int
    estimate: Estimate


def estimates(
    image: Image, color: str = "auto", sigma: float | None = None
) -> Iterator[list[Channels]]:
    """The runs of channels of each image of a batch. A `sigma` stands for white noise."""
    for item, samples in zip(image.items(), sampled(image), strict=True):
        yield item_estimates(item, samples, color, sigma)


def item_estimates(
    image: Image, samples: Sampled, color: str, sigma: float | None
) -> list[Channels]:
    """The same, for one image and its samples."""
    return [_without_a_lattice(run, image) for run in runs_of(samples, image, color, sigma)]


def _without_a_lattice(run: Channels, image: Image) -> Channels:
    found = run.estimate
    if not found.regular or found.mosaic:
        return run
    noise = lattices.below_the_peaks(found.noise, image, slice(run.first, run.end))
    return run._replace(estimate=replace(found, noise=noise, sigma=min(found.sigma, noise.sigma)))


def runs_of(samples: Sampled, image: Image, color: str, sigma: float | None) -> list[Channels]:
    """What samples alone show. They may be mixtures of the image's own."""
    found = []
    if len(image.shape) == 2 and image.channels in (3, 4) and color != "independent":
        found = _as_colour(samples, sigma, insist=color == "rgb")
    for c in range(3 * len(found), image.channels):
        sample = samples.channel(c)
        estimate = _estimate(sample, sigma, judge=sample.kind == "volume")
        if image.facts.instrument and estimate.noise.brightest > estimate.noise.darkest:
            values = sample.among.values(sample.number)
            bound = background.bound_by_background(values, estimate.noise, mri=image.facts.mri)
            estimate = estimate.bounded(bound)
        found.append(Channels(c, c + 1, estimate))
    return found


def _as_colour(samples: Sampled, sigma: float | None, *, insist: bool) -> list[Channels]:
    sample = samples.colour()
    if not (insist or rules.may_be_rgb(sample.summary)):
        return []
    colour = _estimate(sample, sigma, judge=not insist)
    return [] if colour.apart and colour.noisy and not insist else [Channels(0, 3, colour)]


def _estimate(sample: Sample, sigma: float | None, *, judge: bool) -> Estimate:
    """A `sigma` stands for white noise. With one, layers part only if it is to `judge` that."""
    blocks = usable(sample)
    channels = 3 if sample.kind == "colour" else 1
    varied = (blocks.summary["high"] > blocks.summary["low"]).any()
    if len(blocks.chosen) < FEWEST_BLOCKS or not varied:
        finest = rules.finest_noise(blocks.valid()) if sigma is None else sigma
        found = _white(blocks, finest, channels)
    elif sigma is None:
        found = _from_network(sample, blocks)
    else:
        learnt = _from_network(sample, blocks)
        found = replace(
            _white(blocks, sigma, channels),
            apart=judge and learnt.apart and learnt.noisy,
            measured=learnt.noise.sigma if learnt.noisy else 0.0,
            plainly_white=rules.is_plainly_white(learnt.noise, learnt.likelihood, blocks.summary),
        )
    return replace(
        found,
        mosaic=sample.kind == "grey" and rules.is_mosaic(blocks.summary),
        peaked=bool(blocks.summary["peaked"] > _PEAKED_SHARE * blocks.summary["whole"]),
        grid=jpeg.grid_origin(sample.summary),
    )


def _white(blocks: Blocks, sigma: float, channels: int) -> Estimate:
    return Estimate(
        Noise.white(sigma, channels), blocks.faults, blocks.limits, float(sigma > 0), sigma
    )


def _from_network(sample: Sample, blocks: Blocks) -> Estimate:
    nodes, reading = blocks.read()
    answer = network.answer(reading)
    places, profile = np.split(answer.places, [nodes.rows * nodes.columns])
    blocks_at_depths = nodes.weights[:, len(places) :].sum(0)
    channels = 3 if sample.kind == "colour" else 1
    apart = answer.apart > 0.5 or (channels == 3 and rules.are_unrelated_stains(answer, blocks))
    if rules.is_a_smooth_curve(answer, blocks):
        return replace(_white(blocks, 0.0, channels), apart=apart)
    noise = _noise(answer, rules.flatten_if_nearly_even(places).reshape(nodes.rows, -1), channels)
    if rules.is_uneven(profile[blocks_at_depths > BLOCKS_PER_DEPTH / 4]):
        noise = replace(noise, sigma=answer.level, profile=tuple(profile.tolist()))
    elif sample.deep:
        noise = replace(noise, sigma=noise.sigma * rules.bound_by_finest_band(answer, blocks))
    discount = min(rules.discount_for_doubt(answer), rules.discount_for_crowding(answer, blocks))
    sigma = noise.sigma * discount
    if answer.noisy <= 0.5:
        sigma = min(sigma, rules.finest_in_blocks(blocks.summary))
    verdicts = (answer.noisy, sigma, discount, apart, answer.tone_mapped)
    regular = lattices.may_be_regular(blocks.summary)
    return Estimate(noise, blocks.faults, blocks.limits, *verdicts, regular=regular)


@cache
def _to_the_full_map(nodes: int) -> np.ndarray:
    return tents(np.linspace(0, nodes - 1, NODES), nodes)


def _noise(answer: network.Answer, places: np.ndarray, channels: int) -> Noise:
    down, across = map(_to_the_full_map, places.shape)
    typical = float(np.sqrt(np.mean(places**2)))
    return Noise(
        answer.level * typical,
        tuple(rules.without_texture(answer)[:channels].ravel().tolist()),
        tuple((answer.curve / answer.level).clip(0.02, 1e3).tolist()),
        answer.darkest,
        answer.brightest,
        tuple((down @ places @ across.T / typical).ravel().tolist()),
        Traits(answer.camera, answer.micrograph),
        tuple(answer.direction.tolist()),
    )

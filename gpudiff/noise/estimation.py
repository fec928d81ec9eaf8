"""Estimating the noise in a sample: its spectrum, its direction, and its strength everywhere."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays.image import Image, Quantisation
from ..models.shapes import Traits
from ..operations import Faults, Noise
from . import bounds, jpeg, network, rules
from .blocks import FEWEST_BLOCKS, Blocks, Limits, usable
from .findings import Finding
from .nodes import BLOCKS_PER_DEPTH, Nodes
from .relatives import Family, Relatives
from .sampling import Sample, Sampled, sampled

_PEAKED_SHARE = 0.3  # of the blocks. Few noisy photographs have as many with a peak.
_ALONE = Relatives()


@dataclass(frozen=True)
class Estimate:
    """What a sample of one channel, of three colours or of one channel of a volume shows."""

    noise: Noise  # as it is, if there is any
    faults: Faults
    limits: Limits
    likelihood: float  # that there is noise worth removing
    sigma: float  # the best single figure, whether there is or not
    apart: bool = False  # Its channels, or its slices, are better denoised apart.
    tone_mapped: float = 0.0  # how likely the noise passed a tone curve, and nothing reduced it
    compressed: float = 0.0  # how likely it shows the blocks and ringing of a `coding`
    coding: network.EarlierCoding | None = None
    log_tails: float = 0.0  # of the noise's largest values, over those of Gaussian noise
    mosaic: bool = False
    peaked: bool = False  # Many of its blocks have a peak in their spectrum.
    measured: float = 0.0  # what the network finds, where the user gave a level
    plainly_white: bool = False  # That is white noise, beyond doubt.
    grid: tuple[int, int] | None = None  # where a JPEG's blocks would start, if it has such seams
    quantisation: Quantisation | None = None  # if it is known to have been a JPEG
    findings: tuple[Finding, ...] = ()

    @property
    def noisy(self) -> bool:
        """Whether there is noise worth removing."""
        return self.likelihood > 0.5

    def noting(self, *findings: Finding) -> "Estimate":
        """With those findings too."""
        return replace(self, findings=(*self.findings, *findings))


class Channels(NamedTuple):
    """A run of channels that belong together."""

    first: int
    end: int
    estimate: Estimate


def estimates(
    image: Image, color: str = "auto", sigma: float | None = None
) -> Iterator[list[Channels]]:
    """The runs of channels of each image of a batch. A `sigma` stands for white noise."""
    for row in image.items(keep=1):
        yield from row_estimates(row, color, [sigma] * max(row.batch_shape, default=1))


def row_estimates(row: Image, color: str, sigmas: list[float | None]) -> Iterator[list[Channels]]:
    """The same, for an image or a batch of one axis, with a `sigma` for each image."""
    family = Family(row)
    each = zip(row.items(), sampled(row), sigmas, strict=True)
    for n, (item, samples, sigma) in enumerate(each):
        relatives = family.relatives_of(n, item) if sigma is None else _ALONE
        yield runs_of(samples, item, color, sigma, relatives)


def runs_of(
    samples: Sampled, image: Image, color: str, sigma: float | None, relatives: Relatives = _ALONE
) -> list[Channels]:
    """What an image's samples show. They may be mixtures of its own."""
    found = []
    findings: tuple[Finding, ...] = ()
    together = 0.0  # the likelihood of noise in the first three channels, seen as one picture
    if len(image.shape) == 2 and image.channels in (3, 4) and color != "independent":
        sample = samples.colour()
        if color == "rgb" or not (findings := rules.against_rgb(sample.summary)):
            colour = estimate_of(sample, image, sigma, relatives, slice(0, 3))
            if color == "rgb" or not (colour.apart and colour.noisy):
                found.append(Channels(0, 3, colour))
            else:
                findings = tuple(each for each in colour.findings if each.name == "apart")
                together = colour.likelihood
    for c in range(3 * len(found), image.channels):
        estimate = estimate_of(samples.channel(c), image, sigma, relatives, slice(c, c + 1))
        if c < 3 and estimate.likelihood:  # In one channel alone, noise is more like texture.
            estimate = replace(estimate, likelihood=max(estimate.likelihood, together))
        found.append(Channels(c, c + 1, estimate.noting(*findings)))
    return found


def estimate_of(
    sample: Sample,
    image: Image,
    sigma: float | None,
    relatives: Relatives = _ALONE,
    channels: slice = slice(0, 1),
) -> Estimate:
    """What one sample of some `channels` shows. A `sigma` stands for white noise."""
    blocks = usable(sample)
    varied = (blocks.summary["high"] > blocks.summary["low"]).any()
    readable = len(blocks.chosen) >= FEWEST_BLOCKS and varied
    if sigma is None:
        if readable:
            found = _from_network(sample, blocks)
        else:
            found = _white(sample, blocks, rules.finest_noise(blocks.valid()))
        evidence = bounds.Evidence(found.noise, sample, blocks, image.facts, relatives, channels)
        noise, findings = bounds.bounded(evidence)
        found = replace(found, noise=noise, sigma=min(found.sigma, noise.sigma)).noting(*findings)
    elif not readable:
        found = _white(sample, blocks, sigma)
    else:
        learnt = _from_network(sample, blocks)
        found = replace(
            _white(sample, blocks, sigma),
            apart=learnt.apart and learnt.noisy,
            log_tails=learnt.log_tails,
            measured=learnt.noise.sigma if learnt.noisy else 0.0,
            plainly_white=rules.is_plainly_white(learnt.noise, learnt.likelihood, blocks.summary),
            findings=learnt.findings,
        )
    return replace(
        found.noting(*blocks.findings),
        mosaic=sample.kind == "grey" and rules.is_mosaic(blocks.summary),
        peaked=bool(blocks.summary["peaked"] > _PEAKED_SHARE * blocks.summary["whole"]),
        grid=jpeg.grid_origin(sample.summary),
    )


def _white(sample: Sample, blocks: Blocks, sigma: float) -> Estimate:
    noise = Noise.white(sigma, 3 if sample.kind == "colour" else 1)
    return Estimate(noise, blocks.faults, blocks.limits, float(sigma > 0), sigma)


def _from_network(sample: Sample, blocks: Blocks) -> Estimate:
    nodes, reading = blocks.read()
    answer = network.answer(reading)
    places, profile = np.split(answer.places, [nodes.rows * nodes.columns])
    blocks_at_depths = nodes.weights[:, len(places) :].sum(0)
    channels = 3 if sample.kind == "colour" else 1
    apart = sample.layers == 3 and answer.apart > 0.5
    if rules.is_a_smooth_curve(answer, blocks):
        return replace(_white(sample, blocks, 0.0), apart=apart)
    if rules.is_posterised(blocks):
        answer = answer._replace(noisy=0.0)
    noise = _noise(answer, nodes, rules.flatten_if_nearly_even(places), channels)
    if rules.is_uneven(profile[blocks_at_depths > BLOCKS_PER_DEPTH / 4]):
        noise = replace(noise, sigma=answer.level, profile=tuple(profile.tolist()))
    sigma = noise.sigma
    if answer.noisy <= 0.5:
        sigma = min(sigma, rules.finest_in_blocks(blocks.summary))
    layers = "channels" if channels == 3 else "slices"
    parted = Finding("apart", answer.apart, 0.5, f"The {layers} were denoised one by one.")
    return Estimate(
        noise,
        blocks.faults,
        blocks.limits,
        answer.noisy,
        sigma,
        apart,
        answer.tone_mapped,
        0.0 if rules.is_a_drawing(answer, blocks) else answer.compressed,
        answer.coding,
        answer.log_tails,
        findings=(parted,) if apart else (),
    )


def _noise(answer: network.Answer, nodes: Nodes, places: np.ndarray, channels: int) -> Noise:
    typical = float(np.sqrt(np.mean(places**2)))
    return Noise(
        answer.level * typical,
        tuple(answer.spectrum[:channels].ravel().tolist()),
        tuple((answer.curve / answer.level).clip(0.02, 1e3).tolist()),
        answer.darkest,
        answer.brightest,
        tuple((nodes.to_the_full_map(places) / typical).ravel().tolist()),
        Traits(answer.camera, answer.micrograph, log_tails=answer.log_tails),
        tuple(answer.direction.tolist()),
    )


def overall_sigma(found: Sequence[Estimate], *, as_removed: bool = False) -> float:
    """The root mean square over the channels, leaving out those that are empty.

    The noise `as_removed` is taken to be there, however unlikely that is.
    """
    sigmas = [
        each.noise.sigma if as_removed else each.sigma
        for each in found
        for low, high in each.limits
        if high > low
    ]
    return float(np.hypot.reduce(sigmas) / np.sqrt(len(sigmas))) if sigmas else 0.0

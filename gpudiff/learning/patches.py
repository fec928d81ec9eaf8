"""Examples as the stages see them, in units of their noise, and random patches of those."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays.image import to_floats
from ..backends import selection
from ..formats.document import FileError
from ..methods.denoising import unguarded
from ..methods.own_model import kind_of
from ..methods.restoring import DenoiseOptions
from ..models.model import Model, conditions
from ..models.shapes import GRID, NODES
from ..noise.examining.features import tents
from ..operations import Exposure, Restoration, execute, restorations
from ..operations.trained import definition, mosaic, repair
from ..operations.trained.noise import opponent_basis
from .examples import SMALLEST, Example
from .sources import some

_SIDE, _PIXELS = 64, 4 * 64**2  # of a flat patch, and of a batch
_VOLUME_SIDE, _DEPTH = 32, 8
_TRIES = 20


class Prepared(NamedTuple):
    """Arrays of (slices, channels, y, x), and the default's plan for them."""

    noisy: np.ndarray
    wanted: np.ndarray
    known: np.ndarray
    plan: Restoration


def usual_choices(examples: list[Example]) -> tuple[str, Model]:
    """What the default most often takes three channels for, and the model that it runs."""
    tried = some(examples, 12)
    colours = Counter(
        "rgb" if len(plan.limits) == 3 else "independent"
        for each in tried
        if each.noisy.channels == 3 and len(each.noisy.shape) == 2
        for plan, *_ in list(_jobs(each, "auto"))[:1]
    )
    color = max(colours, key=colours.__getitem__, default="auto")
    models = Counter(plan.model for each in tried for plan, *_ in _jobs(each, color) if plan.model)
    if not models:
        raise FileError("The noisy images show no noise, so there is nothing to learn.")
    return color, models.most_common(1)[0][0]


def prepared(example: Example, color: str, parent: Model) -> Iterator[Prepared]:
    """Each part of an example that a model like its `parent` would denoise."""
    for plan, source, both in _jobs(example, color):
        if not (plan.model and kind_of(plan.model) == kind_of(parent)):
            continue
        if min(source.shape[1:]) < SMALLEST:
            continue
        plan = plan.with_missing(bool(np.isnan(source).any()))
        wanted = both - _light_put_back(plan, source) if plan.exposure.share else both
        image, padding, damage = definition.prepared(plan, source)
        image = image[:, : source.shape[1], : source.shape[2]]
        known = ~(np.isnan(wanted + source) | padding | damage)
        wanted = np.where(known, (wanted - plan.offset) / plan.noise.sigma, 0).astype(np.float32)
        known &= np.abs(wanted) <= plan.farthest
        if plan.pattern:
            colours = mosaic.colours_at(plan.pattern, *map(np.arange, source.shape[1:]))
            image = repair.fill(mosaic.demosaic(image[0], colours))
            known = known & (colours == np.arange(3)[:, None, None])
            wanted = wanted.repeat(3, 0)
        shape = (-1, parent.design.shape.channels, *source.shape[1:])
        if known.any():
            yield Prepared(image.reshape(shape), wanted.reshape(shape), known.reshape(shape), plan)


def _jobs(example: Example, color: str) -> Iterator[tuple[Restoration, np.ndarray, np.ndarray]]:
    """Each plan, with its (layers, y, x) of the image and of the reference, where that counts."""
    color = color if example.noisy.channels == 3 else "auto"
    options = DenoiseOptions(**example.settings(assume_noisy=True, color=color).options)
    reference = np.where(example.known, example.reference, np.nan)
    values = to_floats(example.noisy.array, reference.dtype)
    for plan, source, wanted, _ in unguarded(options, example.noisy).jobs(values, reference):
        yield from ((each, source, wanted) for each in restorations(plan))


def _light_put_back(plan: Restoration, source: np.ndarray) -> np.ndarray:
    """What the default adds after its stages. It will do so after the new ones too."""
    with_light, without = np.empty((2, *source.shape), source.dtype)
    execute(selection.on_cpu(), plan, source, with_light)
    execute(selection.on_cpu(), replace(plan, exposure=Exposure()), source, without)
    return with_light - without


class Patches:
    """Batches of random patches, mirrored at random. A volume's slices follow each other."""

    def __init__(self, pool: Sequence[Prepared], seed: int) -> None:
        self._pool, self._rng = pool, np.random.default_rng(seed)
        depths, _, *sides = np.transpose([each.noisy.shape for each in pool])
        volumes = pool[0].plan.halo[0] > 0
        self.depth = min(_DEPTH, int(depths.min())) if volumes else 1
        self._side = min(_VOLUME_SIDE if volumes else _SIDE, int(np.min(sides)) // GRID * GRID)
        self._count = max(_PIXELS // (1 + volumes) // (self.depth * self._side**2), 1)

    def batch(self) -> list[np.ndarray]:
        """The noisy patches in opponent channels, the results, their weights, and `NoiseInputs`."""
        chosen = self._rng.integers(len(self._pool), size=self._count)
        each = zip(*(self._patch(self._pool[n]) for n in chosen), strict=True)
        return [np.concatenate(part, dtype=np.float32) for part in each]

    def _patch(self, whole: Prepared) -> list[np.ndarray]:
        plan, noise, rng = whole.plan, whole.plan.noise, self._rng
        slices, channels, *sides = whole.noisy.shape
        grid = GRID if noise.traits.compression else 1  # The stages know where JPEG's blocks are.
        for _ in range(_TRIES):
            z = slice(first := rng.integers(slices - self.depth + 1), first + self.depth)
            y, x = (grid * rng.integers((n - self._side) // grid + 1) for n in sides)
            part = np.s_[z, :, y : y + self._side, x : x + self._side]
            if whole.known[part].any(1).mean() > 0.6:
                break
        down, across = (
            tents((start + np.arange(self._side) + 0.5) / size * (NODES - 1), NODES)
            for start, size in zip((y, x), plan.size, strict=True)
        )
        profile = np.array(noise.profile[z] or [1] * self.depth)[:, None, None]
        places = profile * (down @ np.reshape(noise.places, (NODES, NODES)) @ across.T)
        mirrored = np.s_[..., :: rng.choice([1, -1]), :: rng.choice([1, -1])]
        noisy, wanted, known = (each[part][mirrored] for each in whole[:3])
        darkest, span = plan.span
        told = *conditions(noise.spectrum, noise.direction, noise.traits), noise.curve
        repeated = (np.tile(each, (self.depth, 1)) for each in (*told, [darkest, darkest + span]))
        opponent = np.einsum("ij,sjyx->siyx", opponent_basis(channels).astype("f4"), noisy)
        return [opponent, wanted, known, *repeated, places[mirrored]]

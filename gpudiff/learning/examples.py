"""From scenes to examples: a part of a noisy image, and what denoising it should give."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..arrays.image import Image, to_floats, to_host
from ..arrays.sampling import cut_out
from ..backends import work_type
from ..formats.document import FileError
from ..methods.choosing import Settings, settings
from ..pipeline.filtering import Piece, prepare
from . import matching
from .sources import WHAT_TO_RECORD, Recording, Scene, some

SMALLEST = 32  # pixels along y and x
_MOST_SCENES, _MOST_VALUES = 200, 20_000_000  # in all, which bounds the memory
_LARGEST_PART, _FEWEST_INPUTS = 3_000_000, 8  # values; and exposures that a scene's share must hold
_GRID = 48  # A part starts where JPEG's blocks and every mosaic's pattern do.
_MOST_SLICES, _CANDIDATES = 32, 4
_STILL, _BLEACHED = 0.5, 0.15  # the most that a repeat may shift, in pixels, and fade
_LEAST_KNOWN = 0.3  # of the pixels
_HELD_OUT, _MOST_HELD_OUT, _EACH_HELD_OUT = 5, 12, 4  # one scene in so many; scenes; and examples


@dataclass(frozen=True)
class Example:
    """A noisy image with its channels first, and its reference in the same units."""

    scene: str
    noisy: Image
    spacing: tuple[float, ...] | None
    reference: np.ndarray
    known: np.ndarray  # the pixels that count
    repeats: int = 0  # If the reference is a mean of other exposures, so many.

    def settings(self, **options: Any) -> Settings:
        """Those of the default method for it."""
        return settings("auto", spacing=self.spacing, **options)

    def denoised(self, **options: Any) -> np.ndarray:
        """By the default method, as floats with NaN for what is missing."""
        prepared = prepare(Piece(self.noisy), self.settings(**options), "auto")
        return to_floats(prepared.apply(dtype=self.reference.dtype), self.reference.dtype)


class Gathered(NamedTuple):
    """The examples to learn from, those to test on, and notes on what was left out."""

    taught: list[Example]
    held_out: list[Example]
    notes: list[str]


class _UnusableError(ValueError):
    """Why a scene, or one of its exposures, cannot be learnt from."""


class _SingleError(_UnusableError):
    pass


def gather(scenes: list[Scene], seed: int, *, quiet: bool) -> Gathered:
    """Read and check each scene. Raises a ValueError unless most can be used."""
    scenes = some(scenes, _MOST_SCENES)
    rng = np.random.default_rng(seed)
    examples: list[Example] = []
    faults: list[tuple[str, ValueError]] = []
    dropped = Counter[str]()
    for scene in tqdm(scenes, "Reading", unit=" scenes", leave=False, disable=quiet or None):
        try:
            examples += _of_scene(scene, _MOST_VALUES // len(scenes), rng, dropped)
        except ValueError as error:
            faults.append((scene.name, error))
    if 2 * len(faults) > len(scenes):
        name, first = faults[0]
        if all(isinstance(error, _SingleError) for _, error in faults):
            raise ValueError(
                f"Single noisy images, such as {name}, teach nothing. {WHAT_TO_RECORD}"
            )
        raise FileError(f"{len(faults)} of {len(scenes)} scenes cannot be used. {name}: {first}")
    notes = [f"Left out {name}: {error}" for name, error in faults]
    notes += [f"Left out {count} of the exposures, which {why}." for why, count in dropped.items()]
    return Gathered(*_split(examples, rng), notes)


def _split(
    examples: list[Example], rng: np.random.Generator
) -> tuple[list[Example], list[Example]]:
    names = list(dict.fromkeys(each.scene for each in examples))
    if len(names) == 1:
        taught, held_out = [], []
        for each in examples:
            part = np.arange(each.known.shape[-1]) >= 0.75 * each.known.shape[-1]
            taught.append(replace(each, known=each.known & ~part))
            held_out.append(replace(each, known=each.known & part))
        return taught, some(held_out, 2 * _EACH_HELD_OUT)
    chosen = rng.permutation(names)[: np.clip(len(names) // _HELD_OUT, 1, _MOST_HELD_OUT)].tolist()
    by_scene = ([each for each in examples if each.scene == name] for name in chosen)
    held_out = [each for own in by_scene for each in some(own, _EACH_HELD_OUT)]
    return [each for each in examples if each.scene not in chosen], held_out


def _of_scene(
    scene: Scene, values: int, rng: np.random.Generator, dropped: Counter[str]
) -> list[Example]:
    found: list[Example] = []
    recordings = scene.read()
    fault = _UnusableError("It holds no image.")
    for recording in recordings:
        try:
            share = values // len(recordings)
            if recording.clean is None:
                found += _of_repeats(scene.name, recording, share, rng, dropped)
            else:
                found.append(_of_pair(scene.name, recording, share, rng))
        except _UnusableError as error:
            fault = error
    if not found:
        raise fault
    return found


def _parts(images: Iterator[Image], values: int, rng: np.random.Generator) -> Iterator[Image]:
    """The same part of each, with about so many values, and with its channels first."""
    first = next(images)
    if min(first.shape[-2:]) < SMALLEST:
        raise _UnusableError(f"Its shape is {first.shape}, and each side needs {SMALLEST} pixels.")
    depth = [min(side, _MOST_SLICES) for side in first.shape[:-2]]
    area = max(min(values, _LARGEST_PART) // (first.channels * prod(depth)), 4 * _GRID**2)
    height = min(first.shape[-2], max(int(np.sqrt(area)), area // first.shape[-1]))
    sides = [*depth, height, min(first.shape[-1], area // height)]

    def part(image: Image, places: list[np.ndarray]) -> Image:
        planes = image.planes(to_host(cut_out(image, places)))
        return Image(planes.copy(), 0, facts=image.facts._replace(frames=None))

    def anywhere() -> list[np.ndarray]:
        grids = [1] * len(depth) + [_GRID] * 2
        each = zip(first.shape, sides, grids, strict=True)
        return [g * rng.integers((n - side) // g + 1) + np.arange(side) for n, side, g in each]

    candidates = [anywhere() for _ in range(_CANDIDATES)]
    places = max(candidates, key=lambda at: matching.contrast(_floats(part(first, at))))
    yield part(first, places)
    for image in images:
        if (image.channels, image.shape) != (first.channels, first.shape):
            shapes = " and ".join(f"{each.shape} x {each.channels}" for each in (first, image))
            raise _UnusableError(f"Its images must have one shape, but have {shapes}.")
        yield part(image, places)


def _floats(image: Image) -> np.ndarray:
    values = to_floats(image.array, work_type(image.dtype))
    values[np.isinf(values)] = np.nan
    return values


def _of_pair(name: str, recording: Recording, values: int, rng: np.random.Generator) -> Example:
    assert recording.clean
    noisy, clean = _parts(iter([*recording.exposures, recording.clean]), values, rng)
    ours, theirs = _floats(noisy), _floats(clean)
    if np.array_equal(ours, theirs, equal_nan=True):
        raise _UnusableError("Its two images are the same.")
    shift = matching.shift_between(ours, theirs)
    if noisy.facts.pattern or noisy.facts.mosaic:  # A shift would mix its colours.
        shift *= np.abs(shift).max() > _STILL
        if shift.any():
            raise _UnusableError("Its mosaics are shifted, or show different scenes.")
    theirs = matching.shifted(theirs, shift)
    if not matching.show_one_scene(ours, theirs):
        raise _UnusableError(
            "Its two images show different scenes, or too little to tell. They must show the same "
            f"field, to within {matching.MOST_SHIFT} pixels."
        )
    # The default's result has the brightness that a model's should have.
    example = Example(name, noisy, recording.spacing, ours, np.ones(0, bool))
    reference = _fitted(theirs, example.denoised(assume_noisy=True), noisy)
    return _with_reference(example, reference)


def _fitted(values: np.ndarray, wanted: np.ndarray, image: Image) -> np.ndarray:
    """Each colour of a mosaic has an offset of its own."""
    result = matching.fitted(values, wanted)
    down, across = np.shape(image.facts.pattern) if image.facts.pattern else (1, 1)
    for y, x in np.ndindex(down, across if down > 1 else 0):
        own = np.s_[..., y::down, x::across]
        result[own] += np.nanmean(wanted[own] - result[own])
    return result


def _with_reference(example: Example, reference: np.ndarray) -> Example:
    known = matching.unmoved(_floats(example.noisy), reference)
    if known.mean() < _LEAST_KNOWN:
        raise _UnusableError("Most of it moved, or is missing.")
    return replace(example, reference=reference, known=known)


def _of_repeats(
    name: str, recording: Recording, values: int, rng: np.random.Generator, dropped: Counter[str]
) -> list[Example]:
    images = list(_parts(iter(recording.exposures), values // _FEWEST_INPUTS, rng))
    if len(images) < 2:
        raise _SingleError("It is a single image.")
    frames = list(map(_floats, images))
    means, gains = matching.light_of(frames)
    middle = range(len(frames))[max(len(frames) // 2 - 2, 0) :][:5]
    kept, reasons = list[int](), Counter[str]()
    for n, frame in enumerate(frames):
        anchor = np.mean([frames[m] for m in middle if m != n], 0)
        if any(np.array_equal(frame, frames[m], equal_nan=True) for m in kept):
            reasons["are copies"] += 1
        elif np.abs(matching.shift_between(anchor, frame)).max() > _STILL:
            reasons["moved"] += 1
        elif not matching.show_one_scene(anchor, frame):
            reasons["show another scene, or too little to tell"] += 1
        elif abs(gains[n] - 1) > _BLEACHED:
            reasons["bleached, or had other light"] += 1
        else:
            kept.append(n)
    if len(kept) < 2:
        raise _UnusableError(f"Its exposures {reasons.most_common(1)[0][0]}. {WHAT_TO_RECORD}")
    dropped.update(reasons)

    def in_usual_light(n: int) -> np.ndarray:
        return (frames[n] - float(means[n])) / float(gains[n])

    total = np.sum([in_usual_light(n) for n in kept], 0)
    examples = []
    for n in some(kept, max(values // frames[0].size, 2)):
        others = (total - in_usual_light(n)) * float(gains[n] / (len(kept) - 1)) + float(means[n])
        example = Example(name, images[n], recording.spacing, others, np.ones(0), len(kept) - 1)
        examples.append(_with_reference(example, others))
    return examples

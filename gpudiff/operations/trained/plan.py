"""The plan of trained diffusion, and its self-test."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from ...backends import Array, Backend
from ...backends.tiling import in_groups
from ...models.model import Model, shipped
from ...models.shapes import GRID, KNOTS, NODES, SCALES
from ..operation import COPY, Operation, SelfTest
from ..plan import Job, Overlap, Plan
from .definition import LIGHT_REACH
from .launches import Kind
from .mosaic import Pattern
from .noise import Exposure, Noise
from .repair import GROWTH, RELAXATION, Faults
from .scheduling import group_size, restore


@dataclass(frozen=True)
class Restoration(Operation):
    """Filling faults, then trained diffusion, of a flat image or of one channel of a volume.

    The model sees `(image - offset) / noise.sigma`; with no model, there is only filling to do.
    `limits` has each channel's range in a sample. `size` is the whole image's height and width,
    and `corner` is where in it the array at hand starts. The result takes a `share` of the change,
    less the share `grain` of its luma. The stages move no pixel by more than `most_change` times
    the noise's deviation there.

    An image of one channel with a `pattern` is a colour mosaic, which the model sees interpolated.
    A JPEG's blocks start at `origin`. `bounds` has, for luma and perhaps for chroma, the most that
    each of a block's 64 cosine coefficients may change.
    """

    model: Model | None
    noise: Noise
    faults: Faults
    offset: float
    limits: tuple[tuple[float, float], ...]
    size: tuple[int, ...]
    corner: tuple[int, ...] = (0, 0)
    missing: bool = False
    exposure: Exposure = field(default_factory=Exposure)
    share: float = 1.0
    grain: float = 0.0
    pattern: Pattern = ()
    origin: tuple[int, int] = (0, 0)
    bounds: tuple[tuple[float, ...], ...] = ()
    most_change: float = math.inf

    @property
    def deblocks(self) -> bool:
        """Whether compression is all that it removes."""
        return self.model is not None and self.model.design.purpose in (
            "compression",
            "earlier compression",
        )

    @property
    def farthest(self) -> float:
        """The model sees no value beyond this from the offset, so that none sways its neighbours.

        It is in units of the noise. What lies beyond passes through unchanged.
        """
        return 8 * float(np.max(self.limits) - np.min(self.limits)) / self.noise.sigma + 300

    @property
    def fills(self) -> bool:
        """Whether there may be holes to fill."""
        return self.missing or self.faults.repairs or bool(self.faults.padding)

    @property
    def grid(self) -> list[int]:
        """What a tile's start must be a multiple of, along z, y and x."""
        return [1, GRID, GRID]

    @property
    def span(self) -> tuple[float, float]:
        """The first knot's brightness and the distance to the last, as the model sees them."""
        darkest = self.noise.darkest
        brightest = self.noise.brightest
        sigma = self.noise.sigma
        return (darkest - self.offset) / sigma, max((brightest - darkest) / sigma, 1e-3)

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along z, y and x. A stage reaches two cells."""
        shape, levels = self.model.design[:2] if self.model else (None, ())
        filling = GROWTH + 2 * RELAXATION + Faults.LONGEST_LINE
        reach = sum(4 << level for level in levels) + GRID
        reach += sum(2 << level for level in set(levels))  # to whole pairs of rows
        reach += (filling if self.fills else 0) + (LIGHT_REACH if self.exposure.share else 0)
        if self.pattern or self.bounds:
            reach += GRID
        if any(self.origin):
            reach += GRID
        reach += -reach % GRID
        return [len(levels) * (shape.slices // 2) if shape else 0, reach, reach]

    def overlap(self, axes: int) -> Overlap:
        """Any part may turn out to have missing pixels."""
        return replace(self, missing=True).halo[-axes:], self.grid[-axes:]

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The plan for a part knows its corner, and has the noise of its own slices."""
        corner = tuple(at + part.start for at, part in zip(self.corner, outer[-2:], strict=True))
        noise = replace(self.noise, profile=self.noise.profile[outer[0]])
        return replace(self, corner=corner, noise=noise)

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """Change this plan itself."""
        return change(self)

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """The model's grid starts where a JPEG's blocks do. The pixels before that are copied."""
        top, left = self.origin
        if not (top or left):
            yield Job(self, *((source, target) if source.ndim == 3 else (source[0], target[0])))
            return
        plans = COPY, COPY, replace(self, origin=(0, 0))
        parts = np.s_[:, :top], np.s_[:, top:, :left], np.s_[:, top:, left:]
        for plan, part in zip(plans, parts, strict=True):
            if source[part].size:
                yield Job(plan, source[part], target[part])

    @classmethod
    def calls(cls, backend: Backend, jobs: list[Job[Any]]) -> list[Callable[[], None]]:
        """Small images of one shape and kind share their launches."""
        alike = defaultdict(list)
        for job in jobs:
            alike[Kind.of(job.plan), job.source.shape, job.source.strides].append(job)
        return [
            partial(restore, backend, group)
            for same in alike.values()
            for group in in_groups(
                same, group_size(same[0].plan, same[0].source.size, backend.together)
            )
        ]

    def self_test(self, source: Array) -> SelfTest:
        """On a GPU it takes several blocks on each axis."""
        return model_test(self.model or shipped("grey-fast"), (27, 70))

    def test_values(self, values: np.ndarray) -> None:
        """Add padding and hot pixels."""
        values[..., -1, :9] = -50
        values.flat[100::211] = 900


def restorations(plan: Plan) -> list[Restoration]:
    """The plans within one that fill or denoise."""
    return [each for each in plan.walk() if isinstance(each, Restoration)]


@cache
def model_test(model: Model, size: tuple[int, int] = (7, 27)) -> SelfTest:
    """A job for a trained model, with every kind of fault and uneven noise."""
    channels, slices = model.design.shape[:2]
    curve, places = (tuple(np.linspace(0.7, 1.3, n).tolist()) for n in (KNOTS, NODES**2))
    noise = Noise(20.0, (1.0,) * SCALES * channels, curve, 100.0, 150.0, places)
    noise = replace(noise, direction=(0.2,) * SCALES, profile=(0.9, 1.2) if slices > 1 else ())
    faults = Faults(0.0, 255.0, 6, 5, 0.05, 150.0, ((-50.0, 3),))
    plan = Restoration(model, noise, faults, 128.0, ((122.0, 140.0),) * channels, size)
    plan = replace(plan, most_change=2.5)
    if model.design.purpose == "mosaic":
        channels = 1
        padding = Faults(padding=faults.padding)
        plan = replace(plan, faults=padding, limits=plan.limits[:1], pattern=((0, 1, 1), (1, 2, 0)))
    elif model.design.purpose == "compression":
        steps = np.linspace(2, 20, 64 * channels).reshape(channels, 64).tolist()
        plan = replace(plan, bounds=tuple(map(tuple, steps)))
    elif channels == 3:
        plan = replace(plan, exposure=Exposure(0.5, -14.0), share=0.9, grain=0.3)
    return SelfTest(
        f"denoise {model.name}", plan, (channels, *size) if slices == 1 else (1, 2, *size)
    )

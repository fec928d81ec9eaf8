"""What every plan can say of itself."""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

WHOLE = 1 << 40  # the halo of a plan that cannot run on parts of an axis
Overlap = tuple[list[int], list[int]]


class Plan:
    """All that a backend needs to know, already checked and resolved."""

    @property
    def inner(self) -> Sequence["Plan"]:
        """The plans that make its result."""
        return ()

    def overlap(self, axes: int) -> Overlap:
        """For each axis: the halo that makes a part's result exact, and the grid of its start."""
        return on_grid(*np.max([plan.overlap(axes) for plan in self.inner], 0))

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The plan for that part of an image."""
        return self

    def needs_whole_image(self, axes: int) -> bool:
        """Whether no part of the image can run without all the others."""
        return min(self.overlap(axes)[0]) >= WHOLE

    def walk(self) -> Iterator["Plan"]:
        """Itself, and all that lie within it."""
        yield self
        for plan in self.inner:
            yield from plan.walk()

    def with_denoising(self, change: Callable[["Plan"], "Plan"], axes: int) -> "Plan":
        """The plan with the denoising of each channel changed, for the last `axes` of the image."""
        return self


class Local(Plan):
    """A plan that treats all places alike."""

    @property
    def halo(self) -> list[int]:
        """How far the whole plan looks along each of the last axes."""
        raise NotImplementedError

    def overlap(self, axes: int) -> Overlap:
        """A part may start anywhere."""
        return [0] * (axes - len(self.halo)) + self.halo, [1] * axes


def on_grid(halo: np.ndarray, grid: np.ndarray) -> Overlap:
    """With the halo rounded up to the grid."""
    return (halo + -halo % grid).tolist(), grid.tolist()

"""Running a plan on part of an image: how much more to read, and the plan for that part."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar, assert_never

import numpy as np

from .plans import (
    Destriped,
    Diffusion,
    Guarded,
    Interleaved,
    Joint,
    PerChannel,
    PerItem,
    Plan,
    Restoration,
    Series,
    Speckle,
    Stencil,
    Stripes,
    TensorDiffusion,
    Window,
)

AnyPlan = TypeVar("AnyPlan", bound=Plan)
WHOLE = 1 << 40  # the halo of a plan that cannot run on parts of an axis


def overlap(plan: Plan, axes: int) -> tuple[list[int], list[int]]:
    """For each axis: the halo that makes a part's result exact, and the grid of its start."""
    match plan:
        case PerItem():
            return _widest(plan.plans, axes)
        case PerChannel():
            halo, grid = _widest([part for _, _, part in plan.parts], axes)
            back = np.argsort(plan.order)
            return [halo[axis] for axis in back], [grid[axis] for axis in back]
        case Interleaved():
            period = [1] * (axes - 2) + list(plan.period)
            halo, grid = np.multiply(_widest(plan.planes, axes), period).tolist()
            return halo, grid
        case Destriped():
            return overlap(plan.then, axes)
        case Joint():
            return _widest(plan.plans, axes)
        case Guarded():
            own = [[0] * (axes - 2) + [plan.REACH] * 2, [1] * (axes - 2) + [plan.STEP] * 2]
            steps = [own, *(overlap(each, axes) for each in (plan.trial, plan.then) if each)]
            halos, grids = np.swapaxes(steps, 0, 1)
            return _on_grid(halos.sum(0), grids.max(0))
        case Series():
            return [plan.reach] + [WHOLE] * (axes - 1), [1] * axes
        case Restoration():  # Any part may turn out to have missing pixels.
            return replace(plan, missing=True).halo[-axes:], plan.grid[-axes:]
        case Stencil() if plan.contrast:  # Each step takes a mean over the image.
            return [WHOLE] * axes, [1] * axes
        case Diffusion() | Window() | TensorDiffusion() | Speckle() | Stencil():
            return [0] * (axes - len(plan.halo)) + plan.halo, [1] * axes
        case _:
            assert_never(plan)


def _widest(plans: Sequence[Plan], axes: int) -> tuple[list[int], list[int]]:
    return _on_grid(*np.max([overlap(plan, axes) for plan in plans], 0))


def _on_grid(halo: np.ndarray, grid: np.ndarray) -> tuple[list[int], list[int]]:
    return (halo + -halo % grid).tolist(), grid.tolist()


def needs_whole_image(plan: Plan, axes: int) -> bool:
    """Whether no part of the image can run without all the others."""
    return min(overlap(plan, axes)[0]) >= WHOLE


def for_part(plan: AnyPlan, outer: Sequence[slice], items: Sequence[slice] = ()) -> AnyPlan:
    """The plan for the part `outer` of an image, and for some `items` on each axis of a batch."""
    changes: dict[str, Any]
    whole: Plan = plan
    match whole:
        case PerItem():
            chosen = whole.plans[items[0]] if items else whole.plans
            changes = {"plans": tuple(for_part(each, outer, items[1:]) for each in chosen)}
        case PerChannel():
            outer = [outer[axis] for axis in whole.order]
            changes = {"parts": tuple((a, b, for_part(each, outer)) for a, b, each in whole.parts)}
        case Interleaved():
            starts = (part.start // n for part, n in zip(outer[-2:], whole.period, strict=True))
            within = [*outer[:-2], *(slice(start, None) for start in starts)]
            changes = {"planes": tuple(for_part(each, within) for each in whole.planes)}
        case Destriped():
            changes = {"stripes": _cut(whole.stripes, outer), "then": for_part(whole.then, outer)}
        case Joint():
            changes = {"plans": tuple(for_part(each, outer) for each in whole.plans)}
        case Guarded():
            then = whole.then and for_part(whole.then, outer)
            changes = {"trial": for_part(whole.trial, outer), "then": then}
        case Series():
            count, first = len(whole.frames), outer[0].start
            end = count if outer[0].stop >= count else outer[0].stop - whole.reach
            changes = {"first": first, "wanted": range(first and first + whole.reach, end)}
        case Restoration():
            pairs = zip(whole.corner, outer[-2:], strict=True)
            noise = replace(whole.noise, profile=whole.noise.profile[outer[0]])
            changes = {"corner": tuple(at + part.start for at, part in pairs), "noise": noise}
        case Diffusion() | Window() | TensorDiffusion() | Speckle() | Stencil():
            return plan
        case _:
            assert_never(whole)
    return replace(plan, **changes)


def _cut(stripes: Stripes, outer: Sequence[slice]) -> Stripes:
    *stack, along, across = outer
    if stripes.rows:
        along, across = across, along
    planes = (slice(None), *stack)
    return replace(
        stripes,
        offsets=stripes.offsets[*planes, :, across],
        gains=stripes.gains[*planes, across],
        centre=stripes.centre[planes],
        first=stripes.first + along.start,
    )

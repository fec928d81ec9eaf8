"""Reaching the plans that lie within a plan."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from .plans import (
    Destriped,
    Guarded,
    Interleaved,
    Joint,
    PerChannel,
    PerItem,
    Plan,
    Restoration,
    Series,
)


def within(plan: Plan) -> Iterator[Plan]:
    """A plan, and all that make its result. A guard's trial does not."""
    yield plan
    inner: list[Plan] = []
    match plan:
        case PerItem() | Joint():
            inner = [*plan.plans]
        case PerChannel():
            inner = [each for _, _, each in plan.parts]
        case Interleaved():
            inner = [*plan.planes]
        case Destriped() | Guarded():
            inner = [plan.then] if plan.then else []
        case Series():
            inner = [*plan.frames, *(each for _, each in plan.strays)]
    for each in inner:
        yield from within(each)


def restorations(plan: Plan) -> list[Restoration]:
    """Those among them that fill or denoise."""
    return [each for each in within(plan) if isinstance(each, Restoration)]


def changed(plan: Plan, change: Callable[[Restoration | Series], Plan], axes: int) -> Plan:
    """The plan for an image's channels, with each one's denoising changed.

    It is for the last `axes` of the image's: with one fewer than a series has, for a frame.
    """
    match plan:
        case PerChannel():
            parts = tuple(
                (first, end, changed(each, change, axes)) for first, end, each in plan.parts
            )
            dropped = len(plan.order) - axes
            return PerChannel(parts, tuple(axis - dropped for axis in plan.order[dropped:]))
        case Interleaved():
            return replace(plan, planes=tuple(changed(each, change, axes) for each in plan.planes))
        case Restoration() | Series():
            return change(plan)
    return plan

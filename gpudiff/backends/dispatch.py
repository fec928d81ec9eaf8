"""Handing a plan to the right methods of a backend."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import assert_never

import numpy as np

from . import progress
from .host import run_compound
from .numpy import diffusion
from .numpy.backend import NumPy
from .plans import (
    Compound,
    Diffusion,
    DiffusionGradient,
    Flow,
    Interleaved,
    PerChannel,
    PerItem,
    Plan,
    Restoration,
    Series,
    Simple,
    Speckle,
    Stencil,
    TensorDiffusion,
    Window,
    copying,
)
from .protocol import Array, Backend, Restore, store, work_type
from .threads import same_helpers
from .tiling import in_groups

Part = tuple[Simple | Compound, Array, Array]  # with its source and its target


def execute(backend: Backend, plan: Plan, source: Array, target: Array) -> None:
    """Run a plan between (channels, *spatial) views. The axes of a batch come before those."""
    parts = list(_parts(plan, source, target))
    # One look at a whole batch is enough if nothing in it is missing.
    complete = len(parts) > 1 and source.ndim <= 4 and not _has_missing(backend, source)
    calls: list[Callable[[], None]] = []
    alike: dict[object, list[Restore]] = defaultdict(list)
    for simple, before, after in parts:
        missing = not complete and _has_missing(backend, before)
        if isinstance(simple, Restoration):
            layers = (before, after) if before.ndim == 3 else (before[0], after[0])
            job = Restore(replace(simple, missing=missing), *layers)
            alike[simple.model, job.source.shape, job.source.strides].append(job)
        elif isinstance(simple, Series):
            frames = (
                (before.swapaxes(0, 1), after.swapaxes(0, 1))
                if before.ndim == 4
                else (before[0], after[0])
            )
            each = tuple(replace(frame, missing=missing) for frame in simple.frames)
            calls.append(partial(backend.series, replace(simple, frames=each), *frames))
        elif isinstance(simple, Compound):
            calls.append(partial(_run_on_host, backend, simple, before, after))
        else:
            calls.append(partial(_run, backend, simple, before, after, missing=missing))
    for jobs in alike.values():
        groups = in_groups(jobs, jobs[0].plan, jobs[0].source.size, backend.together)
        calls += [partial(backend.restore, group) for group in groups]
    with same_helpers():
        progress.each(calls, lambda call: call())


def _parts(plan: Plan, source: Array, target: Array) -> Iterator[Part]:
    match plan:
        case PerItem() if _can_run_as_channels(plan):
            for c in range(source.shape[1]):
                yield from _parts(plan.plans[0], source[:, c], target[:, c])
        case PerItem() if source.ndim == 4 and (shared := _with_kappas(plan)):
            for c in range(source.shape[1]):
                yield shared, source[:, c], target[:, c]
        case PerItem():
            for n, each in enumerate(plan.plans):
                yield from _parts(each, source[n], target[n])
        case PerChannel():
            order = [0, *(axis + 1 for axis in plan.order)]
            source, target = source.transpose(order), target.transpose(order)
            for first, end, each in plan.parts:
                yield from _parts(each, source[first:end], target[first:end])
        case Interleaved():
            down, across = plan.period
            for (y, x), each in zip(np.ndindex(plan.period), plan.planes, strict=True):
                plane = np.s_[..., y::down, x::across]
                yield from _parts(each, source[plane], target[plane])
        case Restoration() if any(plan.origin):
            yield from _from_the_origin(plan, source, target)
        case Series():
            yield plan, source, target
            for time, alone in plan.strays:
                if time in plan.wanted:
                    frame = np.s_[:, time - plan.first]
                    yield from _parts(alone, source[frame], target[frame])
        case Diffusion() if not plan.iterations and source.ndim > 4:  # volumes in time
            yield from _parts(PerItem((plan,) * len(source)), source, target)
        case _:
            assert isinstance(plan, Simple | Compound)
            yield plan, source, target


def _from_the_origin(plan: Restoration, source: Array, target: Array) -> Iterator[Part]:
    """The model's grid starts where a JPEG's blocks do. The few pixels before that are copied."""
    top, left = plan.origin
    for rim in np.s_[:, :top], np.s_[:, top:, :left]:
        if source[rim].size:
            yield copying(2), source[rim], target[rim]
    if source[:, top:, left:].size:
        yield replace(plan, origin=(0, 0)), source[:, top:, left:], target[:, top:, left:]


def _run_on_host(backend: Backend, plan: Compound, source: Array, target: Array) -> None:
    with backend.on_host(source, target) as arrays:
        run_compound(backend, partial(execute, backend), plan, *arrays)


def _can_run_as_channels(batch: PerItem) -> bool:
    """Whether the items can go through as the channels of one image, in a single call."""
    first = batch.plans[0]
    apart = isinstance(first, Window) or (
        isinstance(first, Diffusion) and first.color == "independent"
    )
    return apart and all(plan is first or plan == first for plan in batch.plans)


def _with_kappas(batch: PerItem) -> Diffusion | None:
    """One plan for the items as channels, if they differ only in kappa."""
    plans = [plan for plan in batch.plans if isinstance(plan, Diffusion) and plan.plain]
    if len(plans) < len(batch.plans) or len({replace(plan, kappa=1.0) for plan in plans}) > 1:
        return None
    return replace(plans[0], kappas=tuple(plan.kappa for plan in plans))


def _has_missing(backend: Backend, source: Array) -> bool:
    if source.ndim > 4:
        return bool(sum(_has_missing(backend, part) for part in source))  # All must be finite.
    missing, infinite = backend.survey(source) if source.dtype.kind == "f" else (False, False)
    if infinite:
        raise ValueError(
            "The image holds an infinity, but values must be finite, or NaN where one is missing. "
            "Replace it, for example with numpy.where(numpy.isinf(image), numpy.nan, image)."
        )
    return missing


def _run(
    backend: Backend,
    plan: Diffusion | Window | Flow,
    source: Array,
    target: Array,
    *,
    missing: bool,
) -> None:
    if not plan.iterations:
        if isinstance(source, np.ndarray) and source.dtype == target.dtype:
            target[...] = source
        else:
            backend.diffuse(copying(source.ndim - 1), source, target)
        return
    match plan:
        case Diffusion() if plan.kappas and (backend.name != "cuda" or callable(plan.conductance)):
            each = [replace(plan, kappa=kappa, kappas=()) for kappa in plan.kappas]
            run = partial(_run, backend, missing=missing)
            progress.each(
                range(len(each)), lambda c: run(each[c], source[c, None], target[c, None])
            )
        case Diffusion() if callable(plan.conductance):
            _run_in_python(replace(plan, missing=missing), source, target)
        case Diffusion():
            backend.diffuse(replace(plan, missing=missing), source, target)
        case Stencil():
            backend.flow(replace(plan, missing=missing), source, target)
        case TensorDiffusion() | Speckle() | DiffusionGradient():
            backend.flow(plan, source, target)
        case Window() if missing:
            raise ValueError(
                "The image has missing pixels (NaN or masked), which a window filter cannot take. "
                "Fill them first, or use diffuse or denoise, which keep them missing."
            )
        case Window() if source.ndim == 3:
            backend.filter(plan, source, target)
        case Window():  # The slices of a volume go through as the channels of a flat image do.
            progress.each(range(len(source)), lambda c: backend.filter(plan, source[c], target[c]))
        case _:
            assert_never(plan)


def _run_in_python(plan: Diffusion, source: Array, target: Array) -> None:
    """A user's conductance is no kernel. NumPy's definition calls it, on CuPy's arrays too."""
    if isinstance(source, np.ndarray):
        NumPy().diffuse(plan, source, target)
    else:
        store(diffusion.diffuse(plan, source.astype(work_type(source.dtype), order="C")), target)

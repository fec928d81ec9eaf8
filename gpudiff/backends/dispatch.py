"""Handing a plan to the right method of a backend."""

from dataclasses import replace

import numpy as np

from . import progress
from .plans import (
    Diffusion,
    Flow,
    ItkFlow,
    PerChannel,
    PerItem,
    Plan,
    Restoration,
    TensorDiffusion,
    Window,
    copying,
)
from .protocol import Array, Backend


def execute(backend: Backend, plan: Plan, source: Array, target: Array) -> None:
    """Run a plan between (channels, *spatial) views."""
    if isinstance(plan, PerItem):
        _execute_items(backend, plan.plans, source, target)
    elif isinstance(plan, PerChannel):
        order = [0, *(axis + 1 for axis in plan.order(source.ndim - 1))]
        source, target = source.transpose(order), target.transpose(order)
        parts = [(each, source[first:end], target[first:end]) for first, end, each in plan.parts]
        progress.each(parts, lambda part: execute(backend, *part))
    else:
        _execute(backend, plan, source, target)


def _execute_items(backend: Backend, plans: tuple[Plan, ...], source: Array, target: Array) -> None:
    first = plans[0]
    apart = isinstance(first, Window) or (
        isinstance(first, Diffusion) and first.color == "independent"
    )
    if apart and all(plan is first or plan == first for plan in plans):
        # The items can go through as the channels of one image, in a single call.
        parts = [(first, source[:, c], target[:, c]) for c in range(source.shape[1])]
    else:
        parts = [(plan, source[n], target[n]) for n, plan in enumerate(plans)]
    progress.each(parts, lambda part: execute(backend, *part))


def _execute(
    backend: Backend, plan: Diffusion | Window | Flow | Restoration, source: Array, target: Array
) -> None:
    missing, infinite = backend.survey(source) if source.dtype.kind == "f" else (False, False)
    if infinite:
        raise ValueError(
            "The image holds an infinity, but values must be finite, or NaN where one is missing. "
            "Replace it, for example with numpy.where(numpy.isinf(image), numpy.nan, image)."
        )
    if isinstance(plan, Restoration):
        layers = (source, target) if source.ndim == 3 else (source[0], target[0])
        backend.restore(replace(plan, missing=missing), *layers)
    elif not (plan.cycles if isinstance(plan, TensorDiffusion) else plan.iterations):
        if isinstance(source, np.ndarray) and source.dtype == target.dtype:
            target[...] = source
        else:
            backend.diffuse(copying(source.ndim - 1), source, target)
    elif isinstance(plan, Diffusion):
        backend.diffuse(replace(plan, missing=missing), source, target)
    elif isinstance(plan, ItkFlow):
        backend.flow(replace(plan, missing=missing), source, target)
    elif not isinstance(plan, Window):
        backend.flow(plan, source, target)
    elif missing:
        raise ValueError(
            "The image has missing pixels (NaN or masked), which a window filter cannot take. "
            "Fill them first, or use diffuse or denoise, which keep them missing."
        )
    elif source.ndim == 3:
        backend.filter(plan, source, target)
    else:  # The slices of a volume go through as the channels of a flat image do.
        progress.each(range(len(source)), lambda c: backend.filter(plan, source[c], target[c]))

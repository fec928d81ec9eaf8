"""Handing a plan to the right method of a backend."""

from dataclasses import replace

import numpy as np

from .plans import Diffusion, PerChannel, Plan, Restoration, copying
from .protocol import Array, Backend


def execute(backend: Backend, plan: Plan, source: Array, target: Array) -> None:
    """Run a plan between (channels, *spatial) views, once their values are known to be sound."""
    if isinstance(plan, PerChannel):
        for first, end, part in plan.parts:
            execute(backend, part, source[first:end], target[first:end])
        return
    missing, infinite = backend.survey(source) if source.dtype.kind == "f" else (False, False)
    if infinite:
        raise ValueError(
            "The image holds an infinity, but values must be finite, or NaN where one is missing. "
            "Replace it, for example with numpy.where(numpy.isinf(image), numpy.nan, image)."
        )
    if isinstance(plan, Restoration):
        backend.restore(replace(plan, missing=missing), source, target)
    elif plan.iterations == 0 and isinstance(source, np.ndarray) and source.dtype == target.dtype:
        target[...] = source
    elif plan.iterations == 0:
        backend.diffuse(copying(source.ndim - 1), source, target)
    elif isinstance(plan, Diffusion):
        backend.diffuse(replace(plan, missing=missing), source, target)
    elif missing:
        raise ValueError(
            "The image has missing pixels (NaN or masked), which a window filter cannot take. "
            "Fill them first, or use diffuse or denoise, which keep them missing."
        )
    elif source.ndim == 3:
        backend.filter(plan, source, target)
    else:  # The slices of a volume go through as the channels of a flat image do.
        for channel in range(len(source)):
            backend.filter(plan, source[channel], target[channel])

"""Where samples are examined: by a backend's kernels if they pass their test, or else by NumPy."""

from functools import partial
from typing import Any

import numpy as np

from ...backends import Array, Backend, BackendError, selection
from ...operations import COPY, SelfTest
from . import Questions, Samples
from .groups import Groups
from .host import HostSamples
from .network import Reading


def examine(backend: Any, planes: Array, groups: Groups, questions: Questions) -> Samples:
    """Examine (planes, y, x) doubles, or floats on a GPU. With no backend, NumPy does."""
    if backend and backend.name == "cuda":
        from .gpu import GpuSamples

        return GpuSamples(backend.kernels().nearby(planes), groups, questions)
    return HostSamples(backend and backend.kernels(), planes, groups, questions)


def checked_backend(
    name: str, device: int | None = None, dtype: Any = np.float32
) -> Backend | None:
    """The backend of that name, if it is allowed, starts, and examines samples as NumPy does."""
    try:
        if backend := selection.if_allowed(name, device):
            backend.check(("estimate", dtype), "the estimate", partial(mismatch, backend, dtype))
    except BackendError:
        return None
    return backend


def mismatch(backend: Backend, dtype: Any = np.float32) -> str | None:
    """What a backend gets wrong of a sample. Only a GPU has kernels for the network."""
    values = SelfTest("", COPY, (6, 32, 48), np.float64).source()
    groups = Groups(32, 48, 3, 2, 1, 1, 2)
    at_nodes = np.linspace(0, 1, 12, dtype=np.float32).reshape(6, 2)
    questions = Questions(at_nodes, hot_steps=2.0, kind="colour")
    own = values.astype(dtype if backend.name == "cuda" else float)
    found = examine(backend, own, groups, questions)
    expected = HostSamples(None, values, groups, questions)
    records = (found.statistics(1), expected.statistics(1)), (found.summary(1), expected.summary(1))
    parts = [(name, a[name], b[name], 1e-5) for a, b in records for name in a.dtype.names or ()]
    if backend.name == "cuda":
        readings = (samples.reading(1) for samples in (found, expected))
        parts += [(name, a, b, 1e-3) for name, a, b in zip(Reading._fields, *readings, strict=True)]
    for name, a, b, tolerance in parts:
        if not np.allclose(a, b, 1e-3, tolerance):
            return f"gives the wrong {name}"
    return None

"""Edge-preserving denoising by anisotropic diffusion, on CUDA, SIMD or NumPy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.3.0"
__all__ = [
    "BackendError",
    "add_noise",
    "batch",
    "denoise",
    "diffuse",
    "edge_strength",
    "edges",
    "estimate_noise",
    "evolve",
    "filters",
    "metrics",
    "segment",
    "set_threads",
    "tune",
]

if TYPE_CHECKING:
    from . import batch, filters, metrics
    from .backends.protocol import BackendError
    from .backends.threads import set_threads
    from .noise.adding import add_noise
    from .noise.measures import estimate_noise
    from .operations.denoise import denoise
    from .operations.diffuse import diffuse, evolve
    from .operations.edges import edge_strength, edges, segment
    from .operations.tune import tune

# Names load on first use, so that `gpudiff --help` does not wait for NumPy.
_HOMES = {
    "BackendError": "backends.protocol",
    "add_noise": "noise.adding",
    "denoise": "operations.denoise",
    "diffuse": "operations.diffuse",
    "edge_strength": "operations.edges",
    "edges": "operations.edges",
    "estimate_noise": "noise.measures",
    "evolve": "operations.diffuse",
    "segment": "operations.edges",
    "set_threads": "backends.threads",
    "tune": "operations.tune",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module 'gpudiff' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

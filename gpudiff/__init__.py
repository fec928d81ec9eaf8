"""Edge-preserving denoising by anisotropic diffusion, on CUDA, SIMD or NumPy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.4.0"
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
    "learn",
    "metrics",
    "segment",
    "set_threads",
    "tune",
]

if TYPE_CHECKING:
    from . import batch, filters, metrics
    from .api.denoise import denoise
    from .api.diffuse import diffuse, evolve
    from .api.edges import edge_strength, edges, segment
    from .api.tune import tune
    from .backends import BackendError
    from .backends.threads import set_threads
    from .learning import learn
    from .noise.adding import add_noise
    from .noise.measures import estimate_noise

# Names load on first use, so that `gpudiff --help` does not wait for NumPy.
_HOMES = {
    "BackendError": "backends",
    "add_noise": "noise.adding",
    "denoise": "api.denoise",
    "diffuse": "api.diffuse",
    "edge_strength": "api.edges",
    "edges": "api.edges",
    "estimate_noise": "noise.measures",
    "evolve": "api.diffuse",
    "learn": "learning",
    "segment": "api.edges",
    "set_threads": "backends.threads",
    "tune": "api.tune",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in (*__all__, "nn"):  # `import *` leaves that one out, since it needs torch.
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module 'gpudiff' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

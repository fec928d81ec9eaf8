"""The source of the CUDA kernels, and compiling them on first use."""

import logging
import re
import threading
from pathlib import Path
from typing import Any

from ...weights import shapes

_PACKAGE = Path(__file__).parents[2]
# A wheel holds the kernels inside the package; a checkout holds them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
# The kernels in each file. A file is compiled once, or once for each instance of a template.
FILES = {
    "cuda/arrays.cu": ("convert", "survey", "gather"),
    "cuda/step.cu": ("blur", "central_conductance", "step"),
    "cuda/fused.cu": ("fused",),
    "cuda/filter.cu": ("filter",),
    "cuda/stage.cu": ("stage",),
    "cuda/grid.cu": ("stencil",),
    "cuda/blur.cu": ("blur_along",),
    "stencils.h": ("mirror",),
    "repair.h": ("normalise", "mark", "grow", "settle", "relax", "finish"),
    "cells.h": ("halve", "fold", "given_noise", "unfold"),
    "exposure.h": ("removed_light", "spread_light", "restore_light"),
    "jpeg.h": ("bound_change",),
    "mosaic.h": ("demosaic", "remosaic"),
    "series/merging.h": (
        *("weighted_sum", "shrink", "noise_variance", "inherit_flow"),
        *("flow_equations", "solve_flow", "flow_misfits", "earned_flow", "cell_differences"),
        *("conductance_in_time", "merge_frames", "squared_distance", "background_gate"),
        *("product", "add_gated", "band_energies", "unlikeness"),
    ),
    "statistics.h": ("describe_blocks",),
    "suspects.h": ("count_suspects",),
    "cuda/summary.cu": ("summarise",),
    "cuda/features.cu": ("find_scale", "block_features", "knot_features"),
    "cuda/network.cu": ("dense", "pool", "append"),
}
_NOTICE_AFTER = 0.3  # seconds; loading from CuPy's cache is quicker than this

log = logging.getLogger("gpudiff")
_lock = threading.Lock()
_modules: dict[tuple[str, str], Any] = {}
_functions: dict[tuple[str, int], Any] = {}


def _file_of(kernel: str) -> str:
    return next(file for file, names in FILES.items() if kernel.partition("<")[0] in names)


def source(kernel: str) -> str:
    """The file that defines a kernel, with its headers inlined so that CuPy's cache sees them."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        text = path.read_text("utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.*)"', lambda m: expand((path.parent / m[1]).resolve()), text)

    macros = "".join(f"#define {name} {value}\n" for name, value in shapes.macros().items())
    return macros + expand(FOLDER / _file_of(kernel))


def compiled(kernel: str) -> Any:
    """The RawKernel for a name such as `fold` or `step<float>`, on the current device."""
    import cupy

    key = (kernel, int(cupy.cuda.runtime.getDevice()))
    if key not in _functions:
        with _lock:
            _functions[key] = _functions.get(key) or _compile(kernel)
    return _functions[key]


def _compile(kernel: str) -> Any:
    import cupy

    file = _file_of(kernel)
    instance = kernel if "<" in kernel else ""
    if (file, instance) not in _modules:
        names = [instance] if instance else None
        options = {"code": source(kernel), "options": ("--std=c++17",), "name_expressions": names}
        _modules[file, instance] = cupy.RawModule(**options)
    message = f"Compiling {instance or file} for the GPU. Later runs will find it in the cache."
    notice = threading.Timer(_NOTICE_AFTER, log.info, [message])
    notice.start()
    try:
        return _modules[file, instance].get_function(kernel)
    finally:
        notice.cancel()

"""The source of the CUDA kernels, and compiling them on first use."""

import re
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[2]
# A wheel holds the kernels inside the package; a checkout holds them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
FILES = {
    "cuda/arrays.cu": ("convert", "survey"),
    "cuda/step.cu": ("blur", "central_conductance", "step"),
    "cuda/fused.cu": ("fused",),
    "cuda/filter.cu": ("filter",),
    "cuda/stage.cu": ("stage_flux", "stage_update"),
    "restore.h": ("normalise", "grow", "relax", "fold", "refine", "unfold"),
}


def source(kernel: str) -> str:
    """The file that defines a kernel, with its headers inlined so that CuPy's cache sees them."""
    name = kernel.partition("<")[0]
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        text = path.read_text("utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.*)"', lambda m: expand((path.parent / m[1]).resolve()), text)

    return expand(FOLDER / next(file for file, names in FILES.items() if name in names))


@cache
def compiled(kernel: str) -> Any:
    """The RawKernel for a name such as `step<float>`. CuPy compiles it for each device."""
    import cupy

    module = cupy.RawModule(
        code=source(kernel), options=("--std=c++17",), name_expressions=[kernel]
    )
    return module.get_function(kernel)

"""The source of the CUDA kernels, and compiling them on first use."""

import logging
import re
import threading
from functools import cache
from pathlib import Path
from typing import Any

from ...models import shapes

_PACKAGE = Path(__file__).parents[2]
# A wheel holds the kernels inside the package; a checkout holds them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
_KERNEL = re.compile(
    r"^(?:GD_KERNEL|__global__) void\s+(?:__launch_bounds__\(.*\)\s+)?(\w+)\(", re.M
)
_NOTICE_AFTER = 0.3  # seconds; loading from CuPy's cache is quicker than this

log = logging.getLogger("gpudiff")
_lock = threading.Lock()
_modules: dict[tuple[str, str], Any] = {}
_functions: dict[tuple[str, int], Any] = {}


@cache
def files() -> dict[str, str]:
    """The file that defines each kernel. It is compiled once for each template instance."""
    paths = sorted({*FOLDER.rglob("*.h"), *FOLDER.rglob("*.cu")} - {*FOLDER.glob("cpu/*")})
    return {
        name: path.relative_to(FOLDER).as_posix()
        for path in paths
        for name in _KERNEL.findall(path.read_text("utf-8"))
    }


def _file_of(kernel: str) -> str:
    return files()[kernel.partition("<")[0]]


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


def name_of(kernel: Any) -> str:
    """The name for which `compiled` gave that."""
    return next(name for (name, _), each in list(_functions.items()) if each is kernel)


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

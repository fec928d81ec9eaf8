"""Finding and calling the compiled library of `kernels/cpu`."""

import ctypes
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import BackendError

INSTRUCTION_SETS = {"baseline": 16, "avx2": 32, "avx512": 64}  # and their vectors' bytes
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
_ALLOCATING = ("blur_planes", "diffuse", "filter", "stage", "stream")  # The others return nothing.
_FIX = "Install a C++17 compiler (g++ or clang++), then reinstall gpudiff with --no-cache-dir."


class Library:
    """One build: by default, that for the widest instruction set that this processor runs."""

    def __init__(self) -> None:
        # Python finds the source in a checkout, though the libraries are in the installed copy.
        roots = (str(Path(__file__).parents[3]), *sys.path)
        folders = (Path(root, "gpudiff.libs") for root in roots)
        folder = next((f for f in folders if (f / f"processor{_SUFFIX}").exists()), None)
        if folder is None:
            raise BackendError(f"gpudiff was installed without its native library. {_FIX}")
        self._folder = folder
        widest = self._opened("processor").widest_vector()
        self.usable = [
            name
            for name, size in INSTRUCTION_SETS.items()
            if size <= widest and (folder / f"{name}{_SUFFIX}").exists()
        ]
        if not self.usable:
            raise BackendError(f"The native library was built for another processor. {_FIX}")
        simd = os.environ.get("GPUDIFF_SIMD") or self.usable[-1]
        if simd not in self.usable:
            raise BackendError(
                f"GPUDIFF_SIMD is {simd!r}, but with this install, this processor runs "
                f"{', '.join(self.usable)}."
            )
        self.load(simd)

    def load(self, simd: str) -> None:
        """Use the build for that instruction set from now on."""
        self.simd, self._library = simd, self._opened(simd)

    def _opened(self, name: str) -> ctypes.CDLL:
        try:
            return ctypes.CDLL(str(self._folder / f"{name}{_SUFFIX}"))
        except OSError as error:
            raise BackendError(f"The native library does not load: {error}. {_FIX}") from error

    def narrower(self) -> str | None:
        """The next build to try, unless there is none or this one was asked for by name."""
        rank = self.usable.index(self.simd)
        return self.usable[rank - 1] if rank and not os.environ.get("GPUDIFF_SIMD") else None

    def call(self, kernel: str, *arguments: Any) -> None:
        """Call a kernel. This releases the GIL."""
        status = getattr(self._library, kernel)(*map(_argument, arguments))
        if status and kernel in _ALLOCATING:
            raise MemoryError("The native backend ran out of memory.")


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.flags.carray and value.size:  # Its buffer gives the address sooner.
            return ctypes.byref(ctypes.c_char.from_buffer(value.data))
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, float):
        return ctypes.c_double(value)
    return ctypes.c_int64(value) if isinstance(value, int) else value

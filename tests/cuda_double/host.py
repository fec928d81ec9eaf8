"""Compiling a kernel's unchanged source for the host."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CACHE = Path(tempfile.gettempdir(), f"gpudiff-double-{os.getuid()}")
PRELUDE = (HERE / "cuda.h").read_text().replace("#pragma once", "")


def build(source, flags, link=None):
    """The compiled file, cached by content. With `link`, linking is a step of its own."""
    output = CACHE / hashlib.sha256(repr((source, flags, link)).encode()).hexdigest()[:24]
    if not output.exists():
        CACHE.mkdir(0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            command = ["g++", "-std=c++17", "-fno-strict-aliasing", *flags, "-xc++", "-"]
            subprocess.run([*command, "-o", "a"], input=source.encode(), cwd=folder, check=True)
            if link:
                subprocess.run(["g++", *link, "a", "-o", "b"], cwd=folder, check=True)
            Path(folder, "b" if link else "a").replace(output)
    return output


class HostKernel:
    """A kernel's C++ source, or its translated PTX, as a function on the host."""

    def __init__(self, name, source, counting):
        parts = [PRELUDE, source, f"#define KERNEL {name}", (HERE / "fibres.h").read_text()]
        barriers = int("__syncthreads" in source)
        level = "-O2" if name.startswith("stage") else "-Og" if name == "translated" else "-O1"
        flags = [level, "-w", "-fwrapv", "-fPIC", "-U_FORTIFY_SOURCE", f"-DBARRIERS={barriers}"]
        if counting:  # ThreadSanitizer's hooks see each load and store; we supply the hooks.
            text = "\n".join([*parts, (HERE / "counters.h").read_text()])
            path = build(text, [*flags, "-c", "-fsanitize=thread", "-fno-exceptions"], ["-shared"])
        else:
            path = build("\n".join(parts), [*flags, "-shared"])
        self.library = ctypes.PyDLL(str(path))  # The GIL guards the static "shared" memory.
        self.library.parameters.restype = ctypes.c_char_p
        self.parameters = self.library.parameters().decode().split()
        self._counting = counting

    @staticmethod
    @cache
    def of(name, source, counting):
        return HostKernel(name, source, counting)

    def run(self, grid, block, arguments, blocks, buffers):
        """Run all blocks in a shuffled order, or only some. Returns what was counted."""
        if self._counting:
            bounds = [edge for b in buffers for edge in (b.start, b.start + b.size)]
            self.library.watch((ctypes.c_size_t * len(bounds))(*bounds), len(bounds))
        shuffled = blocks
        if blocks is None:  # Even of two blocks, the later one must go first.
            shuffled = np.random.default_rng(grid).permutation(grid)
            shuffled = shuffled[:: -1 if shuffled[0] < shuffled[-1] else 1]
        order = (np.array(shuffled) % grid).astype(np.uint32)
        addresses = map(ctypes.c_void_p, (order.ctypes.data, arguments))
        self.library.run(grid, block, len(order), *addresses)
        names = ("bytes", "exponentials") if self._counting else ()
        return {name: ctypes.c_longlong.in_dll(self.library, name).value for name in names}

"""Run the kernels of another system's wheel here, and compare them with NumPy's results.

    apt-get install wine wine64 qemu-user libc6-arm64-cross
    python scripts/run_wheel.py dist/*win_amd64.whl dist/*aarch64.whl

Python stays on this machine, and sends each call to a small program under Wine or QEMU.
"""

import ctypes
import os
import re
import runpy
import struct
import subprocess
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import gpudiff
from gpudiff.backends.native import Native
from gpudiff.backends.native.library import INSTRUCTION_SETS
from gpudiff.methods import checkup

ROOT = Path(__file__).parents[1]
BUILD = runpy.run_path(str(ROOT / "hatch_build.py"))
RUNNERS = {
    "win_amd64": ["wine"],
    "manylinux_2_17_aarch64": ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
    "manylinux_2_17_x86_64": [],
}


class Remote:
    """Stands in for `Library`. Each call takes the memory that it uses there and back."""

    def __init__(self, server: list[str], library: Path) -> None:
        path = f"Z:{library}".replace("/", "\\") if library.suffix == ".dll" else str(library)
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(
            [*server, path], env=os.environ | {"WINEDEBUG": "-all"}, **pipes
        )
        self.simd = library.stem

    def narrower(self) -> None:
        """A build that differs is to be reported, and not replaced."""

    def call(self, kernel: str, *arguments: Any) -> int:
        """Call a kernel, and return its status."""
        buffers: list[tuple[int, int]] = []  # address, size
        encoded = []
        for value in arguments:
            if isinstance(value, int | float | ctypes.Structure):
                code = "d" if isinstance(value, float) else "q"
                data = (
                    bytes(value)
                    if isinstance(value, ctypes.Structure)
                    else struct.pack(code, value)
                )
                encoded += [struct.pack("q", -1), _block(data)]
                continue
            address, buffer = _memory_of(value)
            buffers += [buffer] if buffer not in buffers else []
            offset = struct.pack("q", address - buffer[0])
            encoded += [struct.pack("q", buffers.index(buffer)), _block(offset)]
        blocks = [_block(ctypes.string_at(*buffer), buffer[0] % 64) for buffer in buffers]
        counts = struct.pack("qq", len(buffers), len(arguments))
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        requests.write(b"".join([_block(kernel.encode()), counts, *blocks, *encoded]))
        requests.flush()
        if len(status := replies.read(8)) < 8:
            raise SystemExit(f"The program stopped in {kernel}.")
        for address, size in buffers:
            ctypes.memmove(address, replies.read(size), size)
        return int(struct.unpack("q", status)[0])


def _block(data: bytes, phase: int = 0) -> bytes:
    return struct.pack("qq", len(data), phase) + data


def _memory_of(value: Any) -> tuple[int, tuple[int, int]]:
    """Where an array or a reference points, and the whole of the memory that it points into."""
    if not isinstance(value, np.ndarray):
        return ctypes.addressof(value._obj), (ctypes.addressof(value._obj), 4)
    whole = value
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    return value.ctypes.data, (whole.ctypes.data, whole.nbytes)


def build_server(target: str, folder: Path) -> list[str]:
    """The command that starts the program for that target."""
    zig = [sys.executable, "-m", "ziglang"]
    where = ["-target", BUILD["TARGETS"][target]]
    flags = [*BUILD["FLAGS"].split(), *BUILD["macros"](ROOT), "-w", "-O1"]
    expand = [*zig, "c++", *where, *flags, "-E", ROOT / "kernels/cpu/library.cpp"]
    text = subprocess.run(expand, capture_output=True, text=True, check=True).stdout
    exported = r'(?:\(dllexport\)\)?|\("default"\)\)\)) (?:void|int) (\w+)\('
    names = [*re.findall(exported, text), "widest_vector"]
    flags.append("-DKERNELS=" + " ".join(f"X({name})" for name in names))
    part, program = folder / "server.o", folder / "server.exe"
    subprocess.run(
        [*zig, "c++", *where, *flags, "-c", ROOT / "scripts/foreign/server.cpp", "-o", part],
        check=True,
    )
    subprocess.run([*zig, "cc", *where, "-O3", "-s", part, "-o", program], check=True)
    return [*RUNNERS[target], str(program)]


def check(wheel: Path) -> bool:
    """Run every self-test job on each of the wheel's libraries that this processor can run."""
    target = wheel.stem.rpartition("-")[2]
    passed = True
    if target not in RUNNERS:
        raise SystemExit(f"{wheel.name} cannot run here. These can: {', '.join(RUNNERS)}.")
    with TemporaryDirectory() as name, zipfile.ZipFile(wheel) as archive:
        archive.extractall(name)
        server = build_server(target, Path(name))
        libraries = {path.stem: path for path in Path(name, "gpudiff.libs").iterdir()}
        widest = Remote(server, libraries["processor"]).call("widest_vector")
        for simd in (
            s for s, size in INSTRUCTION_SETS.items() if s in libraries and size <= widest
        ):
            backend: Any = Native()
            backend.library = Remote(server, libraries[simd])
            wrong = [text for job in checkup.jobs() if (text := checkup.check(backend, job))]
            print(
                f"{target}, {simd}: {len(checkup.jobs()) - len(wrong)} jobs agree with NumPy",
                *wrong,
                sep="\n",
            )
            passed &= not wrong
    return passed


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit("usage: python scripts/run_wheel.py WHEEL...")
    gpudiff.set_threads(1)
    results = [check(Path(wheel)) for wheel in sys.argv[1:]]
    raise SystemExit(0 if all(results) else 1)

"""Build hook: compile the native library for each instruction set.

It uses `CXX`, or else the machine's `c++`, or else the `ziglang` package, which it then asks for.
GPUDIFF_TARGET names one of the TARGETS to build for with ziglang, in place of this machine.
GPUDIFF_BUILD=quick builds only the one instruction set that this processor would use.
"""

import ctypes
import hashlib
import os
import platform
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

try:
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface
except ImportError:  # `scripts/card.py` compiles the libraries on machines without it.
    BuildHookInterface = object  # type: ignore[assignment, misc]

FOLDER = "gpudiff.libs"
ZIG = "ziglang>=0.14,<0.17"
# Neither flag about maths changes a result: they only let loops that round be vectorised.
FLAGS = (
    "-std=c++17 -O3 -fPIC -fvisibility=hidden -ffp-contract=fast -fno-math-errno "
    "-fno-trapping-math -fno-strict-aliasing -fno-exceptions -fno-rtti"
)


class InstructionSet(NamedTuple):
    """How to ask for one, and how wide its vectors are."""

    flags: str
    zig_flags: str
    vector_bytes: int
    clang_flags: str = ""  # for Zig too


BASELINE = InstructionSet("", "-mcpu=baseline", 16)
# With 16 registers, LLVM's scheduler spills the sums of the trained stages' inner loops.
UNSCHEDULED = "-mllvm -enable-misched=false"
X86 = {
    "avx2": InstructionSet("-mavx2 -mfma -mtune=haswell", "-mcpu=x86_64_v3", 32, UNSCHEDULED),
    "avx512": InstructionSet(
        "-mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512",
        "-mcpu=x86_64_v4 -mprefer-vector-width=512",
        64,
    ),
}
# Each wheel's platform tag, and Zig's name for it.
TARGETS = {
    "manylinux_2_17_x86_64": "x86_64-linux-gnu.2.17",
    "manylinux_2_17_aarch64": "aarch64-linux-gnu.2.17",
    "win_amd64": "x86_64-windows-gnu",
    "macosx_11_0_x86_64": "x86_64-macos.11.0",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
}


class NativeBuild(BuildHookInterface):  # type: ignore[type-arg]
    """Adds the libraries to the wheel, or builds them in place for an editable install."""

    def dependencies(self) -> list[str]:
        """Zig, if it is the compiler, on the processors that it is published for."""
        published = platform.machine().lower() in ("x86_64", "amd64", "arm64", "aarch64")
        return [ZIG] if published and not system_compiler() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Compile. A failure costs speed, not the install, unless a target was named."""
        self.scratch, target = tempfile.mkdtemp(), os.environ.get("GPUDIFF_TARGET")
        folder = Path(self.root if version == "editable" else self.scratch, FOLDER)
        try:
            compile_libraries(Path(self.root), folder, target)
        except (OSError, subprocess.CalledProcessError) as error:
            shutil.rmtree(folder, ignore_errors=True)
            if target:
                raise
            self.app.display_warning(f"No native backend, so gpudiff will run on NumPy: {error}")
            return
        if version != "editable":
            machine = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            machine = machine.replace("universal2", platform.machine())
            build_data["force_include"][str(folder)] = FOLDER
            build_data.update(pure_python=False, tag=f"py3-none-{target or machine}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Remove the scratch folder."""
        shutil.rmtree(self.scratch)


@cache
def system_compiler() -> list[str] | None:
    """The command of a C++17 compiler that works, or None if Zig is to be used."""
    given = os.environ.get("CXX") or "c++"
    if os.environ.get("GPUDIFF_TARGET"):
        return None
    # A path may hold spaces, and on Windows backslashes.
    words = [given] if shutil.which(given) else shlex.split(given, posix=os.name != "nt")
    command = [word.strip('"') for word in words]
    probe = [*command, "-std=c++17", "-fsyntax-only", "-xc++", "-"]
    try:  # A Mac has a `c++` even when its developer tools are not installed.
        done = subprocess.run(probe, input=b"#include <utility>\n", capture_output=True)
    except OSError:
        return None
    return None if done.returncode else command


def macros(root: Path) -> list[str]:
    """The flags that give the kernels the shapes of the trained models."""
    shapes = runpy.run_path(str(root / "gpudiff/models/shapes.py"))
    return [f"-D{name}={value}" for name, value in shapes["macros"]().items()]


def compile_libraries(root: Path, folder: Path, target: str | None = None) -> None:
    """Build the libraries into `folder`. Those that it holds from the same source are kept."""
    if target and target not in TARGETS:
        raise OSError(f"GPUDIFF_TARGET must be one of {', '.join(TARGETS)}, but is {target!r}.")
    machine = target or sysconfig.get_platform().replace("universal2", platform.machine())
    suffix = ".dll" if machine.startswith(("win", "mingw")) else ".so"
    sets = {"baseline": BASELINE} | (X86 if machine.endswith(("x86_64", "amd64")) else {})
    flags, compiler = [*FLAGS.split(), *macros(root)], system_compiler()
    sources = sorted([*root.glob("kernels/**/*.h"), *root.glob("kernels/cpu/*.cpp")])
    inputs = repr((flags, compiler, target, sets, [path.read_bytes() for path in sources]))
    stamp = folder / f"{hashlib.sha256(inputs.encode()).hexdigest()[:16]}.stamp"
    if not stamp.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        stamp.touch()

    def build(name: str, source: str = "library") -> None:
        library, chosen = folder / f"{name}{suffix}", sets.get(name, BASELINE)
        if library.exists():
            return
        with tempfile.TemporaryDirectory() as scratch:
            path, built = root / f"kernels/cpu/{source}.cpp", Path(scratch, library.name)
            if compiler:
                static = ["-static"] if suffix == ".dll" else []  # mingw's own DLLs are not found.
                options = [*flags, *chosen.flags.split(), "-shared", *static]
                options += chosen.clang_flags.split() if _is_clang(compiler) else []
                subprocess.run([*compiler, *options, path, "-o", built], check=True)
            else:
                options = [*flags, *chosen.clang_flags.split(), "-w"]
                _build_with_zig(path, built, options, chosen.zig_flags, target)
            shutil.move(built, library)

    build("processor", "processor")
    names = list(sets)
    if os.environ.get("GPUDIFF_BUILD") == "quick" and not target:
        widest = ctypes.CDLL(str(folder / f"processor{suffix}")).widest_vector()
        names = [name for name in names if sets[name].vector_bytes <= widest][-1:]
    with ThreadPoolExecutor() as pool:
        list(pool.map(build, names))


def _is_clang(compiler: list[str]) -> bool:
    return b"clang" in subprocess.run([*compiler, "--version"], capture_output=True).stdout


def _build_with_zig(
    source: Path, library: Path, flags: list[str], cpu: str, target: str | None
) -> None:
    """Linking as C spares Zig from building its C++ runtime, which takes minutes."""
    zig, part = [sys.executable, "-m", "ziglang"], library.with_suffix(".o")
    where = ["-target", TARGETS[target]] if target else []
    subprocess.run(
        [*zig, "c++", *where, *flags, *cpu.split(), "-g0", "-c", source, "-o", part], check=True
    )
    link: list[str | Path] = [
        *where,
        BASELINE.zig_flags,
        "-O3",
        "-shared",
        "-s",
        part,
        "-lm",
        "-o",
        library,
    ]
    subprocess.run([*zig, "cc", *link], check=True)

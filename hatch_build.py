"""Build hook: compile the native library for each instruction set, if there is a compiler."""

import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "gpudiff.libs"
# Neither flag about maths changes a result: they only let loops that round be vectorised.
FLAGS = (
    "-std=c++17 -O3 -shared -fPIC -fvisibility=hidden -ffp-contract=fast "
    "-fno-math-errno -fno-trapping-math -fno-strict-aliasing"
)
X86 = {
    "avx2": "-mavx2 -mfma -mtune=haswell",
    "avx512": "-mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512",
}


class NativeBuild(BuildHookInterface):  # type: ignore[type-arg]
    """Adds the libraries to the wheel, or builds them in place for an editable install."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Compile. A failure costs speed, not the install."""
        self.scratch = tempfile.mkdtemp()
        folder = Path(self.root if version == "editable" else self.scratch, FOLDER)
        try:
            compile_libraries(Path(self.root), folder)
        except (OSError, subprocess.CalledProcessError) as error:
            shutil.rmtree(folder, ignore_errors=True)
            self.app.display_warning(f"No native backend, so gpudiff will run on NumPy: {error}")
            return
        if version != "editable":
            machine = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["force_include"][str(folder)] = FOLDER
            build_data.update(pure_python=False, tag=f"py3-none-{machine}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Remove the scratch folder."""
        shutil.rmtree(self.scratch)


def compile_libraries(root: Path, folder: Path) -> None:
    """Build every library for this kind of processor into `folder`."""
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    targets = {"baseline": ""} | (X86 if platform.machine() in ("x86_64", "AMD64") else {})
    folder.mkdir(exist_ok=True)

    def build(name: str) -> None:
        files = [str(root / "kernels/cpu/library.cpp"), "-o", str(folder / f"{name}.so")]
        subprocess.run([*compiler, *FLAGS.split(), *targets[name].split(), *files], check=True)

    with ThreadPoolExecutor() as pool:
        list(pool.map(build, targets))

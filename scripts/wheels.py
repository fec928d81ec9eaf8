"""Build self-contained wheels for Linux, Windows and macOS, on any one of them.

pip install --group wheels
python scripts/wheels.py dist [TARGET ...]
"""

import argparse
import os
import runpy
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def main() -> None:
    """Read the arguments and build."""
    targets = runpy.run_path(str(ROOT / "hatch_build.py"))["TARGETS"]
    parser = argparse.ArgumentParser(description="Build gpudiff's wheels with Zig.")
    parser.add_argument("folder", help="where to put them")
    parser.add_argument("targets", nargs="*", help=f"any of: {', '.join(targets)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(targets):
        parser.error(f"no target {min(unknown)!r}; choose from {', '.join(targets)}")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", arguments.folder]
    for target in arguments.targets or targets:
        print(f"Building for {target}", flush=True)
        subprocess.run([*build, ROOT], env=os.environ | {"GPUDIFF_TARGET": target}, check=True)


if __name__ == "__main__":
    main()

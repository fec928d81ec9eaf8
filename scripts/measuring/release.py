"""A built copy of the last release, or of the commit in GPUDIFF_AGAINST, to measure against."""

import os
import subprocess
import sys
import tarfile
from functools import cache
from io import BytesIO
from pathlib import Path
from tempfile import gettempdir

ROOT, COMMIT = Path(__file__).parents[2], os.environ.get("GPUDIFF_AGAINST", "84e942e")
_BUILD = """
import hatch_build, pathlib
hatch_build.compile_libraries(pathlib.Path.cwd(), pathlib.Path.cwd() / "gpudiff.libs")
"""


@cache
def folder() -> Path:
    """Where it is. Python that starts there imports it."""
    copy = Path(gettempdir(), f"gpudiff-{COMMIT}")
    if not (copy / "gpudiff.libs").exists():
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(copy, filter="data")
        subprocess.run([sys.executable, "-c", _BUILD], cwd=copy, check=True)
    return copy


def figure(code: str, tree: Path) -> float:
    """The number that some code prints, when it runs on this checkout or on the release."""
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=tree))

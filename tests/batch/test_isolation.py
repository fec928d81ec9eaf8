"""A crash costs one file, and no run disturbs another."""

import json
import os
import subprocess

from gpudiff.batch import manifest, run, worker
from gpudiff.pipeline import staging
from tests.support import GPUDIFF, random, save

# Stands in for a codec whose C code crashes, in every process that meets the file.
CRASHING = """
import os, sys
sys.addaudithook(lambda event, given: event == "open" and str(given[0]).endswith("b.png")
    and sys._getframe(1).f_back.f_code.co_name == "read_bytes" and os.abort())
"""


def test_a_rerun_names_the_file_that_crashes_and_finishes_the_others(tmp_path):
    for name in "abcd":
        save(tmp_path / f"in/{name}.png", random((20, 20), "u1"))
    (tmp_path / "sitecustomize.py").write_text(CRASHING)
    command = [*GPUDIFF, "batch", tmp_path / "in", tmp_path / "out", "--method", "median", "--json"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    first, *reruns = (
        subprocess.run(command, capture_output=True, env=environment) for _ in range(3)
    )
    assert first.returncode < 0
    for rerun in reruns:
        (failed,) = (file for file in json.loads(rerun.stdout)["files"] if file["error"])
        assert (rerun.returncode, failed["input"]) == (1, "b.png")
        assert "crash" in failed["error"]
    assert sorted(path.name for path in (tmp_path / "out").glob("*.png")) == [
        "a.png",
        "c.png",
        "d.png",
    ]
    assert subprocess.run(command, capture_output=True).returncode == 0
    assert not (tmp_path / "out" / manifest.IN_PROGRESS).exists()


def test_a_batch_clears_only_its_own_temporary_files(tmp_path):
    save(tmp_path / "in/a.png", random((20, 20), "u1"))
    own, waiting, abandoned = (
        staging.stage(tmp_path / "out" / name, lambda file: file.write(b"?"))
        for name in ("a.png", "videos/a.png", "gone.png")
    )
    os.utime(abandoned, (0, 0))
    # This one is for the same output, and is still being written while the batch runs.
    busy = staging.stage(tmp_path / "out/a.png", lambda _: run(tmp_path / "in", tmp_path / "out"))
    assert [path.exists() for path in (own, abandoned, waiting, busy)] == [False, False, True, True]


def test_a_fault_of_ours_is_called_so():
    for error in ZeroDivisionError("division by zero"), ValueError("math domain error"):
        assert worker.explain(error).startswith("gpudiff met a fault of its own")
    assert worker.explain(ValueError("The image is empty.")) == "The image is empty."

"""Try gpudiff on a GPU, and write one file that tells us how it went.

It takes the timings first, and then runs `doctor`, the GPU's tests and compute-sanitizer side by
side. The file names the machine's hardware and versions. Nothing is sent anywhere.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import IO

ROOT = Path(__file__).resolve().parents[1]
NEEDED = ("cupy", "numpy", "scipy", "PIL", "click", "tqdm", "pytest")
_BUILD = """
import hatch_build, pathlib, sys
hatch_build.compile_libraries(pathlib.Path.cwd(), pathlib.Path(sys.argv[1], "gpudiff.libs"))
"""
_GRACE = 10  # seconds in which an interrupted step may still say what it found
_MOST_SHARES = 6  # processes that run tests


class Report:
    """Runs steps, each in a process of its own, so that a crash or a hang stops no other."""

    def __init__(self, file: IO[str], seconds: float, environment: dict[str, str]) -> None:
        self.failed: list[str] = []
        self._file, self._environment = file, environment
        self._end = time.monotonic() + seconds - 2 * _GRACE
        self._lock = threading.Lock()

    def write(self, text: str) -> None:
        """Add to the file at once."""
        print(text, file=self._file, flush=True)

    def alone(self, name: str, command: list[str], share: float) -> None:
        """Run a step that writes to the file as it goes, in at most a `share` of the time left."""
        self.write(f"\n## {name}\n")
        self.write(self._run(name, command, self._file, share))

    def beside_others(self, name: str, command: list[str]) -> None:
        """Run a step whose output is added when it ends."""
        with tempfile.TemporaryFile("w+", errors="replace") as output:
            outcome = self._run(name, command, output, 1)
            output.seek(0)
            with self._lock:
                self.write(f"\n## {name}\n\n{output.read()}{outcome}")

    def _run(self, name: str, command: list[str], output: IO[str], share: float) -> str:
        print(f"Running {name}...\n", end="", flush=True)
        environment = dict(self._environment)
        if "pytest" in command:  # With no GPU, the tests put their own emulated one in place.
            paths = environment["PYTHONPATH"].split(os.pathsep)
            environment["PYTHONPATH"] = os.pathsep.join(p for p in paths if "cuda_double" not in p)
        started = time.monotonic()
        with subprocess.Popen(
            command, cwd=ROOT, env=environment, stdout=output, stderr=output
        ) as process:
            try:
                outcome = f"Exit status {process.wait(share * (self._end - started))}"
            except subprocess.TimeoutExpired:
                outcome = "Ran out of time"
                _stop(process)
        if outcome != "Exit status 0":
            self.failed.append(name)
        return f"\n{outcome}, after {time.monotonic() - started:.0f} s."


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)
    try:
        process.wait(_GRACE)
    except subprocess.TimeoutExpired:
        process.kill()


def _checks(tests: str, scratch: str) -> dict[str, list[str]]:
    doctor = [sys.executable, "-m", "gpudiff", "doctor"]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shares = min(max((cores or 1) - 1, 1), _MOST_SHARES)
    pytest = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "--tb=short", "-k", tests]
    pytest += ["--continue-on-collection-errors"]
    checks = {"doctor": doctor}
    for n in range(1, shares + 1):
        own = [f"--on-device={n}/{shares}", f"--basetemp={Path(scratch, str(n))}"]
        checks[f"tests, {n} of {shares}"] = [*pytest, *own]
    if sanitizer := shutil.which("compute-sanitizer"):
        for tool in "memcheck", "racecheck":
            checks[tool] = [sanitizer, "--tool", tool, "--error-exitcode", "1", *doctor]
    return checks


def main() -> None:
    """Read the arguments, and run each step."""
    parser = argparse.ArgumentParser("scripts/try-gpu", description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, default=Path("gpudiff-gpu-report.txt"))
    parser.add_argument("--offline", action="store_true", help="install nothing")
    parser.add_argument("--minutes", type=float, default=8, help="end by then (default: 8)")
    parser.add_argument("--tests", default="", metavar="WORDS", help="as pytest's -k")
    arguments = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        parser.error(f"{sys.executable} is older than Python 3.11. Set PYTHON to a newer one.")
    try:
        file = arguments.file.open("w", encoding="utf-8")
    except OSError as error:
        parser.error(f"{arguments.file} cannot be written: {error.strerror}. Name another file.")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A queue may start it ignored.
    with file, tempfile.TemporaryDirectory() as scratch:
        paths = filter(None, [str(ROOT), scratch, os.environ.get("PYTHONPATH")])
        own = {"PYTHONPATH": os.pathsep.join(paths), "GPUDIFF_BUILD": "quick"}
        own |= {"PYTHONUNBUFFERED": "1", "OMP_NUM_THREADS": "1", "GPUDIFF_TEST_BACKENDS": "cuda"}
        report = Report(file, 60 * arguments.minutes, os.environ | own)
        if lacking := [name for name in NEEDED if not find_spec(name)]:
            print(
                message := f"{sys.executable} lacks {', '.join(lacking)}, so some steps will fail."
            )
            report.write(message)
        built = ROOT if os.access(ROOT, os.W_OK) else scratch
        report.alone("compiling for the CPU", [sys.executable, "-c", _BUILD, str(built)], 0.3)
        report.alone("timings", [sys.executable, "-m", "scripts.measuring.card"], 0.4)
        checks = _checks(arguments.tests, scratch)
        with ThreadPoolExecutor(len(checks)) as threads:
            list(threads.map(report.beside_others, checks, checks.values()))
        verdict = f"Not passed: {'; '.join(report.failed)}." if report.failed else "All passed."
        report.write(f"\n{verdict}")
    print(f"{verdict} Please send us {arguments.file}.")
    raise SystemExit(bool(report.failed))


if __name__ == "__main__":
    main()

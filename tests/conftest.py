"""Which backends the tests run on. GPUDIFF_TEST_BACKENDS names those that must not be skipped."""

import os
import signal
import subprocess
import sys
from importlib.util import find_spec
from shutil import which

import pytest
from hypothesis import HealthCheck, settings

from gpudiff import BackendError
from gpudiff.backends import cuda, selection, selftest

# A job in the background starts with Ctrl-C ignored, and would pass that on to its children.
signal.signal(signal.SIGINT, signal.default_int_handler)

REQUIRED = os.environ.get("GPUDIFF_TEST_BACKENDS", "").split(",")
SKIPPED = "gpudiff/skipped"  # the key, in pytest's cache, of the tests that the last run skipped

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _has_device():
    probe = [sys.executable, "-c", "import cupy; cupy.zeros(1)"]
    return cuda.gpu_present() and subprocess.run(probe, capture_output=True).returncode == 0


HAS_DEVICE = _has_device()
EMULATED = bool(sys.platform == "linux" and find_spec("cupy") and which("g++") and not HAS_DEVICE)
if EMULATED:
    from tests import cuda_double

    cuda_double.install()

try:
    os.environ["GPUDIFF_BACKEND"] = selection.load("native").name
except BackendError:
    os.environ["GPUDIFF_BACKEND"] = "numpy"


def need(name):
    try:
        selection.load(name)
    except BackendError as error:
        # Where there is a device, real or emulated, a backend that does not start is broken.
        required = name in REQUIRED or (name == "cuda" and (EMULATED or HAS_DEVICE))
        (pytest.fail if required else pytest.skip)(f"No {name} backend: {error}")
    return name


@pytest.fixture(params=["numpy", "native", "cuda"])
def backend(request):
    return need(request.param)


@pytest.fixture
def native():
    return need("native")


@pytest.fixture
def cupy():
    need("cuda")
    import cupy

    return cupy


@pytest.fixture
def double(cupy, monkeypatch):
    """The emulated device, with a fresh log and fresh probes."""
    if not EMULATED:
        pytest.skip("This test inspects the emulated GPU, and there is a real one.")
    from gpudiff.backends.cuda import replay
    from tests.cuda_double import DEVICE, modules

    monkeypatch.setattr(modules, "PROBE", modules.Probe())
    monkeypatch.setattr(DEVICE, "probe", modules.PROBE, raising=False)
    # The checks before first use have tests of their own, and would fill the log.
    monkeypatch.setattr(selftest.FirstUse, "__call__", lambda *_: None)
    replay.forget()
    DEVICE.log.clear()
    yield DEVICE
    replay.forget()


def pytest_addoption(parser):
    parser.addoption(
        "--last-skipped", action="store_true", help="run only the tests that the last run skipped"
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--last-skipped"):
        wanted = set(config.cache.get(SKIPPED, []))
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid not in wanted])
        items[:] = [item for item in items if item.nodeid in wanted]


def pytest_terminal_summary(terminalreporter, config):
    from tests.support import NO_DATA

    skipped = terminalreporter.stats.get("skipped", [])
    if not hasattr(config, "workerinput"):
        config.cache.set(SKIPPED, [report.nodeid for report in skipped])
    if count := sum(NO_DATA in str(report.longrepr) for report in skipped):
        terminalreporter.write_line(
            f"{count} tests were skipped for lack of public data. "
            "scripts/fetch_sets.py gets that for most measures of quality."
        )

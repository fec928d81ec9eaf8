"""Which backends the tests run on. GPUDIFF_TEST_BACKENDS names those that must not be skipped."""

import os
import re
import signal
import subprocess
import sys
from importlib.util import find_spec
from shutil import which

import pytest

from gpudiff import BackendError
from gpudiff.backends import cuda, selection, selftest
from tests.absent import excuse_missing_packages

# A job in the background starts with Ctrl-C ignored, and would pass that on to its children.
signal.signal(signal.SIGINT, signal.default_int_handler)

REQUIRED = os.environ.get("GPUDIFF_TEST_BACKENDS", "").split(",")
SKIPPED = "gpudiff/skipped"  # the key, in pytest's cache, of the tests that the last run skipped

if find_spec("hypothesis"):
    from hypothesis import HealthCheck, settings

    quick = {"deadline": None, "max_examples": 20, "suppress_health_check": list(HealthCheck)}
    settings.register_profile("seeded", derandomize=True, database=None, **quick)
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
def fresh(cupy, monkeypatch):
    """No recordings, and no checks before first use: they have tests of their own."""
    from gpudiff.backends.cuda import replay

    monkeypatch.setattr(selftest.FirstUse, "__call__", lambda *_: None)
    replay.forget()
    yield
    replay.forget()


@pytest.fixture
def double(fresh, monkeypatch):
    """The emulated device, with a fresh log and fresh probes."""
    if not EMULATED:
        pytest.skip("This test inspects the emulated GPU, and there is a real one.")
    from tests.cuda_double import DEVICE, modules

    monkeypatch.setattr(modules, "PROBE", modules.Probe())
    monkeypatch.setattr(DEVICE, "probe", modules.PROBE, raising=False)
    DEVICE.log.clear()
    return DEVICE


@pytest.fixture
def gpu(cupy, fresh, request, monkeypatch):
    """A log of what any device does, and a way to make it small."""
    from tests import watching

    if EMULATED and not request.config.getoption("--on-device"):
        yield watching.Emulated(request.getfixturevalue("double"), monkeypatch)
        return
    yield watching.Watched(monkeypatch)
    cupy.get_default_memory_pool().set_limit(0)


@pytest.fixture
def two_gpus(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("This test needs two GPUs.")


def pytest_addoption(parser):
    parser.addoption(
        "--last-skipped", action="store_true", help="run only the tests that the last run skipped"
    )
    parser.addoption(
        "--on-device",
        metavar="K/N",
        help="run the K-th of N shares of the tests for a real GPU, with the packages at hand",
    )


def pytest_configure(config):
    if config.getoption("--on-device"):
        excuse_missing_packages()
        if EMULATED:  # It is to behave as a real one does for a user.
            import cupy

            cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)


def pytest_ignore_collect(collection_path, config):
    """The tests of codecs cannot even load without their libraries."""
    if config.getoption("--on-device") and collection_path.match("test_*.py"):
        return not re.search(
            r'[( ](cupy|gpu|backend)[,)]|"cuda"', collection_path.read_text("utf-8")
        )
    return None


def pytest_report_header():
    return f"GPU: {'real' if HAS_DEVICE else 'emulated' if EMULATED else 'none'}"


def _runs_on_a_device(item):
    """All that use the GPU, except those that inspect the emulated one or only compile."""
    fixtures, values = set(item.fixturenames), getattr(item, "callspec", None)
    chosen = [v == "cuda" for v in values.params.values() if isinstance(v, str)] if values else []
    return ("cupy" in fixtures or any(chosen)) and not fixtures & {"double", "nvrtc"}


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    wanted = items
    if config.getoption("--last-skipped"):
        skipped = set(config.cache.get(SKIPPED, []))
        wanted = [item for item in items if item.nodeid in skipped]
    if share := config.getoption("--on-device"):
        number, count = map(int, share.split("/"))
        wanted = list(filter(_runs_on_a_device, wanted))[number - 1 :: count]
    if left_out := set(items) - set(wanted):
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = wanted


def pytest_terminal_summary(terminalreporter, config):
    from tests.support import NO_DATA

    skipped = terminalreporter.stats.get("skipped", [])
    if hasattr(config, "cache") and not hasattr(config, "workerinput"):
        config.cache.set(SKIPPED, [report.nodeid for report in skipped])
    if count := sum(NO_DATA in str(report.longrepr) for report in skipped):
        terminalreporter.write_line(
            f"{count} tests were skipped for lack of public data. "
            "scripts/fetch_sets.py gets that for most measures of quality."
        )

"""Print the host's processor time for a job on the emulated device, in the checkout at hand.

    python host.py array
    python host.py video CLIP

Kernels and the device's copies do nothing here, so only the host's own work counts. This runs in
the last release too.
"""

import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from skimage import data


def replace(name: str, function: Callable[..., Any]) -> None:
    """Put a function in place of "module:attribute"."""
    module, _, path = name.partition(":")
    *owners, attribute = path.split(".")
    owner: Any = import_module(module)
    for each in owners:
        owner = getattr(owner, each)
    setattr(owner, attribute, function)


def timed(function: Callable[..., Any], spent: Any, sign: int = 1) -> Callable[..., Any]:
    """The function, which now adds its processor time to what its thread has `spent`."""

    def call(*arguments: Any, **options: Any) -> Any:
        start = time.thread_time()
        try:
            return function(*arguments, **options)
        finally:
            spent[threading.current_thread().name] += sign * (time.thread_time() - start)

    return call


def array() -> float:
    """For a colour picture of 512 x 512 on the device. The estimate needs its kernels to run."""
    kernel = import_module("tests.cuda_double.modules").Kernel
    spent: Any = Counter()
    kernel.__call__ = timed(kernel.__call__, spent, -1)
    picture = np.random.default_rng(0).normal(data.astronaut(), 15).astype("f4")
    image = import_module("cupy").asarray(picture)
    own = []
    for _ in range(3):
        spent.clear()
        timed(import_module("gpudiff").denoise, spent)(image, backend="cuda")
        own.append(spent.total())
    return min(own)


def video(clip: str) -> float:
    """That of the busiest thread, apart from what it spends in the encoder."""
    double = import_module("tests.cuda_double.device")
    vars(double)["_MOST_FILLED"] = 0
    kernel = import_module("tests.cuda_double.modules").Kernel
    replace("tests.cuda_double.modules:Kernel.__call__", lambda *_: None)
    replace("gpudiff.backends.cuda.device:compiled", lambda name: kernel(name, "", None))
    replace("gpudiff.backends.selftest:FirstUse.__call__", lambda *_: None)
    # Validation runs, but must not refuse a result that no kernel wrote. The release has its own.
    for module in "operations.validation", "pipeline.verifying":
        with suppress(ImportError):
            vars(import_module(f"gpudiff.{module}"))["_DEVIATIONS"] = 1e9
    spent: Any = Counter()
    writer = import_module("gpudiff.formats.video.writing").Writer
    threading.Thread.run = timed(threading.Thread.run, spent)  # type: ignore[method-assign]
    writer.write, writer.finish = (timed(f, spent, -1) for f in (writer.write, writer.finish))
    with TemporaryDirectory() as folder:
        summary = import_module("gpudiff.batch").run(clip, Path(folder, "a.mp4"), backend="cuda")
    assert summary.count("done") == 1, summary.files[0].error
    return float(max(spent.values()))


def main() -> None:
    """Put the emulated device in place, with CuPy's pool, and time one job."""
    sys.path[0] = os.getcwd()
    job, *arguments = sys.argv[1:]
    if job == "video":
        replace("tests.cuda_double.device:Device.memcpyAsync", lambda *_: None)
    import_module("tests.cuda_double").install()
    cupy = import_module("cupy")
    cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)
    print(video(*arguments) if job == "video" else array(), flush=True)
    os._exit(0)  # The emulated device must not be called while Python shuts down.


if __name__ == "__main__":
    main()

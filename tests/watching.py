"""What a test can see of a GPU, and do to it, whether it is real or emulated."""

from contextlib import contextmanager

import cupy

from gpudiff.backends.cuda import backend, device, kernels, memory, replay


class Watched:
    """Any device. Its `log` has (what, device, stream, detail), as the emulated one's has."""

    def __init__(self, monkeypatch):
        self.log, self._patch = [], monkeypatch
        self._note(device, "issue", "launch", lambda launch: kernels.name_of(launch.kernel))
        self._note(device, "upload_into", "upload", lambda _, values: values.nbytes)
        self._note(device, "wait", "synchronise", lambda: None)
        for module in device, backend:
            self._note(module, "download", "download", lambda _, target: target.nbytes)

    def _note(self, module, name, what, detail):
        function = getattr(module, name)

        def noted(*arguments):
            place = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr
            self.log.append((what, *place, detail(*arguments)))
            function(*arguments)

        self._patch.setattr(module, name, noted)

    def leave_free(self, size):
        """From now on, the device has only so many bytes beyond those in use."""
        replay.forget()
        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()
        limit = pool.total_bytes() + size
        pool.set_limit(limit)
        self._patch.setattr(memory, "_free", lambda: max(limit - pool.total_bytes(), 0))

    @contextmanager
    def pooled(self):
        yield cupy.get_default_memory_pool()


class Emulated:
    """The same from inside the emulated device, which also sees what CuPy does by itself."""

    def __init__(self, double, monkeypatch):
        from tests.cuda_double import pooled

        self.log, self.pooled = double.log, pooled
        self._double, self._patch = double, monkeypatch

    def leave_free(self, size):
        replay.forget()
        self._patch.setattr(self._double, "capacity", self._double.used() + size)

"""Checking a launch's arguments against the kernel's parameters, which CuPy does not do."""

import ctypes
from dataclasses import dataclass, field

import numpy as np

from . import ptx
from .device import DEVICE, Violation
from .host import HostKernel


@dataclass
class Probe:
    """What tests can ask of the launches that follow."""

    blocks: list | None = None  # run only these
    recorded: list | None = None  # receives each launch, for `sanitizers.replay`
    counting: bool = False
    ptx: bool = False  # run NVRTC's output, in place of the source
    tracing: list | None = None  # with `ptx`, receives each launch's name and `ptx.Trace`
    tallies: list | None = None  # with `ptx`, receives each launch's name and `ptx.tallies`
    counts: dict = field(default_factory=lambda: {"bytes": 0, "exponentials": 0})


PROBE = Probe()


def wrap(cupy):
    real = cupy.RawModule

    class RawModule:
        def __init__(self, *, code, **options):
            self.code, self.module = code, real(code=code, **options)
            DEVICE.record("module", None, hash(code))

        def get_function(self, name):
            return Kernel(name, self.code, self.module.get_function(name))

    cupy.RawModule = RawModule


class Kernel:
    def __init__(self, name, source, real):
        self.name, self.source, self.real = name, source, real

    def __call__(self, grid, block, arguments, **options):
        if min(*grid, *block) < 1:
            raise Violation(f"{self.name} is launched with an empty grid or block")
        host = HostKernel.of(self.name, self.source, PROBE.counting)
        given = [_code(argument) for argument in arguments]
        if len(given) != len(host.parameters) or not all(map(_fits, given, host.parameters)):
            raise Violation(f"{self.name} takes {host.parameters}, but is given {given}")
        DEVICE.kernels[self.real.kernel.ptr] = self._run
        self.real(grid, block, arguments, **options)

    def _run(self, grid, block, stream, arguments):
        """Run on the bytes that CuPy packed."""
        host = HostKernel.of(self.name, self.source, PROBE.counting)
        slots = (ctypes.c_void_p * len(host.parameters)).from_address(arguments)
        values = []
        for code, slot in zip(host.parameters, slots, strict=True):
            if code[0] in "*&":
                address = ctypes.c_void_p.from_address(slot).value
                DEVICE.use(address, 1, stream, writes=code[0] == "*")
                values.append((DEVICE.find(address), address))
            else:
                values.append(ctypes.string_at(slot, int(code[1:])))
        DEVICE.record("launch", stream, self.name)
        if PROBE.recorded is not None:
            from .sanitizers import snapshot

            PROBE.recorded.append((self.name, snapshot(self.name, grid, block, values)))
        buffers = [value[0] for value in values if isinstance(value, tuple)]
        if PROBE.ptx:
            text = DEVICE.sources[self.real.kernel.ptr]
            code = ptx.translate(text, self.real.name, PROBE.tallies is not None)
            host = HostKernel.of("translated", code, False)
            if PROBE.tracing is not None:
                first = all(name != self.name for name, _ in PROBE.tracing)
                with ptx.traced(host.library, values, shared=first) as trace:
                    host.run(grid, block, arguments, PROBE.blocks, buffers)
                PROBE.tracing.append((self.name, trace._replace(blocks=grid)))
                return
        for name, count in host.run(grid, block, arguments, PROBE.blocks, buffers).items():
            PROBE.counts[name] += count
        if PROBE.tallies is not None:
            PROBE.tallies.append((self.name, *ptx.tallies(host.library)))


def _code(argument):
    """An argument's type, as `cuda.h` writes a parameter's."""
    if type(argument).__module__.startswith("cupy"):
        return "*" + argument.dtype.str[1:] + ("" if argument.flags.c_contiguous else " strided")
    if isinstance(argument, np.ndarray) and argument.size != 1:
        return "host array"
    return np.asarray(argument).dtype.str[1:]


def _fits(given, wanted):
    wanted = wanted.replace("&", "*")
    # A `char*` comes with a Layout, and a pointer to a structure points at packed floats.
    untyped = wanted == "*i1" and given[0] == "*"
    return given == wanted or untyped or (wanted.startswith("*V") and given == "*f4")

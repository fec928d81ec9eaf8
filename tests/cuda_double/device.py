"""The emulated runtime and driver. Methods have CuPy's names for the CUDA calls.

Work is done at once, but logged as pending on its stream until that stream is synchronised. Using
its memory from elsewhere before then is a violation, as it would be a race on a device.
"""

import ctypes
import mmap
import re
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count

_MOST_FILLED = 1 << 28  # Larger allocations stay untouched, so they take no real memory.
_DRIVER = ("moduleLoadData", "moduleGetFunction", "moduleUnload", "launchKernel")


class Violation(AssertionError):
    """Something that a device would have let pass, or crashed on."""


@dataclass
class Allocation:
    memory: mmap.mmap
    start: int
    size: int
    device: int | None  # None for pinned host memory
    pending: set = field(default_factory=set)  # streams whose work on it is not synchronised
    reading: set = field(default_factory=set)  # the same, for work that only reads it


class Device:
    def __init__(self):
        self.count, self.capacity, self.capability = 2, 1 << 40, (8, 0)
        self.spills = False  # as on Windows, where an allocation past the capacity succeeds
        self.largest_pinned, self.peak, self.multiprocessors = 1 << 40, 0, 10
        self.mallocs = 0
        self.log = []  # (what, device, stream, detail)
        self.kernels = {}  # function handle -> what runs it
        self.images = {}  # module or function handle -> PTX
        self.sources = {}  # function handle -> the whole of its PTX
        self._allocations, self._streams = {}, {}
        self._uploads, self._downloads = defaultdict(list), defaultdict(list)
        self._unfinished = defaultdict(set)  # the events on each stream since it was synchronised
        self.blocking_events = set()
        self._events, self._handles, self._local = {}, count(0x100), threading.local()

    def entry_points(self, module):
        names = [name for name in vars(Device) if name in vars(module) and name[0] != "_"]
        driver = module.__name__.endswith("driver")
        found = {name: getattr(self, name) for name in names if (name in _DRIVER) == driver}
        return found if driver else found | {"_ensure_context": lambda: None}

    def find(self, address, size=1):
        for allocation in list(self._allocations.values()):
            if allocation.start <= address <= allocation.start + allocation.size - size:
                return allocation
        return None

    def use(self, address, size, stream, *, writes=True):
        """Check that a stream may touch some device memory now."""
        allocation = self.find(address, size)
        if allocation is None or allocation.device is None:
            raise Violation(f"{size} bytes at {address:#x} are not device memory")
        if allocation.device != self.getDevice():
            raise Violation(f"memory of GPU {allocation.device} used on GPU {self.getDevice()}")
        if (allocation.pending | (allocation.reading if writes else set())) - {self._key(stream)}:
            raise Violation("memory used while another stream's work on it is not synchronised")
        (allocation.pending if writes else allocation.reading).add(self._key(stream))

    def record(self, what, stream, detail):
        self.log.append((what, self.getDevice(), stream, detail))
        del self.log[:-10_000]

    def _key(self, stream):
        if stream and self._streams.get(stream) != self.getDevice():
            raise Violation(f"stream {stream:#x} does not belong to GPU {self.getDevice()}")
        return self.getDevice(), stream

    def _allocate(self, size, device):
        memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        ctypes.memset(start, 0xFF, size if size <= _MOST_FILLED else 0)  # NaN, as floats
        self._allocations[start] = Allocation(memory, start, size, device)
        return start

    def used(self):
        return sum(a.size for a in list(self._allocations.values()) if a.device is not None)

    def getDeviceCount(self):
        return self.count

    def getDevice(self):
        return getattr(self._local, "device", 0)

    def setDevice(self, device):
        self._local.device = device

    def deviceGetAttribute(self, attribute, device):
        known = dict(zip((75, 76), self.capability, strict=True))
        return (known | {13: 1_000_000, 16: self.multiprocessors}).get(attribute, 0)  # 1 GHz

    def getDeviceProperties(self, device):
        major, minor = self.capability
        return {"name": b"Emulated GPU (times mean nothing)", "major": major, "minor": minor}

    def malloc(self, size):
        if self.used() + size > self.capacity and not self.spills:
            from cupy.cuda.runtime import CUDARuntimeError

            raise CUDARuntimeError(2)
        self.mallocs += 1
        self.peak = max(self.peak, self.used() + size)
        return self._allocate(size, self.getDevice())

    def memGetInfo(self):
        return max(self.capacity - self.used(), 0), self.capacity

    def hostAlloc(self, size, flags):
        if size > self.largest_pinned:
            from cupy.cuda.runtime import CUDARuntimeError

            raise CUDARuntimeError(2)
        return self._allocate(size, None)

    def free(self, address):
        del self._allocations[address]

    freeHost = free

    def pointerGetMemoryType(self, address):
        allocation = self.find(address)
        return 0 if allocation is None else 1 if allocation.device is None else 2

    def memcpyAsync(self, target, source, size, kind, stream):
        key, on_device = self._key(stream), lambda at: self.pointerGetMemoryType(at) == 2
        for address in filter(on_device, (target, source)):
            self.use(address, size, stream)
        data = ctypes.string_at(source, size)
        if on_device(target):
            ctypes.memmove(target, data, size)
            if self.pointerGetMemoryType(source) == 1:
                self._uploads[key].append((source, data))
        elif self.pointerGetMemoryType(target) == 1:
            ctypes.memset(target, 0xFF, size)  # The data arrives only on synchronising.
            self._downloads[key].append((target, data))
        else:
            self.streamSynchronize(stream)
            ctypes.memmove(target, data, size)
        self.record("upload" if on_device(target) else "download", stream, size)

    def memcpy(self, target, source, size, kind):
        self.memcpyAsync(target, source, size, kind, 0)
        self.streamSynchronize(0)

    def memsetAsync(self, address, value, size, stream):
        self.use(address, size, stream)
        ctypes.memset(address, value, size)

    def memset(self, address, value, size):
        self.memsetAsync(address, value, size, 0)

    def streamSynchronize(self, stream):
        key = self._streams.get(stream, self.getDevice()), stream
        for allocation in list(self._allocations.values()):
            allocation.pending.discard(key)
            allocation.reading.discard(key)
        for target, data in self._downloads.pop(key, []):
            ctypes.memmove(target, data, len(data))
        for source, data in self._uploads.pop(key, []):
            if not self.find(source) or ctypes.string_at(source, len(data)) != data:
                raise Violation("a pinned buffer changed before its upload was synchronised")
        self._unfinished.pop(key, None)
        self.record("synchronise", stream, None)

    def deviceSynchronize(self):
        for stream in [0, *(s for s, d in list(self._streams.items()) if d == self.getDevice())]:
            self.streamSynchronize(stream)

    def streamCreate(self, *_):
        self._streams[stream := next(self._handles)] = self.getDevice()
        return stream

    streamCreateWithFlags = streamCreateWithPriority = streamCreate

    def streamDestroy(self, stream):
        self._streams.pop(stream, None)

    def streamIsCapturing(self, stream):
        return 0

    def eventCreateWithFlags(self, flags):
        event = next(self._handles)
        if flags & 1:
            self.blocking_events.add(event)
        return event

    def eventRecord(self, event, stream):
        self._events[event] = stream, time.perf_counter()
        self._unfinished[self._key(stream)].add(event)
        self.record("event", stream, event)

    def eventSynchronize(self, event):
        self.record("sleep" if event in self.blocking_events else "spin", None, event)
        self.streamSynchronize(self._events[event][0])

    def eventQuery(self, event):
        return 600 * any(event in events for events in list(self._unfinished.values()))

    def eventElapsedTime(self, start, end):
        return 1000 * (self._events[end][1] - self._events[start][1])

    def eventDestroy(self, event):
        self._events.pop(event, None)

    def moduleLoadData(self, image):
        self.images[module := next(self._handles)] = bytes(image).decode(errors="replace")
        return module

    def moduleGetFunction(self, module, name):
        entry = self.images[module].partition(f".entry {name}(")[2]
        self.images[function := next(self._handles)] = entry.partition("{")[0]
        self.sources[function] = self.images[module]
        return function

    def moduleUnload(self, module):
        pass

    def launchKernel(self, function, gx, gy, gz, bx, by, bz, shared, stream, arguments, extra):
        if function not in self.kernels:
            raise Violation("a launch of an unknown kernel, such as one of CuPy's own")
        bound = re.search(r"\.maxntid (\d+)", self.images[function])
        if bx * by * bz > (int(bound[1]) if bound else 1024) or bz > 64:
            raise Violation(f"a block of {bx} x {by} x {bz} threads is over the kernel's limit")
        if gx >= 2**31 or max(gy, gz) > 65535:
            raise Violation(f"a grid of {gx} x {gy} x {gz} blocks is over CUDA's limit")
        if shared > 48 << 10:
            raise Violation(f"{shared} bytes of shared memory are over CUDA's limit")
        if (gy, gz, by, bz) != (1, 1, 1, 1):
            raise Violation("the double runs one-dimensional launches only")
        self.kernels[function](gx, bx, stream, arguments)


DEVICE = Device()

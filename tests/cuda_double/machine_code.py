"""Counting what the trained stage does on a GPU, from its machine code and its addresses.

These are counts, not timings. `scripts/count_gpu.py` prints them all.
"""

import re
import subprocess
import tempfile
from collections import Counter
from importlib.metadata import files
from typing import NamedTuple

import numpy as np

import gpudiff
from gpudiff.backends.cuda import kernels
from gpudiff.models.shapes import SHAPES, STATES

from . import ptx

LOADS = ("LDG", "LDS", "LDL", "LD", "LDSM")


class Compiled(NamedTuple):
    cubin: bytes
    log: str

    @property
    def spills(self):
        return [int(n) for n in re.findall(r"(\d+) bytes spill (?:stores|loads)", self.log)]

    @property
    def registers(self):
        return max(map(int, re.findall(r"Used (\d+) registers", self.log)))


def compile_for(names, architecture):
    """Compile instances from one file, with the options that CuPy uses."""
    from cupy.cuda import nvrtc
    from cupy.cuda.compiler import _NVRTCProgram

    templates = [name for name in names if "<" in name]
    program = _NVRTCProgram(
        kernels.source(names[0]), "k.cu", name_expressions=templates, method="cubin"
    )
    options = "--std=c++17 -ftz=true --device-as-default-execution-space --ptxas-options=-v"
    cubin, _ = program.compile((*options.split(), f"-arch=sm_{architecture}"))
    return Compiled(cubin, nvrtc.getProgramLog(program.ptr))


def disassemble(cubin):
    """Each instruction's name, and the loops as (first, last) positions among them."""
    program = next(f.locate() for f in files("nvidia-cuda-nvdisasm") if f.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin + b"\0")  # CuPy takes the last byte for the end of a string, and drops it.
        file.flush()
        text = subprocess.check_output([program, "--print-code", file.name], text=True)
    names, labels, loops = [], {}, []
    for line in text.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(names)
        elif found := re.match(r"\s*/\*[0-9a-f]+\*/\s+(?:@!?\w+\s+)?(\w+)(.*);", line):
            target = re.search(r"\.L_\w+", found[2])
            if found[1] == "BRA" and target[0] in labels and labels[target[0]] < len(names):
                loops.append((labels[target[0]], len(names)))
            names.append(found[1])
    return names, loops


def _products(shape):
    """A thread's multiply-adds for one row in each inner loop of `stage.cu`, in their order."""
    panels = shape.filters // 16
    halves = [16 * min(2, panels - first) * STATES for first in range(0, panels, 2)]
    synthesis = [16 * 9 * shape.planes] * panels
    return [
        shape.taps * shape.filters,
        STATES * STATES,
        *halves,  # to the states
        *halves,  # to the edges
        *synthesis,
    ]


def stage_mix(compiled, number):
    """How often a thread issues each instruction for one row of cells.

    An inner loop's trips are its known multiply-adds over those in its body, which must divide.
    Every branch in a row counts as taken, so the share of multiply-adds is a lower bound.
    """
    names, loops = disassemble(compiled.cubin)
    loops = [loop for loop in loops if "FFMA" in names[loop[0] : loop[1]]]
    row = max(loops, key=lambda loop: loop[1] - loop[0])
    inner = [a for a in loops if not any(b != a and a[0] <= b[0] and b[1] <= a[1] for b in loops)]
    weights = np.zeros(len(names))
    weights[row[0] : row[1] + 1] = 1
    for first, last in set(loops) - {row, *inner}:  # the loop over the three rows of taps
        assert first <= inner[0][0] <= inner[0][1] <= last < inner[1][0]
        weights[first : last + 1] = 3
    for (first, last), total in zip(inner, _products(SHAPES[number]), strict=True):
        trips, rest = divmod(total, names[first:last].count("FFMA"))
        assert rest == 0
        weights[first : last + 1] = trips
    mix = Counter()
    for name, weight in zip(names, weights, strict=True):
        mix[name] += weight
    return mix


def shares(mix):
    """Multiply-adds as a share of all instructions, and loads for each multiply-add."""
    return mix["FFMA"] / mix.total(), sum(mix[name] for name in LOADS) / mix["FFMA"]


def bank_conflicts(trace):
    """How many warp-wide accesses to shared memory need more passes than their width does."""
    _, site, thread, size, address = trace.parts[0][trace.parts[0][:, 0] == ptx.SHARED].T
    # The n-th time that each lane runs an instruction, its warp runs it together.
    order = np.lexsort((np.arange(len(site)), thread, site))
    site, thread, size, address = (column[order] for column in (site, thread, size, address))
    fresh = np.flatnonzero(np.r_[True, (np.diff(site) != 0) | (np.diff(thread) != 0)])
    turn = np.arange(len(site)) - np.repeat(fresh, np.diff([*fresh, len(site)]))
    # One pass serves 128 bytes: 32 lanes of one word, 16 of two, or 8 of four.
    group = (site << 32 | turn << 8) + thread // (128 // size) * (128 // size)
    words = np.unique(group << 14 | address // 4)
    banks = words >> 14 << 5 | words % 32
    return len(banks) - len(np.unique(banks))


def traffic(double, image):
    """The bytes that the kernels load and store for `denoise`: the stages, the rest, the weights.

    The first block of each launch runs, and stands for them all. No block has more cells to do.
    """
    double.probe.ptx, double.probe.tracing = True, []
    double.probe.blocks = [0]
    gpudiff.denoise(image, sigma=15, color="rgb", backend="cuda")
    totals = Counter()
    for name, trace in double.probe.tracing:
        _, _, _, size, address = trace.parts[0][trace.parts[0][:, 0] == ptx.GLOBAL].T
        start, end = trace.buffers[0] if name.startswith("stage") else (0, 0)
        weights = (address >= start) & (address < end)
        totals["stages" if name.startswith("stage") else "others"] += (
            trace.blocks * size[~weights].sum()
        )
        totals["weights"] += trace.blocks * size[weights].sum()
    return totals


def estimate_tallies(double, image):
    """For each launch that estimates a device array's noise: its name, and its `ptx.tallies`."""
    gpudiff.estimate_noise(image)
    double.probe.ptx, double.probe.tallies = True, []
    gpudiff.estimate_noise(image)
    found, double.probe.tallies = double.probe.tallies, None
    return found

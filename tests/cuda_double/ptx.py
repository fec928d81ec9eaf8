"""Translating the PTX that NVRTC emits to C++, one statement for each instruction.

An instruction, a modifier or an operand that is not known here is an error.
"""

import ctypes
import re
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np

from .device import Violation
from .host import HERE

GLOBAL, SHARED = 1, 2
TYPES = {f"{k}{n}": f"{'u' * (k != 's')}int{n}_t" for k in "sub" for n in (8, 16, 32, 64)}
TYPES |= {"f32": "float", "f64": "double", "pred": "bool"}
SPECIAL = {
    "%tid.x": "threadIdx",
    "%ctaid.x": "blockIdx",
    "%ntid.x": "blockDim",
    "%nctaid.x": "gridDim",
}
MOVES = ("ld", "st", "mov", "selp")  # These do no arithmetic, whatever their type.
RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
FORMULAS = {
    "mov": "{}", "cvta": "{}", "add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}",
    "mad": "{} * {} + {}", "div": "{} / {}", "rem": "{} % {}", "and": "{} & {}", "or": "{} | {}",
    "xor": "{} ^ {}", "neg": "-{}", "abs": "std::abs({})", "fma": "std::fma({}, {}, {})",
    "rcp": "1 / {}", "ex2": "std::exp2({})", "sqrt": "std::sqrt({})", "rsqrt": "1 / std::sqrt({})",
    "copysign": "std::copysign({1}, {0})",
}  # fmt: skip
MODIFIERS = {
    *(
        "rn",
        "rni",
        "rzi",
        "rmi",
        "rz",
        "rm",
        "ftz",
        "approx",
        "full",
        "lo",
        "hi",
        "wide",
        "uni",
        "sync",
        "to",
        "nc",
        "sat",
    ),
    *("global", "shared", "local", "param", "v2", "v4", "or", "nan", "num", "l", "wrap"),
    *TYPES,
    *RELATIONS,
    *(f"{name}u" for name in RELATIONS),
}


@cache
def translate(ptx, entry, counting=False):
    """C++ that defines `translated`, for `fibres.h` to run."""
    body = ptx.split(f".entry {entry}(")[1].split("{", 1)[1]
    body = re.sub(r"//.*", "", body[: body.index("\n}\n")])
    body = re.sub(r"^\s*([{}])\s*$", r"\1;", re.sub(r"(\$\w+):", r"\1:;", body), flags=re.MULTILINE)
    body = re.sub(r"^\s*\{\s*\.reg", "{; .reg", body, flags=re.MULTILINE)
    lines, shared = [], 0
    for site, statement in enumerate(filter(None, map(str.strip, body.split(";")))):
        if statement in "{}" or statement.endswith(":"):
            lines.append(statement.lstrip("$") + ";")
        elif found := re.fullmatch(r"\.reg\s+\.\w+\s+%?(\w+)(?:<(\d+)>)?", statement):
            numbers = range(int(found[2])) if found[2] else [""]
            lines.append(f"Register {', '.join(f'{found[1]}{n}_' for n in numbers)};")
        elif found := re.fullmatch(
            r"\.(shared|local) \.align \d+ \.[bsuf](\d+)\s+(\w+)(?:\[(\d+)\])?", statement
        ):
            space, bits, name, count = found.groups()
            size = int(bits) // 8 * int(count or 1)
            if space == "shared":
                lines.append(f"const Register {name}_ = {shared};")
                shared += size + -size % 16
            else:
                lines.append(
                    f"alignas(16) char {name}[{size}]; Register {name}_ = Register({name});"
                )
        elif not statement.startswith(".pragma"):
            instruction = Instruction(statement, site)
            wide = "f64" in instruction.parts and instruction.name not in MOVES
            lines.append(f"tally.add({int(wide)});" * counting + instruction.cpp())
    if shared > 48 << 10:
        raise Violation(f"{shared} bytes of shared memory are over CUDA's limit")
    return "\n".join(
        [
            (HERE / "ptx.h").read_text(),
            f"alignas(16) static char shared_memory[{shared + 16}];",
            "static void translated(void** arguments) {",
            "Tally tally;" * counting,
            *lines,
            "}",
            "static void call(void (*kernel)(void**), void** arguments) { kernel(arguments); }",
        ]
    )


class Instruction:
    def __init__(self, text, site):
        found = re.fullmatch(r"(?:@(!?)(%?\w+)\s+)?([\w.]+)\s*(.*)", text, re.DOTALL)
        if not found:
            raise Violation(f"unknown PTX: {text}")
        self.text, self.site, self.guard = text, site, found.groups()[:2]
        self.name, *self.parts = found[3].split(".")
        self.operands = [part.strip() for part in re.findall(r"\s*\{[^}]*\}|[^,]+", found[4])]
        self.type = TYPES.get(self.parts[-1]) if self.parts else None

    def cpp(self):
        handler = self._formula if self.name in FORMULAS else getattr(self, f"op_{self.name}", None)
        if not handler or set(self.parts) - MODIFIERS:
            raise Violation(f"unknown PTX instruction: {self.text}")
        negation, predicate = self.guard
        guard = f"if ({negation}bool({self.raw(predicate)})) " if predicate else ""
        return f"{guard}{{ {handler()}; }}"

    def raw(self, operand):
        if operand in SPECIAL:
            return f"{SPECIAL[operand]}.x"
        if re.fullmatch(r"0[fd][0-9A-F]+", operand):
            return f"0x{operand[2:]}ull"
        if re.fullmatch(r"-?(\d+|0x[0-9A-Fa-f]+)U?", operand):
            return f"Register({operand.rstrip('U')}ll)"
        if found := re.search(r"_param_(\d+)$", operand):
            return f"Register(arguments[{found[1]}])"
        if not re.fullmatch(r"%?\w+", operand):
            raise Violation(f"unknown PTX operand: {self.text}")
        return f"{operand.lstrip('%')}_"

    def value(self, index, kind=None):
        kind = kind or self.type
        if kind == "bool":  # True may be written as -1.
            return f"bool({self.raw(self.operands[index])})"
        value = f"get<{kind}>({self.raw(self.operands[index])})"
        return f"flushed({value})" if "ftz" in self.parts and kind == "float" else value

    def put(self, value, kind=None):
        kind = kind or self.type
        value = f"{kind}({value})"
        value = f"perturbed({value})" if {"approx", "full"} & set(self.parts) else value
        value = f"flushed({value})" if "ftz" in self.parts and kind == "float" else value
        return f"{self.raw(self.operands[0])} = bits({value})"

    def _formula(self):
        if any(operand.startswith("{") for operand in self.operands):
            return self._halves()
        if {"rz", "rm"} & set(self.parts):
            raise Violation(f"unknown PTX rounding: {self.text}")
        width = int(self.parts[-1][1:]) if self.type != "bool" else 1
        if "hi" in self.parts:
            return self.put(f"__int128({self.value(1)}) * __int128({self.value(2)}) >> {width}")
        if "wide" in self.parts:
            wide = TYPES[f"{self.parts[-1][0]}{2 * width}"]
            addend = f" + {self.value(3, wide)}" if self.name == "mad" else ""
            return self.put(f"{wide}({self.value(1)}) * {wide}({self.value(2)}){addend}", wide)
        return self.put(FORMULAS[self.name].format(*map(self.value, range(1, len(self.operands)))))

    def _halves(self):
        """A `mov` that packs two registers into one, or unpacks them."""
        half, (to, source) = int(self.parts[-1][1:]) // 2, self.operands
        mask = f"{2**half - 1}ull"
        if source.startswith("{"):
            low, high = map(self.raw, _listed(source))
            return f"{self.raw(to)} = ({low} & {mask}) | ({high} & {mask}) << {half}"
        parts = enumerate(_listed(to))
        return ", ".join(
            f"{self.raw(r)} = {self.raw(source)} >> {n * half} & {mask}"
            for n, r in parts
            if r != "_"
        )

    def _memory(self, operand, count):
        base, _, offset = operand[1:-1].partition("+")
        address = f"{self.raw(base)} + ({offset or 0}ll)"
        start, space = "nullptr", GLOBAL * ("global" in self.parts)
        if "shared" in self.parts:
            start, space, address = "shared_memory", SHARED, f"uint32_t({address})"
        if "param" in self.parts:  # The host's copy of an argument need not be aligned.
            return f"auto* at = ({self.type}*)({address})"
        size = f"{count} * sizeof({self.type})"
        return f"auto* at = ({self.type}*)checked({start}, {address}, {size}, {space}, {self.site})"

    def op_ld(self):
        registers = _listed(self.operands[0])
        loads = (f"{self.raw(r)} = bits(at[{n}])" for n, r in enumerate(registers) if r != "_")
        return "; ".join([self._memory(self.operands[1], len(registers)), *loads])

    def op_st(self):
        registers = _listed(self.operands[1])
        stores = (f"at[{n}] = get<{self.type}>({self.raw(r)})" for n, r in enumerate(registers))
        return "; ".join([self._memory(self.operands[0], len(registers)), *stores])

    def op_atom(self):
        fetched = self.put(f"__sync_fetch_and_or(at, {self.value(2)})")
        return f"{self._memory(self.operands[1], 1)}; {fetched}"

    def op_bra(self):
        return f"goto {self.operands[0][1:]}"

    def op_ret(self):
        return "return"

    def op_bar(self):
        return "__syncthreads()"

    def op_not(self):
        return self.put(("!" if self.type == "bool" else "~") + self.value(1))

    def op_cvt(self):
        to, value = self.parts[-2], self.value(1)
        for mode, function in (("rni", "rint"), ("rzi", "trunc"), ("rmi", "floor")):
            value = f"std::{function}({value})" if mode in self.parts else value
        if self.parts[-1][0] == "f" and to[0] != "f":
            value = f"saturated<{TYPES[to]}>({value})"
        elif "sat" in self.parts:
            value = f"fmin(fmax({value}, 0), 1)"
        return self.put(value, TYPES[to])

    def op_setp(self):
        if len(self.operands) != 3:
            raise Violation(f"unknown PTX instruction: {self.text}")
        (a, b), test = map(self.value, (1, 2)), self.parts[0]
        unordered = f"({a} != {a} || {b} != {b})"
        if test in ("nan", "num"):
            return self.put("!" * (test == "num") + unordered, "bool")
        ordered = f"{a} {RELATIONS[test[:2]]} {b}"
        return self.put(
            f"{unordered} || {ordered}" if test[2:] else f"!{unordered} && {ordered}", "bool"
        )

    def op_selp(self):
        return self.put(f"{self.value(3, 'bool')} ? {self.value(1)} : {self.value(2)}")

    def op_shl(self, sign="<<"):
        count = f"std::min<uint32_t>({self.value(2, 'uint32_t')}, {self.parts[-1][1:]})"
        return self.put(f"__int128({self.value(1)}) {sign} {count}")

    def op_shr(self):
        return self.op_shl(">>")

    def op_bfi(self):
        start, length = map(self.raw, self.operands[3:])
        mask = f"(((1ull << {length}) - 1) << {start})"
        return self.put(
            f"({self.value(2)} & ~{mask}) | (Register({self.value(1)}) << {start} & {mask})"
        )

    def op_bfe(self):
        (start, length), width = map(self.raw, self.operands[2:]), self.parts[-1][1:]
        return self.put(
            f"{self.type}({self.value(1)} << ({width} - {start} - {length})) >> ({width} "
            f"- {length})"
        )

    def op_min(self):
        function = f"f{self.name}" if self.parts[-1][0] == "f" else self.name
        return self.put(f"std::{function}({self.value(1)}, {self.value(2)})")

    op_max = op_min


def _listed(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


class Trace(NamedTuple):
    """The memory accesses of the blocks that ran, and how many blocks the launch had."""

    parts: list  # one array of (space, instruction, thread, bytes, address)
    buffers: list  # for each pointer argument, (its address, the end of its allocation)
    blocks: int = 0


def tallies(library):
    """Since the last call: the instructions of the longest thread, and all those on float64."""
    counters = [ctypes.c_int64.in_dll(library, name) for name in ("longest_thread", "on_doubles")]
    found = [counter.value for counter in counters]
    for counter in counters:
        counter.value = 0
    return found


@contextmanager
def traced(library, arguments, shared, room=1 << 25):
    """Record each access to global memory, and perhaps to `shared` memory."""
    entries = np.empty((room, 5), np.int64)
    pointer = ctypes.c_void_p.in_dll(library, "trace")
    count, limit = (ctypes.c_int64.in_dll(library, name) for name in ("traced", "trace_room"))
    pointer.value, count.value, limit.value = entries.ctypes.data, 0, room
    pointers = [value for value in arguments if isinstance(value, tuple)]
    trace = Trace([], [(at, buffer.start + buffer.size) for buffer, at in pointers])
    try:
        yield trace
    finally:
        pointer.value = None
        found = entries[: count.value]
        trace.parts.append(found[(found[:, 0] == GLOBAL) | shared])

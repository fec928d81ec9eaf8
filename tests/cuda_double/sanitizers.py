"""Replaying recorded launches under AddressSanitizer or ThreadSanitizer."""

import os
import struct
import subprocess

from .host import HERE, PRELUDE, build


def snapshot(name, grid, block, values):
    """A launch and the memory that it starts from, as `replay.h` reads them."""

    def number(value):
        return struct.pack("q", value)

    def data(content):
        return number(len(content)) + content

    buffers = {value[0].start: value[0] for value in values if isinstance(value, tuple)}
    parts = [number(grid), number(block), data(name.encode()), number(len(buffers))]
    parts += [data(buffer.memory[:]) for buffer in buffers.values()] + [number(len(values))]
    for value in values:
        if isinstance(value, tuple):
            start = value[0].start
            parts += [number(list(buffers).index(start)), data(number(value[1] - start))]
        else:
            parts += [number(-1), data(value)]
    return b"".join(parts)


def replay(launches, sanitizer, source_of):
    """The sanitizer's report, which is empty if all is well."""
    spaces, cases = {}, []
    for name in sorted({name for name, _ in launches}):
        source = source_of(name).replace('extern "C" ', "")  # Two files may define one kernel.
        space, shares = spaces.setdefault(source, f"file{len(spaces)}"), int("__shared__" in source)
        run = f"[](void** a) {{ using namespace {space}; call({space}::{name}, a); }}"
        cases.append(f'if (!strcmp(name, "{name}")) return {{{run}, {shares}}};')
    parts = [
        "#define PER_THREAD thread_local",
        PRELUDE,
        *(f"namespace {space} {{\n{source}\n}}" for source, space in spaces.items()),
        "struct Entry { void (*run)(void**); int shares_memory; };",
        f"static Entry find(const char* name) {{ {' '.join(cases)} abort(); }}",
        (HERE / "replay.h").read_text(),
    ]
    program = build("\n".join(parts), ["-Og", "-pthread", f"-fsanitize={sanitizer}"])
    options = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1"}
    # The sanitizers' fixed address ranges clash with a randomised layout on recent kernels.
    command = ["setarch", "-R", program]
    data = b"".join(launch for _, launch in launches)
    done = subprocess.run(command, input=data, capture_output=True, env=os.environ | options)
    return done.stderr.decode() or (f"exit status {done.returncode}" if done.returncode else "")

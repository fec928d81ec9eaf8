"""Break the GPU's code on purpose, one line at a time, and see whether the tests notice.

    scripts/test --version && .venv/bin/python scripts/mutate.py [NUMBER ...]

It works on a copy, needs no GPU, and takes some minutes. Exits 1 if a mutation survives.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
STAGE, SERIES = "kernels/cuda/stage.cu", "kernels/series"
STEPS = "tests/operations/series/test_launches.py -k cuda"
DEVICE, MEMORY, RECORDINGS = (
    f"gpudiff/backends/cuda/{name}.py" for name in ("device", "memory", "replay")
)
LAUNCHES, STAGES, SCHEDULING = (
    f"gpudiff/operations/trained/{n}.py" for n in ("launches", "stages", "scheduling")
)
REPLAY, SHARING = (f"tests/backends/cuda/test_{name}.py" for name in ("replay", "sharing"))
FILLING, OWN_CODE = (
    "tests/backends/cuda/test_device.py",
    "tests/backends/cuda/test_kernels_checked.py -k nvrtcs",
)
SAMPLES = "tests/noise/test_examining.py -k cuda"
VALIDATION = "tests/operations/test_validation.py -k device"
BOUNDARIES = "tests/backends/cuda/test_backend.py -k boundary"


class Mutation(NamedTuple):
    """The first `old` in a file becomes `new`. `tests` are pytest's arguments."""

    file: str
    old: str
    new: str
    tests: str = FILLING


MUTATIONS = [
    Mutation(STAGE, "z = grid.begin[0] + ", "z = "),
    Mutation(STAGES, "np.int32(rows)", "np.int32(min(rows, 16))"),
    Mutation(
        DEVICE, "                wait()\n                _constants", "                _constants"
    ),
    Mutation(STAGE, "adapted[item]", "adapted[0]"),
    Mutation(STAGE, "item * slices + ", ""),
    Mutation(STAGE, "thread < kStrip && x", "thread <= kStrip && x", BOUNDARIES),
    Mutation(STAGE, "minimum(bottom + 2, height)", "minimum(bottom + 1, height)"),
    Mutation(STAGES, "(columns + 4) - 4", "(columns + 2) - 4", BOUNDARIES),
    Mutation(STAGES, ">= each * processors", ">= each"),
    Mutation(
        DEVICE, "Span(begin, min(begin + most, count))", "Span(begin, min(begin + most - 1, count))"
    ),
    Mutation(DEVICE, "wait()\n        check_stopped()", "wait()"),
    Mutation(MEMORY, "while size > _free() - self._reserved:", "while False:"),
    Mutation(MEMORY, "pool.free_bytes() > min(_KEPT, _free() // 4)", "False"),
    Mutation(MEMORY, "not self.batches and ", ""),
    Mutation(SCHEDULING, "map(Job, plans, data, results)", "map(Job, plans[::-1], data, results)"),
    Mutation("gpudiff/operations/window.py", "<= _MOST_READS", "<= 1 << 60"),
    Mutation(SCHEDULING, "1 if plan.halo[0] else", "1 if True else"),
    Mutation("gpudiff/backends/cuda/sharing.py", "and self._coming and", "and False and"),
    Mutation(RECORDINGS, "_idle.pop(key, None)", "_idle.get(key)", REPLAY),
    Mutation(RECORDINGS, "stream.ptr, thread", "thread", REPLAY),
    Mutation(RECORDINGS, "_frozen(settings), layouts", "layouts", REPLAY),
    Mutation(RECORDINGS, "each.strides, ", "", REPLAY),
    Mutation(RECORDINGS, "each.dtype, each is", "each is", REPLAY),
    Mutation(RECORDINGS, "if _reach_into(kept, arrays):", "if False:", REPLAY),
    Mutation(LAUNCHES, "any(plan.fills for plan in plans)", "False", REPLAY),
    Mutation(SCHEDULING, "kind = Kind.of(plan), ", "kind = ", SHARING),
    Mutation(
        "kernels/statistics.h", "threadIdx.x / 32 == Warp", "threadIdx.x / 32 == 1 + Warp", SAMPLES
    ),
    Mutation("kernels/cuda/arrays.cu", "maximum(raised, lowered)", "raised", VALIDATION),
    Mutation("kernels/repair.h", "steps[i] -= weight", "steps[i] += weight", OWN_CODE),
    Mutation("gpudiff/noise/sampling.py", "first + channel * (1", "channel * (1"),
    Mutation("kernels/cuda/team.h", "(terms - 1) / 2", "terms / 4", SAMPLES),
    Mutation("kernels/cuda/summary.cu", "!b.holes && is_checkered(b)", "!b.holes", SAMPLES),
    Mutation("kernels/cuda/features.cu", "*out++ = volume;", "*out++ = 0;", SAMPLES),
    Mutation("kernels/cuda/network.cu", "sample % sets * rows", "0", SAMPLES),
    Mutation(
        "kernels/exposure.h", "across < 0 ? -left : right", "across < 0 ? left : right", OWN_CODE
    ),
    Mutation("kernels/stencils.h", "(p.u(to) - p.u())", "(p.u(to) - p.g())", OWN_CODE),
    Mutation("kernels/cuda/fused.cu", "sharpnesses[2 * channel]", "sharpnesses[0]", OWN_CODE),
    Mutation("kernels/jpeg.h", "bounds.most[component][n]", "bounds.most[0][n]", OWN_CODE),
    Mutation("kernels/mosaic.h", "filters(y + dy, x + dx)", "filters(y + dy, x)", OWN_CODE),
    Mutation("kernels/cuda/summary.cu", "b.peak > kPeak", "b.peak > 0", SAMPLES),
    Mutation(f"{SERIES}/motion.h", "Index(whole) - 2", "Index(whole) - 1", OWN_CODE),
    Mutation(
        f"{SERIES}/merging.h",
        "votes[map / p.slices]",
        "votes[0]",
        STEPS,
    ),
    Mutation(f"{SERIES}/likeness.h", "limits.weights[band]", "limits.weights[0]", STEPS),
    Mutation("kernels/packs.h", "float(x + 2 < width)", "1", STEPS),
    Mutation(
        f"{SERIES}/planes.h",
        "profile[row / p.height]",
        "profile[0]",
        STEPS,
    ),
    Mutation(
        f"{SERIES}/planes.h",
        "if (whole < part.end)",
        "if (false)",
        STEPS,
    ),
]


def survives(mutation: Mutation, copy: Path) -> bool:
    """Whether the tests pass with it."""
    text = (ROOT / mutation.file).read_text()
    if mutation.old not in text:
        raise SystemExit(f"{mutation.file} no longer has {mutation.old!r}. Update the mutation.")
    (copy / mutation.file).write_text(text.replace(mutation.old, mutation.new, 1))
    command = [sys.executable, "-m", "pytest", "-x", "-q", *mutation.tests.split()]
    status = subprocess.run(command, cwd=copy, capture_output=True, check=False).returncode
    (copy / mutation.file).write_text(text)
    return status == 0


def main() -> None:
    """Try each mutation."""
    survivors = 0
    with TemporaryDirectory() as folder:
        copy = shutil.copytree(
            ROOT, Path(folder, "copy"), ignore=shutil.ignore_patterns(".*", "__pycache__")
        )
        for n in map(int, sys.argv[1:]) if sys.argv[1:] else range(len(MUTATIONS)):
            survivors += (alive := survives(MUTATIONS[n], copy))
            print(n, "SURVIVED" if alive else "killed", *map(repr, MUTATIONS[n][:3]), flush=True)
    raise SystemExit(bool(survivors))


if __name__ == "__main__":
    main()

"""Each kernel that the backend can ask for compiles to a cubin, with no register spills."""

import os
import re
from itertools import product

import pytest

from gpudiff.backends.cuda import kernels

ARCHITECTURES = os.environ.get("GPUDIFF_TEST_ARCHITECTURES", "75,80,89,90,120").split(",")
TYPES = ("float", "double")
TEMPLATE_ARGUMENTS = {
    **{name: [(t,) for t in TYPES] for name in ("blur", "central_conductance", "step")},
    "fused": list(product(TYPES, range(5), ("false", "true"))),
    "filter": [*product(["float"], range(4), (0, 3, 5, 7)), *product(["double"], range(4), [0])],
    "stage_flux": [(1,), (3,)],
    "stage_update": [(1,), (3,)],
}


def instances(name):
    if name not in TEMPLATE_ARGUMENTS:
        return [name]
    return [f"{name}<{', '.join(map(str, each))}>" for each in TEMPLATE_ARGUMENTS[name]]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", kernels.FILES)
def test_compiles_without_spills(cupy, file, architecture):
    from cupy.cuda import nvrtc
    from cupy.cuda.compiler import _NVRTCProgram

    names = [instance for name in kernels.FILES[file] for instance in instances(name)]
    program = _NVRTCProgram(
        kernels.source(names[0]), "k.cu", name_expressions=names, method="cubin"
    )
    options = (
        "--std=c++17",
        "-ftz=true",
        "--device-as-default-execution-space",
        "--ptxas-options=-v",
    )
    cubin, _ = program.compile((*options, f"-arch=sm_{architecture}"))
    log = nvrtc.getProgramLog(program.ptr)
    print(*re.findall(r"entry function '(\w+)'.*?(Used [^\n]*)", log, re.DOTALL), sep="\n")
    assert cubin.startswith(b"\x7fELF")
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
    assert len(spills) >= len(names)
    assert set(spills) == {("0", "0")}, log

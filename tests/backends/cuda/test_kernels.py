"""Each kernel that the backend can ask for compiles to a cubin, with no register spills."""

import os
import re
from itertools import product

import pytest

from gpudiff.backends.cuda import kernels
from gpudiff.models.shapes import SHAPES
from tests.cuda_double import machine_code

ARCHITECTURES = os.environ.get("GPUDIFF_TEST_ARCHITECTURES", "75,80,89,90,120").split(",")
TYPES = ("float", "double")
STENCILS = re.findall(r"\bX\((\w+)\)", kernels.source("stencil"))
SAMPLING = ("gather", "describe_blocks", "changing_steps", "find_extremes", "count_suspects")
TEMPLATE_ARGUMENTS = {
    **{name: [(t,) for t in TYPES] for name in ("blur", "central_conductance", "step", *SAMPLING)},
    "fused": list(product(TYPES, range(5), ("false", "true"))),
    "filter": [
        *product(["float"], range(4), (0, 3, 5, 7)),
        *product(["double"], range(4), (0, 3, 5)),
    ],
    "stage": [(n,) for n in range(len(SHAPES))],
    "stencil": list(product(STENCILS, TYPES, (2, 3))),
}


@pytest.fixture
def nvrtc(cupy):
    """These tests need CuPy's compiler, and no device."""


def instances(name):
    if name not in TEMPLATE_ARGUMENTS:
        return [name]
    return [f"{name}<{', '.join(map(str, each))}>" for each in TEMPLATE_ARGUMENTS[name]]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", sorted({*kernels.files().values()}))
def test_compiles_without_spills(nvrtc, file, architecture):
    names = [
        each for name, home in kernels.files().items() if home == file for each in instances(name)
    ]
    compiled = machine_code.compile_for(names, architecture)
    print(*re.findall(r"entry function '(\w+)'.*?(Used [^\n]*)", compiled.log, re.DOTALL), sep="\n")
    assert compiled.cubin.startswith(b"\x7fELF")
    assert len(compiled.spills) >= 2 * len(names)
    assert not any(compiled.spills), compiled.log


@pytest.mark.parametrize("architecture", [75, 86, 90])
@pytest.mark.parametrize("number", range(len(SHAPES)))
def test_a_stage_is_mostly_multiply_adds(nvrtc, number, architecture):
    compiled = machine_code.compile_for([f"stage<{number}>"], architecture)
    mix = machine_code.stage_mix(compiled, number)
    share, loads = machine_code.shares(mix)
    assert mix["FFMA"] == pytest.approx(SHAPES[number].multiply_adds, rel=0.02)
    assert share >= 0.7
    assert loads <= 0.15
    assert not any(compiled.spills)

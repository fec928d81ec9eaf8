"""Redirecting CuPy's runtime and driver calls to Python methods.

CuPy's Cython modules call each other through tables of C function pointers, which they read when
they are imported. Each entry that we answer is swapped for a C function that calls our method.
"""

import ctypes
import re
import sysconfig

from .host import build

_KEEP = []


def redirect(device):
    from cupy_backends.cuda.api import driver, runtime

    methods, swaps = [], []
    lines = ["#include <Python.h>", "#include <stdint.h>", 'extern "C" {', "PyObject* methods;"]
    for module in (runtime, driver):
        for name, method in device.entry_points(module).items():
            setattr(module, name, method)
            if capsule := module.__pyx_capi__.get(name):
                lines.append(_forwarder(len(methods), repr(capsule).split('"')[1]))
                methods.append(method)
                swaps.append(capsule)
    flags = ["-shared", "-fPIC", "-I" + sysconfig.get_paths()["include"]]
    library = ctypes.PyDLL(str(build("\n".join([*lines, "}"]), flags)))
    ctypes.c_void_p.in_dll(library, "methods").value = id(methods)
    _KEEP.extend([library, methods])
    for index, capsule in enumerate(swaps):
        address = ctypes.cast(library[f"forward{index}"], ctypes.c_void_p)
        ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), address)


def _forwarder(index, signature):
    """C source for a function of that signature. Cython's own trailing arguments are ignored."""
    result, parameters = re.fullmatch(r"(.*?)\((.*)\)", signature).groups()
    types = [t for t in parameters.split(", ") if t != "void" and "__pyx" not in t]
    declared = ", ".join(f"{t} a{n}" for n, t in enumerate(types))
    codes = "".join("O" if "PyObject" in t else "L" for t in types)
    values = "".join(f", a{n}" if c == "O" else f", (long long)a{n}" for n, c in enumerate(codes))
    call = f'PyObject_CallFunction(PyList_GetItem(methods, {index}), "({codes})"{values})'
    if "PyObject" in result:
        return f"{result} forward{index}({declared}) {{ return {call}; }}"
    convert = "PyFloat_AsDouble" if "float" in result else "PyLong_AsLongLong"
    failure = 0 if "ptr" in result else -1
    return (
        f"{result} forward{index}({declared}) {{ PyObject* r = {call}; if (!r) return {failure};"
        f" auto v = {convert}(r); Py_DECREF(r); return v; }}"
    )

"""The direction of imports, and the public surface that later releases must keep."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import click
import pytest

import gpudiff
from gpudiff.cli import main
from gpudiff.formats.table import FORMATS, VENDORS
from tests.support import ROOT, python

# A module may import from its own layer and those before it.
LAYERS = [
    *("__version__", "settings", "models", "backends", "operations", "arrays", "noise", "methods"),
    *(
        "formats",
        "files",
        "pipeline",
        "api",
        "filters",
        "metrics",
        "nn",
        "batch",
        "report",
        "training",
        "learning",
        "cli",
        "napari",
    ),
]


def layer(module):
    return "training" if module.startswith("gpudiff.models.training") else module.split(".")[1]


def imports(path, *, with_types=True):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    tree = ast.parse(path.read_text())
    if not with_types:
        tree.body = [node for node in tree.body if not isinstance(node, ast.If)]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    paths = [
        path
        for path in ROOT.glob("gpudiff/**/*.py")
        if path.parent.name != "gpudiff" or "__" not in path.name
    ]
    assert len(paths) > 50
    for path in paths:
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for name in imports(path):
            assert not name.startswith("tests"), path
            assert own == "cli" or not name.startswith("click"), path
            if name.startswith("gpudiff."):
                assert LAYERS.index(layer(name)) <= LAYERS.index(own), (path, name)
                if (own, layer(name)) == ("formats", "backends"):
                    assert name.startswith("gpudiff.backends.threads"), "A codec filters nothing."


def test_no_import_runs_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("gpudiff/*/**/*.py")
    }
    needs = {
        module: {
            name if name in paths else name.rpartition(".")[0]
            for name in imports(path, with_types=False)
        }
        & paths.keys()
        for module, path in paths.items()
    }
    for module, needed in needs.items():  # To import a module runs the packages around it.
        packages = {name.rpartition(".")[0] for name in needed} & paths.keys()
        needed |= {package for package in packages if not f"{module}.".startswith(f"{package}.")}
    assert "gpudiff.batch.worker" in needs["gpudiff.batch.engine"]
    TopologicalSorter(needs).prepare()  # It raises CycleError.


def test_only_the_readers_know_formats_by_name():
    for path in ROOT.glob("gpudiff/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare) and "formats" not in path.relative_to(ROOT).parts:
                words = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not words & {*FORMATS, *VENDORS}, (path, node.lineno)


def test_a_modules_tests_are_found_by_its_name():
    """`tests/a/test_b.py` and `test_b_*.py` are for `gpudiff/a/b`, or for all of `a` if b is a."""
    paths = [path.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")]
    mirrored = [path for path in paths if path.parts[0] not in ("project", "released", "scripts")]
    assert len(mirrored) > 50
    for path in mirrored:
        package = ROOT / "gpudiff" / path.parent
        names = [package.name, *(module.stem for module in package.iterdir())]
        assert any(f"{path.stem}_".startswith(f"test_{name}_") for name in names), path


def test_the_top_level_is_a_list_of_subjects():
    modules = {path.stem for path in ROOT.glob("gpudiff/*.py")}
    assert modules == {"__init__", "__main__", "filters", "metrics", "nn"}


def test_the_api_loads_no_heavy_library():
    done = python("""
import sys, numpy, gpudiff
[getattr(gpudiff, name) for name in gpudiff.__all__ if name != "batch"]
loaded = {"click", "PIL", "matplotlib", "dask", "cupy", "torch"} & set(sys.modules)
print(sorted(loaded))
""")
    assert done.stdout == "[]\n", done.stderr


def test_diffusion_with_a_given_kappa_loads_no_estimator():
    done = python("""
import sys, numpy, gpudiff
for kappa in 30, None:
    gpudiff.diffuse(numpy.eye(32), kappa=kappa, backend="numpy")
    print("gpudiff.noise.estimation" in sys.modules)
""")
    assert done.stdout == "False\nTrue\n", done.stderr


def test_help_does_not_load_numpy():
    assert python("import sys, gpudiff.cli; print('numpy' in sys.modules)").stdout == "False\n"


def described(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from described(f"{name}.{member}", getattr(thing, member))
    elif isinstance(thing, type) and issubclass(thing, Exception):
        yield f"{name}({thing.__base__.__name__})"
    else:
        parameters = inspect.signature(thing).parameters.values()
        bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        yield f"{name}{inspect.Signature(bare)}"


def surface():
    yield from described("gpudiff", gpudiff)
    for name, command in main.commands.items():
        arguments = [p.human_readable_name for p in command.params if isinstance(p, click.Argument)]
        options = [flag for p in command.params if isinstance(p, click.Option) for flag in p.opts]
        yield " ".join(["gpudiff", name, *arguments, *sorted(options)])


def test_the_public_surface_is_the_released_one():
    """A release may add to `public_surface.txt`, but not take away."""
    assert list(surface()) == (ROOT / "tests/public_surface.txt").read_text().splitlines()


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'difuse'"):
        gpudiff.difuse  # noqa: B018


def public_functions(module):
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from public_functions(thing)
        elif inspect.isfunction(thing):
            yield thing


@pytest.mark.parametrize("function", list(public_functions(gpudiff)), ids=lambda f: f.__name__)
def test_a_public_function_explains_each_parameter_and_has_an_example(function):
    text = inspect.getdoc(function)
    section = re.search(r"Parameters\n-+\n(.*?)\n\n\w+\n-+", text, re.DOTALL)[1]
    heads = [line.partition(" : ")[0] for line in section.splitlines() if line[0] != " "]
    assert set(re.findall(r"\w+", " ".join(heads))) == set(inspect.signature(function).parameters)
    assert re.search(r"Examples\n-+\n>>> ", text)

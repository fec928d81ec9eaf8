"""What microscopes write becomes valid OME-TIFF. The figures are those of `vendors/SOURCE.txt`."""

import struct
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xmlschema
from numpy.testing import assert_array_equal
from ome_types import from_xml

from gpudiff import diffuse
from gpudiff.batch import run
from tests.formats.digital_micrograph import encoded
from tests.support import cli, data, random

COPY = {"method": "heat", "iterations": 0}
# The shape of each image, the type, the pixel's size, the steps in Z and T, and a channel's name.
FILES = {
    "cell-division-tcz.czi": ([(3, 2, 5, 170, 240)], "u2", 0.090577, 0.32, 60, "LED555"),
    "three-scenes-mosaic-zstd.czi": ([(122, 295), (64, 64), (237, 352)], "u2", 1.6, None, None, ""),
    "rgb-seven-channels.czi": ([(7, 81, 147, 3)], "u1", 2.9585, None, None, ""),
    "fly-embryo-three-channels.lsm": ([(3, 512, 512)], "u1", 1.0378, None, None, "Ch1-T1"),
    "cells-zstack.nd2": ([(11, 128, 128)], "u2", 0.32339, 6, None, ""),
    "yeast-two-channels.nd2": ([(2, 256, 256)], "u2", 0.10833, None, None, ""),
    "cluster-tzc.nd2": ([(3, 2, 10, 31, 38)], "u2", 0.16781, 0.5, ..., "5-FAM/pH 9.0"),
    "three-wavelength-sweeps.lif": (
        [(20, 64, 64), (15, 64, 64), (2, 10, 11, 64, 64)],
        "u1",
        0.10481,
        0.5002,
        80.91,
        "550 nm",
    ),
    "tile-scan-tzc.lif": ([(2, 2, 3, 64, 64)] * 4, "u1", 3.9683, 6.2276, 8.271, "Green"),
    "stem-lattice.dm3": ([(512, 512)], "u4", None, None, None, ""),
    "stem-small-calibrated.dm3": ([(68, 68)], "u4", 0.00024854, None, None, ""),
    "eels-spectrum-image.dm4": ([(2048, 2, 2)], "f4", 0.0019921, None, None, ""),
    "ramp-stack.dm4": ([(66, 65, 64)], "i2", 2e-6, 4, None, ""),
}


def source(name):
    return data(f"vendors/{name}")[0]


def converted(name, folder):
    (result,) = run(source(name), folder, **COPY).files
    assert (Path(result.output).name, "OME-TIFF" in result.notes[-1]) == (f"{name}.ome.tif", True)
    with tifffile.TiffFile(result.output) as tiff:
        return [series.asarray() for series in tiff.series], tiff.ome_metadata


@pytest.fixture(scope="module")
def schema():
    return xmlschema.XMLSchema(
        next(Path(import_module("ome_types").__file__).parent.glob("ome-2016-06.xsd")),
        allow="local",
    )


@pytest.mark.parametrize("name", FILES)
def test_every_image_keeps_its_axes_and_calibration(tmp_path, schema, name):
    shapes, dtype, pixel, depth, step, channel = FILES[name]
    images, text = converted(name, tmp_path)
    schema.validate(text)
    assert [(image.shape, image.dtype) for image in images] == [(shape, dtype) for shape in shapes]
    last = from_xml(text).images[-1].pixels
    for found, expected in (
        (last.physical_size_x, pixel),
        (last.physical_size_z, depth),
        (last.time_increment, step),
    ):
        assert (
            found > 0 if expected is ... else found == (expected and pytest.approx(expected, 2e-3))
        )
    assert not channel or last.channels[0].name == channel


def test_the_pixels_are_the_libraries_own(tmp_path):
    name = "cluster-tzc.nd2"
    assert_array_equal(
        converted(name, tmp_path)[0][0], import_module("nd2").imread(source(name)).swapaxes(1, 2)
    )
    name = "tile-scan-tzc.lif"
    tiles = import_module("liffile").imread(source(name))
    assert_array_equal(converted(name, tmp_path)[0], tiles.transpose(1, 0, 3, 2, 4, 5))
    name = "rgb-seven-channels.czi"
    with import_module("pylibCZIrw.czi").open_czi(str(source(name))) as file:
        assert_array_equal(converted(name, tmp_path)[0][0][5], file.read(plane={"C": 5})[..., ::-1])
    lattice = converted("stem-lattice.dm3", tmp_path)[0][0]
    assert (lattice.min(), lattice.max()) == (2833418, 3235793)


def test_a_spectrum_is_named_and_left_alone(tmp_path):
    (result,) = run(source("eels-spectrum-image.dm4"), tmp_path).files
    assert "the spectrum 'EELS_SI', which is left as it is" in result.notes[0]


@pytest.mark.parametrize(("version", "order"), [(3, "<"), (3, ">"), (4, "<")])
def test_digital_micrograph(tmp_path, version, order):
    volume = random((5, 12, 14), "i2")
    (tmp_path / "a.dm3").write_bytes(encoded(volume, version, order))
    cli("denoise", tmp_path / "a.dm3", tmp_path / "b.ome.tif", "--kappa", 30)
    assert_array_equal(
        tifffile.imread(tmp_path / "b.ome.tif"), diffuse(volume, kappa=30, spacing=(2, 1, 1))
    )
    assert (
        "a.dm3.ome.tif" in cli("denoise", tmp_path / "a.dm3", tmp_path / "b.dm3", status=2).stderr
    )


def test_metamorph(tmp_path):
    """A stack has one directory, and a table with each plane's distance and times."""
    volume = random((4, 12, 14), "u2")
    tags = [(33628, 4, 2, (0, 0), False), (33629, 5, 4, (0,) * 8, False)]
    tifffile.imwrite(path := tmp_path / "a.stk", volume[0], metadata=None, extratags=tags)
    with tifffile.TiffFile(path) as tiff:
        table, strips = tiff.pages[0].tags[33629].offset + 8, tiff.pages[0].tags[273].offset + 8
    content = bytearray(path.read_bytes())
    content[strips : strips + 4], content[table : table + 4] = (
        struct.pack("<I", len(content) + n) for n in (0, volume.nbytes)
    )
    path.write_bytes(
        content + volume.tobytes() + struct.pack("<6I", 5, 2, 2450000, 0, 2450000, 0) * 4
    )
    cli("denoise", path, tmp_path / "b.tif", "--kappa", 30)
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), diffuse(volume, kappa=30, axes="ZYX"))
    assert from_xml(tifffile.tiffcomment(tmp_path / "b.tif")).images[
        0
    ].pixels.physical_size_z == pytest.approx(2.5)


@pytest.mark.parametrize("share", [0.001, 0.3, 0.7])
def test_a_truncated_file_of_each_format_fails_by_itself(tmp_path, capfd, share):
    (tmp_path / "in").mkdir()
    paths = {path.suffix: path for path in data("vendors/*") if path.suffix != ".txt"}
    for path in paths.values():
        content = path.read_bytes()
        (tmp_path / "in" / path.name).write_bytes(content[: int(share * len(content))])
    np.save(tmp_path / "in/whole.npy", random((9, 9)))
    results = run(tmp_path / "in", tmp_path / "out", **COPY).files
    assert [file.input for file in results if file.status == "done"] == ["whole.npy"]
    assert [f.error for f in results if f.error and "truncated" not in f.error] == []
    assert (len(results), capfd.readouterr().err) == (len(paths) + 1, "")


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    assert "pip install '.[nd2]'" in run(source("cells-zstack.nd2"), tmp_path).files[0].error

"""NRRD, and MetaImage and MGH beside it, read back by other libraries."""

import re
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import diffuse
from gpudiff.batch import run
from tests.support import cli, random

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

VOLUME = random((6, 14, 16), "i2")


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", ["volume", "flat", "colour", "floats"])
def test_itks_formats_keep_their_geometry(name, compressed, kind):
    values = {"flat": VOLUME[0], "colour": random((6, 14, 16, 3), "u1")}.get(kind, VOLUME)
    image, flat = sitk.GetImageFromArray(values, kind == "colour"), kind == "flat"
    image.SetSpacing((0.5, 0.5, 1.5)[: 3 - flat])
    image.SetDirection((0.6, -0.8, 0.8, 0.6) if flat else (0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1))
    image.SetMetaData("Operator", "me")
    sitk.WriteImage(image, f"in/{name}", compressed)
    summary = run("in", "out", kappa=30, dtype="float32" if kind == "floats" else None)
    assert ([file.status for file in summary.files], summary.skipped) == (["done"], 0)
    result = sitk.ReadImage(f"out/{name}")
    expected = diffuse(
        values.astype("f4") if kind == "floats" else values,
        kappa=30,
        spacing=None if flat else (3, 1, 1),
    )
    assert_array_equal(sitk.GetArrayFromImage(result), expected)
    assert_allclose(
        result.GetDirection() + result.GetSpacing(),
        image.GetDirection() + image.GetSpacing(),
        atol=1e-6,
    )
    assert result.GetMetaData("Operator") == "me"


def test_a_detached_header_follows_its_data_file():
    sitk.WriteImage(sitk.GetImageFromArray(VOLUME), "in/a.mhd")
    run("in", "out", kappa=30)
    assert run("in", "out", kappa=30).files[0].status == "unchanged"
    Path("in/a.raw").write_bytes(VOLUME[::-1].tobytes())
    assert run("in", "out", kappa=30).files[0].status == "done"
    Path("in/a.raw").unlink()
    assert "a.raw is missing" in run("in", "out", kappa=30).files[0].error


def test_a_list_in_an_nrrd_is_no_depth():
    directions = [[1, 0, 0], [0, 1, 0], [np.nan] * 3]
    header = {"kinds": ["domain", "domain", "list"], "space": "RAS", "space directions": directions}
    nrrd.write("a.nrrd", VOLUME, header, index_order="C")
    cli("denoise", "a.nrrd", "b.nrrd", "--kappa", 30)
    assert_array_equal(
        nrrd.read("b.nrrd", index_order="C")[0], diffuse(VOLUME, kappa=30, batch_axis=0)
    )


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha"])
def test_a_header_that_claims_too_much(name):
    sitk.WriteImage(sitk.GetImageFromArray(VOLUME), name)
    Path(name).write_bytes(re.sub(rb"16 14 6", b"9000 9000 9000", Path(name).read_bytes()))
    assert "Its header claims" in cli("denoise", name, f"b{name}", status=1).stderr


@pytest.mark.parametrize("name", ["a.mgz", "a.mgh"])
def test_freesurfer(name):
    image = nibabel.MGHImage(VOLUME.T, affine := np.diag([-1, 1, 2.0, 1]))
    image.header["tr"] = 2300
    image.to_filename(name)
    cli("denoise", name, f"b{name}", "--kappa", 30)
    result = nibabel.MGHImage.from_bytes(nibabel.openers.ImageOpener(f"b{name}").read())
    assert_array_equal(np.asarray(result.dataobj).T, diffuse(VOLUME, kappa=30, spacing=(2, 1, 1)))
    assert (result.header["tr"], result.affine.tolist()) == (2300, affine.tolist())

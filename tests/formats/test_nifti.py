"""NIfTI files, read back with nibabel."""

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpudiff import diffuse
from tests.formats.test_tiff import filtered
from tests.support import random


@pytest.mark.parametrize(
    ("name", "kind"), [("in.nii", nibabel.Nifti1Image), ("in.nii.gz", nibabel.Nifti2Image)]
)
def test_nifti_keeps_its_header(tmp_path, name, kind):
    image = kind(voxels := random((8, 9, 7, 2), np.int16), np.diag([-0.5, 0.5, 2, 1]))
    image.header.set_slope_inter(2, -1024)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"scanner"))
    image.to_filename(tmp_path / name)
    before, after = nibabel.load(tmp_path / name), nibabel.load(filtered(tmp_path, name=name))
    assert (after.header, after.header.extensions) == (before.header, before.header.extensions)
    expected = diffuse(voxels, kappa=15, spacing=(1, 1, 4)) * 2.0 - 1024
    assert_allclose(after.get_fdata(), expected, atol=2)
    assert np.mean(after.get_fdata() == expected) > 0.99


def test_nifti_as_floats_keeps_its_scaling(tmp_path):
    image = nibabel.Nifti1Image(voxels := random((8, 9, 7), np.int16), np.eye(4))
    image.header.set_slope_inter(2, -1024)
    image.to_filename(tmp_path / "in.nii")
    after = nibabel.load(filtered(tmp_path, "--dtype", "float32", name="in.nii"))
    assert after.get_data_dtype() == "f4"
    assert_allclose(after.get_fdata(), diffuse(voxels * 2.0 - 1024, kappa=30), atol=0.01)

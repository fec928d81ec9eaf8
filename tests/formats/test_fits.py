"""FITS files, read back with astropy and its validator."""

import shutil
import warnings
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import diffuse
from gpudiff.batch import run
from tests.formats.test_mrc import STACK, filtered
from tests.support import cli, data


def test_fits_filters_science_and_passes_the_rest(tmp_path):
    scaled = fits.ImageHDU(STACK[0].astype("i2"), name="SCI")
    scaled.data[3, 3] = -99
    scaled.header.update(BSCALE=0.5, BZERO=10, BLANK=-99, CTYPE1="RA---TAN", CRVAL1=12.5)
    holed, unsigned = np.where(STACK > 250, np.nan, STACK), (STACK[1] + 32700).astype("u2")
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1, 2])])
    others = [fits.ImageHDU(STACK[2].astype("i2"), name=name) for name in ("DQ", "MASK", "ERR")]
    units = [
        fits.PrimaryHDU(unsigned),
        scaled,
        fits.ImageHDU(holed),
        fits.CompImageHDU(unsigned),
        fits.CompImageHDU(STACK[3]),
        table,
    ]
    fits.HDUList(units + others).writeto(tmp_path / "a.fits", checksum=True)
    path = filtered(tmp_path / "a.fits")
    with (
        warnings.catch_warnings(action="error"),
        fits.open(path, checksum=True, disable_image_compression=True) as after,
    ):
        after.verify("exception")
        assert {hdu.verify_checksum() for hdu in after} == {1}
    with fits.open(tmp_path / "a.fits") as before, fits.open(path) as after:
        for old, new in zip(before[:5], after[:5], strict=True):
            expected = diffuse(old.data, kappa=30, batch_axis=0 if old.data.ndim == 3 else None)
            assert_allclose(new.data, expected, rtol=0, atol=0.26, strict=True)
            assert "gpudiff 1." in str(new.header["HISTORY"])
        assert (after[1].header["CTYPE1"], after[1].header["CRVAL1"]) == ("RA---TAN", 12.5)
        assert all(fits.HDUDiff(a, b).identical for a, b in zip(before[5:], after[5:], strict=True))
    with fits.open(filtered(tmp_path / "a.fits", "--dtype", "float32")) as floats:
        assert_allclose(floats[0].data, diffuse(unsigned * 1.0, kappa=30), atol=0.05)
        assert_allclose(
            floats[1].data, diffuse(fits.getdata(tmp_path / "a.fits", 1), kappa=30), atol=1e-3
        )


def test_a_scaled_fits_converts_to_its_real_values(tmp_path):
    hdu = fits.PrimaryHDU(STACK[0].astype("i2"))
    hdu.header.update(BSCALE=0.5, BZERO=10)
    hdu.writeto(tmp_path / "a.fits")
    cli("denoise", tmp_path / "a.fits", tmp_path / "a.tif", "--iterations", 0)
    assert_array_equal(tifffile.imread(tmp_path / "a.tif"), fits.getdata(tmp_path / "a.fits"))


@pytest.mark.filterwarnings("ignore")
def test_the_files_that_astropy_ships(tmp_path):
    shutil.copytree(Path(fits.__file__).parent / "tests/data", tmp_path / "in")
    summary = run(tmp_path / "in", tmp_path / "out", kappa=5, include=["*.fits"])
    assert summary.count("done") >= 10
    assert "table.fits" in summary.skipped_files
    for file in summary.files:
        assert file.status == "done", file
        with (
            fits.open(tmp_path / "in" / file.input) as before,
            fits.open(tmp_path / "out" / file.input) as after,
        ):
            assert [(h.name, h.is_image and h.shape) for h in after] == [
                (h.name, h.is_image and h.shape) for h in before
            ]
            for old, new in zip(before, after, strict=True):
                if old.is_image and old.data is not None:
                    assert np.nansum(new.data, dtype=float) == pytest.approx(
                        np.nansum(old.data, dtype=float), rel=0.01
                    ), file


def test_real_files(tmp_path):
    source = data("science")[0]
    assert run(source, tmp_path).count("done") == 4
    assert tifffile.imread(tmp_path / "grey-palette.tif").ndim == 2
    assert fits.getdata(tmp_path / "sky.fits").mean() == pytest.approx(
        fits.getdata(source / "sky.fits").mean(), rel=0.005
    )
    with (
        mrcfile.open(source / "EMD-3001.map") as before,
        mrcfile.open(tmp_path / "EMD-3001.map") as after,
    ):
        assert (after.voxel_size, after.data.shape) == (before.voxel_size, before.data.shape)

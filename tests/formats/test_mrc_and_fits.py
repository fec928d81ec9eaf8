"""MRC and FITS, read back with mrcfile and astropy and their validators."""

import io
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
from tests.support import cli, data, random

STACK = random((5, 12, 14))


def filtered(path, *options):
    cli(
        "denoise",
        path,
        target := path.with_name(f"out-{path.name}"),
        "--kappa",
        30,
        "--overwrite",
        *options,
    )
    return target


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.mrc", "f4"), ("a.rec", ">i2"), ("a.st", "i1"), ("a.map.gz", "f2")]
)
@pytest.mark.parametrize("volume", [False, True])
def test_mrc(tmp_path, name, dtype, volume):
    voxels = (STACK / 2).astype(dtype)
    with mrcfile.new(tmp_path / name, voxels, "gzip" if "gz" in name else None) as mrc:
        mrc.set_volume() if volume else mrc.set_image_stack()
        mrc.header.mapc, mrc.header.maps, mrc.header.exttyp, mrc.voxel_size = (
            3,
            1,
            b"CCP4",
            (4, 2, 2),
        )
        mrc.set_extended_header(np.frombuffer(b"extended" * 10, "V1"))
        header = mrc.header.copy()
    for options in ((), ("--dtype", "float32")):
        path, source = (
            filtered(tmp_path / name, *options),
            voxels.astype("f4") if options else voxels,
        )
        assert mrcfile.validate(path, report := io.StringIO()) or dtype == "f2", report.getvalue()
        with mrcfile.open(path) as mrc:
            deep = volume if name == "a.mrc" else name != "a.st"  # The other suffixes decide.
            expected = diffuse(
                source, kappa=30, **{"spacing": (2, 1, 1)} if deep else {"batch_axis": 0}
            )
            assert_array_equal(mrc.data, expected)
            assert mrc.extended_header.tobytes() == b"extended" * 10
            changed = {
                name
                for name in header.dtype.names
                if mrc.header[name].tobytes() != header[name].tobytes()
            }
            renewed = {"dmin", "dmax", "dmean", "rms", "mode", "label", "nlabl"}
            assert {"rms"} <= changed <= renewed
            assert_array_equal(mrc.header.label[: header.nlabl], header.label[: header.nlabl])
            assert mrc.header.label[header.nlabl].startswith(b"gpudiff")


def test_a_source_map_is_no_mrc(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/app.js.map").write_text('{"version": 3}' * 99)
    mrcfile.write(tmp_path / "in/a.mrcs", STACK)
    assert run(tmp_path / "in", tmp_path / "out", kappa=9).skipped_files == ["app.js.map"]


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

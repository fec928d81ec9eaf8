"""MRC files, read back with mrcfile and its validator."""

import io

import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpudiff import diffuse
from gpudiff.batch import run
from tests.support import cli, random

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

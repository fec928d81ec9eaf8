"""DICOM files made here, and those that pydicom ships, read back with pydicom."""

import json
import logging
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid

from gpudiff import diffuse
from gpudiff.batch import run
from tests.support import cli, psnr, random

SHIPPED = Path(pydicom.__file__).parent / "data/test_files"
VOLUME = (random((5, 32, 36)) - 60).astype("i2")
SECRET = "Zzyzx"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def dataset(pixels, z=0, colours="MONOCHROME2", **tags):
    ds = pydicom.Dataset()
    ds.set_pixel_data(pixels, colours, 12 if pixels.itemsize == 2 else 8)
    ds.update(
        {"SOPClassUID": uid.CTImageStorage, "SeriesInstanceUID": "1.2.3", "PatientName": SECRET}
    )
    ds.update({"ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"], "PixelSpacing": [0.5, 0.5]})
    ds.update(
        {"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]} | tags
    )
    ds.private_block(0x29, "maker", create=True).add_new(1, "LO", SECRET)
    return ds


def write(path, ds):
    path.parent.mkdir(exist_ok=True)
    ds.save_as(path, enforce_file_format=True)


def series(folder, heights=(0, 1.5, 3, 4.5, 6), volume=VOLUME, **tags):
    """The files' names are not in the order of their positions."""
    names = [f"IM{n}" for n in (3, 0, 4, 1, 2)]
    for name, z, pixels in zip(names, heights, volume, strict=True):
        write(folder / name, dataset(pixels, z, **tags))
    return names


def test_a_series_is_one_derived_volume(tmp_path):
    names = series(tmp_path / "in", RescaleSlope=2, RescaleIntercept=-1000)
    run(tmp_path / "in", tmp_path / "out", kappa=60)
    before, after = (
        [pydicom.dcmread(tmp_path / side / n) for n in names] for side in ("in", "out")
    )
    assert_array_equal(
        [ds.pixel_array for ds in after], diffuse(VOLUME, kappa=30, spacing=(3, 1, 1))
    )
    assert len({ds.SOPInstanceUID for ds in before + after}) == 10
    assert len({ds.SeriesInstanceUID for ds in after} - {"1.2.3"}) == 1
    for old, new in zip(before, after, strict=True):
        changed = {element.keyword for element in old if new.get(element.tag) != element}
        assert changed == {"ImageType", "PixelData", "SOPInstanceUID", "SeriesInstanceUID"}
        assert new.ImageType == ["DERIVED", "PRIMARY", "AXIAL"]
        assert new.SOPInstanceUID.is_valid
        assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID


def test_a_series_resumes_as_the_same_series(tmp_path):
    series(tmp_path / "in")
    run(tmp_path / "in", tmp_path / "out", kappa=30)
    whole = {path.name: path.read_bytes() for path in tmp_path.glob("out/IM*")}
    assert run(tmp_path / "in", tmp_path / "out", kappa=30).count("unchanged") == 5
    (tmp_path / "out/IM4").unlink()
    run(tmp_path / "in", tmp_path / "out", kappa=30)
    assert {path.name: path.read_bytes() for path in tmp_path.glob("out/IM*")} == whole


def test_an_irregular_series_goes_slice_by_slice(tmp_path):
    series(tmp_path / "in", (0, 1, 2, 3, 9))
    assert (
        cli("batch", tmp_path / "in", tmp_path / "out", "--kappa", 30).stderr.count(
            "not a regular volume"
        )
        == 5
    )
    assert_array_equal(
        pydicom.dcmread(tmp_path / "out/IM4").pixel_array, diffuse(VOLUME[2], kappa=30)
    )
    assert len({pydicom.dcmread(p).SeriesInstanceUID for p in tmp_path.glob("out/IM*")}) == 1


def test_slices_on_different_scales_mix_as_real_values(tmp_path):
    for z, slope in enumerate((1, 0.5, 0.25, 0.5, 1)):
        write(
            tmp_path / f"in/{z}.dcm",
            dataset(
                (VOLUME[z] / slope).astype("i2"), z / 2, RescaleSlope=slope, RescaleIntercept=0
            ),
        )
    run(tmp_path / "in", tmp_path / "out", kappa=30)
    assert_allclose(
        pydicom.dcmread(tmp_path / "out/2.dcm").pixel_array / 4,
        diffuse(VOLUME * 1.0, kappa=30)[2],
        atol=0.13,
    )


def test_padding_and_stored_bits_are_respected(tmp_path):
    pixels = np.where(
        random((32, 36), seed=1) < 40, -2000 + VOLUME[0] % 5, 2047 - VOLUME[0] % 90
    ).astype("i2")
    ds = dataset(pixels)
    ds.add_new("PixelPaddingValue", "SS", -2000)
    ds.add_new("PixelPaddingRangeLimit", "SS", -1996)
    write(tmp_path / "a.dcm", ds)
    cli("denoise", tmp_path / "a.dcm", tmp_path / "b.dcm", "--method", "coherence-enhancing")
    result = np.frombuffer(pydicom.dcmread(tmp_path / "b.dcm").PixelData, "i2").reshape(32, 36)
    assert_array_equal(result[pixels < 0], pixels[pixels < 0])
    assert 1900 < result[pixels > 0].min() < result.max() <= 2047


@pytest.mark.parametrize("syntax", [uid.RLELossless, uid.JPEGLSLossless, uid.JPEG2000Lossless])
@pytest.mark.parametrize("colour", [False, True])
def test_lossless_compression_is_kept(tmp_path, syntax, colour):
    frames = random((2, 32, 36, 3), "u1") if colour else VOLUME[:2]
    ds = dataset(frames, colours="RGB" if colour else "MONOCHROME2", FrameTime=40)
    ds.compress(syntax)
    write(tmp_path / "a.dcm", ds)
    cli("denoise", tmp_path / "a.dcm", tmp_path / "b.dcm", "--kappa", 30)
    result = pydicom.dcmread(tmp_path / "b.dcm")
    assert result.file_meta.TransferSyntaxUID == syntax
    assert_array_equal(result.pixel_array, diffuse(frames, kappa=30, batch_axis=0))


def test_frames_with_positions_are_a_volume(tmp_path):
    ds = dataset(VOLUME, PerFrameFunctionalGroupsSequence=[])
    for z in range(5):
        (place := pydicom.Dataset()).ImagePositionPatient = [0, 0, z]
        (group := pydicom.Dataset()).PlanePositionSequence = [place]
        ds.PerFrameFunctionalGroupsSequence.append(group)
    ds.preamble = b"II*\0".ljust(128, b"\0")
    write(tmp_path / "a", ds)
    cli("denoise", tmp_path / "a", tmp_path / "b", "--kappa", 30)
    assert_array_equal(
        pydicom.dcmread(tmp_path / "b").pixel_array, diffuse(VOLUME, kappa=30, spacing=(2, 1, 1))
    )


def test_no_tag_reaches_a_log_a_manifest_or_a_report(tmp_path, caplog):
    series(tmp_path / "in")
    for name, tags in {
        "bad": {"PhotometricInterpretation": SECRET},
        "odd": {"SeriesInstanceUID": SECRET},
    }.items():
        write(tmp_path / "in" / name, dataset(VOLUME[0], **{"SeriesInstanceUID": "9.9"} | tags))
    caplog.clear()
    with caplog.at_level(logging.DEBUG), warnings.catch_warnings():
        warnings.simplefilter("always")
        result = cli("batch", tmp_path / "in", tmp_path / "out", "--report", "--json", status=1)
    assert json.loads(result.stdout)["done"] == 6
    written = [
        (tmp_path / "out" / n).read_text()
        for n in (".gpudiff-manifest.jsonl", "gpudiff-report.html")
    ]
    assert SECRET not in "".join([result.output, caplog.text, *written])


def test_the_files_that_pydicom_ships(tmp_path):
    shutil.copytree(SHIPPED, tmp_path / "in", ignore=shutil.ignore_patterns("*.txt", "*.dump"))
    summary = run(
        tmp_path / "in", tmp_path / "out", method="heat", iterations=1, dt=0.001, stack="frames"
    )
    assert {"rtplan.dcm", "test-SR.dcm", "dicomdirtests/DICOMDIR"} <= set(summary.skipped_files)
    assert summary.count("done") > 80
    for file in summary.files:
        try:
            before = pydicom.pixels.pixel_array(
                old := pydicom.dcmread(tmp_path / "in" / file.input, force=True)
            )
        except Exception:
            continue  # pydicom's own tests hold broken files.
        assert file.status == "done", file
        new = pydicom.dcmread(tmp_path / "out" / file.input)
        if old.PhotometricInterpretation == "PALETTE COLOR":
            before = pydicom.pixels.apply_color_lut(before, old)
            before = before >> 8 * (before.itemsize - new.pixel_array.itemsize)
        scale = 255 / (np.ptp(before) or 1)
        assert (
            psnr((before - before.min()) * scale, (new.pixel_array - float(before.min())) * scale)
            > 45
        ), file
        lost = (
            old.file_meta.TransferSyntaxUID.is_compressed
            and not new.file_meta.TransferSyntaxUID.is_compressed
        )
        assert lost == any("uncompressed" in note for note in file.notes), file


@pytest.mark.parametrize(
    ("module", "extra", "content"),
    [
        ("pydicom", "dicom", bytes(128) + b"DICM"),
        ("mrcfile", "mrc", bytes(208) + b"MAP "),
        ("astropy.io.fits", "fits", b"SIMPLE  =      T"),
    ],
)
def test_without_its_extra_a_format_names_the_command(
    tmp_path, monkeypatch, module, extra, content
):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").write_bytes(content.ljust(3000))
    message = cli("batch", tmp_path / "in", tmp_path / "out", status=1).stderr
    assert f"{extra.upper()} needs the extra gpudiff[{extra}]" in message
    assert f"pip install '.[{extra}]'" in message

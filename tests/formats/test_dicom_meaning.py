"""What DICOM's tags say about frames, scales and text, and that our files are valid."""

import gzip
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw
from pydicom import uid

from gpudiff import denoise, diffuse
from gpudiff.batch import run
from tests.formats.test_dicom import SHIPPED, dataset, write
from tests.support import cli, error, noisy, photo, random, to_bytes, tool

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VOLUMES = (random((2, 4, 20, 24)) * 4).astype("u2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def item(**tags):
    found = pydicom.Dataset()
    found.update(tags)
    return found


def pixels(name):
    return pydicom.dcmread(name).pixel_array


def enhanced(frames, heights, slopes):
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z / 2])],
            PixelValueTransformationSequence=[item(RescaleSlope=slope, RescaleIntercept=0)],
            MRImageFrameTypeSequence=[item(FrameType=["ORIGINAL", "PRIMARY", "T1", "NONE"])],
        )
        for z, slope in zip(heights, slopes, strict=True)
    ]
    write(Path("a.dcm"), dataset(frames, PerFrameFunctionalGroupsSequence=groups))


def test_each_frames_own_slope_counts():
    slopes = np.array([1, 0.25] * 2)[:, None, None]
    enhanced((VOLUMES[0] / slopes).astype("u2"), range(4), slopes.ravel().tolist())
    cli("denoise", "a.dcm", "b.dcm", "--kappa", 300)
    expected = diffuse(VOLUMES[0].astype("f4"), kappa=300, axes="ZYX")
    assert_allclose(pixels("b.dcm") * slopes, expected, atol=0.51)
    assert {e.value[0] for e in pydicom.dcmread("b.dcm").iterall() if e.keyword == "FrameType"} == {
        "DERIVED"
    }
    cli("denoise", "a.dcm", "b.tif", "--kappa", 300)
    assert_allclose(tifffile.imread("b.tif"), expected, atol=0.51)


@pytest.mark.parametrize("layout", ["whole volumes", "at each slice", "gated"])
def test_repeats_in_one_file_are_volumes_that_never_mix(layout):
    order = (1, 0, 2, 3) if layout == "at each slice" else (0, 1, 2, 3)
    frames = VOLUMES.transpose(order).reshape(8, 20, 24)
    slot, place = (
        np.indices((2, 4)).transpose(0, *(n + 1 for n in order[:2])).reshape(2, -1).tolist()
    )
    if layout == "gated":
        vectors = {
            "FrameIncrementPointer": [0x540070, 0x540080],
            "TimeSlotVector": slot,
            "SliceVector": place,
        }
        write(Path("a.dcm"), dataset(frames, SpacingBetweenSlices=0.5, **vectors))
    else:
        enhanced(frames, place, [1] * 8)
    cli("denoise", "a.dcm", "b.dcm", "--kappa", 300)
    assert_array_equal(
        pixels("b.dcm"),
        diffuse(VOLUMES, kappa=300, axes="NZYX").transpose(order).reshape(frames.shape),
    )


@pytest.mark.parametrize("tag", ["EchoNumbers", "TemporalPositionIdentifier"])
def test_echoes_and_time_points_of_a_series_are_volumes(tag):
    for n, z in np.ndindex(2, 4):
        write(Path(f"in/{z}{n}.dcm"), dataset(VOLUMES[n, z], z / 2, **{tag: n + 1}))
    run("in", "out", kappa=300)
    result = [[pixels(f"out/{z}{n}.dcm") for z in range(4)] for n in range(2)]
    assert_array_equal(result, diffuse(VOLUMES, kappa=300, axes="NZYX"))


def test_a_damaged_slice_parts_a_volume_and_reruns_equal_fresh_runs():
    volume = VOLUMES.reshape(8, 20, 24)
    for z, plane in enumerate(volume):
        write(Path(f"in/{z}.dcm"), dataset(plane, z / 2))
    Path("in/3.dcm").write_bytes(Path("in/3.dcm").read_bytes()[:-99])
    assert [f.input for f in run("in", "out", kappa=300).files if f.error or f.notes] == ["3.dcm"]
    assert_array_equal(
        [pixels(f"out/{z}.dcm") for z in range(4, 8)], diffuse(volume[4:], kappa=300, axes="ZYX")
    )
    Path("in/3.dcm").unlink()
    assert all(
        "not a regular volume" in file.notes[0] for file in run("in", "out", kappa=300).files
    )
    assert_array_equal(pixels("out/5.dcm"), diffuse(volume[5], kappa=300))


def annotated():
    image = Image.fromarray(np.pad(to_bytes(noisy(photo() * 0.6 + 30, 12)), ((24, 0), (0, 0))))
    ImageDraw.Draw(image).text((2, 4), "GAIN 54  3.5 MHz", 220)
    drawn = ImageDraw.Draw(image)
    drawn.fontmode = "1"
    drawn.text((10, 90), "LEFT KIDNEY 11.4 cm", 255)
    return np.array(image)


def test_burnt_in_text_stays_and_the_picture_is_denoised():
    write(Path("a.dcm"), dataset(before := annotated(), BurnedInAnnotation="YES"))
    cli("denoise", "a.dcm", "b.dcm")
    after = pixels("b.dcm")
    assert_array_equal(after[:24], before[:24])
    assert (after[before == 255] == 255).all()
    assert error(after[24:80], photo()[:56] * 0.6 + 30) < 7


def test_only_an_ultrasound_region_changes():
    corners = {
        "RegionLocationMinX0": 8,
        "RegionLocationMinY0": 30,
        "RegionLocationMaxX1": 99,
        "RegionLocationMaxY1": 79,
    }
    regions = [item(RegionSpatialFormat=1, **corners)]
    write(Path("a.dcm"), dataset(before := annotated(), SequenceOfUltrasoundRegions=regions))
    cli("denoise", "a.dcm", "b.dcm")
    changed = np.argwhere(pixels("b.dcm") != before)
    assert [*changed.min(0), *changed.max(0)] == [30, 8, 79, 99]


def test_a_dose_grid_is_copied():
    write(Path("a.dcm"), dataset(VOLUMES[0], SOPClassUID=uid.RTDoseStorage, Modality="RTDOSE"))
    assert "a dose grid" in cli("denoise", "a.dcm", "b.dcm").stderr
    assert Path("b.dcm").read_bytes() == Path("a.dcm").read_bytes()


def test_a_conversion_notes_monochrome1():
    write(Path("a.dcm"), dataset(VOLUMES[0, 0], colours="MONOCHROME1"))
    assert "inverted" in cli("denoise", "a.dcm", "b.png").stderr


def test_gzip_stays():
    write(Path("a.dcm"), dataset(image := to_bytes(noisy(photo()))))
    Path("a.dcm.gz").write_bytes(gzip.compress(Path("a.dcm").read_bytes()))
    cli("denoise", "a.dcm.gz", "b.dcm.gz")
    with gzip.open("b.dcm.gz") as file:
        assert_array_equal(pixels(file), denoise(image))


def errors(path):
    said = subprocess.run(
        [tool("dciodvfy"), path], capture_output=True, text=True, errors="replace"
    ).stderr
    return {re.sub(r"\d[\d.]*", "", line) for line in said.splitlines() if line.startswith("Error")}


def test_dciodvfy_finds_no_new_error():
    shutil.copytree(
        SHIPPED, "in", ignore=shutil.ignore_patterns("*.txt", "*.dump", "dicomdirtests")
    )
    done = [f for f in run("in", "out", method="heat", iterations=1).files if f.status == "done"]
    assert len(done) > 40
    before = {file.input: errors(f"in/{file.input}") for file in done}
    assert any(before.values())
    new = {f.input: errors(f"out/{f.output}") - before[f.input] for f in done}
    assert {name: lines for name, lines in new.items() if lines} == {}

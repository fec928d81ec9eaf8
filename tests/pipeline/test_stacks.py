"""Series and volumes in files, and in folders of files."""

import json

import nibabel
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from gpudiff import denoise, diffuse
from gpudiff.arrays import scratch
from gpudiff.batch import run
from gpudiff.batch.numbering import numbered
from tests.support import cli, load, noisy, photo, save, to_bytes

FRAMES = to_bytes(noisy(np.stack([photo(side=48)] * 11), 15))
TOGETHER = denoise(FRAMES, axes="TYX")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


def statuses(**options):
    return [file.status for file in run("in", "out", stack="series", **options).files]


@pytest.mark.parametrize(
    "how",
    [
        {"imagej": True, "metadata": {"axes": "TYX"}},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"ome": True, "metadata": {"axes": "TYX"}},
        {},
        {"metadata": None},
    ],
)
@pytest.mark.parametrize("in_memory", [1 << 28, 100])
def test_a_tiff_stack(monkeypatch, how, in_memory):
    monkeypatch.setattr(scratch, "LARGEST_IN_MEMORY", in_memory)
    tifffile.imwrite("a.tif", FRAMES, **how)
    assert "1 file as series" in cli("denoise", "a.tif", "b.tif", "--stack", "series").stderr
    assert_array_equal(tifffile.imread("b.tif"), TOGETHER)


def test_an_animation_keeps_its_timing():
    first, *others = map(Image.fromarray, FRAMES)
    first.save("a.png", save_all=True, append_images=others, duration=70)
    cli("denoise", "a.png", "b.png", "--stack", "series")
    with Image.open("b.png") as image:
        image.seek(7)
        assert_array_equal(image, TOGETHER[7])
        assert image.info["duration"] == 70


def test_volumes_in_time():
    volumes = to_bytes(noisy(np.broadcast_to(photo(side=32), (5, 6, 32, 32)), 15))
    nibabel.Nifti1Image(volumes.T, np.eye(4)).to_filename("a.nii")
    cli("denoise", "a.nii", "b.nii", "--stack", "series")
    assert_array_equal(np.asarray(nibabel.load("b.nii").dataobj).T, denoise(volumes, axes="TZYX"))


def test_without_the_flag_time_points_never_mix_and_the_run_says_so_once():
    other = FRAMES.copy()
    other[5, 10:14, 10:14] = 0
    for name, frames in ("a", FRAMES), ("b", other):
        tifffile.imwrite(f"in/{name}.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert cli("batch", "in", "out").stderr.count("--stack series uses") == 1
    a, b = (tifffile.imread(f"out/{name}.tif").astype(int) for name in "ab")
    leaked = np.delete(a - b, 5, 0)  # Only the estimate of the noise is shared between frames.
    assert np.abs(leaked[:, 8:16, 8:16]).max() <= 1
    assert np.abs(leaked).mean() < 0.1


def test_axes_overrule_a_file():
    np.save("a.npy", FRAMES.transpose(1, 2, 0))
    cli("denoise", "a.npy", "b.npy", "--axes", "YXT")
    assert_array_equal(np.load("b.npy").transpose(2, 0, 1), TOGETHER)
    tifffile.imwrite("a.tif", FRAMES, metadata=None)
    cli("denoise", "a.tif", "b.tif", "--axes", "zyx", "--kappa", 30)
    assert_array_equal(tifffile.imread("b.tif"), diffuse(FRAMES, kappa=30))
    assert "has 4 letters" in cli("denoise", "a.tif", "c.tif", "--axes", "TZYX", status=1).stderr
    assert (
        "disagree"
        in cli("denoise", "a.tif", "c.tif", "--axes", "TYX", "--stack", "volume", status=2).stderr
    )


def test_pages_of_unlike_size_are_no_series():
    Image.fromarray(FRAMES[0]).save(
        "a.tif", save_all=True, append_images=[Image.fromarray(FRAMES[1, :40])]
    )
    assert (
        "differ in size" in cli("denoise", "a.tif", "b.tif", "--stack", "series", status=1).stderr
    )


def test_names_are_grouped_by_the_number_that_counts():
    names = [f"a/t{t}_c{c}.png" for t in (10, 2, 1) for c in (1, 2)] + ["b/t3_c1.png", "a/x.png"]
    assert [group.names for group in numbered(names)] == [
        tuple(f"a/t{t}_c{c}.png" for t in (1, 2, 10)) for c in (1, 2)
    ]


@pytest.mark.parametrize("in_memory", [1 << 28, 100])
def test_numbered_files_are_a_series_and_a_rerun_equals_a_fresh_run(
    tmp_path, monkeypatch, in_memory
):
    monkeypatch.setattr(scratch, "LARGEST_IN_MEMORY", in_memory)
    for n, frame in enumerate(FRAMES):
        save(tmp_path / f"in/frame{n + 1}.png", frame, dpi=(50 + n, 50 + n))
    save(tmp_path / "in/frame12.png", FRAMES[0, :40])
    assert set(statuses()) == {"done"}
    assert_array_equal([load(f"out/frame{n + 1}.png") for n in range(11)], TOGETHER)
    assert_array_equal(load("out/frame12.png"), denoise(FRAMES[0, :40]))
    with Image.open("out/frame4.png") as image:
        assert_allclose(image.info["dpi"], 53, atol=0.1)
    assert set(statuses()) == {"unchanged"}
    (tmp_path / "in/frame11.png").unlink()
    assert set(statuses()) == {"done"}
    assert_array_equal(load("out/frame9.png"), denoise(FRAMES[:10], axes="TYX")[8])


def test_a_damaged_frame_costs_the_others_nothing(tmp_path):
    for n, frame in enumerate(FRAMES[:5]):
        save(tmp_path / f"in/{n}.png", frame)
    (tmp_path / "in/2.png").write_bytes((tmp_path / "in/2.png").read_bytes()[:200])
    assert statuses(dry_run=True) == ["planned", "planned", "failed", "planned", "planned"]
    assert statuses() == ["done", "done", "failed", "done", "done"]
    assert_array_equal(load("out/3.png"), denoise(FRAMES[[0, 1, 3, 4]], axes="TYX")[2])


def test_the_report_shows_a_pixels_trace(tmp_path):
    tifffile.imwrite("in/a.tif", FRAMES)
    for n, frame in enumerate(FRAMES[:4]):
        save(tmp_path / f"in/f{n}.png", frame)
    cli("batch", "in", "out", "--stack", "series", "--report")
    page = (tmp_path / "out/gpudiff-report.html").read_text("utf-8")
    assert "One pixel through 11 frames" in page
    assert "One pixel through 4 frames" in page


@pytest.mark.parametrize("per_file", ["slice", "time point"])
def test_an_ome_image_in_several_files(per_file):
    volumes = FRAMES[:10].reshape(2, 5, 48, 48)
    parts = (
        {(t, z): volumes[t, z] for t in (0, 1) for z in range(5)}
        if per_file == "slice"
        else {(t, 0): volumes[t] for t in (0, 1)}
    )
    ids = {(t, z): f"urn:uuid:00000000-0000-4000-8000-0000000000{t}{z}" for t, z in parts}
    entries = "".join(
        f'<TiffData FirstT="{t}" FirstZ="{z}" IFD="0" PlaneCount="{10 // len(parts)}">'
        f'<UUID FileName="{t}{z}.ome.tif">{own}</UUID></TiffData>'
        for (t, z), own in ids.items()
    )
    sizes = 'SizeX="48" SizeY="48" SizeZ="5" SizeC="1" SizeT="2" '
    sizes += 'PhysicalSizeX="1" PhysicalSizeY="1" PhysicalSizeZ="2"'
    for (t, z), pixels in parts.items():
        text = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
            f' UUID="{ids[t, z]}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" '
            f"{sizes}>"
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{entries}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"in/{t}{z}.ome.tif", pixels, description=text, metadata=None, ome=False)
    found = json.loads(cli("batch", "in", "out", "--kappa", 30, "--json").stdout)
    assert {record["stack"] for file in found["files"] for record in file["parameters"]} == {
        "volume"
    }
    assert_array_equal(
        tifffile.imread("out/00.ome.tif"),
        diffuse(volumes, kappa=30, axes="NZYX", spacing=(2, 1, 1)),
    )

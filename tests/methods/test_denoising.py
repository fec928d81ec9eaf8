"""The default does no harm, does less when it is unsure, and says why it did what it did."""

import json

import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageDraw
from scipy import ndimage

from gpudiff import denoise
from gpudiff.methods import verdict
from tests.pipeline.test_clips import decoded, encoded
from tests.support import as_jpeg, cli, error, grain, load, noisy, photo, record_of, save, to_bytes

COLOUR = skimage.data.astronaut()[20:276, 100:356]


def findings(image, **options):
    return {each["name"]: each for each in record_of(image, **options)["findings"]}


@pytest.mark.parametrize(
    ("likelihood", "share"), [(0.1, 0), (0.5, 0), (0.65, 0.5), (0.891, 0.9), (0.99, 1)]
)
def test_the_share_that_is_removed_rises_with_the_likelihood(likelihood, share):
    assert verdict.share_to_remove(likelihood)[0] == pytest.approx(share)


def test_a_record_names_the_model_and_the_confidence():
    record = record_of(noisy(COLOUR, 20))
    assert (record["model"], record["findings"]) == ("colour-white", [])
    assert record["confidence"] > 0.95
    record = record_of(COLOUR[::2, ::2] // 64 * 64)
    assert record["model"] is None
    assert json.loads(json.dumps(record["findings"])) == record["findings"] != []


def test_a_finding_has_its_measurement_and_its_limit():
    image = to_bytes(noisy(photo(side=256).clip(30, 220), 4))
    image[np.random.default_rng(1).random(image.shape) < 0.05] = 255
    assert findings(image)["specks"]["measured"] == pytest.approx(0.05, rel=0.25)
    found = findings(as_jpeg(COLOUR, 30))["jpeg"]
    assert found["measured"] > found["limit"] > 0
    assert found["effect"] == "JPEG blocks and ringing were removed."


def test_the_summary_names_the_files_in_doubt_and_the_flag_that_decides(tmp_path):
    """Somewhere between these levels, noise begins to show through the grass."""
    grass = skimage.data.grass()[:128, :128] / 2 + 60
    for n, sigma in enumerate(np.geomspace(1, 25, 40)):
        save(tmp_path / f"in/{n:02}.png", to_bytes(noisy(grass, sigma, n)))
    said = cli("batch", tmp_path / "in", tmp_path / "out", "--json")
    doubtful = [
        file["input"]
        for file in json.loads(said.stdout)["files"]
        if any(each["name"] == "uncertain" for each in file["parameters"][0]["findings"])
    ]
    assert 0 < len(doubtful) < 20
    said = cli("batch", tmp_path / "in", tmp_path / "again").stderr
    (line,) = [line for line in said.splitlines() if line.startswith("Unsure")]
    assert doubtful[0] in line
    assert "--assume-noisy" in line
    image = load(tmp_path / "in" / doubtful[0])
    assert error(denoise(image), image) < error(denoise(image, assume_noisy=True), image)


@pytest.mark.parametrize("height", [1e3, 1e5])
def test_a_bright_star_moves_by_no_more_than_noise_explains(backend, height):
    y, x = np.indices((64, 64)) - 31.3
    image = noisy(100 + height * np.exp(-(y**2 + x**2) / 5), 3).astype("f4")
    result = denoise(image, sigma=3, backend=backend)
    assert np.abs(result - image).max() < 10 * 3
    assert result[:16].std() < 1


@pytest.mark.parametrize("value", [1e6, -1e12, 3e38])
def test_one_extreme_value_changes_nothing_far_from_it(value):
    image = noisy(photo(side=256), 10).astype("f4")
    usual = denoise(image)
    image[9, 9] = value
    assert error(denoise(image), usual, np.s_[128:, 128:]) < 0.5


def test_bit_flags_are_left_alone(tmp_path):
    fields = [grain((128, 128), 0.5, seed) > 0.7 for seed in range(3)]
    flags = (1024 + np.tensordot([8, 64, 4096], fields, 1)).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", flags)
    assert "flags" in cli("denoise", tmp_path / "a.tif", tmp_path / "b.tif").stderr
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), flags)


def resized(image, side):
    return np.array(Image.fromarray(image).resize((side, side), Image.Resampling.LANCZOS))


def on_a_page(image):
    page = Image.fromarray(np.full((300, 380, *image.shape[2:]), 250, "u1"))
    ImageDraw.Draw(page).multiline_text((285, 10), "A caption\n" * 18, "black")
    page.paste(Image.fromarray(image), (13, 22))
    return np.array(page)


HISTORIES = {
    "enlarged": lambda image: resized(image, 400),
    "reduced": lambda image: resized(image, 220),
    "saved again": lambda image: as_jpeg(image[5:, 2:], 96),
    "screenshot": on_a_page,
}


@pytest.mark.parametrize("clean", [COLOUR, COLOUR[..., 1]], ids=["colour", "grey"])
@pytest.mark.parametrize("history", HISTORIES)
def test_an_earlier_compression_is_removed_and_none_is_invented(clean, history):
    truth, blocky = map(HISTORIES[history], (clean, as_jpeg(clean, 20)))
    assert error(denoise(blocky), truth) < 0.95 * error(blocky, truth)
    assert "earlier_compression" not in findings(truth)


@pytest.mark.parametrize("codec", ["mjpeg", "mpeg2video"])
def test_a_blocky_video_is_deblocked(tmp_path, codec):
    clean = np.stack([COLOUR[n : n + 160, n : n + 192] for n in range(4)])
    source = encoded(tmp_path / "a.avi", clean, f"-c:v {codec} -qmin 24 -qmax 24")
    cli("denoise", source, target := tmp_path / "b.avi")
    before, after = (decoded(path, clean.shape[1:]) for path in (source, target))
    assert error(after, clean) < 0.97 * error(before, clean)


@pytest.mark.parametrize("opening", [0, 200 * (np.indices((64, 96, 3))[1] > 40)])
def test_a_clip_is_judged_on_all_of_it(tmp_path, opening):
    clean = np.stack([COLOUR[60:124, 60:156]] * 30)
    frames = to_bytes(noisy(clean, 15))
    frames[:20] = opening
    source = encoded(tmp_path / "a.mkv", frames, "-c:v ffv1 -pix_fmt gbrp")
    cli("denoise", source, target := tmp_path / "b.mkv", "--fast")
    assert error(decoded(target, clean.shape[1:])[20:], clean[20:]) < 8


def test_heavy_tails_leave_few_false_spots():
    rng = np.random.default_rng(3)
    clean = 20 + 5 * grain((384, 384), 30)
    image = rng.normal(clean, 4 * rng.lognormal(0, 0.5, clean.shape))
    sigma = np.std(image - clean)
    left = denoise(image) - clean
    spots = np.sum(left - ndimage.gaussian_filter(left, 3) > sigma)
    assert spots < 0.05 * np.sum(image - clean > 4 * sigma)

import dask.array
import numpy as np
import pytest
import skimage.data
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gpudiff import denoise
from gpudiff.arrays.checking import inspect
from gpudiff.pipeline.advice import seem_striped
from tests.support import cli, discs, error, grain, noisy, photo, psnr, record_of, save, to_bytes

CLEAN = photo(side=192) * 1.0
RNG = np.random.default_rng


def columns(seed=1, count=192):
    return RNG(seed).normal(0, 8, count)


def partial(seed=1):
    top, bottom = np.sort(RNG(seed).integers(0, 192, (2, 192)), 0)
    rows = np.arange(192)[:, None]
    return columns(seed) * ((top <= rows) & (rows < bottom))


@pytest.mark.parametrize(
    ("image", "stripes", "most"),
    [
        (CLEAN + columns(), "columns", 0.35),
        (CLEAN + columns()[:, None], "rows", 0.4),
        (CLEAN + columns() + columns(2)[:, None], "both", 0.45),
        (CLEAN * (1 + columns() / 150), "columns", 0.35),
        (CLEAN + partial(), "columns", 0.75),
    ],
    ids=["columns", "rows", "both", "gains", "partial"],
)
def test_stripes_go(image, stripes, most):
    result = denoise(image, stripes=stripes, strength=0)
    assert error(result, CLEAN) < most * error(image, CLEAN)


def test_a_picture_without_stripes_hardly_changes():
    for clean in CLEAN, skimage.data.rocket()[100:, 200:450]:
        assert psnr(clean, denoise(clean, stripes="both", strength=0)) > 42


def test_backends_agree_in_colour_with_missing_pixels(backend):
    clean = 60 + discs(2, 64)[..., None] * [150, 100, 20]
    image = noisy(clean, 5) + RNG(1).normal(0, 8, (64, 3))
    image[10:20, 10:40], image[:, 50] = np.nan, np.nan
    result = denoise(image, stripes="columns", backend=backend)
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert error(result, clean, ~np.isnan(image)) < 0.6 * error(image, clean, ~np.isnan(image))
    assert_allclose(result, denoise(image, stripes="columns", backend="numpy"), atol=0.01)


def test_an_array_on_the_gpu_stays_there(cupy):
    image = (noisy(CLEAN, 5) + columns())[:40, :40]
    result = denoise(cupy.asarray(image), stripes="both", backend="cuda")
    assert_allclose(result.get(), denoise(image, stripes="both"), atol=0.02)


@pytest.mark.parametrize("axes", ["ZYX", "TYX", "NYX"])
def test_each_plane_of_a_stack_has_stripes_of_its_own(axes):
    clean = np.stack([100 + 100 * discs(3, 96)] * 5)
    image = noisy(clean, 3) + RNG(1).normal(0, 8, (5, 96, 1))
    assert error(denoise(image, stripes="rows", axes=axes), clean) < 0.3 * error(image, clean)


def test_chunks_leave_no_seams():
    image = noisy(np.tile(CLEAN + partial(), (2, 2)), 4) * (1 + columns(3, 384)[:, None] / 200)
    lazy = denoise(dask.array.from_array(image, 192), stripes="both")
    assert_allclose(lazy.compute(), denoise(image, stripes="both"), atol=1e-3)


def test_padding_stays():
    image = np.pad(noisy(CLEAN, 4) + columns(), 24, constant_values=-1000)
    assert_array_equal(denoise(image, stripes="columns") == -1000, image == -1000)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (2, 2), (50, 3)])
def test_any_size_works(shape):
    assert np.isfinite(denoise(noisy(np.zeros(shape)), stripes="both")).all()


def test_the_summary_names_files_that_seem_striped(tmp_path):
    save(tmp_path / "in/plain.png", to_bytes(noisy(CLEAN, 5)))
    save(tmp_path / "in/wall.png", skimage.data.brick())
    tifffile.imwrite(tmp_path / "in/scan.tif", noisy(CLEAN, 5) + columns()[:, None])
    said = cli("batch", tmp_path / "in", tmp_path / "out").stderr
    assert "These seem striped: scan.tif. If so, pass --stripes rows." in said
    assert said.count("striped") == 1
    assert "striped" not in cli("batch", tmp_path / "in", tmp_path / "out", "--stripes=rows").stderr
    assert error(tifffile.imread(tmp_path / "out/scan.tif"), CLEAN) < 5


def test_other_lines_are_refused():
    with pytest.raises(ValueError, match="one of rows, columns, both, but got 'diagonal'"):
        denoise(CLEAN, stripes="diagonal")


def findings(image, **options):
    return {each["name"] for each in record_of(image, **options)["findings"]}


def sinogram(*, tube):
    """Three cylinders, which turn about the axis of a tube. Their projections are chords."""
    angle, place = np.linspace(0, np.pi, 160)[:, None], np.arange(200) - 99.5

    def chord(radius, centre=0):
        return 2 * np.sqrt((radius**2 - (place - centre) ** 2).clip(0))

    cylinders = (18, 30, 0), (9, 50, 2), (13, 15, 4)
    depth = sum(chord(radius, out * np.cos(angle + at)) for radius, out, at in cylinders)
    depth = depth + tube * (chord(86) - chord(81))
    return 1e4 * np.exp(-ndimage.gaussian_filter1d(depth, 0.7) / 90)


def test_the_wall_of_a_tube_stays():
    clean = sinogram(tube=True)
    image = RNG(0).poisson(clean * RNG(1).normal(1, 0.02, 200))
    result, wall = denoise(image, stripes="columns"), np.s_[:, 10:24]
    assert error(result, clean) < 0.6 * error(image, clean)
    assert error(result, clean, wall) < 0.05 * np.ptp(clean[wall])
    assert "straight_lines" in findings(image, stripes="columns")


@pytest.mark.parametrize(("margin", "depth", "sigma"), [(0, 200, 3), (12, 50, 3), (0, 200, 0)])
def test_the_rules_of_a_table_stay(margin, depth, sigma):
    clean = np.full((192, 192), 230.0)
    inside = slice(margin, 192 - margin)
    clean[inside, 20::38] -= depth
    clean[20::38, inside] = 230 - depth
    clean[28::38, 26::3] = 30  # text
    image = noisy(clean, sigma) + sigma * columns() / 8
    result = denoise(image, stripes="both", strength=0)
    assert error(result, clean, clean < 230) <= error(image, clean, clean < 230) + 0.5


def test_a_few_deep_stripes_go():
    offsets = np.zeros(192)
    offsets[[20, 61, 62, 110, 150]] = 25, -30, -30, 18, -22
    for clean in CLEAN, np.full_like(CLEAN, 100):
        image = noisy(clean, 2)
        result = denoise(image + offsets, stripes="columns", strength=0)
        assert error(result, image) < 0.3 * error(image + offsets, image)


@pytest.mark.parametrize("lines", ["columns", "rows"])
def test_dead_and_stuck_lines_are_filled(backend, lines):
    clean = sinogram(tube=False)[:48, 60:140]
    image = RNG(0).poisson(clean).astype(np.uint16)
    image[:, 20], image[:, 40:43], image[:, 43] = 0, 65535, RNG(1).normal(100, 3, 48)
    turn = np.transpose if lines == "rows" else np.asarray
    result = turn(denoise(turn(image), stripes=lines, strength=0, backend=backend))
    assert error(result, clean, np.s_[:, [20, 40, 41, 42, 43]]) < 0.025 * clean.mean()
    assert f"dead_{lines}" in findings(turn(image), stripes=lines)


def test_a_dead_line_at_the_rim_of_a_chunk_is_filled():
    image = noisy(np.tile(CLEAN, 2), 4)
    image[:, 189:194] = 255
    lazy = denoise(dask.array.from_array(image, 192), stripes="columns", strength=0)
    assert_allclose(lazy.compute(), denoise(image, stripes="columns", strength=0), atol=1e-3)


def test_shadows_that_start_inside_go():
    absorbers = ndimage.gaussian_filter(1.0 * (RNG(0).random((192, 192)) < 0.003), 1)
    shade = np.exp(-0.7 * np.cumsum(absorbers, 0))
    light = 400 + 1600 * discs(9) + 40 * grain((192, 192), 6)
    image = RNG(1).poisson(light * shade / ndimage.gaussian_filter1d(shade, 10))
    result, bright = denoise(image, stripes="columns"), light > 1200
    for where in bright, ~bright:
        assert error(result, light, where) < 0.7 * error(image, light, where)


@pytest.mark.parametrize("stated", [True, False])
def test_a_mosaics_colours_keep_their_levels(tmp_path, stated):
    clean = (1000 + 300 * discs(4)) * np.tile([[0.6, 1], [1, 0.4]], (96, 96))
    image = noisy(clean, 10) + 2 * columns()[:, None] + 2 * columns(2)
    image[:, 90:92] = 0
    header = fits.Header({"BAYERPAT": "RGGB"} if stated else {})
    fits.writeto(tmp_path / "a.fits", image.astype("f4"), header)
    cli("denoise", tmp_path / "a.fits", tmp_path / "b.fits", "--stripes", "both")
    assert error(fits.getdata(tmp_path / "b.fits"), clean) < 10


def test_lines_that_are_too_short_to_tell_stay():
    image = CLEAN[:6] + columns()
    assert_array_equal(denoise(image, stripes="columns", strength=0), image)
    assert "too_small_for_stripes" in findings(image, stripes="columns")


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_units_do_not_matter(unit):
    image = noisy(CLEAN, 5) * (1 + columns() / 200)
    expected = denoise(image, stripes="columns", strength=0)
    assert_allclose(
        denoise(image * unit, stripes="columns", strength=0) / unit, expected, atol=0.05
    )


def test_lines_that_fade_down_the_picture_get_no_advice(tmp_path):
    """They look striped, but what is measured on some rows does not fit the others."""
    strength = np.repeat([4, 0.5, 4, 0.5], 48)[:, None]
    image = noisy(CLEAN, 2) + strength * columns()
    assert seem_striped(inspect(image, None)) == ["columns"]
    tifffile.imwrite(tmp_path / "a.tif", image)
    assert "--stripes" not in cli("denoise", tmp_path / "a.tif", tmp_path / "b.tif").stderr

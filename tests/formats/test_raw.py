"""Camera raw files. They are built here by DNG's specification, and read back by other programs."""

import io
import json
import struct
import subprocess
import sys

import numpy as np
import pytest
import rawpy
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import gpudiff
from gpudiff.formats import ifd
from gpudiff.formats.raw import exif
from gpudiff.noise.patterns import BAYER, X_TRANS
from tests.support import cli, error, load, save, tool

SCENE = skimage.data.astronaut()[20:212, 120:360]
LIGHT = (SCENE / 255) ** 2.2 * [0.5, 1, 0.6] * 6000
BLACK, WHITE = 512, 16383
VIGNETTE = struct.pack(">5I7d", 1, 3, 0x01030000, 1, 56, 0.3, 0, 0, 0, 0, 0.5, 0.5)
XYZ_TO_SRGB = [3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.204, 1.057]


def sensed(pattern, light=LIGHT):
    if pattern is None:
        return light
    sites = np.tile(pattern, np.floor_divide(light.shape[:2], len(pattern)))
    return np.take_along_axis(light, sites[..., None], 2)[..., 0]


def exposed(clean, gain=30, read=50):
    rng = np.random.default_rng(0)
    return gain * rng.poisson(clean / gain) + rng.normal(0, read, clean.shape)


def dng(path, light, pattern=BAYER, margin=0, black=BLACK, tags=(), dtype="u2", **options):
    """`light` is above black. `tags` replace those of their numbers."""
    samples = light.shape[2] if light.ndim == 3 else 1
    own = [
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "Test camera"),
        (271, "s", 0, "Test"),
        (272, "s", 0, "Camera"),
        (274, "H", 1, 6),
        (50714, "H", samples, [BLACK] * samples),
        (50717, "H", samples, [WHITE] * samples),
        (50829, "I", 4, (margin, margin, *np.add(light.shape[:2], margin))),
        (51022, 7, len(VIGNETTE), VIGNETTE),
    ]
    if pattern is not None:
        own += [
            (33421, "H", 2, np.shape(pattern)),
            (33422, "B", np.size(pattern), np.ravel(pattern).tolist()),
        ]
    if pattern is not None or samples == 3:
        matrix = [n for value in XYZ_TO_SRGB for n in (round(value * 1e4), 10_000)]
        own += [
            (50721, "2i", 9, matrix),
            (50728, "2I", 3, (5, 10, 1, 1, 6, 10)),
            (50778, "H", 1, 21),
        ]
    margins = [(margin, 0), (margin, 0), (0, 0)][: light.ndim]
    stored = np.pad(light + black, margins, constant_values=BLACK).clip(0, WHITE)
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(
        path,
        stored.round().astype(dtype),
        photometric=32803 if samples == 1 else 34892,
        planarconfig="contig" if samples > 1 else None,
        subfiletype=0,
        metadata=None,
        extratags=[*{tag[0]: tag for tag in (*own, *tags)}.values()],
        **options,
    )
    if pattern is None and samples == 1:  # tifffile writes no linear raw image of one sample.
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags[262].overwrite(34892)
    return path


def nef(path, light, order="<"):
    """As Nikon lays out one without compression."""
    dialect = ifd.Dialect(order, big=False)
    file = io.BytesIO(b"II*\0\0\0\0\0" if order == "<" else b"MM\0*\0\0\0\0")
    ifd.append_bytes(file, bytes(300))
    data = light.clip(0, 4095).round().astype(order + "u2").tobytes()
    short, long = (lambda *values, type=type: ifd.tag_of(type, values) for type in (3, 4))
    shot = {
        33434: ifd.tag_of(5, [0.004]),
        34855: short(6400),
        37500: ifd.Tag(7, b"maker's note" * 9),
    }
    main = {256: long(light.shape[1]), 257: long(len(light)), 258: short(16), 259: short(1)}
    main |= {262: short(32803), 277: short(1), 278: long(len(light)), 279: long(len(data))}
    main |= {
        271: ifd.Tag(2, b"NIKON CORPORATION\0"),
        272: ifd.Tag(2, b"NIKON D700\0"),
        274: short(8),
    }
    main |= {33421: short(2, 2), 33422: ifd.tag_of(1, [0, 1, 1, 2]), 254: long(0), 34665: shot}
    main |= {34853: {1: ifd.Tag(2, b"N\0"), 2: ifd.tag_of(5, [48, 51, 30])}}
    main[273] = long(4096)
    dialect.link(file, 4, dialect.append(file, main)[0])
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(file.getvalue().ljust(4096, b"\0") + data)
    return path


def denoised(source, name="out.dng", *flags):
    cli("denoise", source, target := source.parent / name, *flags)
    return target


def light_by_libraw(path):
    """On the scale of `WHITE`, whatever the file's."""
    with rawpy.imread(str(path)) as raw:
        values = raw.raw_image_visible
        values = values if values.ndim == 2 else values[..., :3]
        black = raw.black_level_per_channel[0]
        return (values - float(black)) * (WHITE - BLACK) / (raw.white_level - black)


def sensor_page(path):
    with tifffile.TiffFile(path) as file:
        page = file.pages[0].pages[0]
        return page.asarray(), {tag.code: tag.value for tag in page.tags}


def exiftool(path, *arguments):
    found = subprocess.run([tool("exiftool"), "-j", "-n", *arguments, path], capture_output=True)
    return json.loads(found.stdout)[0]


@pytest.mark.parametrize(
    ("pattern", "light"),
    [(BAYER, LIGHT), (X_TRANS, LIGHT), (None, LIGHT), (None, LIGHT[..., 1])],
    ids=["Bayer", "X-Trans", "linear", "monochrome"],
)
def test_each_sensor_comes_out_cleaner_and_as_it_was_laid_out(tmp_path, pattern, light):
    clean = sensed(pattern, light)
    source = dng(tmp_path / "a.dng", exposed(clean), pattern)
    before, after = map(light_by_libraw, (source, denoised(source)))
    assert error(after, clean) < 0.6 * error(before, clean)
    dark = clean < 30
    assert after[dark].min() < 0
    assert abs((after - before)[dark].mean()) < 3


@pytest.mark.parametrize("margin", [0, 7])
def test_the_margin_and_each_channels_black_are_kept(tmp_path, margin):
    clean, blacks = sensed(BAYER), np.array([[400, 900], [600, 512]])
    black = np.tile(blacks, np.floor_divide(clean.shape, 2))
    tags = [(50713, "H", 2, (2, 2)), (50714, "H", 4, [*blacks.flat])]
    source = dng(tmp_path / "a.dng", exposed(clean), margin=margin, black=black, tags=tags)
    stored, found = sensor_page(denoised(source))
    assert (found[50829][:2], found[50714], found[51022]) == (
        (margin,) * 2,
        (*blacks.flat,),
        VIGNETTE,
    )
    assert (stored[:margin] == BLACK).all()
    assert error(stored[margin:, margin:], clean + black) < 0.6 * error(exposed(clean), clean)


def test_clipped_highlights_stay_clipped(tmp_path):
    source = dng(tmp_path / "a.dng", exposed(4 * sensed(BAYER)))
    clipped = tifffile.imread(source) == WHITE
    assert clipped.mean() > 0.01
    assert (sensor_page(denoised(source))[0][clipped] == WHITE).all()


def test_faint_noise_gets_finer_steps(tmp_path):
    clean = sensed(BAYER) / 60
    source = dng(tmp_path / "a.dng", exposed(clean, 0.5, 1.5))
    target = denoised(source)
    assert sensor_page(target)[1][50717] == 4 * WHITE
    assert error(light_by_libraw(target), clean) < 0.6 * error(light_by_libraw(source), clean)


def test_a_linearisation_table_is_applied(tmp_path):
    clean = sensed(BAYER)
    table = (np.arange(1024) ** 2 / 64).round().astype(int)
    coded = np.sqrt(64 * (exposed(clean) + BLACK).clip(0))
    source = dng(tmp_path / "a.dng", coded, black=0, tags=[(50712, "H", 1024, table.tolist())])
    before, after = map(light_by_libraw, (source, denoised(source)))
    assert error(after, clean) < 0.6 * error(before, clean)


def test_floats_stay_floats(tmp_path):
    clean = sensed(BAYER)
    stored, _ = sensor_page(denoised(dng(tmp_path / "a.dng", exposed(clean), dtype="f4")))
    assert stored.dtype == "f4"
    assert error(stored - BLACK, clean) < 0.6 * error(exposed(clean), clean)


def test_pixels_that_an_opcode_marks_as_bad_keep_their_mark(tmp_path):
    noisy = exposed(sensed(BAYER))
    noisy[11::40, 7::40] = -BLACK
    opcode = struct.pack(">7I", 1, 4, 0x01030000, 0, 8, 0, 0)
    source = dng(tmp_path / "a.dng", noisy, tags=[(51008, 7, len(opcode), opcode)])
    assert not sensor_page(denoised(source))[0][11::40, 7::40].any()


@pytest.mark.parametrize(("factor", "believed"), [(1.2, True), (9, False)])
def test_a_noise_profile_is_used_unless_the_pixels_belie_it(tmp_path, factor, believed):
    extent = WHITE - BLACK
    profile = (51041, "d", 2, (factor * 30 / extent, factor * 50**2 / extent**2))
    source = dng(tmp_path / "a.dng", exposed(sensed(BAYER)), tags=[profile])
    (record,) = gpudiff.batch.run(source, tmp_path / "b.dng").files[0].parameters
    darkest = record["sigma"] * record["by_brightness"][0]
    assert (darkest == pytest.approx(50 * factor**0.5, 0.02)) == believed
    assert 51041 not in sensor_page(tmp_path / "b.dng")[1]


def test_other_methods_keep_the_colours_apart(tmp_path):
    source = dng(tmp_path / "a.dng", sensed(BAYER, np.ones_like(LIGHT) * [900, 3000, 200]))
    target = denoised(source, "b.dng", "--method", "heat")
    assert_allclose(light_by_libraw(target), light_by_libraw(source), atol=0.5)


@pytest.mark.parametrize("order", "<>")
def test_a_cameras_own_format_becomes_a_dng_with_its_metadata(tmp_path, order):
    clean = sensed(BAYER) / 2 + 200
    source = nef(tmp_path / "in/a.nef", exposed(clean), order)
    save(tmp_path / "in/a.jpg", SCENE)
    cli("batch", tmp_path / "in", tmp_path / "out")
    target = tmp_path / "out/a.nef.dng"
    with rawpy.imread(str(source)) as before, rawpy.imread(str(target)) as after:
        assert_array_equal(after.raw_colors_visible, before.raw_colors_visible)
        assert after.sizes.flip == before.sizes.flip
        assert after.white_level == before.white_level
        assert_allclose(after.daylight_whitebalance[:3], before.daylight_whitebalance[:3], 1e-3)
        clean = clean[:, before.sizes.left_margin :][:, : after.sizes.width]
        assert error(after.raw_image_visible, clean) < 0.6 * error(before.raw_image_visible, clean)
    wanted = ["-Make", "-Model", "-ISO", "-ExposureTime", "-GPSLatitude", "-Orientation"]
    old, new = (exiftool(path, *wanted) | {"SourceFile": ""} for path in (source, target))
    assert old == new
    assert len(new) == 7
    assert target.read_bytes().find(b"maker's note") == source.read_bytes().find(b"maker's note")


def test_the_exif_of_a_cr3_and_of_a_raf_is_found():
    def box(name, directory):
        tiff = ifd.to_exif(directory)
        return struct.pack(">I", len(tiff) + 8) + name + tiff

    make, iso = {271: ifd.Tag(2, b"Canon\0")}, {34855: ifd.tag_of(3, [800])}
    cr3 = b"\0\0\0\x18ftypcrx " + bytes(12) + box(b"CMT1", make) + box(b"CMT2", iso)
    Image.fromarray(SCENE).save(
        jpeg := io.BytesIO(), "JPEG", exif=b"Exif\0\0" + ifd.to_exif(make | {34665: iso})
    )
    for data in cr3, b"FUJIFILMCCD-RAW " + bytes(132) + jpeg.getvalue():
        assert exif.find(io.BytesIO(data)).main == make | {34665: iso}


@pytest.mark.parametrize("pattern", [BAYER, X_TRANS, None])
def test_other_programs_accept_the_dng(tmp_path, pattern):
    target = denoised(dng(tmp_path / "a.dng", exposed(sensed(pattern)), pattern))
    assert exiftool(target, "-validate", "-warning", "-a") == {
        "SourceFile": str(target),
        "Validate": "0 0 0",
    }
    with rawpy.imread(str(target)) as raw:
        small = load(io.BytesIO(raw.extract_thumb().data))
    shrunk = np.array(Image.fromarray(SCENE).resize(small.shape[1::-1]))
    assert np.corrcoef(small.ravel(), shrunk.ravel())[0, 1] > 0.85


def test_darktable_develops_the_dng(tmp_path):
    target = denoised(dng(tmp_path / "a.dng", exposed(sensed(BAYER)), margin=4))
    command = [tool("darktable-cli"), target, tmp_path / "b.png", "--core", "--disable-opencl"]
    folders = ["--configdir", tmp_path, "--cachedir", tmp_path, "--library", ":memory:"]
    subprocess.run([*command, *folders], check=True, capture_output=True)
    assert np.corrcoef(load(tmp_path / "b.png").ravel(), np.rot90(SCENE, -1).ravel())[0, 1] > 0.9


@pytest.mark.parametrize(
    ("format", "suffix", "white"), [("tiff", "tif", 65535), ("jpeg", "jpg", 255)]
)
def test_a_format_develops_it_upright_and_balanced(tmp_path, format, suffix, white):
    crop = [(50719, "I", 2, (8, 4)), (50720, "I", 2, (200, 180))]
    dng(tmp_path / "in/a.dng", exposed(sensed(BAYER)), tags=crop)
    save(tmp_path / f"in/a.{suffix}", SCENE)
    cli("batch", tmp_path / "in", tmp_path / "out", "--format", format, "--report")
    read = tifffile.imread if format == "tiff" else load
    picture = read(tmp_path / f"out/a.dng.{suffix}") / white
    linear = (LIGHT / [0.5, 1, 0.6])[4:184, 8:208] / (WHITE - BLACK)
    expected = np.rot90(1.055 * linear ** (1 / 2.4) - 0.055, -1).clip(0)
    assert_allclose(picture.mean((0, 1)), expected.mean((0, 1)), atol=0.02)
    assert error(picture, expected) < 0.04
    card = (tmp_path / "out/gpudiff-report.html").read_text().partition("<h3>a.dng")[2]
    assert 'alt="After"' in card.partition("</section>")[0]


def test_damaged_and_unusual_files_are_named_and_the_rest_are_done(tmp_path):
    noisy = exposed(sensed(BAYER))
    whole = [dng(tmp_path / "in/a.dng", noisy), nef(tmp_path / "in/b.nef", noisy)]
    for path in whole:
        path.with_stem("cut").write_bytes(path.read_bytes()[:30_000])
    dng(tmp_path / "in/cygm.dng", noisy, ((0, 1), (2, 3)), tags=[(50710, "B", 4, (1, 3, 4, 5))])
    (tmp_path / "in/text.cr2").write_text("no raw file")
    summary = gpudiff.batch.run(tmp_path / "in", tmp_path / "out")
    errors = {file.input: file.error for file in summary.files if file.error}
    assert errors.keys() == {"cut.dng", "cut.nef", "cygm.dng", "text.cr2"}
    assert "truncated" in errors["cut.dng"]
    assert "filters GCMY" in errors["cygm.dng"]
    assert {path.name for path in (tmp_path / "out").glob("*.dng")} == {"a.dng", "b.nef.dng"}


def test_without_the_extra_a_raw_file_fails_as_it_did(tmp_path, monkeypatch):
    dng(tmp_path / "in/a.dng", sensed(BAYER))
    monkeypatch.setitem(sys.modules, "rawpy", None)
    assert (
        "pip install '.[raw]'" in cli("batch", tmp_path / "in", tmp_path / "out", status=1).stderr
    )

"""What LibRaw does for particular cameras, and reading each result back with it."""

import io
import struct
from functools import partial

import numpy as np
import pytest
import rawpy
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

import gpudiff.formats
from gpudiff.formats import ifd
from gpudiff.formats.document import FileError
from gpudiff.formats.raw import checking, library, tags, writing
from gpudiff.noise.patterns import BAYER
from tests.formats.test_raw import BLACK, WHITE, denoised, dng, exposed, sensed, sensor_page
from tests.support import GPUDIFF, cli, noisy, python

Y, X = np.mgrid[:192, :256] / 40
SCENE = 0.25 + 0.2 * np.dstack([np.sin(X), np.sin(X + Y), np.cos(Y)])  # as shares of white
MOSAIC = sensed(BAYER, SCENE)
LOSSLESS = {"compression": "jpeg", "bitspersample": 16, "tile": (48, 64)}
LOSSLESS["compressionargs"] = {"lossless": True, "bitspersample": 16}


def short(*values):
    return ifd.tag_of(ifd.SHORT, values)


def text(words):
    return ifd.Tag(ifd.ASCII, words + b"\0")


def tiff(directory, data=b"", magic=b"II*\0"):
    """`data` lies at offset 8."""
    dialect, file = ifd.Dialect("<", big=False), io.BytesIO(magic + bytes(4) + data)
    dialect.link(file, 4, dialect.append(file, directory)[0])
    return file.getvalue()


def strip(shape, data, bits, compression=1):
    samples = (*shape, 1)[2]
    longs = {254: 0, 256: shape[1], 257: shape[0], 273: 8, 278: shape[0], 279: len(data)}
    found = {code: ifd.tag_of(ifd.LONG, [value]) for code, value in longs.items()}
    found |= {258: short(*[bits] * samples), 259: short(compression), 277: short(samples)}
    pattern = {262: short(32803), 33421: short(2, 2), 33422: ifd.tag_of(ifd.BYTE, [0, 1, 1, 2])}
    return found | (pattern if samples == 1 else {262: short(34892)})


def nikon(path, shape, data, bits, compression=1, balance=(2, 1.5, 1, 1)):
    note = {1: ifd.Tag(7, b"0210")} | ({12: ifd.tag_of(ifd.RATIONAL, balance)} if balance else {})
    maker = {37500: ifd.Tag(7, b"Nikon\0\x02\x10\0\0" + tiff(note))}
    named = {271: text(b"NIKON CORPORATION"), 272: text(b"NIKON D810"), 34665: maker}
    path.write_bytes(tiff(strip(shape, data, bits, compression) | named, data))
    return path


def as_words(values):
    return values.clip(0).round().astype("<u2").tobytes()


def opcode(number, parameters):
    return struct.pack(">4I", number, 0x01030000, 0, len(parameters)) + parameters


def developed(path):
    with rawpy.imread(str(path)) as raw:
        options = {"use_camera_wb": True, "no_auto_bright": True, "adjust_maximum_thr": 0}
        return raw.postprocess(gamma=(2.4, 12.92), **options).astype(float)


def assert_develops_alike(source, *flags):
    target = denoised(source, "out.dng", "--assume-noisy", *flags)
    assert_allclose(developed(target).mean((0, 1)), developed(source).mean((0, 1)), atol=2)
    return target


def test_a_lossy_dng_keeps_its_curve(tmp_path):
    curved = noisy(255 * SCENE ** (1 / 3), 5).clip(0, 255).round().astype("u1")
    Image.fromarray(curved).save(coded := io.BytesIO(), "JPEG", quality=95, subsampling=0)
    cubes = (struct.pack(">9I4d", 0, 0, 192, 256, n, 1, 1, 1, 3, 0, 0, 0, 1) for n in range(3))
    own = {50706: ifd.tag_of(1, [1, 4, 0, 0]), 271: text(b"Test"), 272: text(b"Camera")}
    own |= {51009: ifd.Tag(7, b"\0\0\0\3" + b"".join(opcode(8, each) for each in cubes))}
    own |= {50721: ifd.tag_of(10, np.eye(3)), 50728: ifd.tag_of(5, [1, 1, 1])}
    source = tmp_path / "a.dng"
    source.write_bytes(
        tiff(strip(curved.shape, coded.getvalue(), 8, 34892) | own, coded.getvalue())
    )
    target = assert_develops_alike(source)
    assert np.diff(developed(target)).std() < np.diff(developed(source)).std()
    picture = tifffile.imread(denoised(source, "out.tif")) / 257
    preview = tifffile.imread(target, key=0)
    for shown in picture, preview:
        assert_allclose(shown.mean((0, 1)), developed(source).mean((0, 1)), atol=3)


def test_a_small_raw_is_balanced_once(tmp_path):
    luma = noisy(800 + 1500 * SCENE[..., 1], 30).round().astype(int)
    a, b = luma[:, ::2], luma[:, 1::2]
    packed = [a % 256, a // 256 + b % 16 * 16, b // 16, 0 * a, 0 * a + 8, 0 * a + 128]
    data = np.dstack(packed).astype("u1").tobytes()
    assert_develops_alike(nikon(tmp_path / "a.nef", luma.shape, data, 12, 34713))


def test_an_unknown_white_balance_is_estimated_and_named(tmp_path):
    values = noisy(sensed(BAYER, SCENE * [0.9, 1, 0.35]) * WHITE, 100)
    source = nikon(tmp_path / "a.nef", values.shape, as_words(values), 14, balance=None)
    assert_develops_alike(source)
    assert "no white balance" in cli("denoise", source, tmp_path / "b.dng").stderr


def test_phase_ones_black_is_taken_off(tmp_path):
    data = as_words(noisy(1024 + 60_000 * MOSAIC**2 * (Y > 1.5), 60))
    extras = struct.pack("<12f", 2, 1, 1.5, *np.eye(3).ravel()) + b"P45+".ljust(256, b"\0")
    at = 12 + len(data)
    entries = {0x102: at + 48, 0x106: at + 12, 0x107: at, 0x108: 256, 0x109: 192, 0x10C: 256}
    entries |= {0x10D: 192, 0x10E: 0, 0x10F: 12, 0x21D: 1024, 0x301: at + 48}
    table = b"".join(struct.pack("<4I", code, 4, 4, value) for code, value in entries.items())
    head = b"IIII\x01waR" + struct.pack("<I", at + len(extras))
    (tmp_path / "a.iiq").write_bytes(head + data + extras + struct.pack("<2I", 11, 0) + table)
    assert developed(assert_develops_alike(tmp_path / "a.iiq"))[:48].mean() < 4


def test_a_dot_raw_file_goes_in_and_its_dead_pixels_stay_mended(tmp_path):
    values = noisy(MOSAIC * 4095, 8).round()
    values[40:160:50, 41:220:70] = 0
    numbers = {
        2: 256,
        3: 192,
        4: 0,
        5: 0,
        6: 192,
        7: 256,
        9: 1,
        10: 12,
        11: 34828,
        36: 512,
        37: 256,
    }
    own = {code: short(value) for code, value in (numbers | {38: 384}).items()}
    own |= {1: ifd.Tag(7, b"0202"), 271: text(b"Panasonic"), 272: text(b"DMC-FZ50")}
    own |= {273: ifd.tag_of(4, [8]), 279: ifd.tag_of(4, [2 * values.size])}
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.raw").write_bytes(tiff(own, as_words(values * 16), b"IIU\0"))
    cli("batch", tmp_path / "in", tmp_path / "out")
    change = developed(tmp_path / "out/a.raw.dng") - developed(tmp_path / "in/a.raw")
    assert np.abs(change[8:-8, 8:-8]).max() < 30


@pytest.mark.parametrize("seed", range(16))
def test_any_layout_is_read_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    height, width = rng.choice([32, 50, 192, 260]), rng.choice([32, 98, 256, 512, 520])
    pattern = [BAYER, BAYER, None][rng.integers(3)]
    light = sensed(pattern, np.tile(SCENE, (2, 3, 1))[:height, :width] * 9000)
    version = (50706, "B", 4, (1, rng.choice([0, 1, 4, 6]), 0, 0))
    options = [{}, {"dtype": "f4"}, {"byteorder": ">"}, {"rowsperstrip": 8}][rng.integers(4)]
    margin = rng.choice([0, 0, 4])
    light = exposed(light, *[(30, 50), (0.01, 2)][rng.integers(2)])
    assert_develops_alike(
        dng(tmp_path / "a.dng", light, pattern, margin, tags=[version], **options)
    )


def test_values_of_over_16_bits_are_not_clipped(tmp_path):
    source = dng(tmp_path / "a.dng", exposed(MOSAIC * 9000), dtype="u4")
    with tifffile.TiffFile(source, mode="r+") as file:
        page = file.pages[0]
        stored = page.asarray() * 64
        page.tags[50714].overwrite(64 * BLACK, dtype="I")
        page.tags[50717].overwrite(64 * WHITE, dtype="I")
        file.filehandle.seek(page.dataoffsets[0])
        file.filehandle.write(stored.tobytes())
    assert sensor_page(denoised(source))[0].mean() == pytest.approx(stored.mean(), rel=0.002)


@pytest.mark.parametrize(
    ("lost", "said"),
    [(tags.BLACK, "would develop"), (tags.NEUTRAL, "other colours"), (tags.WHITE, "brightness")],
)
def test_a_writer_that_loses_a_tag_is_caught(tmp_path, monkeypatch, lost, said):
    monkeypatch.setattr(tags, "OUTDATED", tags.OUTDATED | {lost})
    source = dng(tmp_path / "a.dng", exposed(MOSAIC * 9000))
    assert said in cli("denoise", source, tmp_path / "b.dng", status=1).stderr
    assert list(tmp_path.iterdir()) == [source]


def test_a_writer_that_garbles_its_tiles_is_caught(tmp_path, monkeypatch):
    encode = writing._lossless_jpeg
    monkeypatch.setattr(writing, "_lossless_jpeg", lambda tile: encode(tile ^ 1))
    source = dng(tmp_path / "a.dng", exposed(MOSAIC * 9000))
    assert "other values" in cli("denoise", source, tmp_path / "b.dng", status=1).stderr


@pytest.mark.parametrize("samples", [1, 3])
def test_a_large_result_is_judged_by_a_sample_of_its_tiles(tmp_path, monkeypatch, samples):
    """LibRaw develops it as it does the whole file, and a fault in its last tile is caught."""
    monkeypatch.setattr(checking, "_DECODED_TILES", 3)
    monkeypatch.setattr(writing, "_LARGEST_TILE", 32)
    values = exposed(MOSAIC * 9000)
    source = dng(tmp_path / "a.dng", values if samples == 1 else np.dstack([values] * 3))
    document = gpudiff.formats.read(source)
    negative, tiles = writing.write_unchecked(document, file := io.BytesIO())
    assert len(tiles) > 9
    with library.opened(file) as raw:
        assert np.array_equal(
            checking._look_of_the_result(negative, tiles, file), library.look(raw)
        )
    negative.stored[-1, -1] += 1
    with pytest.raises(FileError, match="other values"):
        checking._look_of_the_result(negative, tiles, file)


@pytest.mark.parametrize("misread", [0, 100])
def test_a_compressed_source_looks_as_libraw_alone_develops_it(tmp_path, monkeypatch, misread):
    """If our own reader got other values, LibRaw decodes all of the file."""
    monkeypatch.setattr(checking, "_DECODED_TILES", 2)
    source = dng(tmp_path / "a.dng", exposed(MOSAIC * 9000), **LOSSLESS)
    negative = gpudiff.formats.read(source).native
    assert len(negative.source_tiles) > 4
    negative.stored += misread
    with source.open("rb") as file, library.opened(file) as raw:
        assert np.array_equal(checking._look_of_the_source(negative), library.look(raw))


def test_only_the_first_rows_of_a_long_strip_are_decoded(tmp_path, monkeypatch):
    monkeypatch.setattr(checking, "_DECODED_ROWS", 16)
    source = dng(tmp_path / "a.dng", exposed(MOSAIC * 9000), **LOSSLESS | {"tile": None})
    negative = gpudiff.formats.read(source).native
    look = partial(checking._look_by_a_sample, stored=negative.stored, tiles=negative.source_tiles)
    with source.open("rb") as file, library.opened(file) as raw:
        assert np.array_equal(look(file), library.look(raw))
        negative.stored[15, -1] += 1
        assert look(file) is None


def test_a_hole_in_a_tile_is_refused(tmp_path):
    source = dng(tmp_path / "a.dng", exposed(MOSAIC * 9000), **LOSSLESS)
    with tifffile.TiffFile(source) as file:
        at = file.pages[0].dataoffsets[5] + 900
    data = source.read_bytes()
    source.write_bytes(data[:at] + bytes(500) + data[at + 500 :])
    assert "there is a hole" in cli("denoise", source, tmp_path / "b.dng", status=1).stderr


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
@pytest.mark.parametrize(
    ("after_the_marker", "garbled"),
    [(1, b"\xcd"), (4, b"\3"), (5, b"\3"), (20, b"\xf0"), (21, b"\x40")],
    ids=["no table", "another's table", "too many codes", "too few values", "too large a value"],
)
def test_a_garbled_huffman_table_is_refused(tmp_path, name, after_the_marker, garbled):
    source = tmp_path / name
    if name == "a.dng":
        dng(source, exposed(MOSAIC * 9000), **LOSSLESS)
    else:
        tifffile.imwrite(source, (MOSAIC * 9000).astype("u2"), **LOSSLESS)
    data = source.read_bytes()
    at = data.rindex(b"\xff\xc4") + after_the_marker
    source.write_bytes(data[:at] + garbled + data[at + 1 :])
    with pytest.raises(FileError, match="a table is garbled"):
        gpudiff.formats.read(source)


def test_values_beyond_the_stated_depth_are_refused(tmp_path):
    source = dng(tmp_path / "a.dng", exposed(MOSAIC * 9000), **LOSSLESS)
    with tifffile.TiffFile(source, mode="r+") as file:
        file.pages[0].tags[258].overwrite(10)
    assert "10 bits cannot" in cli("denoise", source, tmp_path / "b.dng", status=1).stderr


def test_libraw_adds_no_message_of_its_own(tmp_path):
    source = nikon(tmp_path / "a.nef", MOSAIC.shape, b"\1" * 2 * MOSAIC.size, 14)
    source.write_bytes(
        source.read_bytes().replace(
            struct.pack("<HHII", 273, 4, 1, 8), struct.pack("<HHII", 273, 4, 1, 50_000)
        )
    )
    arguments = [*GPUDIFF, "denoise", str(source), str(tmp_path / "b.dng"), "--quiet"]
    (message,) = python(f"import subprocess; subprocess.run({arguments})").stderr.splitlines()
    assert "truncated or damaged" in message


def test_developing_undoes_a_phones_shading_and_names_what_it_leaves(tmp_path):
    gains = struct.pack(">10I4dI4f", 0, 0, 192, 256, 0, 1, 1, 1, 2, 2, 1, 1, 0, 0, 1, 1, 3, 1, 3)
    listed = b"\0\0\0\1" + opcode(9, gains)
    shaded = np.tile(4000 / (1 + 2 * (np.arange(256) + 0.5) / 256), (192, 1))
    own = [(51009, 7, len(listed), listed), (274, "H", 1, 1)]
    source = dng(tmp_path / "a.dng", noisy(shaded, 40), tags=own)
    assert "lens corrections" in cli("denoise", source, tmp_path / "b.tif").stderr
    columns = tifffile.imread(tmp_path / "b.tif")[..., 1].mean(0)[8:-8]
    assert np.ptp(columns) < 0.02 * columns.mean()


def test_a_baseline_exposure_brightens_shadows_and_burns_nothing(tmp_path):
    ramp = noisy(
        np.tile(np.linspace(50, 8000, 256), (192, 1)) * sensed(BAYER, SCENE * 0 + [0.5, 1, 0.6]), 20
    )
    plain, bright = (
        tifffile.imread(
            denoised(dng(tmp_path / f"{n}/a.dng", ramp, tags=[(50730, "2i", 1, (n, 1))]), "b.tif")
        )
        for n in (0, 2)
    )
    shadows = (plain > 8000) & (plain < 12_000)
    assert np.mean(bright[shadows] / plain[shadows]) == pytest.approx(2, rel=0.1)  # sRGB of 4 times
    assert bright.max() < 65_000

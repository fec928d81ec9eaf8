"""JPEG's rarer kinds, and what phones attach to it. Pillow and imagecodecs read the results."""

import io

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import gpudiff
from tests.support import cli, error, load, noisy, photo, python, save, to_bytes

CLEAN = photo(colour=True)
NOISY = to_bytes(noisy(CLEAN, 12))
VIDEO = b"\0\0\0\x10ftypmp42\0\0\0\0" + np.random.default_rng(0).bytes(3000)
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF>%s</rdf:RDF></x:xmpmeta>'


def with_gain_map(path, pixels, **options):
    gains = Image.fromarray(pixels[::4, ::4, 1])
    return save(path, pixels, format="MPO", save_all=True, append_images=[gains], **options)


@pytest.mark.parametrize(("bits", "colour"), [(8, False), (8, True), (12, False), (16, True)])
def test_a_lossless_jpeg_stays_one(tmp_path, bits, colour):
    pixels = (NOISY if colour else NOISY[..., 0]).astype("u1" if bits == 8 else "u2") << bits - 8
    coded = imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=bits)
    (tmp_path / "a.jpg").write_bytes(coded)
    cli("denoise", tmp_path / "a.jpg", tmp_path / "b.jpg", "--method", "median")
    result = imagecodecs.jpeg8_decode((tmp_path / "b.jpg").read_bytes())
    assert_array_equal(result, gpudiff.filters.median(pixels))


@pytest.mark.parametrize("damage", [bytes(300), b"\xff\xd9\xff\xc8"])
def test_a_hole_in_a_lossless_jpeg_is_refused_and_a_clipped_sky_is_not(tmp_path, damage):
    pixels = NOISY[..., 0].copy()
    pixels[:100] = 255
    coded = bytearray(imagecodecs.jpeg8_encode(pixels, lossless=True))
    assert bytes(64) in coded
    (tmp_path / "a.jpg").write_bytes(coded)
    cli("denoise", tmp_path / "a.jpg", tmp_path / "b.jpg")
    coded[-2000 : -2000 + len(damage)] = damage
    (tmp_path / "a.jpg").write_bytes(coded)
    assert "damaged" in cli("denoise", tmp_path / "a.jpg", tmp_path / "c.jpg", status=1).stderr


def test_a_table_of_zeros_is_damage(tmp_path):
    data = save(tmp_path / "a.jpg", NOISY).read_bytes()
    at = data.index(b"\xff\xdb") + 5
    (tmp_path / "a.jpg").write_bytes(data[:at] + bytes(64) + data[at + 64 :])
    assert "step of 0" in cli("denoise", tmp_path / "a.jpg", tmp_path / "b.jpg", status=1).stderr


def test_jfif_outranks_adobes_marker(tmp_path):
    data = save(tmp_path / "a.jpg", NOISY, quality=90).read_bytes()
    (tmp_path / "a.jpg").write_bytes(
        data[:20] + b"\xff\xee\0\x0eAdobe\0\x64" + bytes(5) + data[20:]
    )
    cli("denoise", tmp_path / "a.jpg", tmp_path / "b.jpg")
    assert error(load(tmp_path / "b.jpg"), CLEAN) < error(load(tmp_path / "a.jpg"), CLEAN)


@pytest.mark.parametrize("comment", ["", "mine"])
def test_a_gain_map_is_found_by_its_index(tmp_path, comment, request):
    source = with_gain_map(tmp_path / "a.jpg", NOISY, quality=95, comment=comment, xmp=XMP % b"")
    target = tmp_path / "b.jpg"
    assert "Note" not in cli("denoise", source, target).stderr
    with Image.open(source) as before, Image.open(target) as after:
        error_left = error(after, CLEAN) / error(before, CLEAN)
        assert error_left < 0.8
        main, gains = after.mpinfo[0xB002]
        assert main["Size"] + gains["Size"] == target.stat().st_size
        before.seek(1)
        after.seek(1)
        assert_array_equal(after, before)
    reason = "More than 70% of the error is left."
    request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert error_left < 0.7


def test_a_motion_video_stays_at_the_end_and_a_conversion_names_it(tmp_path):
    source = save(tmp_path / "a.jpg", NOISY, quality=95)
    source.write_bytes(source.read_bytes() + VIDEO)
    cli("denoise", source, tmp_path / "b.jpg")
    assert (tmp_path / "b.jpg").read_bytes().endswith(b"\xff\xd9" + VIDEO)
    assert "such as a video" in cli("denoise", source, tmp_path / "b.png").stderr


def test_a_heic_keeps_its_motion_video(tmp_path):
    pillow_heif.from_pillow(Image.fromarray(NOISY)).save(file := io.BytesIO(), quality=90)
    box = (len(VIDEO) + 8).to_bytes(4) + b"mpvd" + VIDEO
    (tmp_path / "a.heic").write_bytes(file.getvalue() + box)
    cli("denoise", tmp_path / "a.heic", target := tmp_path / "b.heic", "--method", "median")
    assert target.read_bytes().endswith(box)
    assert error(np.array(pillow_heif.open_heif(target)), CLEAN) < error(NOISY, CLEAN)


def test_only_a_true_copy_is_called_one(tmp_path):
    with_gain_map(tmp_path / "in/a.jpg", CLEAN, quality=98)
    assert "Copied unchanged" in cli("batch", tmp_path / "in", tmp_path / "same").stderr
    assert (tmp_path / "same/a.jpg").read_bytes() == (tmp_path / "in/a.jpg").read_bytes()
    said = cli("batch", tmp_path / "in", tmp_path / "other", "--format", "png").stderr
    assert "Written again" in said
    assert "Copied unchanged" not in said


@pytest.mark.parametrize("limit", [500, 70_000, 1 << 30])
def test_a_limit_on_the_size_of_files_never_cuts_the_encoding_short(limit):
    pytest.importorskip("resource")
    done = python(f"""
import io, resource, numpy
from PIL import Image
from gpudiff.formats.jpeg import coding
image = Image.fromarray(numpy.random.default_rng(0).integers(0, 256, (400, 400, 3), "u1"))
image.save(expected := io.BytesIO(), "JPEG")
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
print(coding._encoded(image, {{}}).getvalue() == expected.getvalue(), expected.tell() > 70_000)
""")
    assert done.stdout == "True True\n", done.stderr

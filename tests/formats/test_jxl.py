"""JPEG XL, and JPEG 2000 beside it, read back by their own libraries."""

import io
import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms

from gpudiff import diffuse
from tests.support import cli, data, error, noisy, photo, psnr, to_bytes, tool

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

XMP = b"<x:xmpmeta/>"

BOXES = {
    "jxl": b"xml " + XMP,
    "jp2": b"uuid" + bytes.fromhex("be7acfcb97a942e89c71999491e3afac") + XMP,
}


def coded(suffix, pixels, bits, lossless=True):
    if suffix == "jxl":
        return imagecodecs.jpegxl_encode(
            pixels,
            lossless=lossless,
            distance=0 if lossless else 1,
            bitspersample=bits,
            usecontainer=True,
        )
    return imagecodecs.jpeg2k_encode(
        pixels,
        None if lossless else 45,
        codecformat=suffix,
        bitspersample=bits,
        reversible=lossless,
    )


def decoded(path):
    decode = imagecodecs.jpegxl_decode if path.endswith("jxl") else imagecodecs.jpeg2k_decode
    return decode(Path(path).read_bytes())


@pytest.mark.parametrize("suffix", ["jxl", "jp2", "j2k"])
@pytest.mark.parametrize(("samples", "bits"), [((), 8), ((3,), 12), ((3,), 16)])
def test_lossless_stays_lossless_with_its_metadata(suffix, samples, bits):
    pixels = (
        np.random.default_rng(0)
        .integers(2**bits, size=(40, 50, *samples))
        .astype("u1" if bits == 8 else "u2")
    )
    box = (len(BOXES[suffix]) + 4).to_bytes(4) + BOXES[suffix] if suffix in BOXES else b""
    Path(f"a.{suffix}").write_bytes(coded(suffix, pixels, bits) + box)
    cli("denoise", f"a.{suffix}", f"b.{suffix}", "--kappa", 2**bits / 8)
    assert_array_equal(decoded(f"b.{suffix}"), diffuse(pixels, kappa=2**bits / 8), strict=True)
    assert box in Path(f"b.{suffix}").read_bytes()
    cli("denoise", f"a.{suffix}", "b.png", "--kappa", 1)
    assert (XMP in Path("b.png").read_bytes()) == bool(box)


@pytest.mark.parametrize("suffix", ["jxl", "jp2"])
def test_lossy_stays_near_its_result_and_small(suffix):
    Path(f"a.{suffix}").write_bytes(
        coded(suffix, to_bytes(noisy(photo(colour=True), 9)), 8, lossless=False)
    )
    cli("denoise", f"a.{suffix}", f"b.{suffix}", "--kappa", 20)
    assert psnr(diffuse(decoded(f"a.{suffix}"), kappa=20), decoded(f"b.{suffix}")) > 42
    assert Path(f"b.{suffix}").stat().st_size < 0.7 * len(coded(suffix, decoded(f"b.{suffix}"), 8))


def test_a_recompressed_jpeg_keeps_its_segments():
    Image.fromarray(to_bytes(noisy(photo(), 9))).save(
        file := io.BytesIO(), "JPEG", quality=95, comment="mine"
    )
    Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode_jpeg(file.getvalue()))
    cli("denoise", "a.jxl", "b.jxl")
    result = Image.open(io.BytesIO(imagecodecs.jpegxl_decode_jpeg(Path("b.jxl").read_bytes())))
    assert result.info["comment"] == b"mine"
    assert error(result, photo()) < 6


@pytest.mark.parametrize("name", ["bench.jxl", "flowers.jxl"])
def test_real_jpeg_xl(name):
    (path,) = data(f"vendors/{name}")
    cli("denoise", path, "b.jxl", "--kappa", 9)
    expected = diffuse(decoded(str(path)), kappa=9)
    usual = imagecodecs.jpegxl_decode(coded("jxl", expected, 8, lossless=False))
    assert psnr(expected, decoded("b.jxl")) > psnr(expected, usual) + 3


@pytest.mark.parametrize(
    ("extra", "distance"), [("profile", "0"), ("orientation", "0"), ("orientation", "1")]
)
def test_jpeg_xl_keeps_its_header(extra, distance):
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    profile[profile.find(b"para") + 13] = 1  # a curve of its own
    exif = Image.Exif()
    exif[274] = 6
    options = {"icc_profile": bytes(profile)} if extra == "profile" else {"exif": exif}
    Image.fromarray(photo(colour=True)[:90]).save("a.png", **options)
    subprocess.run(
        [tool("cjxl"), "a.png", "a.jxl", "-d", distance], check=True, capture_output=True
    )
    cli("denoise", "a.jxl", "b.jxl", "--kappa", 20)
    before, after = (
        subprocess.check_output([tool("jxlinfo"), name]) for name in ("a.jxl", "b.jxl")
    )
    assert before == after
    assert {"profile": b"ICC", "orientation": b"Orientation: 6"}[extra] in after
    assert psnr(diffuse(decoded("a.jxl"), kappa=20), decoded("b.jxl")) > 42


def test_a_wide_gamut_jpeg_xl_keeps_its_colours():
    Image.fromarray(photo(colour=True)).save("a.ppm")
    subprocess.run(
        [tool("cjxl"), "a.ppm", "a.jxl", "-x", "color_space=RGB_D65_DCI_Rel_SRG"], check=True
    )
    cli("denoise", "a.jxl", "b.jxl", "--kappa", 20)
    assert b"P3 primaries" in subprocess.check_output([tool("jxlinfo"), "b.jxl"])
    assert_array_equal(decoded("b.jxl"), diffuse(decoded("a.jxl"), kappa=20))
    assert "colours may shift" in cli("denoise", "a.jxl", "b.png", "--kappa", 20).stderr

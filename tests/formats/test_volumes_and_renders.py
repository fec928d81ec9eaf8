"""NRRD, MetaImage, MGH, OpenEXR, JPEG XL and JPEG 2000, read back by other libraries."""

import io
import re
import subprocess
from pathlib import Path

import imagecodecs
import nibabel
import nrrd
import numpy as np
import OpenEXR
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms

from gpudiff import diffuse
from gpudiff.batch import run
from tests.support import cli, data, discs, error, noisy, photo, psnr, random, to_bytes, tool

VOLUME = random((6, 14, 16), "i2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", ["volume", "flat", "colour", "floats"])
def test_itks_formats_keep_their_geometry(name, compressed, kind):
    values = {"flat": VOLUME[0], "colour": random((6, 14, 16, 3), "u1")}.get(kind, VOLUME)
    image, flat = sitk.GetImageFromArray(values, kind == "colour"), kind == "flat"
    image.SetSpacing((0.5, 0.5, 1.5)[: 3 - flat])
    image.SetDirection((0.6, -0.8, 0.8, 0.6) if flat else (0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1))
    image.SetMetaData("Operator", "me")
    sitk.WriteImage(image, f"in/{name}", compressed)
    summary = run("in", "out", kappa=30, dtype="float32" if kind == "floats" else None)
    assert ([file.status for file in summary.files], summary.skipped) == (["done"], 0)
    result = sitk.ReadImage(f"out/{name}")
    expected = diffuse(
        values.astype("f4") if kind == "floats" else values,
        kappa=30,
        spacing=None if flat else (3, 1, 1),
    )
    assert_array_equal(sitk.GetArrayFromImage(result), expected)
    assert_allclose(
        result.GetDirection() + result.GetSpacing(),
        image.GetDirection() + image.GetSpacing(),
        atol=1e-6,
    )
    assert result.GetMetaData("Operator") == "me"


def test_a_detached_header_follows_its_data_file():
    sitk.WriteImage(sitk.GetImageFromArray(VOLUME), "in/a.mhd")
    run("in", "out", kappa=30)
    assert run("in", "out", kappa=30).files[0].status == "unchanged"
    Path("in/a.raw").write_bytes(VOLUME[::-1].tobytes())
    assert run("in", "out", kappa=30).files[0].status == "done"
    Path("in/a.raw").unlink()
    assert "a.raw is missing" in run("in", "out", kappa=30).files[0].error


def test_a_list_in_an_nrrd_is_no_depth():
    directions = [[1, 0, 0], [0, 1, 0], [np.nan] * 3]
    header = {"kinds": ["domain", "domain", "list"], "space": "RAS", "space directions": directions}
    nrrd.write("a.nrrd", VOLUME, header, index_order="C")
    cli("denoise", "a.nrrd", "b.nrrd", "--kappa", 30)
    assert_array_equal(
        nrrd.read("b.nrrd", index_order="C")[0], diffuse(VOLUME, kappa=30, batch_axis=0)
    )


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha"])
def test_a_header_that_claims_too_much(name):
    sitk.WriteImage(sitk.GetImageFromArray(VOLUME), name)
    Path(name).write_bytes(re.sub(rb"16 14 6", b"9000 9000 9000", Path(name).read_bytes()))
    assert "Its header claims" in cli("denoise", name, f"b{name}", status=1).stderr


@pytest.mark.parametrize("name", ["a.mgz", "a.mgh"])
def test_freesurfer(name):
    image = nibabel.MGHImage(VOLUME.T, affine := np.diag([-1, 1, 2.0, 1]))
    image.header["tr"] = 2300
    image.to_filename(name)
    cli("denoise", name, f"b{name}", "--kappa", 30)
    result = nibabel.MGHImage.from_bytes(nibabel.openers.ImageOpener(f"b{name}").read())
    assert_array_equal(np.asarray(result.dataobj).T, diffuse(VOLUME, kappa=30, spacing=(2, 1, 1)))
    assert (result.header["tr"], result.affine.tolist()) == (2300, affine.tolist())


@pytest.mark.parametrize("dtype", ["f2", "f4"])
@pytest.mark.parametrize("scale", [0.01, 900])
def test_a_renders_light_is_denoised_and_its_other_layers_stay(dtype, scale):
    light = scale * (0.2 + discs(8, 96)[..., None] * [1, 0.6, 0.3])
    rendered = (light * np.random.default_rng(0).gamma(16, 1 / 16, (96, 96, 1))).astype(dtype)
    rendered[0, 0] = np.inf
    planes = dict(zip("RGB", map(np.ascontiguousarray, np.moveaxis(rendered, 2, 0)), strict=True))
    others = {
        f"{layer}.{c}": planes[c]
        for layer in ("Normal", "CryptoObject00", "variance")
        for c in "RGB"
    }
    others |= {"Z": planes["R"], "A": planes["G"], "id": random((96, 96), "u4")}
    OpenEXR.File({"owner": "me", "compression": OpenEXR.PIZ_COMPRESSION}, planes | others).write(
        "a.exr"
    )
    assert "not light" in cli("denoise", "a.exr", "b.exr").stderr
    with OpenEXR.File("b.exr", separate_channels=True) as file:
        found = {name: channel.pixels for name, channel in file.channels().items()}
        assert (file.header()["owner"], file.header()["compression"]) == (
            "me",
            OpenEXR.PIZ_COMPRESSION,
        )
    for name, values in others.items():
        assert_array_equal(found[name], values, strict=True)
    result = np.dstack([found[c] for c in "RGB"])
    assert (result.dtype, result[0, 0, 0]) == (dtype, np.inf)
    assert error(result[1:], light[1:]) < 0.3 * error(rendered[1:], light[1:])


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

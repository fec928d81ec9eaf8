"""Files of each kind, made here, come out as the API would filter their pixels."""

import struct
import sys

import cv2
import imagecodecs
import numpy as np
import pillow_heif
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageSequence, JpegImagePlugin, PngImagePlugin

from gpudiff import diffuse
from tests.support import cli, load, noisy, photo, psnr, random, save, to_bytes

RGB = to_bytes(noisy(photo(colour=True, side=48)))
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def filtered(path, *options, suffix=None, kappa=30):
    target = path.with_name("out" + (suffix or path.suffix))
    cli("denoise", path, target, "--overwrite", *(options or ("--kappa", kappa)))
    return target


@pytest.mark.parametrize("suffix", [".png", ".tif", ".ppm"])
def test_16_bit_rgb_stays_16_bit(tmp_path, suffix):
    pixels = (random((70, 400, 3)) * 257).astype("u2")
    cv2.imwrite(path := tmp_path / f"in{suffix}", pixels)
    result = cv2.imread(filtered(path, kappa=9000), cv2.IMREAD_UNCHANGED)
    assert_array_equal(result, diffuse(pixels, kappa=9000), strict=True)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp"])
def test_a_palette_is_filtered_as_colours(tmp_path, suffix):
    image = Image.fromarray(RGB).quantize(40)
    image.save(path := tmp_path / f"in{suffix}")
    assert_array_equal(load(filtered(path)), diffuse(np.array(image.convert("RGB")), kappa=30))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp"])
@pytest.mark.parametrize(
    "options", [("--method", "heat"), ("--method", "auto"), ("--method", "median")]
)
def test_hidden_colour_does_not_bleed(tmp_path, suffix, options):
    alpha = random((48, 48), np.uint8).clip(1)
    alpha[10:30, 10:30] = 0
    results = []
    for hidden in (0, 255):
        pixels = np.dstack([np.where(alpha[..., None], RGB, hidden).astype("u1"), alpha])
        path = save(tmp_path / f"in{suffix}", pixels, lossless=True, exact=True)
        results.append(load(filtered(path, *options)))
        assert_array_equal(results[-1][..., 3], alpha)
    assert_array_equal(results[0][alpha > 0], results[1][alpha > 0])
    assert (results[0][..., :3] != RGB)[alpha > 0].mean() > 0.5


@pytest.mark.parametrize("suffix", [".gif", ".png", ".webp", ".avif"])
def test_frames_keep_their_timing(tmp_path, suffix):
    first, *others = (Image.fromarray(np.roll(RGB, 9 * n, 0)) for n in range(3))
    path = tmp_path / f"in{suffix}"
    first.save(
        path, save_all=True, append_images=others, duration=[40, 250, 1000], loop=3, lossless=True
    )

    def frames(path):
        with Image.open(path) as image:
            return [
                (np.array(f.convert("RGB")), f.info["duration"])
                for f in ImageSequence.Iterator(image)
            ]

    for (before, time), (after, kept) in zip(frames(path), frames(filtered(path)), strict=True):
        assert kept == time
        assert psnr(diffuse(before, kappa=30), after) > 33
    assert Image.open(filtered(path)).info.get("loop") == Image.open(path).info.get("loop")


@pytest.mark.parametrize(("quality", "subsampling"), [(40, 2), (98, 0)])
def test_jpeg_is_no_coarser_unless_asked(tmp_path, quality, subsampling):
    path = save(
        tmp_path / "in.jpg", RGB, quality=quality, subsampling=subsampling, progressive=True
    )
    result = Image.open(filtered(path))
    for n, table in Image.open(path).quantization.items():
        assert (np.array(result.quantization[n]) <= table).all()
    assert quality < 95 or result.quantization == Image.open(path).quantization
    assert JpegImagePlugin.get_sampling(result) == subsampling
    asked = Image.open(filtered(path, "--kappa", 30, "--quality", 20))
    assert asked.quantization == Image.open(save(tmp_path / "20.jpg", RGB, quality=20)).quantization


def test_pnm_keeps_its_own_maximum(tmp_path):
    (tmp_path / "in.pgm").write_text("P2\n# from a scanner\n2 1\n1023\n0 800\n")
    result = filtered(tmp_path / "in.pgm", "--method", "heat", "--dt", 0.25, "--iterations", 1)
    first, own, history, rest = result.read_bytes().split(b"\n", 3)
    assert (first, own, history[:8]) == (b"P5", b"# from a scanner", b"#gpudiff")
    assert rest == b"2 1\n1023\n" + struct.pack(">HH", 200, 600)


@pytest.mark.parametrize(("shape", "axis"), [((9, 8), "auto"), ((7, 8, 9), "auto"), ((3, 8, 9), 0)])
def test_npy_follows_the_apis_rules(tmp_path, shape, axis):
    np.save(tmp_path / "in.npy", pixels := random(shape).astype(">f8"))
    result = np.load(filtered(tmp_path / "in.npy", "--kappa", 30, "--channel-axis", axis))
    assert_array_equal(result, diffuse(pixels, kappa=30, channel_axis=axis), strict=True)


def test_deep_avif_and_heic_stay_deep(tmp_path):
    deep = RGB.astype("u2") * 4
    (tmp_path / "in.avif").write_bytes(imagecodecs.avif_encode(deep, 95, bitspersample=10))
    result = imagecodecs.avif_decode(filtered(tmp_path / "in.avif", kappa=120).read_bytes())
    assert psnr(diffuse(deep, kappa=120) / 4, result / 4) > 35
    pillow_heif.from_bytes("RGB;16", (48, 48), (deep << 6).tobytes()).save(
        tmp_path / "in.heic", quality=95, chroma=444
    )
    result = pillow_heif.open_heif(
        filtered(tmp_path / "in.heic", kappa=120), convert_hdr_to_8bit=False
    )
    assert result.info["bit_depth"] == 10
    assert psnr(diffuse(deep, kappa=120) / 4, np.array(result) / 256) > 30


def test_heic_without_its_extra_names_it(tmp_path, monkeypatch):
    pillow_heif.from_bytes("RGB", (48, 48), RGB.tobytes()).save(tmp_path / "in.heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert (
        "gpudiff[heic]"
        in cli("denoise", tmp_path / "in.heic", tmp_path / "o.heic", status=1).stderr
    )


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".avif"])
@pytest.mark.parametrize("origin", [".png", ".tif"])
def test_metadata_crosses_formats(tmp_path, origin, suffix):
    exif, text, xmp = (
        Image.Exif(),
        PngImagePlugin.PngInfo(),
        b"<x:xmpmeta xmlns:x='adobe:ns:meta/'/>",
    )
    exif[271], exif[0x8769] = "Maker", {0x9003: "2020:01:02 03:04:05"}
    text.add_itxt("XML:com.adobe.xmp", xmp.decode())
    path = save(tmp_path / "in.png", RGB, exif=exif, icc_profile=ICC, dpi=(300, 300), pnginfo=text)
    if origin != ".png":
        path = filtered(path, "--iterations", 0, suffix=origin).rename(tmp_path / f"in{origin}")
    result = Image.open(filtered(path, suffix=suffix))
    assert (result.info["icc_profile"], result.info["xmp"], result.getexif()[271]) == (
        ICC,
        xmp,
        "Maker",
    )
    assert result.getexif().get_ifd(0x8769)[0x9003] == "2020:01:02 03:04:05"
    if suffix in (".png", ".jpg", ".tif"):
        assert_allclose(np.array(result.info["dpi"], float), 300, atol=0.02)


@pytest.mark.parametrize(
    ("pixels", "options", "suffix", "cause"),
    [
        (RGB[..., 0].astype("u2") * 257, {}, ".jpg", "uint16 depth"),
        (RGB[..., 0].astype("f4"), {}, ".png", "float32 depth"),
        (np.dstack([RGB, RGB[..., 0]]), {}, ".jpg", "alpha"),
        (RGB, {"save_all": True, "append_images": [Image.fromarray(RGB)]}, ".bmp", "2 frames"),
        (RGB, {}, ".gif", "more than 256 colours"),
    ],
)
def test_a_loss_must_be_asked_for(tmp_path, pixels, options, suffix, cause):
    path, target = save(tmp_path / "in.tif", pixels, **options), tmp_path / f"out{suffix}"
    refusal = cli("denoise", path, target, "--iterations", 0, status=1).stderr
    assert cause in refusal
    assert "--allow-loss" in refusal
    assert not target.exists()
    assert cause in cli("denoise", path, target, "--iterations", 0, "--allow-loss").stderr
    assert Image.open(target).size == (48, 48)


@pytest.mark.parametrize(
    "suffix", [".png", ".jpg", ".tif", ".bmp", ".gif", ".webp", ".avif", ".ppm"]
)
@pytest.mark.parametrize("share", [0, 0.01, 0.6, 0.98])
def test_a_truncated_file_is_named(tmp_path, suffix, share):
    path = save(tmp_path / f"in{suffix}", RGB)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert f"Failed: {path}: It" in cli("denoise", path, tmp_path / f"out{suffix}", status=1).stderr
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("suffix", "old", "new"),
    [
        (".png", struct.pack(">II", 48, 48), struct.pack(">II", 60000, 60000)),
        (".jpg", struct.pack(">HH", 48, 48), struct.pack(">HH", 60000, 60000)),
        (".bmp", struct.pack("<II", 48, 48), struct.pack("<II", 60000, 60000)),
        (".gif", struct.pack("<HH", 48, 48), struct.pack("<HH", 60000, 60000)),
        (".tif", struct.pack("<II", 1, 48), struct.pack("<II", 1, 60000)),
        (".ppm", b"48 48", b"60000 60000"),
    ],
)
def test_a_huge_header_is_refused(tmp_path, suffix, old, new):
    path = save(tmp_path / f"in{suffix}", RGB)
    assert (
        "the limit is 2,000"
        in cli("denoise", path, tmp_path / "o.png", "--max-pixels", 2000, status=1).stderr
    )
    path.write_bytes(path.read_bytes().replace(old, new, 2))
    assert (
        "claims 3,600,000,000 pixels" in cli("denoise", path, tmp_path / "o.png", status=1).stderr
    )


def test_a_coarse_jpeg_keeps_the_gain(tmp_path):
    clean = photo(colour=True, side=200)
    path = save(tmp_path / "in.jpg", to_bytes(noisy(clean, 15)), quality=50)
    exact, coded = (
        psnr(clean, load(filtered(path, "--sigma", 12, suffix=s))) for s in (".png", ".jpg")
    )
    assert coded - psnr(clean, load(path)) > 0.85 * (exact - psnr(clean, load(path)))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp", ".gif"])
@pytest.mark.parametrize("levels", [np.arange(256), np.arange(256) // 2 + 9], ids=["full", "dim"])
def test_a_grey_palette_is_a_grey_image(tmp_path, suffix, levels):
    image = Image.fromarray(RGB[..., 0])
    image.putpalette(levels.repeat(3).astype("u1").tobytes())
    image.save(path := tmp_path / f"in{suffix}")
    result = load(filtered(path, suffix=".tif" if suffix == ".tif" else ".png"))
    grey = RGB[..., 0] if suffix == ".tif" else levels[RGB[..., 0]].astype("u1")
    assert_array_equal(result, diffuse(grey, kappa=30))

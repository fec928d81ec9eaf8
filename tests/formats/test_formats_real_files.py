"""Real files go through our encoders, and other decoders see the same pixels and metadata."""

import json
import subprocess
import zlib

import numpy as np
import png
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps, ImageSequence

import gpudiff
from gpudiff import formats
from tests.support import cli, data, psnr, tool


def rewritten(path, folder):
    """A batch copies a file whose pixels it leaves as they were, so this calls the encoder."""
    with (folder / path.name).open("w+b") as file:
        formats.write(formats.read(path), file)
    return folder / path.name


def png_meaning(path):
    chunks = list(png.Reader(bytes=path.read_bytes()).chunks())
    bare = png.signature + b"".join(_chunk(n, d) for n, d in chunks if n != b"sBIT")
    _, _, rows, info = png.Reader(bytes=bare).asRGBA()
    storage = (b"IHDR", b"PLTE", b"IDAT", b"tRNS", b"hIST", b"sBIT", b"bKGD")
    return np.array(list(rows)) / (2 ** info["bitdepth"] - 1), [
        c for c in chunks if c[0] not in storage
    ]


def _chunk(name, body):

    return len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)


def test_pngsuite(tmp_path):
    for path in data("pngsuite/*.png"):
        (before, chunks), (after, kept) = png_meaning(path), png_meaning(rewritten(path, tmp_path))
        assert_array_equal(after, before, path.name)
        assert kept == chunks, path.name


def magick(path):
    """Every frame as 16-bit RGBA, as ImageMagick shows it."""
    frames = ["-coalesce", "-background", "black", "-alpha", "background"] * (path.suffix == ".gif")
    command = [tool("magick", "convert"), "-quiet", path, *frames, "-depth", "16", "rgba:-"]
    return np.frombuffer(subprocess.run(command, capture_output=True, check=True).stdout, "u2")


def test_lossless_formats_keep_their_pixels(tmp_path):
    paths = [p for kind in ("tif*", "bmp", "gif", "p?m") for p in data(f"formats/*.{kind}")]
    for path in (*paths, *data("formats/lossless*")):
        after = rewritten(path, tmp_path)
        if "g4" in path.name:  # ImageMagick's default limits refuse this one.
            pages = [
                [np.array(p) for p in ImageSequence.Iterator(Image.open(x))] for x in (path, after)
            ]
            assert_array_equal(*pages)
        elif path.name == "iss634.gif":  # Its frames overlap, and so show more than 256 colours.
            assert psnr(magick(path) / 257, magick(after) / 257) > 50
        else:
            assert_array_equal(magick(after), magick(path), path.name)
        if "tif" in path.suffix:
            with tifffile.TiffFile(path) as a, tifffile.TiffFile(after) as b:
                assert [(s.axes, s.shape, s.dtype) for s in b.series] == [
                    (s.axes, s.shape, s.dtype) for s in a.series
                ]


def test_no_iterations_change_no_byte(tmp_path):
    source = data("formats")[0]
    summary = gpudiff.batch.run(source, tmp_path, iterations=0, exclude=["*.mpo", "*.heic"])
    assert summary.count("done") == len(summary.files) > 30
    for file in summary.files:
        assert (tmp_path / file.input).read_bytes() == (source / file.input).read_bytes()


def test_metadata_is_kept(tmp_path):
    source = data("formats")[0]
    summary = gpudiff.batch.run(source, tmp_path, kappa=20, iterations=2, exclude=["*.heic", "g4*"])
    assert summary.count("done") == len(summary.files) > 30
    groups = [
        "-EXIF:all",
        "-XMP:all",
        "-ICC_Profile:all",
        "-MakerNotes:all",
        "-JFIF:all",
        "-Comment",
        "-Duration",
        "-FrameCount",
    ]
    storage = ["Strip", "Tile", "Compression", "FillOrder", "Planar", "Sample", "YCbCr", "JPEG"]
    storage += ["Reference", "Photometric", "Preview", "ThumbnailOffset", "Warning", "SourceFile"]

    def tags(folder):
        command = [
            tool("exiftool"),
            "-j",
            "-n",
            *groups,
            *(folder / file.input for file in summary.files),
        ]
        found = json.loads(subprocess.run(command, capture_output=True).stdout)
        return [
            {k: v for k, v in each.items() if not any(word in k for word in storage)}
            for each in found
        ]

    for file, before, after in zip(summary.files, tags(source), tags(tmp_path), strict=True):
        for added in {"ImageHistory", "History", "Comment"} - before.keys():
            assert after.pop(added, "gpudiff").startswith("gpudiff")
        assert {"Orientation": 1, **after} == {"Orientation": 1, **before}, file.input


@pytest.mark.parametrize("format", ["jpeg", "png", "tiff", "webp", "avif", "bmp", "pnm"])
def test_images_display_the_same_way_up(tmp_path, format):
    for path in data("exif/*.jpg")[:: 1 if format in ("jpeg", "bmp") else 5]:
        target = tmp_path / f"{path.stem}.{format}"
        cli("denoise", path, target, "--kappa", 5, "--iterations", 1)
        before, after = (np.array(ImageOps.exif_transpose(Image.open(p))) for p in (path, target))
        assert psnr(before, after) > 35


def test_a_real_jpeg_keeps_its_extra_picture(tmp_path):
    name = "sugarshack.mpo"
    (source,) = data(f"formats/{name}")
    cli("denoise", source, tmp_path / name, "--method", "median")
    with Image.open(source) as before, Image.open(tmp_path / name) as after:
        assert before.tobytes() != after.tobytes()
        before.seek(1)
        after.seek(1)
        assert before.tobytes() == after.tobytes()


def test_real_raw_files_develop_as_before(tmp_path):
    import rawpy

    def developed(path):
        with rawpy.imread(str(path)) as raw:
            options = {"use_camera_wb": True, "no_auto_bright": True, "adjust_maximum_thr": 0}
            return raw.postprocess(half_size=True, **options).mean((0, 1))

    sources = data("raw/*.dng")
    cli("batch", sources[0].parent, tmp_path, "--assume-noisy", "--fast")
    for source in sources:
        assert (tmp_path / source.name).read_bytes() != source.read_bytes()
        assert developed(tmp_path / source.name) == pytest.approx(developed(source), abs=4)


def test_a_phones_heic_is_read_upright(tmp_path):
    cli("denoise", data("formats/*.heic")[0], tmp_path / "out.jpg", "--iterations", 0)
    image = Image.open(tmp_path / "out.jpg")
    assert ImageOps.exif_transpose(image).size == (3024, 4032)
    assert image.getexif()[271] == "Apple"
    assert image.info["icc_profile"]

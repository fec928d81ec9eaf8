"""An output says what made it, and keeps what its user wrote."""

import json
from xml.etree import ElementTree

import pytest
import tifffile
from PIL import Image

import gpudiff
from gpudiff.formats import xmp
from tests.support import cli, noisy, photo, save, to_bytes

NOISY = to_bytes(noisy(photo(side=64)))
MARK = f"gpudiff {gpudiff.__version__}: method=auto strength=0.9".encode()


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "pgm"])
def test_the_version_and_settings_are_in_the_output_and_the_manifest(tmp_path, suffix):
    save(tmp_path / f"in/a.{suffix}", NOISY, **({"quality": 98} if suffix in "jpg webp" else {}))
    cli("batch", tmp_path / "in", tmp_path / "out", "--strength", 0.9, "--assume-noisy")
    assert MARK in (tmp_path / f"out/a.{suffix}").read_bytes()
    entry = (tmp_path / "out/.gpudiff-manifest.jsonl").read_text().splitlines()[1]
    assert json.loads(entry)["version"] == gpudiff.__version__


def test_a_users_own_words_stay(tmp_path):
    save(tmp_path / "in/a.jpg", NOISY, quality=98, comment="mine")
    tifffile.imwrite(tmp_path / "in/a.tif", NOISY, extratags=[(37395, "s", 0, "cropped")])
    cli("batch", tmp_path / "in", tmp_path / "out")
    with (
        Image.open(tmp_path / "out/a.jpg") as jpeg,
        tifffile.TiffFile(tmp_path / "out/a.tif") as tiff,
    ):
        assert jpeg.info["comment"] == b"mine"
        assert tiff.pages[0].tags[37395].value.startswith("cropped\ngpudiff")


def test_xmp_gains_a_line_for_each_pass():
    packet = xmp.with_history(xmp.with_history(None, "a < b"), "more")
    assert ElementTree.fromstring(packet).find(".//{*}History").text == "a < b\nmore"
    as_an_attribute = b'<a xmlns:photoshop="p" photoshop:History="cropped"/>'
    assert ElementTree.fromstring(xmp.with_history(as_an_attribute, '"more"')).attrib == {
        "{p}History": 'cropped\n"more"'
    }


@pytest.mark.parametrize(
    "suffixes", ["png png", "jpg jpg", "webp webp", "pgm pgm", "png jpg", "jpg tif", "tif png"]
)
@pytest.mark.parametrize("comment", ["", "mine"])
def test_every_pass_is_listed(tmp_path, suffixes, comment):
    first, second = suffixes.split()
    source = save(
        tmp_path / f"a.{first}", NOISY, **({"comment": comment} if first == "jpg" else {})
    )
    cli("denoise", source, tmp_path / f"b.{first}", "--method", "heat", "--iterations", 1)
    cli("denoise", tmp_path / f"b.{first}", last := tmp_path / f"c.{second}", "--method", "median")
    assert last.read_bytes().count(b"method=heat") == last.read_bytes().count(b"method=median") == 1

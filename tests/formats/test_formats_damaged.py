"""Damage is refused, harmless oddities are read, and no small file costs much."""

import io
import json
import struct
import tracemalloc

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from gpudiff import formats
from gpudiff.batch import run
from gpudiff.formats.document import FileError
from tests.formats import fuzzing
from tests.support import cli, noisy, photo, python, random, save, to_bytes

RGB = to_bytes(noisy(photo(colour=True, side=200), 12))
END = b"\xff\xd9"


def encoded(pixels, format, **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def read(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    return formats.read(tmp_path / "a")


JPEGS = pytest.mark.parametrize(
    "jpeg",
    [
        encoded(RGB, "JPEG", quality=95, **options)
        for options in ({}, {"progressive": True}, {"restart_marker_rows": 1})
    ],
    ids=["baseline", "progressive", "restarts"],
)
DAMAGE = {
    "zeros to the end": lambda d: d[: len(d) // 2].ljust(len(d), b"\0"),
    "zeros to the end marker": lambda d: d[: len(d) // 2].ljust(len(d), b"\0") + END,
    "the last zeros": lambda d: d[:-600].ljust(len(d), b"\0"),
    "a lost block": lambda d: d[:4096] + d[8192:],
    "a zeroed block": lambda d: d[:4096] + bytes(4096) + d[8192:],
    "a zeroed sector": lambda d: d[:8192] + bytes(512) + d[8704:],
    "an early end": lambda d: d[:9000] + END + d[9002:],
    "an end before the last scan": lambda d: d[: d.rindex(b"\xff\xda")] + END,
}
ODDITIES = {
    "bytes before a marker": lambda d: d.replace(b"\xff\xdb", b"\1\2\3\xff\xdb", 1),
    "bytes before the end": lambda d: d[:-2] + b"\x12\x34" * 9 + END,
    "zeros before the end": lambda d: d[:-2] + bytes(5000) + END,
    "fill bytes": lambda d: d[:-2] + b"\xff" * 9 + END,
    "zeros after the end": lambda d: d + bytes(999),
    "a video after the end": lambda d: d + b"ftypmp42" * 99,
    "no end marker": lambda d: d[:-2],
}


@JPEGS
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_jpeg_is_refused(tmp_path, jpeg, kind):
    with pytest.raises(FileError, match="damaged"):
        read(tmp_path, DAMAGE[kind](jpeg))


@JPEGS
@pytest.mark.parametrize("kind", ODDITIES)
def test_an_odd_jpeg_is_read(tmp_path, jpeg, kind):
    assert_array_equal(
        read(tmp_path, ODDITIES[kind](jpeg)).pictures[0].pixels, Image.open(io.BytesIO(jpeg))
    )


def test_a_flat_jpeg_may_be_all_zeros(tmp_path):
    jpeg = encoded(np.full((900, 900), 128, "u1"), "JPEG", optimize=True)
    assert bytes(2000) in jpeg
    assert_array_equal(read(tmp_path, jpeg).pictures[0].pixels, 128)


def tiff_pages(count, *, last_link=0, **options):
    """The directory of a one-pixel TIFF, that many times over."""
    tifffile.imwrite(file := io.BytesIO(), np.ones((1, 1), "u1"), metadata=None, **options)
    data = bytearray(file.getvalue())
    table = bytes(data[8 : 10 + 12 * data[8]])
    starts = [len(data) + n * (len(table) + 4) for n in range(count)]
    data[4:8] = struct.pack("<I", starts[0])
    links = [*starts[1:], last_link and starts[0]]
    return bytes(data) + b"".join(table + struct.pack("<I", link) for link in links)


def claiming(format, old, new):
    return encoded(RGB, format).replace(struct.pack(old, 200, 200), struct.pack(old, new, new), 1)


GIF = encoded(np.zeros((1, 1), "u1"), "GIF")
OME = (
    '<?xml version="1.0"?><OME><Image><Pixels DimensionOrder="XYZCT" '
    'Type="uint8" SizeX="1" SizeY="1" SizeZ="900000000" SizeC="1" '
    'SizeT="1"><TiffData/></Pixels></Image></OME>'
)
COSTLY = {
    "a page that follows itself": lambda: tiff_pages(1, last_link=True),
    "a long loop of pages": lambda: tiff_pages(150, last_link=True),
    "200,000 pages": lambda: tiff_pages(200_000),
    "planes that OME claims": lambda: tiff_pages(1, description=OME),
    "planes that ImageJ claims": lambda: (
        tiff_pages(1, description="ImageJ=1.5\nimages=200000\n") + bytes(200_000)
    ),
    "200,000 frames": lambda: GIF[:-1] + GIF[GIF.index(b",") : -1] * 200_000 + b";",
    "200,000 images": lambda: b"P5 1 1 255 x" * 200_000,
    "a huge JPEG": lambda: claiming("JPEG", ">HH", 20_000),
    "a huge PNG": lambda: claiming("PNG", ">II", 30_000),
    "a huge BMP": lambda: claiming("BMP", "<II", 30_000),
    "a huge canvas": lambda: GIF[:6] + struct.pack("<HH", 30_000, 30_000) + GIF[10:],
    "a huge PGM": lambda: b"P5 30000 30000 255 x",
}


@pytest.mark.parametrize("kind", COSTLY)
def test_a_small_file_that_would_cost_much_is_refused_cheaply(tmp_path, kind):
    (tmp_path / "a").write_bytes(COSTLY[kind]())
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match=r"damaged|frames|truncated"):
            formats.read(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "field", ["input", "output", "settings", "parameters", "notes", "input_stamp", "output_stamp"]
)
@pytest.mark.parametrize("value", [None, 7, [7], {"size": "x"}])
def test_an_edited_manifest_is_no_dead_end(tmp_path, field, value):
    save(tmp_path / "in/a.png", RGB[:9, :9])
    run(tmp_path / "in", tmp_path / "out", kappa=9)
    manifest = tmp_path / "out/.gpudiff-manifest.jsonl"
    header, line = manifest.read_text().splitlines()
    manifest.write_text(f"{header}\n{json.dumps(json.loads(line) | {field: value})}\n")
    assert (
        "1 done"
        in cli("batch", tmp_path / "in", tmp_path / "out", "--kappa", 9, "--overwrite").stderr
    )
    assert run(tmp_path / "in", tmp_path / "out", kappa=9).count("unchanged") == 1


@pytest.mark.parametrize(
    "text", ["", "\n", "{}", "[" * 9999, '{"format": "one"}'], ids=lambda text: text[:9]
)
def test_a_manifest_with_no_entries_does_not_block_a_folder(tmp_path, text):
    save(tmp_path / "in/a.png", RGB[:9, :9])
    (tmp_path / "out").mkdir()
    (manifest := tmp_path / "out/.gpudiff-manifest.jsonl").write_text(text)
    assert [run(tmp_path / "in", tmp_path / "out", kappa=9).files[0].status for _ in range(2)] == [
        "done",
        "unchanged",
    ]
    assert manifest.read_text().startswith('{"format": 1}\n')


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("parser", fuzzing.PARSERS)
def test_mutated_files_give_a_result_or_our_own_error(tmp_path, parser):
    rng, results = np.random.default_rng(0), []
    for seed in fuzzing.seeds(parser):
        assert fuzzing.attempt(parser, seed, tmp_path)
        for _ in range(60):
            data = bytearray(seed)
            for at in rng.integers(len(data), size=rng.integers(1, 4)):
                data[at : at + rng.choice([1, 1, 1, 4])] = (
                    rng.choice([0, 1, 48, 127, 255, rng.integers(256)], 1).astype("u1").tobytes()
                )
            results.append(fuzzing.attempt(parser, bytes(data), tmp_path))
    assert not all(results) or parser in ("av1", "mov")  # These two refuse nothing.


def test_a_missing_package_is_not_taken_for_damage(tmp_path):
    for suffix in "png", "jpg", "tif", "bmp", "npy":
        save(tmp_path / f"in/a.{suffix}", random((16, 16), np.uint8))
    done = python(f"""
import sys
sys.modules.update(dict.fromkeys(["imagecodecs", "simplejpeg", "tifffile", "nibabel"]))
import gpudiff
for file in gpudiff.batch.run({str(tmp_path / "in")!r}, {str(tmp_path / "out")!r}, kappa=9).files:
    print(file.input, file.error)
""")
    lines = done.stdout.splitlines()
    assert lines.pop(2) == "a.npy None", done.stderr
    assert len(lines) == 4
    assert all("needs the package" in line and "damaged" not in line for line in lines)

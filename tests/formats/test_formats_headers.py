"""What a header declares, and what a name suggests, about the data behind it."""

import errno
import gzip
import os
import struct
import subprocess

import imagecodecs
import nibabel
import numpy as np
import OpenEXR
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from pylibCZIrw import czi

from gpudiff import formats
from gpudiff.formats import boxes
from gpudiff.formats.meaning import names_no_measurement
from tests.support import GPUDIFF, cli, discs, error, link, noisy

CLEAN = 500 + 300 * discs(3, 64)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_jp2(pixels, channels):
    """`channels` has (kind, colour) for each component, as ISO 15444-1's `cdef` box does."""
    found = boxes.split(
        bytes(imagecodecs.jpeg2k_encode(pixels, codecformat="jp2", reversible=True))
    )
    entries = b"".join(struct.pack(">3H", n, *each) for n, each in enumerate(channels))
    cdef = bytes(boxes.Box(b"cdef", len(channels).to_bytes(2) + entries)) if channels else b""
    with open("a.jp2", "wb") as file:
        for box in found:
            if box.name == b"jp2h":
                others = (bytes(b) for b in boxes.split(box.content) if b.name != b"cdef")
                box = boxes.Box(box.name, b"".join(others) + cdef)
            file.write(bytes(box))


@pytest.mark.parametrize(
    ("channels", "alpha"),
    [
        ([], False),
        ([(0, 1), (0, 2), (0, 3), (1, 0)], True),
        ([(0, 3), (0, 2), (0, 1), (1, 0)], True),
        ([(1, 0), (0, 1), (0, 2), (0, 3)], True),
    ],
    ids=["four bands", "RGBA", "BGRA", "ARGB"],
)
def test_jpeg_2000_says_which_component_is_what(channels, alpha):
    write_jp2(noisy(CLEAN[..., None] * [1, 2, 3, 4], 30).astype("u2"), channels)
    cli("denoise", "a.jp2", "b.jp2")
    before, after = (imagecodecs.imread(name, "jpeg2k") for name in ("a.jp2", "b.jp2"))
    assert_allclose(after.mean((0, 1)), before.mean((0, 1)), atol=3)
    assert [np.array_equal(after[..., c], before[..., c]) for c in range(4)] == [0, 0, 0, alpha]


@pytest.mark.parametrize("shape", [(10242, 1, 1), (10242, 1, 1, 3), (27307, 1, 6)], ids=str)
@pytest.mark.parametrize("name", ["lh.mgh", "lh.nii"])
def test_values_on_a_surface_stay(name, shape):
    values = noisy(np.zeros(shape), 1).astype("f4")
    kind = nibabel.MGHImage if name.endswith("mgh") else nibabel.Nifti1Image
    nibabel.save(kind(values, np.eye(4)), name)
    assert "surface" in cli("denoise", name, f"out-{name}").stderr
    assert_array_equal(nibabel.load(f"out-{name}").get_fdata().ravel("F"), values.ravel("F"))


def test_an_mgz_with_the_intent_of_labels_stays(tmp_path):
    data = nibabel.MGHImage(noisy(np.stack([CLEAN] * 4)).astype("i4"), np.eye(4)).to_bytes()
    (tmp_path / "a.mgz").write_bytes(gzip.compress((1 << 8 | 1).to_bytes(4) + data[4:]))
    assert "label map" in cli("denoise", "a.mgz", "b.mgz").stderr


def write_exr(layers, **header):
    names = [f"{layer}.{colour}" for layer in layers for colour in "RGB"]
    channels = {name: noisy(CLEAN, 30, n).astype("f2") for n, name in enumerate(names)}
    OpenEXR.File({"type": OpenEXR.scanlineimage} | header, channels).write("a.exr")


def test_exr_layers_are_told_by_whole_words_and_by_the_header():
    light = ["Combined", "Combined_Area", "Composition", "Mistake", "keyLight", "Noisy Image"]
    data = ["worldPos", "Pworld", "Nworld", "STMap", "motionvector", "Denoising Normal", "things00"]
    write_exr(light + data, **{"cryptomatte/1a2b3c4/name": "things"})
    cli("denoise", "a.exr", "b.exr")
    before, after = (OpenEXR.File(f"{n}.exr", separate_channels=True).channels() for n in "ab")
    changed = {n[:-2] for n in before if not np.array_equal(before[n].pixels, after[n].pixels)}
    assert changed == set(light)


def test_exr_text_in_latin_1_is_kept_and_lossy_coding_is_not(tmp_path):
    write_exr(["light"], owner="Jos?", compression=OpenEXR.DWAA_COMPRESSION)
    source = tmp_path / "a.exr"
    source.write_bytes(source.read_bytes().replace(b"Jos?", b"Jos\xe9", 1))
    cli("denoise", "a.exr", "b.exr")
    assert b"Jos\xe9" in (tmp_path / "b.exr").read_bytes()
    assert b"compression\0\1\0\0\0\3" in (tmp_path / "b.exr").read_bytes()  # 3 is ZIP.


@pytest.mark.parametrize("name", ["BADPIXMASK", "WEIGHTMAP", "ERRORS", "SCI ERR", "UNCERTAINTY"])
def test_names_of_other_data(name):
    assert names_no_measurement(name)


@pytest.mark.parametrize("name", ["UNMASKED", "WEIGHTED", "Segment10", "FLAGSTAFF", "CONVOLVED"])
def test_names_that_only_contain_such_a_word(name):
    assert not names_no_measurement(name)


@pytest.mark.parametrize("taken", [[4], [0, 1, 2, 3, 4], [0, 4, 7]], ids=str)
def test_planes_that_were_never_taken_take_no_part(taken):
    with czi.create_czi("a.czi") as file:
        for z, c in [(z, 0) for z in range(8)] + [(z, 1) for z in taken]:
            file.write(noisy(CLEAN, 30, z).astype("u2")[..., None], plane={"Z": z, "C": c})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=1e-7)
    cli("denoise", "a.czi", "b.tif")
    result = tifffile.imread("b.tif")[1]
    assert not np.delete(result, taken, 0).any()
    assert max(error(result[z], CLEAN) for z in taken) < 0.3 * 30


def metaimage(fields, data="LOCAL"):
    lines = ["ObjectType = Image", "NDims = 2", "DimSize = 64 64", *fields]
    return "".join(f"{line}\n" for line in [*lines, f"ElementDataFile = {data}"]).encode()


def test_metaimage_takes_itks_byte_order(tmp_path):
    orders = ["BinaryDataByteOrderMSB = False", "ElementByteOrderMSB = True"]
    header = metaimage([*orders, "ElementType = MET_USHORT"])
    (tmp_path / "a.mha").write_bytes(header + CLEAN.astype("<u2").tobytes())
    assert_array_equal(formats.read(tmp_path / "a.mha").pictures[0].pixels, CLEAN.astype("u2"))


def test_what_may_be_a_displacement_field_gets_a_note(tmp_path):
    header = metaimage(["ElementNumberOfChannels = 2", "ElementType = MET_FLOAT"])
    (tmp_path / "a.mha").write_bytes(header + noisy(np.zeros((64, 64, 2))).astype("<f4").tobytes())
    assert "displacement field" in cli("denoise", "a.mha", "b.mha").stderr


def test_a_detached_headers_data_may_be_a_link(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.mhd").write_bytes(metaimage(["ElementType = MET_USHORT"], "a.raw"))
    noisy(CLEAN, 30).astype("<u2").tofile(tmp_path / "elsewhere")
    link(tmp_path / "in/a.raw", tmp_path / "elsewhere")
    cli("batch", "in", "out")
    (result,) = (tmp_path / "out").glob("a.mh*")
    assert error(formats.read(result).pictures[0].pixels, CLEAN) < 10


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
def test_a_lack_of_room_is_named(name):
    resource = pytest.importorskip("resource")
    (tifffile.imwrite if name == "a.tif" else np.save)(name, noisy(CLEAN, 30))

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    command = [*GPUDIFF, "denoise", name, f"out-{name}"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == 1
    assert os.strerror(errno.EFBIG) in done.stderr

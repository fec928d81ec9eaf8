"""Every format, with seeded options, is written and read back by its own library.

Each file holds a slope with a few specks. A median leaves the slope, whichever axes it works on.
"""

import imagecodecs
import mrcfile
import nibabel
import nrrd
import numpy as np
import OpenEXR
import pillow_heif
import pydicom
import pytest
import SimpleITK
import tifffile
from astropy.io import fits
from PIL import Image

from tests.formats.test_dicom import dataset
from tests.support import cli

LOSSY = 8  # levels of error that a lossy coding may leave


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def scene(rng, dtype, channels=1, slices=0):
    """Without its specks, and with them."""
    shape = (max(slices, 1), rng.integers(33, 50), rng.integers(33, 50), channels)
    z, y, x, c = np.indices(shape)
    clean = 20 + z + y + x + 25 * c
    specked = clean.copy()
    specked[min(2, len(z) - 1), 8::12, 8::12, :3] += 45
    index = np.s_[slice(None) if slices else 0, :, :, slice(None) if channels > 1 else 0]
    return clean[index].astype(dtype), specked[index].astype(dtype)


def by_pillow(path):
    with Image.open(path) as image:
        exif = image.getexif().get(315)
        kept = {name: image.info.get(name) for name in ("dpi", "icc_profile")}
        return np.array(image.convert("L") if image.mode == "P" else image), (exif, kept)


def pillow_format(suffix, channels, *options):
    def write(rng, path):
        clean, specked = scene(rng, "u1", one_of(rng, *channels))
        (exif := Image.Exif())[315] = "A photographer"
        more = one_of(rng, {}, {"exif": exif.tobytes()}, {"dpi": (300, 300)})
        Image.fromarray(specked).save(path, **one_of(rng, *options) | more)
        return clean

    return suffix, write, by_pillow


def write_tiff(rng, path):
    channels, slices = one_of(rng, (1, 0), (3, 0), (1, 5))
    clean, specked = scene(rng, one_of(rng, "u1", "u2", "i2", "f4"), channels, slices)
    tifffile.imwrite(
        path,
        specked,
        photometric="rgb" if channels == 3 else "minisblack",
        compression=one_of(rng, None, "zlib", "lzw", "zstd", "packbits"),
        tile=one_of(rng, None, (16, 32)),
        byteorder=one_of(rng, "<", ">"),
        bigtiff=one_of(rng, False, True),
        resolution=(rng.integers(72, 600),) * 2,
    )
    return clean


def read_tiff(path):
    with tifffile.TiffFile(path) as file:
        page = file.pages[0]
        kept = (page.compression, page.is_tiled, page.resolution, file.byteorder, file.is_bigtiff)
        return file.asarray(), kept


def coded_format(suffix, encode, decode):
    def write(rng, path):
        clean, specked = scene(rng, one_of(rng, "u1", "u2"), one_of(rng, 1, 3))
        path.write_bytes(encode(specked))
        return clean

    return suffix, write, lambda path: (decode(path.read_bytes()), None)


def write_heic(rng, path):
    clean, specked = scene(rng, "u1", 3)
    pillow_heif.from_pillow(Image.fromarray(specked)).save(path, quality=one_of(rng, 90, 100))
    return clean


def write_npy(rng, path):
    clean, specked = scene(rng, one_of(rng, "u1", ">i2", "f2", "f8"), 1, one_of(rng, 0, 5))
    np.save(path, np.array(specked, order=one_of(rng, "C", "F")))
    return clean


def volume_format(suffix, dtypes, save, load):
    def write(rng, path):
        clean, specked = scene(rng, one_of(rng, *dtypes), 1, 6)
        save(path, specked, rng.uniform(0.5, 2, 3).round(2), rng)
        return clean

    return suffix, write, load


def by_nibabel(path):
    image = nibabel.load(path)
    return np.asanyarray(image.dataobj).T, image.affine.tolist()


def save_nibabel(kind):
    return lambda path, values, steps, _: nibabel.save(kind(values.T, np.diag([*steps, 1])), path)


def save_itk(path, values, steps, rng):
    (image := SimpleITK.GetImageFromArray(values)).SetSpacing(steps)
    SimpleITK.WriteImage(image, path, one_of(rng, False, True))


def by_itk(path):
    image = SimpleITK.ReadImage(path)
    return SimpleITK.GetArrayFromImage(image), image.GetSpacing()


def save_nrrd(path, values, steps, rng):
    header = {"spacings": steps, "encoding": one_of(rng, "raw", "gzip")}
    nrrd.write(str(path), values, header, index_order="C")


def read_mrc(path):
    with mrcfile.open(path) as file:
        return file.data.copy(), file.voxel_size.tolist()


def save_fits(path, values, steps, rng):
    header = fits.Header({"CDELT1": steps[0]})
    unit = one_of(
        rng, fits.ImageHDU, fits.CompImageHDU if values.dtype.kind != "f" else fits.ImageHDU
    )
    fits.HDUList([fits.PrimaryHDU(), unit(values, header)]).writeto(path)


def write_dicom(rng, path):
    clean, specked = scene(rng, one_of(rng, "u1", "u2", "i2"))
    image = dataset(specked)
    syntaxes = (pydicom.uid.RLELossless, pydicom.uid.JPEG2000Lossless, pydicom.uid.JPEGLSLossless)
    if syntax := one_of(rng, None, *syntaxes):
        image.compress(syntax)
    image.save_as(path, enforce_file_format=True)
    return clean


def read_dicom(path):
    image = pydicom.dcmread(path)
    return image.pixel_array, (image.PixelSpacing, image.file_meta.TransferSyntaxUID)


def write_exr(rng, path):
    clean, specked = scene(rng, one_of(rng, "f2", "f4"), 3)
    coding = one_of(rng, OpenEXR.NO_COMPRESSION, OpenEXR.ZIP_COMPRESSION, OpenEXR.PIZ_COMPRESSION)
    OpenEXR.File({"compression": coding, "owner": "A studio"}, {"RGB": specked}).write(str(path))
    return clean


def read_exr(path):
    file = OpenEXR.File(str(path))
    return file.channels()["RGB"].pixels, (file.header()["compression"], file.header()["owner"])


FORMATS = [
    pillow_format("png", (1, 2, 3, 4), {}, {"optimize": True}),
    pillow_format("jpg", (1, 3), {"quality": 97}, {"quality": 95, "progressive": True}),
    pillow_format("bmp", (1, 3), {}),
    pillow_format("gif", (1,), {}, {"interlace": False}),
    pillow_format("webp", (3, 4), {"lossless": True}, {"quality": 98}),
    pillow_format("avif", (3, 4), {"quality": 95}, {"quality": 95, "subsampling": "4:4:4"}),
    pillow_format("pnm", (1, 3), {}),
    ("tif", write_tiff, read_tiff),
    ("heic", write_heic, lambda path: (np.array(pillow_heif.open_heif(path)), None)),
    ("npy", write_npy, lambda path: (np.load(path), None)),
    ("dcm", write_dicom, read_dicom),
    ("exr", write_exr, read_exr),
    coded_format("jp2", imagecodecs.jpeg2k_encode, imagecodecs.jpeg2k_decode),
    coded_format("jxl", imagecodecs.jpegxl_encode, imagecodecs.jpegxl_decode),
    volume_format("nii", ("u1", "i2", "f4"), save_nibabel(nibabel.Nifti1Image), by_nibabel),
    volume_format("nii.gz", ("i2", "f8"), save_nibabel(nibabel.Nifti2Image), by_nibabel),
    volume_format("mgz", ("u1", "i2", "f4"), save_nibabel(nibabel.MGHImage), by_nibabel),
    volume_format("mha", ("u1", "i2", "f4"), save_itk, by_itk),
    volume_format("nrrd", ("u1", "i4", "f4"), save_nrrd, by_itk),
    volume_format(
        "mrc",
        ("i2", "u2", "f4"),
        lambda path, values, steps, _: mrcfile.write(path, values, voxel_size=tuple(steps)),
        read_mrc,
    ),
    volume_format(
        "fits",
        ("u1", "i2", "u2", "f4"),
        save_fits,
        lambda path: (fits.getdata(path), fits.getheader(path, 1)["CDELT1"]),
    ),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("suffix", "write", "read"), FORMATS, ids=[each[0] for each in FORMATS])
def test_the_specks_go_and_all_else_stays(tmp_path, suffix, write, read, seed):
    source, target = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    clean = write(np.random.default_rng([seed, *suffix.encode()]), source)
    cli("denoise", source, target, "--method", "median")
    (before, stated), (after, kept) = read(source), read(target)
    assert (after.shape, after.dtype.name, kept) == (before.shape, before.dtype.name, stated)
    assert np.abs(before - clean.astype(float)).max() > 2 * LOSSY
    allowed = LOSSY if suffix in ("jpg", "webp", "avif", "heic") else 2
    assert np.abs(after - clean.astype(float)).max() <= allowed

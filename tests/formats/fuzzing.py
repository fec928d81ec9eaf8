"""Fuzzing the parsers that we wrote: python -m tests.formats.fuzzing PARSER SECONDS.

That needs atheris (pip install --group fuzz). `test_formats_damaged.py` runs a short version.
"""

import io
import sys
import tempfile
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np

PARSERS = (
    "png",
    "jpeg",
    "tiff",
    "gif",
    "pnm",
    "dm4",
    "mha",
    "nrrd",
    "jxl",
    "jp2",
    "dng",
    "mkv",
    "mov",
    "av1",
    "manifest",
    "preset",
)
RELEASED = Path(__file__).parents[1] / "released/1.1.0"


def seeds(parser):
    """Valid inputs."""
    import tifffile
    from PIL import Image, PngImagePlugin

    if parser == "preset":
        return [
            (RELEASED / "preset.json").read_bytes(),
            b'{"method": "auto", "spacing": [2, 1, 1], "fast": true}',
        ]
    if parser == "manifest":
        return [(RELEASED / "batch/auto/.gpudiff-manifest.jsonl").read_bytes()]
    pixels = np.random.default_rng(0).integers(256, size=(9, 10, 3), dtype="u1")
    if parser in ("dng", "mkv", "mov", "av1"):
        return _dngs(pixels) if parser == "dng" else _videos(parser)
    if parser in ("dm4", "mha", "nrrd", "jxl", "jp2"):
        return _other_seeds(parser, pixels)
    image, exif, text = Image.fromarray(pixels), Image.Exif(), PngImagePlugin.PngInfo()
    exif[274], exif[0x8769] = 6, {0x9003: "2020:01:02 03:04:05"}
    text.add_text("Comment", "text", zip=True)
    frames = {"save_all": True, "append_images": [image.rotate(90)], "duration": 50}
    cases = {
        "png": [
            (image, {"pnginfo": text, "exif": exif, "dpi": (72, 72)}),
            (image.quantize(7), {"transparency": 1}),
            (image, frames),
        ],
        "jpeg": [
            (image, {"exif": exif, "comment": "c"}),
            (image.convert("L"), {"progressive": True}),
            (image, {"format": "mpo", "xmp": b"<rdf:RDF></rdf:RDF>", "comment": "c"} | frames),
        ],
        "tiff": [(image, {"exif": exif.tobytes(), "dpi": (72, 72)}), (image.quantize(7), frames)],
        "gif": [
            (image.quantize(4), {"comment": "c", "loop": 2} | frames),
            (image.quantize(4), {"transparency": 1}),
        ],
        "pnm": [(image, {}), (image.convert("1"), {})],
    }
    found = [b"P2 # c\n2 2 999\n1 2 3 999\n"] * (parser == "pnm")
    if parser == "jpeg":
        import imagecodecs

        flat = np.pad(pixels[..., 0], ((0, 60), (0, 0)))
        found += [bytes(imagecodecs.jpeg8_encode(each, lossless=True)) for each in (pixels, flat)]
    for picture, options in cases[parser]:
        picture.save(file := io.BytesIO(), **{"format": parser.replace("pnm", "ppm")} | options)
        found.append(file.getvalue())
    for kind in ("ome", "imagej") * (parser == "tiff"):
        tifffile.imwrite(
            file := io.BytesIO(),
            pixels[:2, :5, :2].T.copy(),
            metadata={"axes": "ZYX"},
            **{kind: True},
        )
        found.append(file.getvalue())
    return found


def _other_seeds(parser, pixels):
    import imagecodecs

    from tests.formats.digital_micrograph import encoded

    headers = {
        "mha": b"NDims = 3\nDimSize = 3 10 9\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n",
        "nrrd": b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 3 10 9\nencoding: raw\n\n",
    }
    if parser in headers:
        return [headers[parser] + pixels.tobytes()]
    if parser == "dm4":
        return [encoded(pixels[:2, :2], version) for version in (3, 4)]
    encode = imagecodecs.jpegxl_encode if parser == "jxl" else imagecodecs.jpeg2k_encode
    return [bytes(encode(pixels))]


def _dngs(pixels):
    import struct

    from tests.formats.test_raw import dng

    gains = struct.pack(
        ">5I10I4dI4f", 1, 9, 0, 0, 92, 0, 0, 32, 32, 0, 1, 1, 1, 2, 2, 1, 1, 0, 0, 1, 1, 2, 1, 2
    )
    table = (50712, "H", 4, (0, 900, 2000, 16383))
    light = np.resize(pixels, (32, 32)) * 20.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.dng")
        jpeg = {"compression": "jpeg", "bitspersample": 16, "tile": (32, 32)}
        jpeg["compressionargs"] = {"lossless": True, "bitspersample": 16}
        return [
            dng(path, light, tags=[(51009, 7, len(gains), gains)]).read_bytes(),
            dng(path, light, margin=2, tags=[table]).read_bytes(),
            dng(path, light, **jpeg).read_bytes(),
        ]


def _videos(parser):
    import av

    codec, container = {"mkv": ("ffv1", "matroska"), "mov": ("mjpeg", "mov")}.get(
        parser, ("libsvtav1", "mp4")
    )
    with av.open(file := io.BytesIO(), "w", container) as output:
        stream = output.add_stream(codec, 25, width=64, height=64)
        stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        frame = av.VideoFrame.from_ndarray(np.full((64, 64, 3), 90, "u1"))
        packets = [*stream.encode(frame), *stream.encode()]
        first = bytes(packets[0])
        output.mux(packets)
    aperture = b"\0\0\0\x28clap" + b"\0\0\0\x40\0\0\0\1" * 4
    return [first] if parser == "av1" else [file.getvalue() + aperture * (parser == "mov")]


def _attempt_video(parser, data):
    """Only our own parsers, since FFmpeg's are not ours to fuzz."""
    from gpudiff.formats.video import av1, cropping, matroska

    if parser == "av1":
        return not av1.is_lossless(data)
    cropped = cropping.is_cropped(file := io.BytesIO(data), 64, 64)
    if parser == "mov":
        return not cropped
    sound = matroska.find_damage(file) is None
    matroska.set_aspect(file, Fraction(4, 3))
    return sound


def attempt(parser, data, folder):
    """True if the input works and False if we refuse it. Any other error escapes."""
    from gpudiff import formats
    from gpudiff.batch import manifest
    from gpudiff.formats.conversion import convert
    from gpudiff.formats.document import FileError
    from gpudiff.methods.presets import choose
    from gpudiff.pipeline.stacks import Stacking
    from gpudiff.pipeline.views import transform

    if parser in ("mkv", "mov", "av1"):
        return _attempt_video(parser, data)
    path = folder / (manifest.NAME if parser == "manifest" else f"input.{parser}")
    path.write_bytes(data)
    try:
        if parser == "preset":
            choose(path, None, {})
        elif parser == "manifest":
            (folder / "a.png").write_bytes((RELEASED / "batch/auto/a.png").read_bytes())
            opened = manifest.Manifest(folder)
            entry = opened.entry_for("a.png") or {}
            opened.compact()
            return manifest.is_current(
                entry, "a.png", RELEASED / "batch/in/a.png", entry.get("settings")
            )
        else:
            document = transform(
                formats.read(path, max_pixels=100_000),
                lambda piece, out: np.copyto(out, piece.values),
                Stacking(),
            )
            document.history = "gpudiff 1: fuzzed"
            formats.write(document, io.BytesIO())
            formats.write(
                convert(document, "png" if document.format == "tiff" else "tiff", allow_loss=True),
                io.BytesIO(),
            )
    except FileError:
        return False
    except ValueError as error:
        if not str(error).startswith(("In the preset", str(path))):
            raise
        return False
    return True


if __name__ == "__main__":
    import logging

    import atheris

    name, seconds = sys.argv[1:]
    with atheris.instrument_imports(include=["gpudiff"]):
        for module in (
            "png",
            "jpeg",
            "tiff",
            "gif",
            "pnm",
            "vendors.dm",
            "metaimage",
            "nrrd",
            "jxl",
            "jpeg2000",
            "raw",
            "video.av1",
            "video.cropping",
            "conversion",
        ):
            __import__(f"gpudiff.formats.{module}")
        __import__("gpudiff.pipeline.views")
        __import__("gpudiff.batch.manifest")
    logging.disable()
    warnings.simplefilter("ignore")
    work, corpus = (Path(tempfile.mkdtemp()) for _ in range(2))
    for n, seed in enumerate(seeds(name)):
        (corpus / str(n)).write_bytes(seed)
    limits = [
        f"-max_total_time={seconds}",
        "-timeout=5",
        "-rss_limit_mb=2000",
        f"-artifact_prefix={work}/",
    ]
    atheris.Setup([sys.argv[0], str(corpus), *limits], lambda data: attempt(name, data, work))
    atheris.Fuzz()

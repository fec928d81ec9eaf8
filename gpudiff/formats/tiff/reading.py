"""Reading TIFF: plain pages, and the stacks of ImageJ, OME and tifffile."""

import io
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
import tifffile
from PIL.JpegImagePlugin import JpegImageFile
from tifffile import COMPRESSION, PHOTOMETRIC

from ...arrays import scratch
from ...arrays.image import Facts, Quantisation
from .. import ifd, pillow, provenance
from ..document import Document, FileError, Metadata, Picture, SizeCheck
from ..jpeg.coding import quantisation
from ..vendors import lsm, stk
from . import checking, cloud, filesets, pages
from .calibration import channel_names, spacing
from .pages import Page, Source

_LOSSLESS = [COMPRESSION[name] for name in ("NONE", "LZW", "PACKBITS", "ZSTD", "LZMA")]
_ASSOCIATED, _UNASSOCIATED = 1, 2  # kinds of alpha
_NO_DATA = 42113


def read(path: Path, admit: SizeCheck) -> Document:
    """Read every page, those of pyramids included."""
    with path.open("rb") as file:
        checking.check_chain(file, path.stat().st_size)
        return _read(path, file, admit)


def _read(path: Path, file: IO[bytes], admit: SizeCheck) -> Document:
    with tifffile.TiffFile(file, name="image", _multifile=False) as tiff:
        if tiff.is_lsm or tiff.is_stk:
            return (lsm if tiff.is_lsm else stk).read(path, admit)
        tree = checking.tree(tiff)
        checking.check_pages(tiff, [page for page, _ in tree], file)
        stacks = [stack for stack in _stacks(tiff) if None not in list(stack.pages)]
        stacked = {page.offset for stack in stacks for page in stack.pages}
        alone = [page.keyframe for page, _ in tree if page.offset not in stacked]
        samples = [(part.size, part.keyframe.samplesperpixel) for part in (*stacks, *alone)]
        size = sum(part.nbytes for part in (*stacks, *alone))
        admit(sum(count // each for count, each in samples), size)

        source = Source(ifd.Dialect(tiff.byteorder, tiff.is_bigtiff))
        document = Document("tiff", [], native=source)
        places: dict[Any, Any] = {}
        for stack in stacks:
            pixels = stack.asarray(out=scratch.empty(stack.shape, stack.dtype))
            picture, model = _picture(pixels, stack.axes, stack.keyframe, document)
            picture.spacing = spacing(tiff, stack)
            picture.channel_names = channel_names(tiff, stack)
            places |= {page.offset: (model, plane) for plane, page in enumerate(stack.pages)}
        if not stacks and len(tree) > 1 and (share := filesets.share(tiff, path)):
            ordered = [tiff.pages[n].aspage() for n in np.lexsort(share.places.T[::-1]).tolist()]
            pixels = np.stack([page.asarray() for page in ordered]).reshape(
                *share.shape, *ordered[0].shape
            )
            picture, model = _picture(pixels, "TCZ" + ordered[0].axes, ordered[0], document)
            picture.spacing = share.spacing
            places |= {page.offset: (model, plane) for plane, page in enumerate(ordered)}
        for page, parent in tree:
            if page.offset not in places:
                page = page.aspage()
                places[page.offset] = _picture(_pixels(page, path), page.axes, page, document)[1], 0
            model, plane = places[page.offset]
            dropped = pages.STORAGE | (pages.COLOURS if "converted" in model.coding else set())
            tags = {
                k: v for k, v in source.dialect.read(file, page.offset).items() if k not in dropped
            }
            source.pages.append(replace(model, plane=plane, tags=tags, parent=parent))
        _add_implied_pages(document)
        source.cloud_optimised = cloud.is_optimised([page for page, _ in tree])
        document.takes_quality = any(page.as_jpeg for page in source.pages)
        document.separate = (tiff.ome_metadata or "").count("<Pixels") > 1
        document.metadata = _metadata(tree[0][0], source.pages[0].tags, described=bool(stacks))
    return document


def _stacks(tiff: Any) -> list[Any]:
    """The series whose axes the metadata names, unless their pages need libtiff."""
    if not (tiff.is_ome or tiff.is_imagej or tiff.is_shaped):
        return []
    levels = [level for series in tiff.series for level in series.levels]
    return [
        level
        for level in levels
        if level.kind in ("ome", "imagej", "shaped")
        and level.size > level.keyframe.size
        and level.shape[-level.keyframe.ndim :] == level.keyframe.shape
        and not _needs_libtiff(level.keyframe)
    ]


def _needs_libtiff(page: Any) -> bool:
    """tifffile turns YCbCr into RGB only as part of decoding an interleaved JPEG."""
    decoded = page.compression == COMPRESSION.JPEG and page.planarconfig == 1
    return bool(page.photometric == PHOTOMETRIC.YCBCR and not decoded)


def _pixels(page: Any, path: Path) -> np.ndarray:
    if not _needs_libtiff(page):
        return page.asarray()
    if page.is_subifd or page.bitspersample != 8 or page.samplesperpixel != 3:
        raise FileError("It is an unusual kind of YCbCr TIFF. Save it as RGB first.")
    pixels = imagecodecs.tiff_decode(path.read_bytes(), page.index, asrgb=True)[..., :3]
    flipped = ((), (1,), (0, 1), (0,))[(page.tags.valueof(ifd.ORIENTATION, 1) - 1) % 4]
    pixels = np.flip(pixels, flipped)  # libtiff has applied the orientation's flips.
    return pixels if page.axes[0] != "S" else pixels.transpose(2, 0, 1)


def _picture(pixels: np.ndarray, axes: str, page: Any, document: Document) -> tuple[Picture, Page]:
    """Add a picture to the document. Also returns the model for its pages."""
    axes = axes[: len(axes) - page.ndim].replace("S", "Q") + page.axes
    coding = _coding(page)
    shape = page.shape
    flip = None
    bits = page.bitspersample
    white = (
        2**bits - 1 if pixels.dtype.kind == "u" and bits in range(2, 8 * pixels.itemsize) else None
    )
    if page.photometric == PHOTOMETRIC.PALETTE and not _is_lookup_table(page):
        colours = page.colormap.T
        shallow = colours.max() < 256 or not (colours % 257).any() or not (colours % 256).any()
        colours = (
            (colours if colours.max() < 256 else colours >> 8).astype("u1") if shallow else colours
        )
        pixels = colours[pixels.astype(np.intp)]
        white = None
        coding["converted"] = True
        if pillow.is_grey(colours[None]):
            pixels = pixels[..., 0]
        else:
            axes = axes + "S"
            shape = (*shape, 3)
            coding |= {"photometric": "rgb", "planarconfig": "contig"}
        if "S" in page.axes:
            raise FileError("It is a palette TIFF with extra samples. Save it as RGBA first.")
    elif page.photometric == PHOTOMETRIC.YCBCR:
        coding["converted"] = True
    elif page.photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "bu":
        flip = True if pixels.dtype == bool else white or np.iinfo(pixels.dtype).max
    elif page.photometric == PHOTOMETRIC.CIELAB and page.axes == "YXS":  # a and b have signs.
        flip = np.array([0, 1, 1, 0][: shape[-1]], pixels.dtype) << bits - 1
    if white:
        coding |= {"bitspersample": bits, "compression": None, "predictor": None}
    picture = Picture(pixels if flip is None else pixels ^ flip, axes, white=white)
    picture.facts = Facts(
        instrument=(page.parent.is_ome or page.parent.is_imagej) and "S" not in axes,
        quantisation=_quantisation(page),
    )
    picture.cmyk = page.photometric == PHOTOMETRIC.SEPARATED
    for index, kind in enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples)):
        if kind in (_ASSOCIATED, _UNASSOCIATED) and picture.alpha is None:
            picture.alpha = index
            picture.premultiplied = kind == _ASSOCIATED
    if _NO_DATA in page.tags:
        picture.nodata = float(page.tags[_NO_DATA].value.replace(",", "."))
    document.pictures.append(picture)
    model = Page(len(document.pictures) - 1, 0, shape, coding, {}, flip, dtype=pixels.dtype)
    return picture, replace(model, as_jpeg=_jpeg_coding(page))


def _quantisation(page: Any) -> Quantisation | None:
    """That of a JPEG page's first strip or tile. Its tables may be kept once for all of those."""
    rows = page.tilelength if page.is_tiled else page.rowsperstrip
    on_one_grid = rows % 8 == 0 or rows >= page.imagelength
    if page.compression != COMPRESSION.JPEG or page.bitspersample != 8 or not on_one_grid:
        return None
    page.parent.filehandle.seek(page.dataoffsets[0])
    first = page.parent.filehandle.read(page.databytecounts[0])
    whole = page.jpegtables[:-2] + first[2:] if page.jpegtables else first
    try:
        found = quantisation(JpegImageFile(io.BytesIO(whole)))
    except (SyntaxError, OSError, KeyError):  # Then only the pixels can tell.
        return None
    return found._replace(ycbcr=page.photometric == PHOTOMETRIC.YCBCR)


def _is_lookup_table(page: Any) -> bool:
    """A grey ramp, or a microscope's tint, only says how to show intensities. It stays as it is."""
    rises = np.diff(page.colormap.astype(int))
    ramp = ((rises >= 0).all(1) | (rises <= 0).all(1)).all()
    grey = page.bitspersample >= 8 and pillow.is_grey(page.colormap.T[None])
    return bool(ramp and (grey or page.parent.is_imagej or page.parent.is_ome))


def _coding(page: Any) -> dict[str, Any]:
    """The page's own storage, except that a lossy compression gives way to Deflate."""
    samples = page.samplesperpixel - len(page.extrasamples)
    lossless = page.compression in _LOSSLESS
    photometric = {1: "minisblack", 3: "rgb", 4: "separated"}.get(samples)
    coding = {
        "photometric": photometric or "minisblack",
        "compression": page.compression if lossless else COMPRESSION.ADOBE_DEFLATE,
        "predictor": page.predictor != 1 and page.compression not in (1, COMPRESSION.PACKBITS),
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "volumetric": page.is_volumetric,
    }
    if page.samplesperpixel > 1:
        coding["planarconfig"] = "separate" if page.axes[0] == "S" else "contig"
        coding["extrasamples"] = page.extrasamples if photometric else None
    return coding


def _jpeg_coding(page: Any) -> dict[str, Any] | None:
    """What makes a page JPEG-compressed as it was, if it was."""
    if page.compression != COMPRESSION.JPEG or page.bitspersample != 8 or _needs_libtiff(page):
        return None
    coding = {"compression": "jpeg", "predictor": None}
    if page.photometric == PHOTOMETRIC.YCBCR:
        return coding | {"subsampling": page.subsampling or (2, 2), "compressionargs": {}}
    kept = {"outcolorspace": "rgb"} if page.photometric == PHOTOMETRIC.RGB else {}
    return coding | {"compressionargs": kept} if page.samplesperpixel in (1, 3) else None


def _add_implied_pages(document: Document) -> None:
    """A large ImageJ file has a directory for its first plane only."""
    first, *others = document.native.pages
    for plane in range(1, 1 if others else document.pictures[0].pixels.size // prod(first.shape)):
        tags = {code: tag for code, tag in first.tags.items() if code in pages.COLOURS}
        document.native.pages.append(replace(first, plane=plane, tags=tags))


def _metadata(page: Any, tags: ifd.Directory, *, described: bool) -> Metadata:
    def data(code: int) -> bytes | None:
        tag = tags.get(code)
        return tag.data if isinstance(tag, ifd.Tag) else None

    found = Metadata(xmp=data(pages.XMP), icc=data(pages.ICC))
    technical = described or page.is_shaped or page.is_imagej or page.is_ome
    shared = pages.EXIF - ({pages.DESCRIPTION} if technical else set())
    if exif := {code: tag for code, tag in tags.items() if code in shared}:
        found.exif = ifd.to_exif(exif)
    if not technical and (description := data(pages.DESCRIPTION)):
        found.text["Description"] = pillow.decoded(description)
    if passes := provenance.ours_in(pillow.decoded(data(pages.HISTORY) or b"")):
        found.text[provenance.KEY] = "\n".join(passes)
    if pages.X_RESOLUTION in tags and page.resolutionunit in (2, 3):
        found.dpi = page.get_resolution("inch")
    return found

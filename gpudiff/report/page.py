"""Pieces of HTML. All text is escaped here, and all pictures are embedded."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..pipeline import staging
from .text import printable

_HEAD = (
    '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="generator" content="gpudiff">'
)
SHEET = '<p class="totals">'  # Only a contact sheet has this.
_OUTDATED = (
    b'<p class="failures">Out of date: files were denoised again after this was written.</p>'
)


class Link(NamedTuple):
    """A cell of a table that leads to another part of the page."""

    label: str
    target: str


def text(value: object) -> str:
    """Anything, as text."""
    return html.escape(printable(str(value)))


def heading(title: str, lead: str = "") -> str:
    """The start of a section."""
    return f"<h2>{text(title)}</h2>" + (f"<p>{text(lead)}</p>" if lead else "")


def describe(options: Mapping[str, Any], *, zeros: bool = False) -> str:
    """Parameters as a phrase. Those that are 0 are left out, unless `zeros` count."""
    hidden = (
        "spectrum",
        "direction",
        "by_brightness",
        "by_place",
        "change",
        "backend",
        "time_axis",
        "suggested",
    )
    shown = {
        name: f"{v:.3g}" if isinstance(v, float) else v
        for name, v in options.items()
        if (v or (zeros and v is not None)) and name not in hidden
    }
    if isinstance(spacing := shown.get("spacing"), tuple | list) and all(h == 1 for h in spacing):
        del shown["spacing"]
    return ", ".join(
        name.replace("_", " ") + (f" {v}" if v is not True else "") for name, v in shown.items()
    )


def embed(data: bytes, kind: str, label: str) -> str:
    """An image file as an element."""
    encoded = base64.b64encode(data).decode()
    return f'<img alt="{text(label)}" src="data:image/{kind};base64,{encoded}">'


def image(
    pixels: np.ndarray, label: str, *, thumbnail: int | None = None, exact: bool = True
) -> str:
    """8-bit pixels as an element."""
    picture = Image.fromarray(pixels)
    file = io.BytesIO()
    kind = "png" if exact and not thumbnail else "jpeg"
    if thumbnail:
        picture.thumbnail((thumbnail, thumbnail))
    picture.save(file, kind, quality=85, compress_level=3)
    return embed(file.getvalue(), kind, label)


def chart(lines: Mapping[str, np.ndarray], label: str) -> str:
    """Rows of numbers on one scale, each in the style that has its name."""
    low, high = (float(end([end(row) for row in lines.values()])) for end in (np.nanmin, np.nanmax))
    drawn = []
    for name, row in lines.items():
        x = np.linspace(2, 998, len(row))
        y = 195 - 190 * (row - low) / (high - low or 1)
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True) if np.isfinite(b))
        drawn.append(f'<polyline class="{name}" points="{points}"/>')
    caption = f"{label} The scale runs from {low:.4g} to {high:.4g}."
    return figure(
        f'<svg viewBox="0 0 1000 200" role="img" aria-label="{text(label)}">{"".join(drawn)}</svg>',
        caption,
    )


def limits(values: np.ndarray) -> tuple[float, float]:
    """The values to show as black and white. Only 8-bit pictures that are not dim keep theirs."""
    known = np.ma.masked_invalid(values).compressed()
    low, high = np.percentile(known, (0.5, 99.5)) if known.size else (0, 0)
    if values.dtype == np.uint8 and (high > 127 or high == low):
        return 0.0, 255.0
    return float(low), float(high if high > low else low + 1)


def displayed(values: np.ndarray, black: float, white: float, *, cmyk: bool = False) -> np.ndarray:
    """(y, x, channels) as 8-bit grey or RGB. Missing pixels are mid-grey."""
    shades = ((np.ma.filled(values.astype(np.float32), np.nan) - black) / (white - black)).clip(
        0, 1
    )
    if cmyk and shades.shape[-1] == 4:
        shades = (1 - shades[..., :3]) * (1 - shades[..., 3:])
    shades = shades[..., :3] if shades.shape[-1] >= 3 else shades[..., 0]
    return (np.nan_to_num(shades, nan=0.5) * 255).round().astype(np.uint8)


def removed(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, float]:
    """What a filter took out, in 8 bits around mid-grey, and the value that is shown as white."""
    difference = np.ma.filled(before.astype(np.float32) - after, np.nan)
    known = difference[~np.isnan(difference)]
    reach = 3 * float(np.sqrt(np.mean(known.astype(float) ** 2))) if known.size else 0.0
    return displayed(difference, -(reach or 1), reach or 1), reach


def figure(content: str, caption: str) -> str:
    """Something with a caption."""
    return f"<figure>{content}<figcaption>{text(caption)}</figcaption></figure>"


def grid(items: Iterable[str], kind: str = "") -> str:
    """Figures side by side."""
    return f'<div class="grid {kind}">{"".join(items)}</div>'


def slider(before: str, after: str) -> str:
    """Two images, one over the other, and a handle that moves the line between them."""
    move = "this.parentNode.style.setProperty('--cut', this.value + '%')"
    handle = f'<input type="range" aria-label="Before or after" oninput="{move}">'
    return f'<div class="slider"><div>{before}{after}</div>{handle}</div>'


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "") -> str:
    """A table."""
    head = "".join(f"<th>{text(name)}</th>" for name in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{_cell(cell)}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f'<table class="{kind}"><tr>{head}</tr>{body}</table>'


def _cell(content: object) -> str:
    if isinstance(content, Link):
        return f'<a href="{text(content.target)}">{text(content.label)}</a>'
    return text(content)


def check_target(path: Path, *, overwrite: bool) -> None:
    """Refuse a name that is not a page's, and a page that is not ours."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report's name must end in .html, but got {path}.")
    staging.check_writable(path)
    if path.exists() and not overwrite:
        with path.open("rb") as file:
            if file.read(len(_HEAD)) != _HEAD.encode():
                raise ValueError(
                    f"{path} exists, and is not a gpudiff report. Pass --overwrite to replace it."
                )


def mark_outdated(path: Path) -> bool:
    """If a file is one of our contact sheets, make it say that newer results exist."""
    with suppress(OSError), path.open("rb") as file:
        if (head := file.read(len(_HEAD))) == _HEAD.encode() and SHEET.encode() in (
            rest := file.read()
        ):
            file.close()
            marked = rest.replace(_OUTDATED, b"").replace(b"</h1>", b"</h1>" + _OUTDATED, 1)
            staging.publish(path, lambda new: new.write(head + marked))
            return True
    return False


def write(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write a whole page."""
    style = Path(__file__).with_name("page.css").read_text("utf-8")
    start = (
        f'{_HEAD}<meta name="viewport" content="width=device-width"><title>{text(title)}</title>'
    )
    page = "\n".join([start, f"<style>{style}</style><h1>{text(title)}</h1>", *parts, "</html>"])
    staging.publish(path, lambda file: file.write(page.encode()))

"""Flat content that photographs lack: shapes, stripes, text, points, filaments and cells."""

import string
from math import cos, sin

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from .tools import Random, blur, chance, field, log_uniform, pick, resize, unit, white


def leaves(rng: Random, photographs: list[np.ndarray]) -> np.ndarray:
    """Overlapping discs and bars, shaded, striped or textured: the "dead leaves" of a scene."""
    side = 768
    canvas = np.full((side, side, 3), 128, np.float32)
    for radius in np.sort(np.minimum(7 / rng.random(600) ** 0.8, 220))[::-1]:
        cy, cx = rng.integers(side, size=2)
        reach = int(radius * 1.5)
        box = np.s_[
            max(cy - reach, 0) : min(cy + reach, side), max(cx - reach, 0) : min(cx + reach, side)
        ]
        y, x = ((np.mgrid[box] - np.array([cy, cx])[:, None, None]) / radius).astype(np.float32)
        angle = rng.uniform(0, np.pi)
        a = x * np.cos(angle) + y * np.sin(angle)
        b = y * np.cos(angle) - x * np.sin(angle)
        width = rng.uniform(0.05, 1)
        inside = (
            a**2 + (b / width) ** 2 < 1 if chance(rng, 0.6) else (abs(a) < 1) & (abs(b) < width)
        )
        shade = 1 + rng.normal(0, 0.15) * a + rng.normal(0, 0.15) * b**2
        kind = rng.random()
        if kind < 0.35:
            phase = (a + rng.normal(0, 0.2) * b**2) * radius * 2 * np.pi / rng.uniform(5, 18)
            shade = shade + rng.uniform(0.05, 0.5) * np.sin(phase)
        elif kind < 0.7:
            source = np.ascontiguousarray(pick(rng, photographs)[:480, :480, 1])
            texture = cv2.resize(source, shade.shape[::-1], interpolation=cv2.INTER_AREA)
            shade = shade * (1 + (texture - texture.mean()) / 200)
        colour = rng.uniform(20, 240) * (1 - rng.random() * rng.random(3))
        canvas[box][inside] = shade[inside, None] * colour
    return resize(canvas.clip(0, 255), round(side * rng.uniform(0.45, 0.7))).round().astype("u1")


def weave(rng: Random, side: int) -> np.ndarray:
    """A factor near 1 that puts folded cloth, with fine stripes or checks, on part of a picture."""
    y, x = np.indices((side, side, 1), np.float32)[:2]
    outline = field(rng, side, log_uniform(rng, 50, 150))
    factor = np.ones((side, side, 1), "f4")
    for part in (outline > 0.3, outline < -0.6):
        period = log_uniform(rng, 2.6, 8)
        angle = rng.uniform(0, 7)
        depth = log_uniform(rng, 0.08, 0.45)
        folds = field(rng, side, log_uniform(rng, 30, 110)) * rng.uniform(1, 7)
        for turn in (0, np.pi / 2)[: 1 + chance(rng, 0.2)]:
            along = x * float(np.cos(angle + turn)) + y * float(np.sin(angle + turn)) + folds
            factor += part * depth * np.sin(along * (2 * np.pi / period))
    return factor


def graphic(rng: Random, side: int) -> np.ndarray:
    """A page or a chart on 0..255: flat colours, ramps, lines and text."""

    def colour() -> list[float]:
        return (rng.uniform(0, 255) + rng.normal(0, 60, 3) * chance(rng, 0.6)).tolist()

    canvas = np.full((side, side, 3), np.clip(colour(), 0, 255), np.uint8)
    smoothing = pick(rng, [cv2.LINE_AA, cv2.LINE_8])
    for _ in range(int(log_uniform(rng, 1, 30))):
        start, end = rng.integers(side, size=(2, 2)).tolist()
        if chance(rng, 0.3):
            cv2.circle(canvas, start, int(log_uniform(rng, 2, 80)), colour(), -1, smoothing)
        elif chance(rng, 0.6):
            cv2.rectangle(canvas, start, end, colour(), -1)
        else:
            cv2.line(canvas, start, end, colour(), int(rng.integers(1, 4)), smoothing)
    if chance(rng, 0.6):
        size = log_uniform(rng, 0.3, 1.2)
        ink = colour()
        font = int(rng.integers(5))
        for y in range(int(rng.integers(side // 2)), side, int(36 * size)):
            text = "".join(rng.choice(list(string.ascii_letters + " " * 9 + ".,"), 60))
            cv2.putText(canvas, text, (4, y), font, size, ink, 1, smoothing)
    ramp = field(rng, side, side) * rng.uniform(0, 40) * chance(rng, 0.4)
    return (canvas + ramp).clip(0, 255)


def page(rng: Random, side: int) -> np.ndarray:
    """Lines of small text on 0..255: dark on light, light on dark, or in pure colours."""

    def colour() -> tuple[int, ...]:
        pure = rng.integers(2, size=3) * 255
        return tuple((pure if chance(rng, 0.5) else rng.integers(256, size=3)).tolist())

    ground, ink = colour(), colour()
    if chance(rng, 0.4):
        ground, ink = rng.permutation([rng.integers(215, 256), rng.integers(50)])[:, None].repeat(
            3, 1
        )
    canvas = Image.new("RGB", (side, side), tuple(map(int, ground)))
    size = int(log_uniform(rng, 7, 26))
    font = ImageFont.load_default(size)
    letters = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " " * 24)
    for y in range(int(rng.integers(size)), side, round(size * rng.uniform(1.1, 1.8))):
        text = "".join(rng.choice(letters, int(side / size * rng.uniform(1.2, 2.6))))
        ink = colour() if chance(rng, 0.08) else ink
        ImageDraw.Draw(canvas).text((int(rng.integers(8)), y), text, tuple(map(int, ink)), font)
    return np.asarray(canvas, np.float32)


def pixel_art(rng: Random, picture: np.ndarray) -> np.ndarray:
    """Flat squares that fit a JPEG's blocks, with a picture's colours or with random ones."""
    side = len(picture)
    size = pick(rng, [2, 4, 8, 8, 8, 16])
    count = -(-side // size)
    small = resize(picture, count)
    if chance(rng, 0.4):
        small = rng.uniform(60, 190) + white(rng, (count, count, pick(rng, [1, 3]))) * rng.uniform(
            12, 60
        )
    return (small * np.ones(3, "f4")).clip(0, 255).repeat(size, 0).repeat(size, 1)[:side, :side]


def points(rng: Random, side: int) -> np.ndarray:
    """Stars or beads, from a few to a crowd. Like what follows, it is about 1 where bright."""
    count = int(log_uniform(rng, 4, side * side / 30))
    image = np.zeros((side, side, 1), "f4")
    heights = np.exp(rng.normal(0, rng.uniform(0.1, 1), count))
    image[rng.integers(side, size=count), rng.integers(side, size=count), 0] = heights
    width = log_uniform(rng, 0.5, 2.5)
    return blur(image, width) * 2 * np.pi * width**2


def filaments(rng: Random, side: int) -> np.ndarray:
    """Curved threads: long fibres in bundles, or short worms."""
    image = np.zeros((side, side), np.float32)
    length = int(log_uniform(rng, 3, 80))
    heading = rng.uniform(0, 7)
    scatter = log_uniform(rng, 0.1, 3)
    bend = log_uniform(rng, 0.01, 0.5)
    for _ in range(4):
        layer = np.zeros((side, side), np.uint8)
        count = int(log_uniform(rng, 30, 1500) / length) + 1
        angles = rng.normal(heading, scatter, (count, 1))
        angles = angles + rng.normal(0, bend, (count, length)).cumsum(1)
        paths = 4 * np.dstack([np.cos(angles), np.sin(angles)]).cumsum(1)
        paths += rng.uniform(0, side, (count, 1, 2)) - paths.mean(1, keepdims=True)
        thickness = int(pick(rng, [1, 1, 2, 3]))
        cv2.polylines(layer, list((paths * 16).astype("i4")), False, 255, thickness, cv2.LINE_AA, 4)
        image += layer * np.float32(rng.uniform(0.2, 1) / 255)
    return image[..., None] * np.exp(
        rng.uniform(0, 0.5) * field(rng, side, log_uniform(rng, 4, 40))
    )


def mesh(rng: Random, side: int) -> np.ndarray:
    """A factor near 1 for what fills a cell: fibres or granules, too dense to be told apart."""
    grains = white(rng, (side, side, 1))
    if chance(rng, 0.35):
        texture = blur(grains ** pick(rng, [1, 3]), rng.uniform(0.6, 1.6))
    else:
        headings = rng.uniform(0, np.pi) + log_uniform(rng, 0.2, 1.5) * field(rng, side, 70)
        length = log_uniform(rng, 1.5, 7)
        width = rng.uniform(0.5, 1)
        y, x = np.mgrid[-10:11, -10:11].astype(np.float32)
        texture = np.zeros_like(grains)
        for angle in np.linspace(0, np.pi, 8, endpoint=False).tolist():
            along = x * cos(angle) + y * sin(angle)
            across = y * cos(angle) - x * sin(angle)
            thread = np.exp(-((along / length) ** 2 + (across / width) ** 2) / 2)
            texture += cv2.filter2D(grains, -1, thread)[..., None] * np.cos(headings - angle) ** 16
    patchy = np.exp(rng.uniform(0, 0.4) * field(rng, side, log_uniform(rng, 15, 80)))
    return np.exp((log_uniform(rng, 0.06, 0.35) * patchy * unit(texture)).clip(-1.2, 1.2))


def cells(rng: Random, side: int) -> np.ndarray:
    """Discs and ellipses, plain or mottled, some with a bright membrane."""
    image = np.zeros((side, side), np.float32)
    radius = log_uniform(rng, 4, 60)
    membrane = chance(rng, 0.2)
    for _ in range(int(log_uniform(rng, 0.015, 0.3) * (side / radius) ** 2) + 1):
        axes = (radius * rng.uniform(0.7, 1.3, 2)).astype(int).tolist()
        shape = (rng.integers(side, size=2).tolist(), axes, rng.uniform(0, 180), 0, 360)
        cv2.ellipse(image, *shape, rng.uniform(0.3, 1), -1)
        if membrane:
            cv2.ellipse(image, *shape, rng.uniform(1, 1.5), 2)
    mottle = field(rng, side, log_uniform(rng, 2, 8)) + field(rng, side, log_uniform(rng, 6, 30))
    return blur(image[..., None], 0.7) * np.exp(rng.uniform(0, 0.25) * chance(rng, 0.7) * mottle)


def crowd(rng: Random, side: int) -> np.ndarray:
    """Stars so many that they blend. As in the sky, the faint ones are far the more common."""
    lit = rng.random((side, side, 1), np.float32) < log_uniform(rng, 0.01, 1.5)
    fluxes = np.minimum(rng.pareto(rng.uniform(0.7, 2), lit.shape) + 1, 3000).astype("f4") * lit
    fluxes *= np.exp(rng.uniform(0, 0.5) * field(rng, side, log_uniform(rng, 30, 200)))
    width = log_uniform(rng, 0.42, 2)
    core = blur(fluxes, width, width * rng.uniform(0.9, 1.1))
    return core + rng.uniform(0, 0.4) * blur(fluxes, width * rng.uniform(2, 4))


def strata(rng: Random, side: int) -> np.ndarray:
    """Wavy layers between two empty spaces, as in a retina or skin, with shadows under vessels."""
    depth = np.arange(side, dtype="f4")[:, None, None] + rng.uniform(0, 25) * field(rng, side, 150)
    depth = depth + rng.uniform(0, 2) * field(rng, side, 20)
    tops = rng.uniform(0, 0.4) * side + np.exp(rng.uniform(1, 3.7, rng.integers(3, 14))).cumsum()
    levels = np.r_[0, rng.uniform(0.1, 0.9, len(tops) - 1), rng.uniform(0, 0.3)]
    shadows = 1 - (field(rng, side, 6)[:1] - 1.2).clip(0, 0.5) * (depth > tops[1])
    mottle = 1 + rng.uniform(0, 0.12) * field(rng, side, log_uniform(rng, 3, 12))
    return blur(levels[np.digitize(depth, tops)] * shadows * mottle, rng.uniform(0.8, 2))


def marks(rng: Random, side: int) -> np.ndarray:
    """How much of each pixel is covered by dots, scale bars, arrows and labels."""
    cover = np.zeros((side, side), np.uint8)
    smoothing = pick(rng, [cv2.LINE_AA, cv2.LINE_8])
    for _ in range(rng.integers(1, 5)):
        (x, y), end = rng.integers(side, size=(2, 2)).tolist()
        kind = rng.random()
        if kind < 0.45:
            size = (int(log_uniform(rng, 1, 130)), int(log_uniform(rng, 1, 12)))
            cover[y : y + size[1], x : x + size[0]] = 255
        elif kind < 0.6:
            cv2.arrowedLine(cover, (x, y), end, (255,), int(rng.integers(1, 3)), smoothing)
        else:
            text = "".join(rng.choice(list(string.ascii_letters + string.digits + "   "), 12))
            cv2.putText(cover, text, (x, y), 0, rng.uniform(0.3, 1), (255,), 1, smoothing)
    return cover[..., None] / np.float32(255)


def palette(rng: Random) -> np.ndarray:
    """A colour for each of 256 levels: grey, a tint, or one of the usual colour maps."""
    levels = np.arange(256, dtype=np.uint8)[:, None]
    kind = rng.random()
    if kind < 0.3:
        return levels * np.ones(3)
    if kind < 0.6:
        tint = rng.uniform(0.4, 1, 3)
        return (
            255
            * (levels / 255) ** (1 + rng.uniform(-0.3, 0.3, 3) * chance(rng, 0.4))
            * tint
            / tint.max()
        )
    return cv2.applyColorMap(levels, int(rng.integers(22)))[:, 0, ::-1]


def crystal(rng: Random, side: int) -> np.ndarray:
    """Columns of atoms on 0..1: a lattice that may bend, and have vacancies or a second grain."""
    y, x = np.indices((side, side, 1), np.float32)[:2]
    y = y + field(rng, side, 150) * rng.uniform(0, 3) * chance(rng, 0.5)
    period = log_uniform(rng, 5, 30)
    grains = []
    for _ in range(2):
        first = rng.uniform(0, np.pi)
        angles = first + pick(rng, [np.array([0, 1 / 2]), np.array([0, 1 / 3, 2 / 3])]) * np.pi
        waves = [np.cos((x * cos(a) + y * sin(a)) * (2 * np.pi / period)) for a in angles]
        height = np.sum(waves, 0)
        grains.append(((height - height.min()) / np.ptp(height)) ** rng.uniform(1, 3))
    image = np.where(field(rng, side, 200) > pick(rng, [0.3, 9]), *grains)
    vacancies = (field(rng, side, period) - 1.8).clip(0, 0.4) * 2.5 * chance(rng, 0.4)
    return (image * (1 - vacancies)).astype(np.float32)


def halftone(rng: Random, tones: np.ndarray) -> np.ndarray:
    """(y, x, channels) tones on 0..1 as a print's dots or lines, each ink at its own angle."""
    side, _, channels = tones.shape
    fine = pick(rng, [1, 1, 2])  # A digital screentone is cut on the pixels themselves.
    y, x = np.indices((side * fine, side * fine), np.float32) / fine
    frequency = 2 * np.pi / log_uniform(rng, 2.8, 9)
    crossed = chance(rng, 0.8)
    first = pick(rng, [np.pi / 4, rng.uniform(0, np.pi)])
    inks = []
    for angle in (first + np.arange(channels) * np.pi / 6).tolist():
        screen = np.cos(frequency * (x * cos(angle) + y * sin(angle)))
        beside = np.cos(frequency * (y * cos(angle) - x * sin(angle)))
        inks.append((screen + beside) / 2 if crossed else screen)
    paper = 2 * resize(tones, side * fine) - 1 > np.dstack(inks)
    return blur(resize(paper.astype(np.float32), side), rng.uniform(0.3, 1))

"""Each parameter's default, range and help, for the API, the commands and presets alike."""

import math
import reprlib
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from .naming import named

_LARGEST: Any = sys.float_info.max


@dataclass(frozen=True)
class Parameter:
    """One parameter. A default of None means that it is worked out from the image."""

    name: str
    kind: type
    default: Any
    help: str
    allowed: str
    accepts: Callable[[Any], bool]
    choices: tuple[str, ...] = ()

    def check(self, value: Any) -> Any:
        """The value as a plain Python one, or a ValueError that says what is allowed."""
        if value is None and self.default is None:
            return None
        plain = _plain(value, self.kind)
        if plain is None or not self.accepts(plain):
            raise ValueError(
                f"{self._shown()} must be {self.allowed}, but got {reprlib.repr(value)}. "
                "Change it, or leave it out for the default."
            )
        return plain

    def _shown(self) -> str:
        return named(self.name) if self.name.islower() else self.name  # or else a variable's


def _plain(value: Any, kind: type) -> Any:
    if kind is tuple:
        if isinstance(value, str) or not isinstance(value, Iterable):
            return None
        numbers = tuple(_plain(part, float) for part in value)
        return None if None in numbers else numbers
    if getattr(value, "shape", None) == ():
        value = value.item()
    if kind is str:
        return value if isinstance(value, str) else None
    if kind is bool or isinstance(value, bool):
        return value if kind is bool and isinstance(value, bool) else None
    if not isinstance(value, Real) or not -_LARGEST <= value <= _LARGEST:
        return None
    return kind(value) if kind is float or value == int(value) else None  # type: ignore[call-overload]


def choice(name: str, choices: Iterable[str], help: str) -> Parameter:
    """A parameter that is one of some names. The first is the default."""
    names = tuple(choices)
    allowed = "one of " + ", ".join(names)
    return Parameter(name, str, names[0], help, allowed, names.__contains__, names)


def positive(name: str, default: float | None, help: str) -> Parameter:
    """A real number above zero."""
    return Parameter(name, float, default, help, "a number above 0", lambda v: v > 0)


def number(name: str, default: float | None, help: str, most: float = math.inf) -> Parameter:
    """A real number from zero up."""
    allowed = "a number from 0 " + ("up" if most == math.inf else f"to {most:g}")
    return Parameter(name, float, default, help, allowed, lambda v: 0 <= v <= most)


def count(
    name: str, default: int | None, help: str, least: int = 0, most: float = math.inf
) -> Parameter:
    """A whole number."""
    allowed = f"a whole number from {least} " + ("up" if most == math.inf else f"to {most:,}")
    return Parameter(name, int, default, help, allowed, lambda v: least <= v <= most)


MOST_ITERATIONS, LARGEST_WINDOW = 10_000_000, 1001

KAPPA = positive("kappa", None, "Differences above this, in the image's units, count as edges.")
ITERATIONS = count(
    "iterations", 20, "Diffusion steps, or passes of a window filter.", 0, MOST_ITERATIONS
)
DT = positive("dt", None, "Size of a step. An unstable one is refused, with the limit.")
# The kernels number conductances, colour modes and borders in the order given here.
CONDUCTANCE = choice(
    "conductance",
    ("exponential", "rational", "tukey", "charbonnier", "linear"),
    "How the flow falls off at an edge.",
)
SCHEME = choice("scheme", ("neighbor", "central"), "How gradients are measured.")
PRESMOOTH = number("presmooth", 0.0, "Find edges in a copy blurred by this many pixels.", 100)
COLOR = choice("color", ("independent", "coupled", "opponent"), "How channels share edges.")
SPACING = Parameter(
    "spacing",
    tuple,
    None,
    "Distance between pixels on each axis, such as 2.5,1,1 for z,y,x.",
    "one number above 0 for each spatial axis",
    lambda v: len(v) in (2, 3) and min(v) > 0,
)
SIGMA = number("sigma", None, "Standard deviation of the noise, in the image's units.")
STRENGTH = number(
    "strength", 1.0, "A value below 1 leaves some noise, and one above 1 smooths more."
)
GRAIN = number("grain", 0.0, "Keep this share of the grain, without its colour noise.", 1)
SIZE = Parameter(
    "size",
    int,
    5,
    "Side of the window.",
    f"an odd whole number from 1 to {LARGEST_WINDOW}",
    lambda v: 0 < v <= LARGEST_WINDOW and v % 2 == 1,
)
PASSES = replace(ITERATIONS, default=1)
MODE = choice("mode", ("reflect", "nearest", "constant"), "What a window sees past the border.")
ALPHA = number("alpha", 0.25, "Share of the window that is trimmed from each end.", 0.5)
FAST = Parameter(
    "fast",
    bool,
    False,
    "Use a smaller model, which is faster and nearly as clean.",
    "true or false",
    lambda v: True,
)
ASSUME_NOISY = replace(
    FAST, name="assume_noisy", help="Remove the estimated noise even if the image looks clean."
)
CHANNELS = choice(
    "color",
    ("auto", "rgb", "independent", "joint"),
    "Whether three channels are one colour picture, or many are cleaned together.",
)
STRIPES = replace(
    choice("stripes", ("rows", "columns", "both"), "First remove the stripes along these lines."),
    default=None,
)
WINDOW = number("window", 4.0, "Find directions over about this many pixels.", 100)
TIME = number(
    "time", None, "How long to diffuse. A plain blur would have a variance of twice this."
)
SPECKLE = number("speckle", None, "The speckle's standard deviation, divided by its mean.", 100)
EDGE_CONTRAST = positive("contrast", 3.0, "Slopes above this many times the typical one are edges.")
ITK_STEPS, SRAD_STEPS = replace(ITERATIONS, default=5), replace(ITERATIONS, default=25)
EDGE_PRESMOOTH, FIBRE_PRESMOOTH = replace(PRESMOOTH, default=1.0), replace(PRESMOOTH, default=0.5)
BACKEND = choice("backend", ("auto", "cuda", "native", "numpy"), "Where to compute.")


def in_zyx(axes: str) -> str:
    """The letters in capitals, with PyTorch's D, H and W as Z, Y and X."""
    return axes.upper().translate(str.maketrans("DHW", "ZYX"))


AXES = Parameter(
    "axes",
    str,
    None,
    "Name a file's axes, as in TZCYX: Z, Y and X (or D, H and W) are space, C channels, T time, "
    "and N separate images. A T means --stack series.",
    "a letter for each axis: Y and X once each, Z, C and T at most once, and any number of N",
    lambda v: sorted(in_zyx(v).replace("N", "")) == sorted({*"YX"} | {*in_zyx(v)} & {*"ZCT"}),
)

NOISE = choice("kind", ("gaussian", "salt-and-pepper", "poisson", "none"), "The kind of noise.")
AMOUNT = number("amount", 0.05, "Share of values that salt-and-pepper noise replaces.", 1)
PHOTONS = positive("photons", 100.0, "Photons in a white pixel, for Poisson noise.")
CONTRAST = number("contrast", 1.0, "Scale the contrast by this factor before adding noise.")
SEED = count("seed", 0, "The same seed gives the same noise.")
LOW = number("low", None, "An edge continues while its strength is above this.")
HIGH = number("high", None, "Edges start where their strength is above this.")
THRESHOLD = Parameter(
    "threshold", float, None, "Segment at this level.", "a finite number", math.isfinite
)
PEAK = positive("peak", None, "The range of values that PSNR and SSIM are relative to.")

FORMAT = choice(
    "format",
    (
        "png",
        "jpeg",
        "tiff",
        "bmp",
        "gif",
        "webp",
        "avif",
        "heic",
        "pnm",
        "npy",
        "nifti",
        "dicom",
        "mrc",
        "fits",
        "nrrd",
        "metaimage",
        "mgh",
        "exr",
        "jxl",
        "jpeg2000",
        "dng",
    ),
    "Convert to this format.",
)
DTYPE = replace(
    choice("dtype", ("float32",), "Write floats, so that nothing is lost to rounding."),
    default=None,
)
QUALITY = Parameter(
    "quality",
    int,
    None,
    (
        "Quality of JPEG, JPEG XL, WebP, AVIF, HEIC and video output. By default, a JPEG is at "
        "least as fine as its source."
    ),
    "a whole number from 1 to 100",
    lambda v: 1 <= v <= 100,
)
MAX_PIXELS = count(
    "max_pixels",
    1_000_000_000,
    "Refuse a file with more pixels than this, counting all its frames.",
    1,
)
STACK = choice(
    "stack",
    ("auto", "volume", "frames", "series"),
    "Filter a stack in 3-D, each of its frames alone, or as frames in time that help each other.",
)
LIMIT = count("limit", None, "Process only this many files, spread over the folder.", 1)
WORKERS = count(
    "workers", None, "How many files to process at once. The default is one for each core.", 1
)
MEMORY = positive("memory", 2048.0, "Megabytes that the files in progress may take together.")


STEPS = count("steps", 800, "How long to learn. Many scenes may gain from more steps.", 1)

"""A trained model: its file, and adapting its stages to the noise of one image."""

import hashlib
import io
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from .shapes import (
    ORIENTATIONS,
    SCALES,
    SHAPES,
    STATES,
    WIDTH_STEP,
    Design,
    Purpose,
    Shape,
    Traits,
    Width,
)

FORMAT = 5
_LARGEST = 1 << 26  # bytes of a file, and of what it unpacks to
SHIPPED = Path(__file__).with_name("weights")


class Stage(NamedTuple):
    """One stage's weights. Matrices are [input, output], and taps are ordered (dy, dx, plane)."""

    analysis: np.ndarray  # from taps to filter responses
    to_state: np.ndarray  # from the responses' sizes to edge states
    spread: np.ndarray  # each state's weights on its 3 x 3 neighbours
    mixing: np.ndarray  # from the last stage's states to this one's
    to_edge: np.ndarray  # from states to each filter's edge strength
    synthesis: np.ndarray  # from fluxes to changes of the taps
    fidelity: np.ndarray  # each plane's pull towards the input


class Adaptation(NamedTuple):
    """The part of a stage that depends on the image."""

    gain: np.ndarray  # on the size of each response
    state_bias: np.ndarray
    edge_bias: np.ndarray


class Scope(NamedTuple):
    """The noise that a user's model learnt from. Each pair is the least and the most."""

    sigma: tuple[float, float]
    relative_sigma: tuple[float, float]  # over the image's range
    coarseness: tuple[float, float]  # the deviation in the third band, over that in the finest
    color: str  # how it took three channels: as "rgb" or "independent". "auto" if it saw none.


@dataclass(frozen=True)
class Model:
    """The stages of trained diffusion. Two models are equal if their files are."""

    name: str
    design: Design
    digest: str
    weights: dict[str, np.ndarray] = field(compare=False, repr=False)
    scope: Scope | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return self.name

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a model's file. It holds arrays and text, and never code."""
        try:
            with Path(path).open("rb") as file:
                return cls._from_bytes(Path(path).stem, file.read(_LARGEST))
        except Exception as error:  # NumPy, zipfile and json raise all sorts on a foreign file.
            cause = getattr(error, "strerror", None) or str(error).rstrip(".")
            raise ValueError(
                f"{path} cannot be read as a model of format {FORMAT}: {cause}. "
                "Give a file that `gpudiff learn` wrote."
            ) from error

    @classmethod
    def of(cls, weights: dict[str, Any], **described: Any) -> Self:
        """A new model. Its `design`, and whatever else describes it, is kept as JSON."""
        texts = {name: json.dumps(value) for name, value in described.items()}
        return cls._from_bytes("learnt", _as_bytes(weights | texts | {"format": FORMAT}))

    @classmethod
    def _from_bytes(cls, name: str, data: bytes) -> Self:
        arrays: Any = np.lib.npyio.NpzFile(io.BytesIO(data))
        if sum(member.file_size for member in arrays.zip.infolist()) > _LARGEST:
            raise ValueError("it is far too large")
        design = _design(arrays)
        if any(".npy" not in member for member in arrays.zip.namelist()):
            raise ValueError("it holds other files than arrays")
        try:
            weights = dict(arrays)
        except ValueError:  # NumPy would advise to unpickle them.
            raise ValueError("it holds other things than numbers and text") from None
        model = cls(name, design, hashlib.sha256(data).hexdigest(), weights, _scope(weights))
        model._check()
        return model

    def save(self, path: str | PathLike[str]) -> None:
        """Write its file, whole or not at all."""
        partial = Path(f"{os.fspath(path)}.{os.getpid()}.tmp")
        try:
            partial.write_bytes(_as_bytes(self.weights))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @property
    def scores(self) -> dict[str, Any]:
        """How a learnt model did on the images that were held out from it."""
        return json.loads(str(self.weights.get("scores", "{}")))

    def _check(self) -> None:
        """The kernels trust these sizes."""
        shape, levels, *_ = self.design
        filters, planes, bands = shape.filters, shape.planes, shape.channels * SCALES
        sizes: list[tuple[int, ...]] = [
            (shape.taps, filters),
            (filters, STATES),
            (9, STATES),
            (STATES, STATES),
        ]
        sizes += [(STATES, filters), (filters, 9 * planes), (planes,)]
        sizes += [
            (bands * ORIENTATIONS, filters),
            (1 + bands + len(Traits()) + SCALES, STATES + 2 * filters),
        ]
        found = [self.weights[name] for name in (*Stage._fields, "band_shares", "biases")]
        ordered = levels[0] <= 2 and levels[-1] == 0 and set(np.diff(levels)) <= {0, -1}
        fit = [(a.shape, a.dtype.name) for a in found] == [
            ((len(levels), *n), "float32") for n in sizes
        ]
        if not (shape in SHAPES and ordered and fit and all(np.isfinite(a).all() for a in found)):
            raise ValueError("its weights do not fit the kernels")

    @property
    def stages(self) -> list[Stage]:
        """Each stage's weights, from coarse to fine."""
        return list(map(Stage, *(self.weights[name] for name in Stage._fields)))

    @cached_property
    def widths(self) -> list[Width]:
        """How many filters and states each stage uses. The others have only zeros for weights."""
        w = self.weights
        filters = np.count_nonzero(w["to_state"], 2) + np.count_nonzero(w["synthesis"], 2)
        states = np.count_nonzero(w["to_edge"], 2)
        states[:-1] += np.count_nonzero(w["mixing"][1:], 2)
        counts, read = list(map(_used, filters)), layers_read(w["analysis"], self.design.shape)
        skipped = [int(np.sum(~each[:, :count])) for each, count in zip(read, counts, strict=True)]
        return list(map(Width, counts, map(_used, states), skipped))

    @property
    def multiply_adds(self) -> float:
        """The work for one pixel."""
        return self.design.narrowed_to(self.widths)

    def adapt(self, conditioning: np.ndarray, powers: np.ndarray) -> list[Adaptation]:
        """Adapt each stage. A response is measured against the noise that its filter passes."""
        passed = np.sqrt(powers @ self.weights["band_shares"])
        biases = conditioning @ self.weights["biases"]
        state_bias, edge_bias, gain = np.split(biases, [STATES, -passed.shape[1]], 1)
        return list(map(Adaptation, np.exp(gain) / passed, state_bias, edge_bias))


def layers_read(analysis: Any, shape: Shape) -> Any:
    """For each stage, layer and filter: whether any weight is not zero. Tensors will do too."""
    return (analysis.reshape(-1, 9, shape.layers, 4, shape.filters) != 0).any(3).any(1)


def _used(counts: np.ndarray) -> int:
    return (int(np.flatnonzero(counts).max(initial=0)) // WIDTH_STEP + 1) * WIDTH_STEP


def _as_bytes(arrays: dict[str, Any]) -> bytes:
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def _design(arrays: Any) -> Design:
    if "format" in arrays and arrays["format"] != FORMAT:
        raise ValueError(f"its format is {arrays['format']}")
    if not {"format", "design"} <= set(arrays):
        raise ValueError("it holds no model")
    stated = json.loads(str(arrays["design"]))
    return Design(**stated | {"shape": Shape(*stated["shape"]), "levels": tuple(stated["levels"])})


def _scope(arrays: dict[str, np.ndarray]) -> Scope | None:
    if "scope" not in arrays:
        return None
    *ranges, color = Scope(**json.loads(str(arrays["scope"])))
    if (
        color not in ("auto", "rgb", "independent")
        or not np.min(ends := np.array(ranges, float)) > 0
    ):
        raise ValueError("what it says of its noise is damaged")
    sigma, relative, coarseness = ((low, high) for low, high in ends.tolist())
    return Scope(sigma, relative, coarseness, str(color))


@cache
def shipped(name: str) -> Model:
    """One of the package's own models."""
    return Model.load(SHIPPED / f"{name}.npz")


@cache
def shipped_designs() -> dict[str, Design]:
    """The design of each of the package's models, by its name. This reads no weights."""
    paths = sorted(SHIPPED.glob("*.npz"))
    return {path.stem: _design(np.load(path)) for path in paths if path.stem != "noise"}


@cache
def shipped_for(purpose: Purpose, channels: int, *, fast: bool = False) -> Model:
    """The package's model for a purpose."""
    names = {(d.purpose, d.shape.channels, d.fast): name for name, d in shipped_designs().items()}
    return shipped(names[purpose, channels, fast])


def conditions(
    spectrum: Sequence[float], direction: Sequence[float], traits: Traits
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs of the stages' biases, and the noise's power in each orientation of each band.

    `direction` is, for each band, the logarithm of its deviation along x over that along y. Noise
    that is smeared along one axis has little left that changes along both.
    """
    bands = np.reshape(spectrum, (-1, SCALES, 1))
    lean = np.tanh(direction)
    shares = np.stack([1 + lean, 1 - lean, 1 - lean**2], 1) + 1e-3
    powers = bands**2 * shares / shares.mean(1, keepdims=True)
    conditioning = np.concatenate([[1], np.log(spectrum), traits, direction], dtype=np.float32)
    return conditioning, powers.ravel().astype(np.float32)

"""One record for each method. The API, the commands, presets, reports, napari and `doctor` read it.

This module loads without NumPy, so that `--help` is quick. That is why it only names the planners.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import sqrt
from os import PathLike
from typing import Any

from ..settings import parameters as p
from ..settings.naming import named

Spacing = tuple[float, ...]


@dataclass(frozen=True)
class Step:
    """The size of an explicit step, for a spacing: the largest that is stable, and the default."""

    limit: Callable[[Spacing], float]
    usual: Callable[[float], float]  # from the limit

    def check(self, dt: float | None, spacing: Spacing) -> float:
        """A stable step: the one given, or the default."""
        limit = self.limit(spacing)
        dt = dt or self.usual(limit)
        if dt > limit * (1 + 1e-6):
            raise ValueError(
                f"{named('dt', float(f'{dt:g}'))} is unstable: the limit is {limit:.6g} in "
                f"{len(spacing)}-D at spacing {spacing}. Lower it and take more iterations, or "
                "leave it out."
            )
        return dt


class _ModelFile(p.Parameter):
    def check(self, value: Any) -> Any:
        """The model itself, which is read if a file is named."""
        if value is None:
            return None
        from ..models.model import Model  # It loads NumPy.

        if isinstance(value, Model):
            return value
        return Model.load(value if isinstance(value, PathLike) else super().check(value))


MODEL = _ModelFile(
    "model", str, None, "Run this model, from `gpudiff learn`.", "a model or its file", bool
)


def heat_limit(spacing: Spacing) -> float:
    """The largest step of a diffusion that makes no new extremes."""
    return 1 / (2 * sum(1 / h**2 for h in spacing))


DIFFUSION_STEP = Step(heat_limit, lambda limit: limit * 4 / 7)  # 1/7 in 2-D


@dataclass(frozen=True)
class Method:
    """A filter. Its planner takes an image and the options, and gives a plan and what it chose."""

    name: str
    options: tuple[p.Parameter, ...]
    planner: str  # a function in gpudiff, as "module:name"
    self_test: Mapping[str, Any]  # the options with which `doctor` compares backends
    fixed: Mapping[str, Any] = field(default_factory=dict)  # further arguments of the planner
    step: Step | None = None
    # The planner reads pixels only if one of these options is left out. None: it always does.
    measured: tuple[str, ...] | None = None
    plans_batches: bool = False  # Its planner takes a whole batch, and can use time.
    volumes_only: tuple[str, ...] = ()  # options that do nothing to a flat image
    flat_only: tuple[str, ...] = ()

    @property
    def defaults(self) -> dict[str, Any]:
        """Each option's default."""
        return {option.name: option.default for option in self.options}

    @property
    def is_diffusion(self) -> bool:
        """Whether it is Perona-Malik diffusion, with some options fixed."""
        return self.step is DIFFUSION_STEP

    def idle(self, options: Mapping[str, Any], *, volumes: bool, colours: bool) -> dict[str, str]:
        """Those of the options that were chosen but do nothing to such images, and why not."""
        if volumes:
            reasons = dict.fromkeys(self.flat_only, "volumes have only one model")
        else:
            reasons = dict.fromkeys(
                self.volumes_only, f"method {self.name} uses it for volumes only"
            )
        reasons |= {} if colours else {"color": "no file has colour channels"}
        return {
            name: why
            for name, why in reasons.items()
            if options.get(name) != self.defaults.get(name)
        }

    def at_strength(self, strength: float) -> dict[str, Any]:
        """The options that make it that many times as strong as it is by default."""
        if "strength" in self.defaults:
            return {"strength": strength}
        if "time" in self.defaults:
            return {"time": strength * self.fixed["usual_time"]}
        if "size" in self.defaults:
            return {"size": 2 * round(strength * (self.defaults["size"] // 2)) + 1}
        return {"iterations": round(strength * self.defaults["iterations"])}


def _diffusion(name: str, options: tuple[p.Parameter, ...], **fixed: str) -> Method:
    test = {"iterations": 2} | ({"kappa": 30.0} if p.KAPPA in options else {})
    return Method(name, options, "methods.diffusion:plan", test, fixed, DIFFUSION_STEP, ("kappa",))


def _window(name: str, *more: p.Parameter, **test: float) -> Method:
    options = (p.SIZE, p.PASSES, p.MODE, *more)
    return Method(
        name, options, "methods.windows:plan", test, {"reduction": name}, measured=("sigma",)
    )


def _stencil(name: str, dt: float, limit: Callable[[Spacing], float], *more: p.Parameter) -> Method:
    """A filter that `operations/stencil.py` and `kernels/stencils.h` define under this name."""
    options = (*more, p.ITK_STEPS, p.DT, p.SPACING)
    step = Step(limit, lambda most: min(dt, most))
    return Method(name, options, "methods.stencils:plan", {"iterations": 2}, {"kind": name}, step)


_METHODS = (
    Method(
        "auto",
        (
            p.SIGMA,
            p.STRENGTH,
            p.SPACING,
            p.FAST,
            p.CHANNELS,
            p.ASSUME_NOISY,
            p.STRIPES,
            p.GRAIN,
            MODEL,
        ),
        "methods.denoising:plan",
        {"sigma": 20.0, "fast": True},
        plans_batches=True,
        volumes_only=("spacing",),
        flat_only=("fast",),
    ),
    _diffusion(
        "perona-malik",
        (p.KAPPA, p.ITERATIONS, p.DT, p.CONDUCTANCE, p.SCHEME, p.PRESMOOTH, p.COLOR, p.SPACING),
    ),
    _diffusion("heat", (p.ITERATIONS, p.DT, p.SPACING), conductance="linear"),
    _diffusion(
        "tv",
        (p.KAPPA, p.ITERATIONS, p.DT, p.PRESMOOTH, p.COLOR, p.SPACING),
        conductance="charbonnier",
        scheme="central",
    ),
    _window("median"),
    _window("trimmed-mean", p.ALPHA),
    _window("sigma", p.SIGMA, sigma=20.0),
    _window("snn"),
    Method(
        "edge-enhancing",
        (p.KAPPA, p.EDGE_PRESMOOTH, p.TIME, p.SPACING),
        "methods.structure:plan",
        {"kappa": 5.0, "presmooth": 0.7, "time": 0.5},
        {"coherence": False, "usual_time": 5.0},
    ),
    Method(
        "coherence-enhancing",
        (p.KAPPA, p.FIBRE_PRESMOOTH, p.WINDOW, p.TIME, p.SPACING),
        "methods.structure:plan",
        {"kappa": 2.0, "window": 1.0, "time": 0.6},
        {"coherence": True, "usual_time": 15.0},
    ),
    Method(
        "srad",
        (p.SPECKLE, p.SRAD_STEPS, p.DT, p.SPACING),
        "methods.stencils:plan_srad",
        {"speckle": 0.15, "iterations": 2},
        step=Step(lambda _: 1, lambda _: 0.8),
    ),
    _stencil("gradient-diffusion", 0.125, lambda h: 0.5 / sum(1 / x for x in h), p.EDGE_CONTRAST),
    _stencil(
        "curvature-diffusion", 0.0625, lambda h: sqrt(heat_limit(h)) / (2 * len(h)), p.EDGE_CONTRAST
    ),
    _stencil("curvature-flow", 0.05, heat_limit),
)
METHODS = {method.name: method for method in _METHODS}
METHOD = p.choice("method", METHODS, "The filter. A diffusion option alone implies perona-malik.")
OPTIONS = {option.name: option for method in _METHODS for option in method.options}

"""A method and its options, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..settings import parameters as p
from ..settings.naming import named
from .table import METHOD, METHODS, MODEL

# These options are newer than format 1 of the manifest.
_NEWER = (p.FAST, p.CHANNELS, p.ASSUME_NOISY, p.STRIPES, p.GRAIN, MODEL)


class PerImage(tuple[float, ...]):
    """An option's value for each image of a batch."""


def options_by_image(options: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """The options of each of so many images."""
    varying = {name: value for name, value in options.items() if isinstance(value, PerImage)}
    for name, values in varying.items():
        if len(values) != count:
            raise ValueError(
                f"{name} has {len(values)} values, but there are {count} images. Give one for "
                "each, and name the batch's axis, as in axes='NCHW'."
            )
    return [{**options, **{name: each[n] for name, each in varying.items()}} for n in range(count)]


@dataclass(frozen=True)
class Settings:
    """A method and all of its options."""

    method: str
    options: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    one_file: bool = False  # Its options must suit that file. In a folder, they give way.

    @property
    def joint(self) -> bool:
        """Whether channels are cleaned together."""
        return self.options.get("color") == "joint"

    def stored(self) -> dict[str, Any]:
        """The options as a manifest holds them.

        The newer ones are left out while they have their defaults, so that files which were
        finished without them still count as finished. A model is known by its digest.
        """
        newer = {o.name: o.default for o in _NEWER if o in METHODS[self.method].options}
        stored = {k: v for k, v in self.options.items() if k not in newer or v != newer[k]}
        return stored | ({"model": stored["model"].digest} if "model" in stored else {})

    def check_step(self) -> None:
        """Refuse a step that no image could take: that is a mistake in the request."""
        if step := METHODS[self.method].step:
            step.check(self.options["dt"], self.options["spacing"] or (1.0, 1.0))


def settings(method: str | None, **given: Any) -> Settings:
    """Check the options of a method, and fill in their defaults."""
    colour_of_auto = given.get("color") in ("auto", "rgb", "joint")
    warnings = list[str]()
    if method is None:
        implying = given.keys() & METHODS["perona-malik"].defaults.keys() - {"spacing"}
        implying -= {"color"} if colour_of_auto else set()
        method = "perona-malik" if implying else METHOD.default
        if implying == {"color"}:
            warnings.append(
                f"{named('color', given['color'])} chose method perona-malik. For the default "
                f"denoiser, give {named('method', 'auto')} and a color of auto, rgb or independent."
            )
    chosen = METHODS[METHOD.check(method)]
    for name in given.keys() - chosen.defaults.keys():
        others = " or ".join(other.name for other in METHODS.values() if name in other.defaults)
        fix = f"Leave it out, or use method {others}." if others else "Leave it out."
        raise ValueError(
            f"{named(name)} does not apply to method {method}, which takes "
            f"{', '.join(map(named, chosen.defaults))}. {fix}"
        )
    if method != "auto" and colour_of_auto:
        raise ValueError(
            f"{named('color')} must be {p.COLOR.allowed} with method {method}, but got "
            f"{given['color']!r}. Leave it out, or use {named('method', 'auto')} alone."
        )
    options = {o.name: o.check(given.get(o.name, o.default)) for o in chosen.options}
    return Settings(method, options, tuple(warnings))


def array_settings(method: str, **given: Any) -> Settings:
    """The same, with what only the functions for arrays take.

    That is a function for the conductance, and some options' values for each image.
    """
    special: dict[str, Any] = {}
    if callable(given.get("conductance")):
        special["conductance"] = given.pop("conductance")
    for option in (p.KAPPA, p.SIGMA, p.STRENGTH):
        values = given.get(option.name)
        if isinstance(values, list | tuple) or len(getattr(values, "shape", ())) > 0:
            special[option.name] = PerImage(map(option.check, _flat(given.pop(option.name))))
    checked = settings(method, **given)
    return replace(checked, options={**checked.options, **special})


def _flat(values: Any) -> list[Any]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, list | tuple):
        return [listed]
    return [value for part in listed for value in _flat(part)]

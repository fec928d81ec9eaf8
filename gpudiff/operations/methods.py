"""From a method's name and options to a plan, and a record of what was chosen."""

from typing import Any

from ..arrays.image import Image
from ..backends.plans import Plan, Window
from ..noise.estimation import measure_noise
from ..settings import parameters as p
from .denoise import plan_denoising
from .diffuse import plan_diffusion

# The diffusions that have a name of their own.
DIFFUSIONS: dict[str, dict[str, Any]] = {
    "perona-malik": {},
    "heat": {"conductance": "linear"},
    "tv": {"conductance": "charbonnier", "scheme": "central"},
}


def plan_method(settings: p.Settings, image: Image) -> tuple[Plan, dict[str, Any]]:
    """The plan for an image, and the method's options with their estimates filled in."""
    options = dict(settings.options)
    if settings.method == "auto":
        return plan_denoising(image, **options)
    if settings.method in DIFFUSIONS:
        defaults = {option.name: option.default for option in p.METHODS["perona-malik"]}
        plan = plan_diffusion(image, **defaults | options | DIFFUSIONS[settings.method])
        return plan, {name: getattr(plan, name) for name in options}
    if options.get("sigma", 0) is None:
        options["sigma"] = measure_noise(image)
    # The small addition keeps 0.12 x 25, say, from falling just short of 3.
    dropped = int(options.get("alpha", 0) * options["size"] ** 2 + 1e-9)
    shape = (options["size"], options["iterations"], options["mode"])
    return Window(settings.method, *shape, dropped, 2 * options.get("sigma", 0)), options

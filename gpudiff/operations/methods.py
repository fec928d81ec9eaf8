"""From a method's name and options to a plan, and a record of what was chosen."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..arrays.image import Image
from ..backends.plans import Plan, Window
from ..noise.estimation import measure_noise
from ..settings import parameters as p
from .denoise import plan_denoising
from .diffuse import check_step, plan_diffusion
from .flows import ITK_STEPS, check_flow_step, plan_itk_flow, plan_srad
from .structure import plan_tensor_diffusion

# The diffusions that have a name of their own.
DIFFUSIONS: dict[str, dict[str, Any]] = {
    "perona-malik": {},
    "heat": {"conductance": "linear"},
    "tv": {"conductance": "charbonnier", "scheme": "central"},
}
_PLANNERS: dict[str, Callable[..., tuple[Plan, dict[str, Any]]]] = {
    "edge-enhancing": partial(plan_tensor_diffusion, coherence=False),
    "coherence-enhancing": partial(plan_tensor_diffusion, coherence=True),
    "srad": plan_srad,
    **{method: partial(plan_itk_flow, method=method) for method in ITK_STEPS},
}


def check_request(settings: p.Settings) -> None:
    """Refuse a step that no image could take: that is a mistake in the request, not in a file."""
    dt, spacing = settings.options.get("dt"), settings.options.get("spacing") or (1.0, 1.0)
    if settings.method in DIFFUSIONS:
        check_step(dt, spacing)
    elif "dt" in settings.options:
        check_flow_step(settings.method, dt, spacing)


def plan_method(settings: p.Settings, image: Image) -> tuple[Plan, dict[str, Any]]:
    """The plan for an image, and the method's options with their estimates filled in."""
    options = dict(settings.options)
    if settings.method == "auto":
        return plan_denoising(image, **options)
    if settings.method in DIFFUSIONS:
        defaults = {option.name: option.default for option in p.METHODS["perona-malik"]}
        plan = plan_diffusion(image, **defaults | options | DIFFUSIONS[settings.method])
        return plan, {name: getattr(plan, name) for name in options}
    if settings.method in _PLANNERS:
        flow, found = _PLANNERS[settings.method](image, **options)
        return flow, options | found
    if options.get("sigma", 0) is None:
        options["sigma"] = measure_noise(image)
    # The small addition keeps 0.12 x 25, say, from falling just short of 3.
    dropped = int(options.get("alpha", 0) * options["size"] ** 2 + 1e-9)
    shape = (options["size"], options["iterations"], options["mode"])
    return Window(settings.method, *shape, dropped, 2 * options.get("sigma", 0)), options

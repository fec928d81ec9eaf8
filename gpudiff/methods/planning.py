"""From a method's settings to a plan for an image, and a record of what was chosen."""

from itertools import islice
from math import prod
from pkgutil import resolve_name
from typing import Any

from ..arrays.image import Image
from ..backends import selection
from ..operations import PerItem, Plan
from .choosing import PerImage, Settings, options_by_image
from .table import METHODS

Record = dict[str, Any]


def plan_method(
    settings: Settings, image: Image, backend: str = "auto"
) -> tuple[Plan, list[Record]]:
    """The plan, and each image's options with their estimates filled in.

    The image must be `with_time_axis_for` the method.
    """
    method = METHODS[settings.method]
    options = dict(settings.options)
    planner = resolve_name(f"gpudiff.{method.planner}")
    arguments = options | dict(method.fixed) | ({"step": method.step} if method.step else {})
    given = method.measured is not None and None not in (options.get(n, 0) for n in method.measured)
    by_image = options_by_image(arguments, prod(image.batch_shape))
    with selection.choosing(backend):
        if method.plans_batches:
            planned = list(planner(image, by_image))
        elif given and not any(isinstance(value, PerImage) for value in options.values()):
            planned = [planner(next(image.items()), **arguments)] * prod(image.batch_shape)
        else:
            planned = [
                planner(item, **own) for item, own in zip(image.items(), by_image, strict=True)
            ]
    plans = iter(plan for plan, _ in planned)

    def nested(shape: tuple[int, ...]) -> Plan:
        if len(shape) > 1:
            return PerItem(tuple(nested(shape[1:]) for _ in range(shape[0])))
        return PerItem(tuple(islice(plans, shape[0]))) if shape else next(plans)

    kept = ({k: v for k, v in chosen.items() if k not in method.fixed} for _, chosen in planned)
    return nested(image.batch_shape), [options | chosen for chosen in kept]


def with_time_axis_for(settings: Settings, image: Image) -> Image:
    """Most methods take the frames of a series one by one."""
    frames = 0 if image.time_axis is None else image.array.shape[image.time_axis]
    in_time = METHODS[settings.method].plans_batches and not settings.joint
    return image if in_time and frames > 1 else image.frames_apart()

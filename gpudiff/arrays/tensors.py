"""What the plain functions owe to PyTorch's users. This never imports torch."""

import copy
import sys
import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from ..backends import Array
from .image import Image

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def outside_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Under `torch.compile`, the function runs as it is, between two graphs."""

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        torch = sys.modules.get("torch")
        if "torch._dynamo" in sys.modules and torch and torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **options)
        return function(*arguments, **options)

    return wrapper


def unwrapped(tensor: Array) -> tuple[Array, Callable[[Array], Array] | None]:
    """A plain tensor, and what gives a result the subclass and its metadata again."""
    if not hasattr(tensor, "as_subclass"):
        return tensor, None
    torch = sys.modules["torch"]
    if torch.jit.is_tracing():
        raise ValueError(
            "torch.jit.trace would record this result as a constant. Use the layers of gpudiff.nn."
        )
    if tensor.requires_grad and torch.is_grad_enabled():
        _warn_of_no_gradient()
    if type(tensor) is torch.Tensor or isinstance(tensor, torch.nn.Parameter):
        return tensor, None

    def rewrap(result: Array) -> Array:
        result = result.as_subclass(type(tensor))
        result.__dict__.update(copy.deepcopy(vars(tensor)))
        return result

    return tensor.as_subclass(torch.Tensor), rewrap


@cache
def _warn_of_no_gradient() -> None:
    warnings.warn(
        "The tensor requires a gradient, but none flows through this function. "
        "gpudiff.nn.diffuse has one.",
        stacklevel=2,
    )


def warn_of_blending(image: Image) -> None:
    """PyTorch's usual layout has its channels second, and samples first."""
    if image.channel_axis == 1 and len(image.shape) == 3:
        warnings.warn(
            "With channel_axis=1, this tensor is taken for one volume, and its first axis is "
            'smoothed too. For a batch, pass axes="NCHW"; for a volume, axes="DCHW".',
            stacklevel=2,
        )

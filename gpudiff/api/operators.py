"""The PyTorch operators behind `gpudiff.nn`. Importing this registers them."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..arrays.axes import with_axes
from ..arrays.image import Image
from ..arrays.running import run
from ..methods.choosing import Settings, array_settings, settings
from ..methods.diffusion import plan_diffusion
from ..models.model import Model
from ..operations.diffusion_gradient import DiffusionGradient
from ..pipeline.filtering import filter_array
from ..settings.parameters import KAPPA

# An operator takes no objects, so it finds the layers' models here, by their digests.
MODELS: dict[str | None, Model] = {}


def _filtered(chosen: Settings, x: Tensor, backend: str) -> Tensor:
    if not x.numel():
        return torch.empty_like(x)
    image = with_axes(x, "auto", None, "NCYX" if x.dim() == 4 else "NCZYX")
    return _laid_out_as(x, filter_array(chosen, image, backend))


def _laid_out_as(x: Tensor, values: Tensor) -> Tensor:
    """A compiled graph relies on the strides that an operator promises."""
    result = torch.empty_like(x)
    same = values.stride() == result.stride() and values.dtype == x.dtype
    return values if same and not values.storage_offset() else result.copy_(values)


def _diffuse(
    x: Tensor,
    kappa: float,
    units: Tensor | None,
    iterations: int,
    dt: float | None,
    conductance: str,
    scheme: str,
    presmooth: float,
    color: str,
    spacing: list[float] | None,
    backend: str,
) -> Tensor:
    """`units` are the kappas that the samples were divided by. A graph cannot check them."""
    for unit in [] if units is None else units.flatten().tolist():
        KAPPA.check(unit)
    given = {"scheme": scheme, "presmooth": presmooth, "color": color, "spacing": spacing}
    steps = {"kappa": kappa, "iterations": iterations, "dt": dt, "conductance": conductance}
    return _filtered(settings("perona-malik", **steps, **given), x, backend)


def _diffuse_backward(
    gradient: Tensor,
    x: Tensor,
    kappa: float,
    iterations: int,
    dt: float | None,
    conductance: str,
    spacing: list[float] | None,
    backend: str,
) -> Tensor:
    if not (iterations and x.numel()):
        return torch.empty_like(x).copy_(gradient)
    wide = torch.promote_types(x.dtype, torch.float32)
    both = Image(torch.cat([x, gradient]).to(wide).flatten(0, 1), 0)
    steps = {"kappa": kappa, "iterations": iterations, "dt": dt, "conductance": conductance}
    options = settings("perona-malik", spacing=spacing, **steps).options
    target = run(DiffusionGradient(plan_diffusion(both, **options)), both, backend, both.dtype)
    return torch.empty_like(x).copy_(target[len(target) // 2 :].reshape(x.shape))


def _denoise(
    x: Tensor,
    sigma: Tensor | None,
    strength: Tensor,
    color: str,
    fast: bool,
    assume_noisy: bool,
    stripes: str | None,
    spacing: list[float] | None,
    backend: str,
    digest: str | None = None,
) -> Tensor:
    if digest and digest not in MODELS:
        raise RuntimeError("This graph needs its model. First make a gpudiff.nn.Denoise with it.")
    given = {"color": color, "fast": fast, "assume_noisy": assume_noisy, "stripes": stripes}
    chosen = array_settings(
        "auto", model=MODELS.get(digest), sigma=sigma, strength=strength, spacing=spacing, **given
    )
    return _filtered(chosen, x, backend)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0])
    ctx.options = inputs[1:2] + inputs[3:]


def _gradients(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    kappa, iterations, dt, conductance, scheme, presmooth, color, spacing, backend = ctx.options
    (x,) = ctx.saved_tensors
    if scheme != "neighbor" or presmooth or (color != "independent" and x.shape[1] > 1):
        raise RuntimeError(
            f"diffuse has no gradient with scheme={scheme!r}, presmooth={presmooth:g} and "
            f"color={color!r}. Leave those three at their defaults, or detach the input."
        )
    steps = (kappa, iterations, dt, conductance, spacing, backend)
    return diffuse_backward(gradient, x, *steps), *[None] * (1 + len(ctx.options))


def _no_gradient(ctx: Any, gradient: Tensor) -> None:
    raise RuntimeError(
        "gpudiff.nn.Denoise has no gradient. Detach its input, or use gpudiff.nn.Diffuse."
    )


# The operators wait for the device, which the capture of a CUDA graph forbids.
_TAGS = {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
_operator = partial(torch.library.custom_op, mutates_args=(), **_TAGS)
diffuse = _operator("gpudiff::diffuse", _diffuse)
diffuse.register_fake(lambda x, *_: torch.empty_like(x))
diffuse.register_autograd(_gradients, setup_context=_save)

diffuse_backward = _operator("gpudiff::diffuse_backward", _diffuse_backward)
diffuse_backward.register_fake(lambda _, x, *__: torch.empty_like(x))

denoise = _operator("gpudiff::denoise", _denoise)
denoise.register_fake(lambda x, *_: torch.empty_like(x))
denoise.register_autograd(_no_gradient)

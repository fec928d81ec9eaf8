"""Diffusion as PyTorch layers. Tensors are (N, C, H, W) or (N, C, D, H, W).

They are registered operators, so they work under `torch.compile(fullgraph=True)` and autocast.
"""

from collections.abc import Sequence
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError(
        "gpudiff.nn needs PyTorch. In your clone of gpudiff, run: pip install '.[torch]'"
    ) from error

from .api import operators
from .methods.choosing import array_settings
from .methods.table import MODEL
from .settings import parameters as p

__all__ = ["Denoise", "Diffuse", "diffuse"]


def diffuse(
    x: torch.Tensor,
    kappa: float | torch.Tensor,
    iterations: int = p.ITERATIONS.default,
    *,
    dt: float | None = p.DT.default,
    conductance: str = p.CONDUCTANCE.default,
    scheme: str = p.SCHEME.default,
    presmooth: float = p.PRESMOOTH.default,
    color: str = p.COLOR.default,
    spacing: Sequence[float] | None = p.SPACING.default,
    backend: str = p.BACKEND.default,
) -> torch.Tensor:
    """Perona-Malik diffusion, with a gradient for the image and for kappa.

    The backward pass takes the steps again from checkpoints, so its memory grows as the square
    root of `iterations`.

    Parameters
    ----------
    x : Tensor
        Floats, as (N, C, H, W) or (N, C, D, H, W).
    kappa : float or Tensor
        Differences well above this, in the units of `x`, are kept as edges. A tensor has one
        value, or one for each sample.
    iterations, dt, conductance, spacing, backend
        As in `gpudiff.diffuse`. The conductance is one of its names.
    scheme, presmooth, color
        Likewise, but only their defaults have a gradient.

    Returns
    -------
    Tensor
        Of the same shape, dtype, device and memory format.

    Examples
    --------
    >>> x = torch.tensor([[[[0.0, 8.0]]]], requires_grad=True)
    >>> diffuse(x, 8.0, 1, dt=0.25, conductance="linear")[0, 0, 0, 0].backward()
    >>> x.grad.flatten().tolist()
    [0.75, 0.25]
    """
    _check_layout(x)
    _refuse_forward_mode(x, kappa)
    if not isinstance(conductance, str):
        raise ValueError(
            "gpudiff.nn takes a conductance by name. gpudiff.diffuse takes a function."
        )
    steps = None if spacing is None else [float(step) for step in spacing]
    options = (iterations, dt, conductance, scheme, float(presmooth), color, steps, backend)
    if not isinstance(kappa, torch.Tensor):
        return operators.diffuse(x, float(kappa), None, *options)
    if kappa.numel() != 1 and kappa.shape != x.shape[:1]:
        raise ValueError(
            f"kappa must have one value, or one for each of the {len(x)} samples, but has shape "
            f"{tuple(kappa.shape)}."
        )
    # An image in units of its kappa diffuses with a kappa of 1. That gives kappa its gradient, and
    # lets all samples share their launches.
    wide = x.to(torch.promote_types(x.dtype, torch.float32))
    unit = kappa.to(wide).reshape(-1, *[1] * (x.dim() - 1))
    known = ~wide.isnan()  # Zero times NaN would reach kappa's gradient.
    scaled = torch.where(known, torch.where(known, wide, 0) / unit, torch.nan)
    change = torch.where(
        known, operators.diffuse(scaled, 1.0, kappa.detach(), *options) - scaled, 0
    )
    return torch.addcmul(wide, change, unit).to(x.dtype)


class Diffuse(torch.nn.Module):
    """`diffuse` as a layer.

    Parameters
    ----------
    kappa : float
        In the units of the input.
    iterations : int
        How many steps to take.
    learn : bool
        Make kappa a parameter. It is held as its logarithm, so it stays above 0.
    **options
        Others of `diffuse`.

    Examples
    --------
    >>> [name for name, _ in Diffuse(0.1, learn=True).named_parameters()]
    ['log_kappa']
    """

    def __init__(
        self,
        kappa: float,
        iterations: int = p.ITERATIONS.default,
        learn: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        checked = {name: value for name, value in options.items() if name != "backend"}
        array_settings("perona-malik", iterations=iterations, **checked)
        self.iterations = iterations
        self.options = options
        self._given = p.positive("kappa", 1.0, "").check(kappa)
        self.log_kappa = torch.nn.Parameter(torch.tensor(self._given).log()) if learn else None

    @property
    def kappa(self) -> float | torch.Tensor:
        """As it was given, or as it has been learnt."""
        return self._given if self.log_kappa is None else self.log_kappa.exp()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Diffuse a batch."""
        return diffuse(x, self.kappa, self.iterations, **self.options)

    def extra_repr(self) -> str:
        """What `print` shows."""
        with torch.no_grad():
            return f"kappa={float(self.kappa):.4g}, iterations={self.iterations}"


class Denoise(torch.nn.Module):
    """`gpudiff.denoise` as a layer, which measures and denoises each sample. It has no gradient.

    Parameters
    ----------
    sigma, strength : float or Tensor
        As in `gpudiff.denoise`, with `sigma` in the units of the input. A tensor has a value for
        each sample.
    color, fast, assume_noisy, stripes, model, spacing, backend
        As in `gpudiff.denoise`.

    Examples
    --------
    >>> noisy = torch.randn(2, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    >>> bool(Denoise()(noisy).std() < 0.2)
    True
    """

    def __init__(
        self,
        *,
        sigma: float | torch.Tensor | None = p.SIGMA.default,
        strength: float | torch.Tensor = p.STRENGTH.default,
        color: str = p.CHANNELS.default,
        fast: bool = p.FAST.default,
        assume_noisy: bool = p.ASSUME_NOISY.default,
        stripes: str | None = p.STRIPES.default,
        model: Any = None,
        spacing: Sequence[float] | None = p.SPACING.default,
        backend: str = p.BACKEND.default,
    ) -> None:
        super().__init__()
        given = {"color": color, "fast": fast, "assume_noisy": assume_noisy, "stripes": stripes}
        array_settings("auto", sigma=sigma, strength=strength, spacing=spacing, **given)
        self.sigma = None if sigma is None else torch.as_tensor(sigma, dtype=torch.float64)
        self.strength = torch.as_tensor(strength, dtype=torch.float64)
        steps = None if spacing is None else [float(step) for step in spacing]
        self.options: tuple[Any, ...] = (*given.values(), steps, p.BACKEND.check(backend))
        if model := MODEL.check(model):
            self.model = operators.MODELS[model.digest] = model
            self.options += (model.digest,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if model := state.get("model"):  # It may have come from another process.
            operators.MODELS[model.digest] = model

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Denoise a batch, or one (C, H, W) picture."""
        if x.dim() == 3:
            return self.forward(x[None])[0]
        _check_layout(x, integers=True)
        _refuse_forward_mode(x)
        return operators.denoise(x, self.sigma, self.strength, *self.options)


def _refuse_forward_mode(*inputs: Any) -> None:
    """torch would give a registered operator a derivative of zero."""
    tensors = (each for each in inputs if isinstance(each, torch.Tensor))
    if any(torch.autograd.forward_ad.unpack_dual(each).tangent is not None for each in tensors):
        raise RuntimeError(
            "gpudiff.nn has no forward-mode derivative, as jvp and jacfwd need. "
            "Use backward or torch.autograd.grad."
        )


def _check_layout(x: torch.Tensor, *, integers: bool = False) -> None:
    if x.dim() not in (4, 5):
        raise ValueError(
            f"The tensor must be (N, C, H, W) or (N, C, D, H, W), but has shape {tuple(x.shape)}. "
            "Add the missing axes, as in x[None]."
        )
    if not (integers or x.is_floating_point()):
        raise ValueError(f"The tensor must hold floats, but holds {x.dtype}. Use x.float().")

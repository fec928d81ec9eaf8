"""The benchmark's section that times `gpudiff.nn` against the same equation in plain torch."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from .programs import python
from .table import Row
from .timing import in_turns, require_close

SHAPE, STEPS, DT = (8, 3, 256, 256), 20, 1 / 7


def torch_step(u: Any, kappa: Any) -> Any:
    """One step with the exponential conductance."""
    from torch.nn.functional import pad

    down, across = (d * (-(d / kappa).square()).exp() for d in (u.diff(dim=2), u.diff(dim=3)))
    return u + DT * (pad(down, (0, 0, 1, 1)).diff(dim=2) + pad(across, (1, 1)).diff(dim=3))


def in_torch(u: Any, kappa: Any, step: Callable[[Any, Any], Any] = torch_step) -> Any:
    """All the steps."""
    for _ in range(STEPS):
        u = step(u, kappa)
    return u


def in_gpudiff(u: Any, kappa: Any) -> Any:
    """The same."""
    from gpudiff import nn

    return nn.diffuse(u, kappa, STEPS, dt=DT, backend="native")


def trained(
    function: Callable[[Any, Any], Any], shape: tuple[int, ...] = SHAPE
) -> Callable[[], Any]:
    """A forward and a backward pass, which gives the image's gradient."""
    import torch

    x = 0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    inputs = x.requires_grad_(), torch.tensor(0.1, requires_grad=True)
    return lambda: torch.autograd.grad(function(*inputs).square().sum(), inputs)[0]


def layers() -> Iterator[Row]:
    """Forward and backward. One step is compiled, since twenty take minutes to compile."""
    import torch

    compiled = partial(in_torch, step=torch.compile(torch_step))
    calls = [trained(function) for function in (in_gpudiff, in_torch, compiled)]
    require_close(calls[0]().numpy(), calls[1]().numpy(), 0.01, "torch's gradient")
    ours, eager, fused = in_turns(*calls, rounds=3)
    yield Row("gpudiff.nn, forward and backward: milliseconds", 1000 * ours, digits=0)
    yield Row("- against plain torch", eager / ours, 5, 15, 1)
    yield Row("- against torch.compile", fused / ours, 1.5, 4, 1)
    start = f"import sys; sys.path.append({str(Path(__file__).parents[1])!r}); "
    start += "from measuring.layers import *; "

    def megabytes(name: str) -> float:
        tiny, full = (python("-c", f"{start}trained({name}, {s})()") for s in ((1, 1, 8, 8), SHAPE))
        return full.megabytes - tiny.megabytes

    share = megabytes("in_gpudiff") / megabytes("in_torch")
    yield Row("- peak memory, over plain torch's", share, 0.2, 0.1, at_most=True)

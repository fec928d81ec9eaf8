"""Real torch CUDA tensors, and half floats. The emulated device can hold neither.

Each test also runs on the CPU, which checks the test itself.
"""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpudiff
from tests.conftest import HAS_DEVICE
from tests.support import missing, noisy, photo, to_bytes

IMAGE = to_bytes(noisy(photo(colour=True, side=64), 15))
OPERATIONS = [partial(gpudiff.denoise, assume_noisy=True), partial(gpudiff.diffuse, kappa=30)]


@pytest.fixture(params=["cpu", "cuda"])
def place(request):
    """torch, where its tensors are, and the backend for those."""
    try:
        torch = __import__("torch")
    except ImportError:
        missing("torch")
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("torch has no GPU here.")
    return torch, request.param, "cuda" if request.param == "cuda" else "auto"


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("uint8", 1), ("float32", 0.1), ("float16", 0.4), ("bfloat16", 1.2)]
)
def test_a_tensor_keeps_its_type_device_and_stream(place, operation, dtype, tolerance):
    torch, device, backend = place
    with torch.cuda.stream(torch.cuda.Stream()) if device == "cuda" else nullcontext():
        tensor = torch.from_numpy(IMAGE).to(device).to(getattr(torch, dtype)).permute(2, 0, 1)
        result = operation(tensor, channel_axis=0, backend=backend)
        values = result.float().permute(1, 2, 0).cpu().numpy()
    assert (result.dtype, result.device) == (tensor.dtype, tensor.device)
    assert_allclose(values, operation(IMAGE.astype("f4"), backend="numpy"), atol=tolerance)


def test_the_layer_has_the_gradients_that_numpy_gives(place):
    torch, device, backend = place
    found = []
    for where, name in (device, backend), ("cpu", "numpy"):
        x = torch.from_numpy(IMAGE / 255).permute(2, 0, 1)[None].to(where).requires_grad_()
        kappa = torch.tensor(0.1, dtype=x.dtype, device=where, requires_grad=True)
        gpudiff.nn.diffuse(x, kappa, 4, backend=name).square().sum().backward()
        found.append(np.append(x.grad.cpu().numpy(), kappa.grad.item()))
    assert_allclose(*found, 1e-6, 1e-8)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_half_floats_in_cupy(cupy, operation):
    if not HAS_DEVICE:
        pytest.skip("CuPy's own kernels widen them, and those run only on a real GPU.")
    result = operation(cupy.asarray(IMAGE.astype("f2")), backend="cuda")
    assert result.dtype == np.float16
    assert_allclose(result.get(), operation(IMAGE.astype("f4"), backend="numpy"), atol=0.4)

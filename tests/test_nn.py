"""`gpudiff.nn`, against the same equation in plain torch, and the plain functions on tensors."""

import pickle
import warnings
from importlib import import_module

import numpy as np
import pytest

import gpudiff
from gpudiff.arrays import tensors
from tests.support import missing

try:
    torch = import_module("torch")
    nn = import_module("gpudiff.nn")
except ImportError:
    torch = None

CONDUCTANCES = {
    "exponential": lambda s: torch.exp(-s * s),
    "rational": lambda s: 1 / (1 + s * s),
    "tukey": lambda s: (1 - s * s / 2).clamp(min=0) ** 2 / 2,
    "charbonnier": lambda s: (1 + s * s).rsqrt(),
    "linear": lambda s: 1 + 0 * s,
}


@pytest.fixture(autouse=True)
def needs_torch():
    if torch is None:
        missing("torch")


def images(*shape, seed=0, dtype="float32"):
    return torch.from_numpy(np.random.default_rng(seed).normal(0.5, 0.1, shape).astype(dtype))


def in_torch(u, kappa, iterations, dt, conductance, spacing):
    for _ in range(iterations):
        change = 0
        for axis, h in enumerate(spacing, 2):
            d = u.diff(dim=axis)
            flux = CONDUCTANCES[conductance](d / h / kappa) * d / h**2
            border = torch.zeros_like(u.narrow(axis, 0, 1))
            change = change + flux.diff(dim=axis, prepend=border, append=border)
        u = u + dt * change
    return u


def gradients(function, x, kappa):
    x, kappa = x.clone().requires_grad_(), kappa.clone().requires_grad_()
    result = function(x, kappa)
    weights = images(*x.shape, seed=1).to(x.dtype)
    return result, *torch.autograd.grad((result * (weights - 0.5)).sum(), (x, kappa))


@pytest.mark.parametrize("conductance", CONDUCTANCES)
@pytest.mark.parametrize("spacing", [(1, 1.5), (2, 1, 1)], ids=["2-D", "3-D"])
def test_gradients_are_autograds(backend, conductance, spacing):
    x = images(3, 2, *(4, 6, 19)[-len(spacing) :], dtype="float64")
    kappas = torch.tensor([0.05, 0.1, 0.3], dtype=torch.float64)
    options = {"iterations": 7, "dt": 0.15, "conductance": conductance, "spacing": spacing}
    found = gradients(lambda x, k: nn.diffuse(x, k, backend=backend, **options), x, kappas)
    per_sample = (-1, *[1] * (x.dim() - 1))
    expected = gradients(lambda x, k: in_torch(x, k.view(per_sample), **options), x, kappas)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("iterations", [0, 1, 2, 9, 10])
def test_any_count_of_steps_and_of_planes(iterations):
    x, kappa = images(7, 1, 200, 210), torch.tensor(0.1)
    found = gradients(lambda x, k: nn.diffuse(x, k, iterations, dt=0.2), x, kappa)
    expected = gradients(
        lambda x, k: in_torch(x, k, iterations, 0.2, "exponential", (1, 1)) + 0 * k, x, kappa
    )
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=1e-4)


def test_memory_grows_as_the_root_of_the_steps(native, monkeypatch):
    from gpudiff.backends.native.device import Cpu

    made, empty = [], Cpu.empty
    monkeypatch.setattr(Cpu, "empty", lambda *a, **k: made.append(1) or empty(*a, **k))
    for _ in range(2):  # The first time, the kernels are checked too.
        made.clear()
        nn.diffuse(images(1, 1, 8, 8).requires_grad_(), 0.1, 400).sum().backward()
    assert 20 < len(made) <= 2 * 20 + 2


def test_kappa_is_learnt_and_stays_positive():
    clean = torch.zeros(2, 1, 24, 24)
    clean[..., 12:] = 1
    x, layer = clean + images(2, 1, 24, 24) - 0.5, nn.Diffuse(0.02, 10, learn=True)
    optimiser, losses = torch.optim.Adam(layer.parameters(), 0.1), []
    for _ in range(40):
        optimiser.zero_grad()
        losses.append((layer(x) - clean).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.2 * losses[0]
    assert 0.1 < layer.kappa < 1


def test_the_operators_keep_their_contracts():
    from gpudiff.api import operators

    x = images(2, 3, 8, 9).contiguous(memory_format=torch.channels_last).requires_grad_()
    options = (3, None, "rational", "neighbor", 0.0, "independent", None, "auto")
    torch.library.opcheck(operators.diffuse, (x, 0.1, None, *options))
    for layer in nn.Diffuse(0.1), nn.Diffuse(0.1, learn=True), nn.Denoise():
        assert layer(x).is_contiguous(memory_format=torch.channels_last)


def test_a_model_compiles_as_one_graph_and_trains():
    model = torch.nn.Sequential(nn.Denoise(), nn.Diffuse(0.1, 3, learn=True))
    x, found = images(2, 3, 32, 32), []
    for each in model, torch.compile(model, fullgraph=True, backend="aot_eager"):
        result = each(x)
        found.append((result, *torch.autograd.grad(result.square().sum(), model.parameters())))
    torch.testing.assert_close(*found)


def test_the_plain_functions_survive_compile_and_refuse_a_trace():
    x = images(32, 32)
    compiled = torch.compile(lambda x: gpudiff.diffuse(x, kappa=0.1) + 1, backend="aot_eager")
    torch.testing.assert_close(compiled(x), gpudiff.diffuse(x, kappa=0.1) + 1)
    with pytest.raises(ValueError, match=r"gpudiff\.nn"):
        torch.jit.trace(lambda x: gpudiff.diffuse(x, kappa=0.1), x)


def test_autocast_pickling_and_workers():
    layer = pickle.loads(pickle.dumps(torch.nn.Sequential(nn.Denoise(), nn.Diffuse(0.1, 2))))
    x = images(4, 1, 32, 32)
    with torch.autocast("cpu", torch.bfloat16):
        assert layer(x.bfloat16()).dtype == torch.bfloat16
        assert torch.equal(layer(x), layer(x.clone()))
    loader = torch.utils.data.DataLoader(
        list(x), 2, num_workers=1, collate_fn=lambda some: layer(torch.stack(some))
    )
    assert torch.equal(torch.cat(list(loader)), layer(x))


def test_an_infinite_gradient_passes_as_a_scaler_expects():
    x = images(1, 1, 8, 8).requires_grad_()
    (nn.diffuse(x, 0.1, 2) * torch.inf).sum().backward()
    assert not x.grad.isfinite().any()


@pytest.mark.parametrize(
    "make", [lambda: nn.Denoise(), lambda: nn.Diffuse(0.1, scheme="central")], ids=["denoise", "tv"]
)
def test_what_has_no_gradient_says_so(make):
    result = make()(images(1, 1, 32, 32).requires_grad_())
    with pytest.raises(RuntimeError, match="has no gradient"):
        result.sum().backward()


@pytest.mark.parametrize(
    ("x", "kappa", "said"),
    [
        ((3, 8, 8), [0.1], "N, C, H, W"),
        ((3, 1, 8, 8), [1, 2], "3 samples"),
        ((1, 1, 8, 8), [-1], "above 0"),
    ],
)
def test_bad_input(x, kappa, said):
    with pytest.raises(ValueError, match=said):
        nn.diffuse(images(*x), torch.tensor(kappa))


def test_a_plain_function_warns_once_of_a_lost_gradient():
    tensors._warn_of_no_gradient.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            gpudiff.diffuse(images(8, 8).requires_grad_(), kappa=0.1)
    assert ["gpudiff.nn" in str(warning.message) for warning in caught] == [True]


def test_the_usual_layout_is_named():
    with pytest.warns(UserWarning, match='axes="NCHW"'):
        gpudiff.diffuse(images(8, 3, 9, 9), kappa=0.1, channel_axis=1)
    with pytest.raises(ValueError, match="NCHW"):
        gpudiff.denoise(images(8, 3, 9, 9))


def test_a_subclass_keeps_its_type_and_metadata():
    class WithAffine(torch.Tensor):
        pass

    x = images(16, 16).as_subclass(WithAffine)
    x.meta = {"affine": [2, 1]}
    result = gpudiff.denoise(x)
    assert type(result) is WithAffine
    assert result.meta == x.meta
    assert result.meta is not x.meta


def test_the_examples_run():
    import doctest

    failed, tried = doctest.testmod(nn)
    assert tried
    assert not failed


def test_the_operators_stay_out_of_cuda_graphs():
    """They wait for the device, which a graph's capture forbids."""
    for name in "diffuse", "diffuse_backward", "denoise":
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.gpudiff, name).default.tags


def test_a_missing_pixel_leaves_kappa_its_gradient():
    x = images(1, 1, 8, 8, dtype="float64")
    x[0, 0, 3, 3] = torch.nan

    def loss(kappa):
        return nn.diffuse(x, kappa, 3)[~x.isnan()].square().sum()

    loss(kappa := torch.tensor(0.1, dtype=x.dtype, requires_grad=True)).backward()
    slope = (loss(0.1 + 1e-6) - loss(0.1 - 1e-6)) / 2e-6
    assert kappa.grad.item() == pytest.approx(slope.item(), 1e-5)
    assert torch.equal(nn.diffuse(x, kappa, 3).isnan(), x.isnan())


def test_forward_mode_is_refused():
    x, kappa = images(1, 1, 8, 8), torch.tensor(0.1)
    for function, at in (
        (nn.Diffuse(0.1), x),
        (lambda k: nn.diffuse(x, k), kappa),
        (nn.Denoise(), x),
    ):
        with pytest.raises(RuntimeError, match="no forward-mode derivative"):
            torch.func.jvp(function, (at,), (torch.ones_like(at),))


def test_denoise_takes_one_picture_as_a_transform_must():
    picture = torch.randn(3, 48, 48, generator=torch.Generator().manual_seed(0))
    assert torch.equal(nn.Denoise()(picture), nn.Denoise()(picture[None])[0])

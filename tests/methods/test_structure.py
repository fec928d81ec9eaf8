"""Edge-enhancing and coherence-enhancing diffusion, tested by their properties."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from gpudiff import diffuse, filters
from gpudiff.operations.tensor_diffusion import divergence
from tests.support import discs, error, noisy, random


def moments(u, spacing):
    places = (np.indices(u.shape).T - np.array(u.shape) // 2).reshape(-1, u.ndim) * spacing
    return np.einsum("n,ni,nj->ij", u.T.ravel(), places, places) / u.sum()


def point(*shape):
    u = np.zeros(shape)
    u[tuple(n // 2 for n in shape)] = 1
    return u


@pytest.mark.parametrize(
    "tensor", [[[0.7, 0.4], [0.4, 0.3]], [[0.6, 0.2, -0.1], [0.2, 0.5, 0.3], [-0.1, 0.3, 0.5]]]
)
def test_a_constant_tensor_spreads_a_point_by_twice_itself_a_unit_of_time(tensor):
    u = point(*[21] * len(tensor))
    cells = np.multiply.outer(tensor, np.ones([22] * u.ndim))
    for _ in range(8):
        u += 0.25 * divergence(cells, u)
    assert_allclose(moments(u, 1), 2 * np.array(tensor) * 2, atol=1e-9)


@pytest.mark.parametrize(("shape", "spacing"), [((41, 61), (1.5, 1)), ((31, 37, 37), (1.2, 1, 1))])
def test_far_below_kappa_it_is_a_gaussian_blur(backend, shape, spacing):
    u, time = point(*shape), 5
    result = filters.edge_enhancing(u, kappa=1e6, time=time, spacing=spacing, backend=backend)
    assert_allclose(moments(result, spacing), 2 * time * np.eye(u.ndim), atol=1e-3)
    expected = ndimage.gaussian_filter(u, np.sqrt(2 * time) / np.array(spacing))
    assert_allclose(result, expected, atol=0.1 * expected.max())


@pytest.mark.parametrize("operation", [filters.edge_enhancing, filters.coherence_enhancing])
@pytest.mark.parametrize("shape", [(19, 23), (7, 8, 9)])
def test_the_mean_is_kept_and_the_variance_falls(backend, operation, shape):
    image = random(shape, "f8")
    image.flat[20] = np.nan
    result = operation(image, kappa=4, time=3, backend=backend)
    assert np.nanmean(result) == pytest.approx(np.nanmean(image), rel=1e-12)
    assert np.nanstd(result) < 0.8 * np.nanstd(image)


def test_edge_enhancing_cleans_flat_regions_and_their_edges():
    clean = ndimage.gaussian_filter(np.where(discs(9) > 0.3, 180.0, 60), 0.5)
    image, rim = noisy(clean), ndimage.morphological_gradient(clean, 3) > 30
    result = filters.edge_enhancing(image)
    assert 20 * np.log10(25 / error(result, clean)) > 8
    assert error(result, clean, rim) < 0.9 * error(diffuse(image), clean, rim)


def stripes(degrees, side=128):
    y, x = np.indices((side, side))
    angle = np.radians(degrees)
    return 128 + 60 * np.sin((x * np.cos(angle) + y * np.sin(angle)) * 2 * np.pi / 9)


def test_coherence_enhancing_gains_alike_at_every_angle():
    cleans = [stripes(degrees, 256) for degrees in (0, 4, 10, 22.5, 35, 45, 60, 90, 135)]
    gains = [
        20 * np.log10(40 / error(filters.coherence_enhancing(noisy(c, 40)), c)) for c in cleans
    ]
    assert min(gains) > 8
    assert np.ptp(gains) < 1


@pytest.mark.parametrize("degrees", [0, 30])
def test_coherence_enhancing_closes_gaps(degrees):
    clean, gap = stripes(degrees), np.s_[62:66, 20:108]
    broken = clean.copy()
    broken[gap] = 128
    assert error(filters.coherence_enhancing(broken), clean, gap) < 0.4 * error(broken, clean, gap)


def test_lengths_in_another_unit_are_explained():
    with pytest.raises(ValueError, match="in the spacing's units"):
        filters.edge_enhancing(random((9, 9)), spacing=(1e-6, 1e-6))

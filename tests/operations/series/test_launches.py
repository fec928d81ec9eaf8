"""Each kernel of a series against its definition, at rims and on odd sides."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from gpudiff.backends import selection
from gpudiff.models.model import shipped
from gpudiff.operations.series import definition as defined
from gpudiff.operations.series.launches import Steps
from gpudiff.operations.trained.plan import model_test
from tests.support import random

pytestmark = pytest.mark.parametrize("backend", ["native", "cuda"], indirect=True)
CHANNELS, SLICES, FRAMES = 3, 2, 2
LAYERS, MAPS = CHANNELS * SLICES, FRAMES * SLICES


def compare(backend, step, *arguments, rtol=1e-4):
    """The step's results, which are those of its definition."""
    device = selection.load(backend).kernels()

    def there(value):
        if not isinstance(value, np.ndarray) or value.ndim < 3:
            return value
        device.convert(device.upload(value), copy := device.empty(*value.shape))
        return copy

    results = (
        getattr(Steps(device, CHANNELS, SLICES), step)(*map(there, arguments)),
        getattr(defined.Steps(CHANNELS), step)(*arguments),
    )
    ours, expected = (each if isinstance(each, tuple) else (each,) for each in results)
    ours = [device.download(each) for each in ours]
    for pair in zip(ours, expected, strict=True):
        assert_allclose(*pair, rtol=rtol, atol=1e-3)
    return ours


def between(low, high, *shape, seed=0):
    return low + (high - low) * random(shape, seed=seed) / 255


def flows(*blocks):
    """None, slight ones, and some that point far outside."""
    reaches = np.resize(np.float32([0, 1, 1, 4, 40]), blocks)
    return between(-1, 1, 2 * MAPS, *blocks) * reaches


def test_odd_sides_and_uneven_slices(backend):
    planes = random((SLICES, 7, 9))
    compare(backend, "shrink", planes, rtol=1e-7)
    compare(
        backend, "noise_variance", model_test(shipped("volume"), (14, 18)).plan, planes, rtol=1e-7
    )


@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 5, 3), (2, 9, 33), (1, 4, 131)])
@pytest.mark.parametrize("reach", [1, 16, 512])
def test_a_blur_is_the_binomial_law_with_mirrored_rims(backend, shape, reach):
    taps = stats.binom.pmf(range(2 * reach + 1), 2 * reach, 0.5)
    expected = ndimage.correlate1d(ndimage.correlate1d(random(shape), taps, 1), taps, 2)
    assert_allclose(compare(backend, "blur", random(shape), reach)[0], expected, atol=1e-3)


@pytest.mark.parametrize("sides", [(3, 2), (13, 21), (22, 27), (16, 24)])
def test_the_flows_sums(backend, sides):
    blocks = [-(-side // defined.FLOW_SIDE) for side in sides]
    own, window = between(0, 1, SLICES, *sides), between(0, 1, MAPS, *sides, seed=1)
    flow, variance = flows(*blocks), between(0.1, 1, SLICES, *blocks)
    compare(backend, "flow_equations", own, window, flow, flow[::-1].copy(), variance, 0.3)
    compare(backend, "flow_misfits", own, window, flow, variance, 0.3)


@pytest.mark.parametrize("blocks", [(1, 1), (4, 6)])
def test_frames_that_are_moved(backend, blocks):
    sides, flow = [8 * n for n in blocks], flows(*blocks)
    own, window = between(0, 1, LAYERS, *sides), between(0, 1, FRAMES * LAYERS, *sides, seed=1)
    compare(backend, "cell_differences", own, window, flow)
    weights = between(0.1, 1, MAPS, *(4 * n for n in blocks))
    compare(backend, "merge_frames", FRAMES, window, flow, weights)


def test_likeness_and_its_uses(backend):
    sides, coarse = (12, 20), (2, 3)
    own, maps = (between(0.5, 2, n, *sides, seed=n) for n in (SLICES, MAPS))
    differences = between(-2, 2, FRAMES * LAYERS, *sides, seed=1)
    cells, surroundings = between(0, 3, LAYERS, *sides), between(0, 3, LAYERS, 3, 5)
    compare(backend, "band_energies", cells, surroundings, differences, own, maps)
    limits = defined.Likeness((0.4, 0.2, 0.1), (1.0, 2.0, 0.5), 0.3)
    compare(backend, "unlikeness", limits, between(-0.3, 1, 6 * MAPS, *coarse))
    unlike, votes = between(0, 2, MAPS, *coarse), np.float32([1, 0.5])
    inputs = (votes, own, maps, maps[::-1].copy(), differences, unlike)
    compare(backend, "conductance_in_time", defined.Tolerance(0.5, 0.5, 1, 1), *inputs)
    inputs = (between(0, 2, MAPS, *sides, seed=n) for n in range(4))
    compare(backend, "background_gate", defined.Gate(0.2, 0.7), *inputs, unlike)

"""The kernels that examine samples agree with NumPy, and a device keeps the work to itself."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpudiff
from gpudiff.arrays.image import Image
from gpudiff.backends import selection
from gpudiff.noise.estimation import estimates
from gpudiff.noise.examining import Questions, choosing
from gpudiff.noise.examining.choosing import mismatch
from gpudiff.noise.examining.groups import Groups
from gpudiff.noise.examining.host import HostSamples
from gpudiff.noise.examining.summary import SUMMARY, changing_steps
from gpudiff.operations.trained.repair import find_spikes
from tests.cuda_double import machine_code
from tests.support import noisy, photo

LAYOUTS = {
    "grey": Groups(48, 64, 1, 1, 1, 1, 6),
    "colour": Groups(48, 64, 3, 2, 1, 1, 2),
    "volume": Groups(48, 64, 3, 1, 3, 2, 1),
    "two slices": Groups(48, 64, 1, 1, 1, 2, 3),
}


def planes(unit=1.0):
    """Each has its own noise. Some are partly a mosaic, partly flat, or have hot pixels."""
    values = np.stack([noisy(photo(side=64)[:48], 1 + 2 * n, n) for n in range(6)])
    values[1:4, :32:2, ::2] += 70
    values[::2, 32:, :16] = 9
    values[:, 5::11, 7::13] += 200
    return unit * values.astype(float)


def asked(layout):
    groups = LAYOUTS[layout]
    at_nodes = np.random.default_rng(0).random((groups.blocks, 5), np.float32)
    return groups, Questions(at_nodes, 1.7, layout)


@pytest.fixture(params=["native", "cuda"])
def examine(request):
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    return partial(choosing.examine, selection.load(request.param))


@pytest.mark.parametrize("unit", [1e-200, 1.0])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_summaries_and_readings_are_as_defined(examine, layout, unit):
    groups, values = LAYOUTS[layout], planes(unit)
    found, defined = examine(values, *asked(layout)), HostSamples(None, values, *asked(layout))
    for n in range(groups.samples):
        assert (found.values(n) == defined.values(n)).all()
        for name in SUMMARY.names:
            assert_allclose(found.summary(n)[name], defined.summary(n)[name], 1e-3, err_msg=name)
        readings = (each.reading(n) for each in (found, defined))
        for ours, expected in zip(*readings, strict=True):
            assert_allclose(ours, expected, 1e-4, 2e-3 * np.ndim(expected))


def test_blocks_with_holes_do_not_count(examine):
    values = planes()
    values[2, :20, :18] = np.nan
    found, defined = (
        examine(values, *asked("colour")).summary(0),
        HostSamples(None, values, *asked("colour")).summary(0),
    )
    assert (found["whole"], found["holes"]) == (8, 20 * 18)
    for name in ("low", "high", "roughness", "finest", "coloured", "checkered"):
        assert_allclose(found[name], defined[name], 1e-3, err_msg=name)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_spikes_are_counted_as_the_rule_finds_them(examine, layout):
    samples = examine(planes(), *asked(layout))
    for n in range(LAYOUTS[layout].samples):
        step = np.quantile(changing_steps(samples.values(n)), 0.5, method="lower")
        spikes = find_spikes(samples.values(n), 1.7 * step)
        assert len(spikes.hot) > spikes.hot.sum() > 0
        assert samples.suspects(n)[4:].tolist() == [spikes.hot.sum(), len(spikes.hot)]


@pytest.mark.parametrize("colour", [False, True])
def test_only_a_few_numbers_come_back_from_a_device(cupy, gpu, colour):
    image = noisy(photo(colour=colour, side=160), 15)
    expected = gpudiff.estimate_noise(image)
    assert gpudiff.estimate_noise(cupy.asarray(image)) == pytest.approx(expected, 1e-3)
    assert sum(size for what, *_, size in gpu.log if what == "download") < 1000


def test_odd_images_do_not_disturb_the_others_of_a_batch(cupy):
    images = np.stack([noisy(photo(side=48), 5 + 4 * n, n) for n in range(5)]).astype("f4")
    images[0], images[1, 9, 9], images[2] = 7, np.nan, np.nan
    found, expected = (
        [run.estimate.sigma for (run,) in estimates(Image(array, None, (0,)))]
        for array in (cupy.asarray(images), images)
    )
    assert_allclose(found, expected, 1e-3)
    assert_allclose(found, [0, 9, 0, 17, 21], 0.15)


def test_a_wrong_network_fails_the_self_test(cupy, monkeypatch):
    from gpudiff.noise.examining import network

    assert mismatch(selection.load("cuda")) is None
    read = network.read
    monkeypatch.setattr(network, "read", lambda *x: read(*x)._replace(level=read(*x).level + 0.01))
    assert mismatch(selection.load("cuda")) == "gives the wrong level"


def test_a_second_picture_replays_the_launches_and_gets_its_own_answer(cupy, gpu):
    images = [noisy(photo(side=96), sigma).astype("f4") for sigma in (8, 25)]
    gpudiff.estimate_noise(cupy.asarray(images[0]))
    second = cupy.asarray(images[1])
    gpu.log.clear()
    assert gpudiff.estimate_noise(second) == pytest.approx(gpudiff.estimate_noise(images[1]), 1e-3)
    actions = [entry[0] for entry in gpu.log]
    assert (actions.count("synchronise"), actions.count("upload")) == (1, 1)


def test_samples_that_are_in_use_keep_their_arrays(cupy):
    examine = partial(choosing.examine, selection.load("cuda"))
    first = examine(planes(), *asked("grey"))
    before = first.statistics(0)
    examine(planes()[::-1].copy(), *asked("grey"))
    assert first.statistics(0).tobytes() == before.tobytes()


def test_floats_on_a_device_give_what_doubles_do(cupy):
    """One value is as far out as a float can be, as a GeoTIFF's "no data" is."""
    values = planes().astype("f4")
    values[5, 3, 3] = np.finfo("f4").min
    found = choosing.examine(selection.load("cuda"), values, *asked("grey"))
    defined = HostSamples(None, values.astype(float), *asked("grey"))
    for n in range(6):
        assert (found.values(n) == defined.values(n)).all()
        for name in "low", "high", "holes", "lines", "whole", "power":
            assert_allclose(found.summary(n)[name], defined.summary(n)[name], 1e-3, 1e-9)
    for ours, expected in zip(found.reading(0), defined.reading(0), strict=True):
        assert_allclose(ours, expected, 1e-4, 2e-3 * np.ndim(expected))


def test_the_estimate_has_no_long_thread_and_hardly_a_double(cupy, double):
    picture = np.pad(photo(colour=True, side=200), [(0, 312), (0, 312), (0, 0)], "symmetric")
    tallies = machine_code.estimate_tallies(double, cupy.asarray(noisy(picture, 15).astype("f4")))
    print(*tallies, sep="\n")
    assert 1000 < max(longest for _, longest, _ in tallies) <= 50_000
    assert 0 < sum(doubles for *_, doubles in tallies) <= 100_000

"""A model is its file: any file of a shape that the kernels have can run."""

import json
import pickle

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import denoise
from gpudiff.backends import selection
from gpudiff.models.model import SHIPPED, Model, shipped, shipped_designs
from gpudiff.operations.trained.plan import model_test
from tests.support import noisy, photo, record_of

IMAGE = noisy(photo(side=40)).astype("f4")


def altered(path, name="grey-white-fast", **changes):
    np.savez_compressed(path, **shipped(name).weights | changes)
    return path


def test_weights_are_small_plain_arrays():
    paths = list(SHIPPED.glob("*.npz"))
    assert {path.stem for path in paths} == {"noise", *shipped_designs()}
    assert all(path.stat().st_size < 1e6 for path in paths)
    for path in paths:
        arrays = dict(np.load(path, allow_pickle=False))
        making = json.loads(str(arrays.pop("making")))
        arrays.pop("design", None)
        assert all(array.dtype.kind in "fi" for array in arrays.values())
        assert making["recipe"] == path.stem
        assert {"seed", "steps", "pictures", "parent"} <= making.keys()


def test_a_copy_of_a_shipped_file_gives_its_result(backend, tmp_path):
    result = denoise(IMAGE, sigma=25, model=altered(tmp_path / "mine.npz"), backend=backend)
    assert_array_equal(result, denoise(IMAGE, sigma=25, fast=True, backend=backend))


def test_two_files_of_one_name_keep_their_own_weights(backend, tmp_path):
    """With no synthesis filters, no stage changes anything."""
    path = tmp_path / "grey-fast.npz"
    denoise(IMAGE, sigma=25, model=altered(path), backend=backend)
    altered(path, synthesis=0 * shipped("grey-white-fast").weights["synthesis"])
    assert_allclose(denoise(IMAGE, sigma=25, model=path, backend=backend), IMAGE, atol=1e-3)


def test_a_model_travels_with_its_plan(tmp_path):
    model = Model.load(altered(tmp_path / "mine.npz"))
    (tmp_path / "mine.npz").unlink()
    assert pickle.loads(pickle.dumps(model)) == model
    lazy = denoise(dask.array.from_array(IMAGE), sigma=25, model=model)
    assert_array_equal(lazy.compute(), denoise(IMAGE, sigma=25, fast=True))


def test_an_image_that_it_is_not_for_gets_the_default_and_a_finding():
    assert record_of(IMAGE, model=shipped("grey"))["model"] == "grey"
    record = record_of(IMAGE, model=shipped("colour"))
    assert record["model"] == record_of(IMAGE)["model"]
    assert "other_model" in [finding["name"] for finding in record["findings"]]


def design(**changes):
    return json.dumps(shipped("grey-white-fast").design._asdict() | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"format": 99},
        {"design": "{"},
        {"design": design(levels=[2, 1, 0])},
        {"design": design(levels=[2, 0, 0, 0])},
        {"design": design(shape=[1, 1, 64])},
        {"mixing": np.full((4, 32, 32), np.nan, "f4")},
        {"mixing": np.zeros((4, 32, 32), "f8")},
        {"mixing": np.array([print], object)},
        {"scope": '{"sigma": [0, 1]}'},
        {"padding": np.zeros(1 << 27, "u1")},
    ],
)
def test_a_damaged_or_foreign_file_is_refused_by_name(tmp_path, changes):
    with pytest.raises(ValueError, match=r"bad\.npz cannot be read as a model"):
        denoise(IMAGE, model=altered(tmp_path / "bad.npz", **changes))


def test_a_file_of_another_kind_is_refused_with_no_advice_to_unpickle_it(tmp_path):
    (tmp_path / "a.png").write_bytes(b"not a model")
    with pytest.raises(ValueError, match=r"not a zip file\. Give a file"):
        Model.load(tmp_path / "a.png")


@pytest.mark.parametrize("name", ["grey-white-fast", "colour-white-fast"])
def test_each_stage_may_use_fewer_filters_and_states(backend, tmp_path, name):
    """A stage ends at its last weight that is not zero, even if only the next stage reads it."""
    weights = {key: value.copy() for key, value in shipped(name).weights.items()}
    for stage, (filters, states) in enumerate([(20, 28), (36, 3), (9, 12)]):
        weights["to_state"][stage, filters - 6 :] = weights["synthesis"][stage, filters:] = 0
        weights["to_edge"][stage, states:] = weights["mixing"][stage + 1 :][:1, states:] = 0
    weights["mixing"][2, 5] = 0.3
    model = Model.load(altered(tmp_path / "narrow.npz", name, **weights))
    assert [width[:2] for width in model.widths[:3]] == [(20, 28), (36, 8), (12, 12)]
    assert model_test(model, (19, 70)).mismatch(selection.load(backend)) is None


@pytest.mark.parametrize("name", ["grey-white-fast", "colour-white-fast", "volume"])
def test_zeros_anywhere_in_the_weights_give_the_definitions_result(backend, tmp_path, name):
    """A CPU skips blocks of zeros. These leave gaps of every length, and outputs with no input."""
    rng = np.random.default_rng(0)
    weights = {key: value.copy() for key, value in shipped(name).weights.items()}
    filters = shipped(name).design.shape.filters
    analysis = weights["analysis"].reshape(len(weights["analysis"]), 9, -1, 4, filters // 8, 8)
    analysis *= rng.random((len(analysis), 1, analysis.shape[2], 1, filters // 8, 1)) < 0.6
    weights["synthesis"][:, 4:12] = weights["synthesis"][:, 20:24] = 0
    for key in "to_state", "mixing", "to_edge":
        stages, inputs, outputs = weights[key].shape
        blocks = weights[key].reshape(stages, inputs // 4, 4, outputs // 8, 8)
        blocks *= rng.random((stages, inputs // 4, 1, outputs // 8, 1)) < 0.7
        blocks[..., 1, :] = 0
    model = Model.load(altered(tmp_path / "sparse.npz", name, **weights))
    assert model_test(model, (19, 70)).mismatch(selection.load(backend)) is None


@pytest.mark.parametrize("name", ["colour", "colour-jpeg", "colour-fast"])
def test_the_work_is_the_count_of_the_weights_that_are_used(name):
    model, total, states_in = shipped(name), 0, 0
    for stage, level, (filters, states, _) in zip(
        model.stages, model.design.levels, model.widths, strict=True
    ):
        used = (stage.analysis[:, :filters], stage.synthesis, stage.to_state[:, :states])
        used += (stage.to_edge[:, :filters], stage.mixing[:states_in, :states])
        total += (sum(map(np.count_nonzero, used)) + 9 * states_in) / 4 ** (level + 1)
        states_in = states
    assert model.multiply_adds == total

"""`learn`, from arrays and files to a model that beats the default."""

import json
import pickle
import re
import warnings
from importlib.util import find_spec

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

import gpudiff
from gpudiff.learning import patches
from gpudiff.models.model import Model
from tests.learning.instrument import exposure, pairs, scene
from tests.support import cli, error, missing, noisy, python, save


@pytest.fixture(autouse=True)
def _torch():
    if not find_spec("torch"):
        missing("torch")


def gain(model, clean, image, **options):
    ours, usual = (gpudiff.denoise(image, model=m, **options) for m in (model, None))
    return 20 * np.log10(error(usual, clean) / error(ours, clean))


def folders(tmp_path, images, cleans):
    for n, (image, clean) in enumerate(zip(images, cleans, strict=True)):
        (
            save(tmp_path / f"in/secret-{n}.npy", image),
            save(tmp_path / f"clean/secret-{n}.npy", clean),
        )
    return "learn", tmp_path / "in", tmp_path / "clean", "-o", tmp_path / "model.npz"


def test_the_command_learns_from_pairs_with_no_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    images, cleans = pairs()
    done = cli(*folders(tmp_path, images, [3 * c + 40 for c in cleans]), "--steps=80", "--json")
    scores = json.loads(done.stdout)["scores"]
    assert gain(tmp_path / "model.npz", scene(50), exposure(scene(50), 50)) > 0.5
    n = int(re.search(r"<h3>secret-(\d)", (tmp_path / "model.npz.html").read_text())[1])
    held_out = gain(tmp_path / "model.npz", cleans[n], images[n])
    assert scores["mean_gain_over_default"] == pytest.approx(held_out, abs=0.2)
    assert scores["nonlinearity"] < 0.02
    assert all(words in done.stderr for words in ("best blur", "False spots", "s are left"))
    assert (tmp_path / "model.npz.html").read_text().count("<img") == 4
    stored = dict(np.load(tmp_path / "model.npz", allow_pickle=False))
    assert json.loads(str(stored["making"])).items() >= {"from": "pairs", "seed": 0}.items()
    assert Model.load(tmp_path / "model.npz").scores == scores
    assert "secret" not in "".join(str(each) for each in stored.values() if not each.ndim)
    assert sum(each.size for each in stored.values() if each.ndim) < 100_000


def test_repeats_need_no_clean_image():
    stacks = [np.stack([exposure(scene(n), 10 * n + m) for m in range(2)]) for n in range(5)]
    model = gpudiff.learn(stacks, steps=80)
    assert gain(model, scene(50), exposure(scene(50), 500)) > 0.3


def test_colour_and_volumes_have_models_of_their_own():
    for axes, stack in ("CYX", 3), ("ZYX", 9):
        cleans = [np.stack([scene(n, 64) * (1 + c / 20) for c in range(stack)]) for n in range(4)]
        images = list(map(exposure, cleans, range(4)))
        model = gpudiff.learn(images[:3], cleans[:3], steps=30, axes=axes)
        assert model.design.shape[:2] == ((3, 1) if axes == "CYX" else (1, 3))
        assert gain(model, cleans[3], images[3], axes=axes) > 0.05


def test_mosaics_have_a_model_of_their_own(tmp_path):
    for n in range(4):
        clean = scene(n) * np.tile([[0.6, 1], [1, 0.4]], (48, 48))
        for side, values in ("in", exposure(clean, n, 12)), ("clean", clean):
            (tmp_path / side).mkdir(exist_ok=True)
            fits.writeto(tmp_path / f"{side}/{n}.fits", values, fits.Header({"BAYERPAT": "RGGB"}))
    model = gpudiff.learn(tmp_path / "in", tmp_path / "clean", steps=40)
    assert model.design.purpose == "mosaic"
    assert model.scores["mean_gain_over_default"] > 0.05


def test_a_seed_decides_the_model_and_torch_is_left_as_it_was():
    import torch

    before = torch.get_rng_state(), torch.get_num_threads()
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        digests = [gpudiff.learn(*pairs(2), steps=6, seed=seed).digest for seed in (1, 1, 2)]
    assert digests[0] == digests[1] != digests[2]
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1] == torch.get_num_threads()


def test_a_model_that_is_no_better_is_not_written(tmp_path):
    """The held-out scene's reference is the default's own result, which nothing else can match."""
    images = [noisy(scene(n), 25, n) for n in range(2)]
    cleans = list(map(gpudiff.denoise, images))
    assert (
        "Nothing was written"
        in cli(*folders(tmp_path, images, cleans), "--steps=6", status=1).stderr
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["clean", "in"]
    with pytest.warns(UserWarning, match="does not beat the default"):
        gpudiff.learn(images, cleans, steps=6)


def test_ctrl_c_keeps_the_best_model_so_far(tmp_path, monkeypatch):
    batch, count = patches.Patches.batch, iter(range(70))

    def interrupted(self):
        if next(count, None) is None:
            raise KeyboardInterrupt
        return batch(self)

    monkeypatch.setattr(patches.Patches, "batch", interrupted)
    assert "was kept" in cli(*folders(tmp_path, *pairs()), "--steps=9999", status=130).stderr
    assert Model.load(tmp_path / "model.npz").scores["steps"] == 50


def test_a_layer_takes_a_model_to_another_process(tmp_path):
    import torch

    from gpudiff.models.model import shipped

    image, layer = exposure(scene(0), 0), gpudiff.nn.Denoise(model=shipped("grey-fast"))
    expected = gpudiff.denoise(image, model=shipped("grey-fast"))
    assert error(expected, gpudiff.denoise(image)) > 0.1
    (tmp_path / "layer").write_bytes(pickle.dumps((layer, torch.from_numpy(image)[None, None])))
    done = python(f"""
import numpy, pickle
layer, x = pickle.load(open({str(tmp_path / "layer")!r}, "rb"))
numpy.save({str(tmp_path / "result.npy")!r}, layer(x).numpy())
""")
    assert done.returncode == 0, done.stderr
    assert_array_equal(np.load(tmp_path / "result.npy")[0, 0], expected)

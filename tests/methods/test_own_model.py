"""A user's model runs wherever the default does, unless it is not for the image."""

import json

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import denoise
from gpudiff.models.model import Model, Scope, shipped
from gpudiff.napari.work import Job
from tests.support import as_jpeg, cli, error, grain, load, noisy, photo, record_of, save

IMAGE = noisy(photo(side=96), 20).astype("f4")


def model_of(name="grey", *, synthesis=0.0, color="auto"):
    """With no synthesis filters, no stage changes anything, so it is plain where it ran."""
    parent = shipped(name)
    weights = {key: each for key, each in parent.weights.items() if each.ndim}
    weights["synthesis"] = np.float32(synthesis) * weights["synthesis"]
    scope = Scope((15, 25), (0.04, 0.1), (0.9, 1.1), color)
    return Model.of(weights, design=parent.design._asdict(), scope=scope._asdict())


def test_it_runs_in_chunks_stacks_series_and_napari(tmp_path):
    model_of().save(path := tmp_path / "mine.npz")
    assert_allclose(
        denoise(dask.array.from_array(IMAGE, 48), model=path).compute(), IMAGE, atol=0.01
    )
    job = Job(IMAGE, (1, 1), False, "YX", "auto", 1, model=str(path))
    assert_allclose(job.compute(np.s_[10:40, 0:96]), IMAGE[10:40], atol=0.01)
    frames = noisy(np.stack([photo(side=64)] * 4), 20).astype("f4")
    assert_allclose(denoise(frames, axes="NYX", model=path), frames, atol=0.01)
    assert record_of(frames, axes="TYX", model=path)["model"] == "mine"
    ours, usual = (denoise(frames, axes="TYX", model=each) for each in (path, None))
    assert error(ours, photo(side=64)) > 1.5 * error(usual, photo(side=64))


def test_other_units_are_not_other_noise():
    assert_allclose(denoise(IMAGE / 255, model=model_of()), IMAGE / 255, atol=1e-4)


@pytest.mark.parametrize(
    ("image", "why"),
    [
        (noisy(photo(side=96), 90), "far weaker noise"),
        (noisy(photo(side=96), 4), "far stronger noise"),
        (photo(side=96) + 20 * grain((96, 96), 1), "far finer noise"),
        (noisy(photo(colour=True, side=96), 20), "single channels, and not for colour pictures"),
        (noisy(np.stack([photo(side=40)] * 6), 20), "not for volumes"),
        (as_jpeg(photo(), 20), "not for deblocking"),
    ],
)
def test_an_image_that_it_is_not_for_gets_the_default_and_a_warning(image, why):
    with pytest.warns(UserWarning, match=why):
        result = denoise(image, model=model_of())
    assert error(result, denoise(image)) < 0.1 * error(result, image)


def test_three_channels_are_taken_as_they_were_when_it_learnt():
    image = noisy(photo(colour=True, side=96), 20)
    assert record_of(image, model=model_of(color="independent"))["model"] == "learnt"


def test_a_batch_is_done_again_for_another_model_and_notes_what_got_the_default(tmp_path):
    save(tmp_path / "in/a.npy", IMAGE), save(tmp_path / "in/b.npy", noisy(photo(side=96), 90))

    def batch(*flags):
        return json.loads(cli("batch", tmp_path / "in", tmp_path / "out", "--json", *flags).stdout)

    model_of(synthesis=1).save(path := tmp_path / "mine.npz")
    first = batch("--model", path)
    assert ["far weaker" in "".join(file["notes"]) for file in first["files"]] == [False, True]
    assert batch("--model", path)["done"] == 0
    model_of().save(path)
    assert batch("--model", path, "--report")["done"] == 2
    assert Model.load(path).digest in (tmp_path / "out/.gpudiff-manifest.jsonl").read_text()
    assert "model mine" in (tmp_path / "out/gpudiff-report.html").read_text()
    assert batch()["done"] == 2


def test_a_preset_names_a_model_beside_it(tmp_path):
    (tmp_path / "presets").mkdir()
    model_of(synthesis=0.5).save(tmp_path / "presets/mine.npz")
    (preset := tmp_path / "presets/a.json").write_text('{"format": 1, "model": "mine.npz"}')
    cli("denoise", save(tmp_path / "a.npy", IMAGE), tmp_path / "b.npy", "--preset", preset)
    assert_array_equal(load(tmp_path / "b.npy"), denoise(IMAGE, model=model_of(synthesis=0.5)))


@pytest.mark.parametrize("content", [None, b"", "half", "other arrays"])
def test_the_command_refuses_what_is_no_model(tmp_path, content):
    model_of().save(path := tmp_path / "mine.npz")
    if content == "other arrays":
        np.savez(path, pixels=IMAGE)
    elif content is None:
        path.unlink()
    else:
        path.write_bytes(content and path.read_bytes()[:100_000])
    source = save(tmp_path / "a.npy", IMAGE)
    said = cli("denoise", source, tmp_path / "b.npy", "--model", path, status=2).stderr
    assert "mine.npz cannot be read as a model" in said
    assert "pickle" not in said
    assert not (tmp_path / "b.npy").exists()

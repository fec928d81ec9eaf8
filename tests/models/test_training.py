"""The package runs the networks that the training code defines, and training can be resumed."""

import json
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from gpudiff.models.model import SHIPPED, Model, conditions, layers_read, shipped, shipped_designs
from gpudiff.models.shapes import KNOTS, SCALES, WIDTH_STEP, Traits
from gpudiff.noise import network
from gpudiff.noise.examining import features
from gpudiff.noise.examining.network import read, shipped_weights
from gpudiff.noise.examining.statistics import describe_blocks, split
from gpudiff.operations import Faults, Noise, Restoration
from gpudiff.operations.trained import definition as trained
from gpudiff.operations.trained.noise import opponent_basis
from tests.support import discs, missing, noisy, photo, save


@pytest.fixture
def torch():
    try:
        return import_module("torch")
    except ImportError:
        missing("torch")


@pytest.fixture
def scenes(torch, tmp_path, monkeypatch):
    from gpudiff.models.training import scenes, solids

    save(tmp_path / "a.png", np.tile(photo(colour=True, side=200), (3, 3, 1)))
    Image.fromarray((discs(9) * 60_000).astype("u2")).save(tmp_path / "b.png")
    monkeypatch.setattr(scenes, "DRAWINGS", 1)
    found, rng = scenes.Scenes.from_files(sorted(tmp_path.iterdir()), 0), np.random.default_rng(0)
    found.solids = {
        "tissue": [solids.tissue(rng)],
        "specimen": [solids.specimen(rng)],
        "head": [solids.head(rng, solids.tissue(rng))],
    }
    return found


@pytest.mark.parametrize("name", shipped_designs())
def test_the_shipped_stages_are_the_trained_ones(torch, name):
    from gpudiff.models.training import trainable

    shape = shipped(name).design.shape
    ours, depth = trainable.TrainableModel(shipped(name).design), 1 if shape.slices == 1 else 4
    ours.start_from({k: torch.tensor(v) for k, v in shipped(name).weights.items() if v.ndim})
    image = noisy(np.stack([photo(side=32) / 20] * shape.channels * depth), 1)
    bands, curve = np.linspace(0.7, 1.4, SCALES * shape.channels), np.linspace(0.6, 1.5, KNOTS)
    noise = Noise(
        1.0,
        tuple(bands),
        tuple(curve),
        1.0,
        11.0,
        traits=Traits(0.2, 0.7, 0.5),
        direction=(0.3,) * SCALES,
    )
    plan = Restoration(shipped(name), noise, Faults(), 0.0, ((-99, 99),) * shape.channels, (32, 32))
    basis = opponent_basis(shape.channels)
    planes = np.einsum("ij,sjyx->siyx", basis, image.reshape(depth, -1, 32, 32))
    told = [
        np.stack([part] * depth)
        for part in (
            *conditions(bands, noise.direction, noise.traits),
            curve,
            (1, 11),
            np.ones((32, 32)),
        )
    ]
    planes, *told = (torch.tensor(part, dtype=torch.float32) for part in (planes, *told))
    expected = np.einsum(
        "ij,siyx->sjyx", basis, ours(planes, trainable.NoiseInputs(*told), depth).detach()
    )
    assert_allclose(trained.restored_values(plan, image), expected.reshape(image.shape), atol=2e-3)


def test_the_fast_stage_has_torchs_gradient(torch):
    from gpudiff.models.training.stage import FastStage, plain_stage

    torch.manual_seed(0)
    shapes = [(2, 6, 20, 12), (2, 6, 20, 32), (2, 64), (2, 32), (2, 64)]
    shapes += [(108, 64), (64, 32), (9, 32), (32, 32), (32, 64), (64, 36)]
    inputs = [torch.randn(shape) * 0.3 for shape in shapes]
    inputs[2].abs_()
    inputs = [part.requires_grad_() for part in inputs]
    inverse_noise, weights = torch.rand(2, 6, 20), torch.randn(2, 6, 20, 36)
    results = []
    for stage in (plain_stage, FastStage.apply):
        outputs = torch.cat(stage(inverse_noise, *inputs), 3)
        results.append([outputs.detach(), *torch.autograd.grad((outputs * weights).sum(), inputs)])
    for plain, fast in zip(*results, strict=True):
        assert_allclose(fast, plain, atol=1e-4 * float(plain.abs().max()))


def test_the_shipped_estimator_is_the_trained_one(torch):
    from gpudiff.models.training.estimator import Estimator

    model = Estimator()
    model.load_state_dict(
        {name: torch.tensor(shipped_weights()[name]) for name in model.state_dict()}
    )
    image = np.moveaxis(noisy(photo(colour=True)), 2, 0)
    seen, nodes = (
        features.describe(describe_blocks(split(image)), 3, "colour"),
        np.kron(*[features.node_weights(8)] * 2),
    )
    parts = (seen.blocks, seen.knots, features.tents(seen.positions, KNOTS), nodes)
    trained = model(*(torch.tensor(part[None]).float() for part in parts))
    y = {name: value[0].detach() for name, value in trained.items()}
    said = network.answer(read(seen, nodes))
    assert_allclose(said.spectrum.ravel(), y["bands"].exp(), rtol=1e-3)
    assert_allclose(said.direction, y["direction"], atol=1e-3)
    assert_allclose(said.curve, y["curve"].exp() * seen.contrast, rtol=1e-3)
    assert_allclose(said.places, y["places"].exp(), rtol=1e-3)
    assert_allclose(said[-6:], y["flags"].sigmoid(), atol=1e-3)


@pytest.mark.parametrize("sensor", ["microscope", "speckle", "rician", "grain"])
def test_a_sensors_clean_image_is_the_mean_of_its_exposures(torch, sensor):
    from gpudiff.models.training import sensors

    scene = (20 + 200 * discs(9, 256)[..., None]).astype("f4")
    for seed in range(6):
        clean, image = getattr(sensors, sensor)(scene, np.random.default_rng(seed))
        assert abs(np.mean(image - clean)) < 0.06 * np.std(image - clean)


def test_every_kind_of_example_gives_a_finite_record(scenes):
    from gpudiff.models.training import estimator
    from gpudiff.models.training.simulator import Simulator

    simulator = Simulator(scenes, np.random.default_rng(0))
    for n, (layers, shares) in enumerate(estimator.MIXES):
        for kind in shares:
            record = estimator.record(simulator.draw({kind: 1}, 256, layers), volume=n == 2)
            assert all(np.isfinite(values).all() for values in record.values()), kind


@pytest.fixture
def short_run(scenes, monkeypatch):
    from gpudiff.models.training import fitting, patches, recipes

    monkeypatch.setattr(fitting, "SAVE_EVERY", 2)
    monkeypatch.setattr(patches, "POOL", 3)
    return fitting.Run(recipes.RECIPES["grey-fast"], recipes.Schedule(6, 1e-3), None, 0)


def test_training_goes_on_after_an_interruption(short_run, scenes, tmp_path, monkeypatch, capsys):
    from gpudiff.models.training import fitting

    output = tmp_path / "model.npz"
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "save", lambda *_: exec("raise KeyboardInterrupt"))
        with pytest.raises(KeyboardInterrupt):
            fitting.train(short_run, scenes, output)
    fitting.train(short_run, scenes, output)
    said = [line.split(":")[0] for line in capsys.readouterr().out.splitlines()]
    assert said == ["step 2", "step 4", "step 6"]
    assert Model.load(output).design == shipped("grey-fast").design
    assert not output.with_suffix(".checkpoint").exists()


def test_pruning_reaches_its_share_of_the_work(short_run, scenes, tmp_path, monkeypatch):
    from gpudiff.models.training import fitting, pruning

    monkeypatch.setattr(pruning, "_FIRST_STEP", 1)
    monkeypatch.setattr(pruning, "_CLOSING_STEPS", 1)
    run = short_run._replace(schedule=short_run.schedule._replace(work=0.6))
    fitting.train(run, scenes, tmp_path / "a.npz")
    model = Model.load(tmp_path / "a.npz")
    assert 0.55 < model.multiply_adds / model.design.multiply_adds <= 0.6


def test_pruning_takes_channels_from_filters_in_whole_groups(
    short_run, scenes, tmp_path, monkeypatch
):
    from gpudiff.models.training import fitting, pruning, recipes

    monkeypatch.setattr(pruning, "_FIRST_STEP", 1)
    monkeypatch.setattr(pruning, "_CLOSING_STEPS", 1)
    schedule = short_run.schedule._replace(work=0.55)  # No loss of states alone gets so far.
    run = short_run._replace(recipe=recipes.RECIPES["colour-fast"], schedule=schedule)
    fitting.train(run, scenes, tmp_path / "a.npz")
    model = Model.load(tmp_path / "a.npz")
    assert 0.5 < model.multiply_adds / model.design.multiply_adds <= 0.55
    groups = layers_read(model.weights["analysis"], model.design.shape).reshape(-1, WIDTH_STEP)
    assert (groups == groups[:, :1]).all()


def test_a_teachers_share_of_the_target_gives_its_equal_nothing_to_learn(short_run, scenes):
    from gpudiff.models.training.patches import Teacher
    from gpudiff.models.training.simulator import Simulator

    def gradient(share):
        model, teacher = (short_run.recipe.model(None) for _ in range(2))
        teacher.load_state_dict(model.state_dict())
        examples = short_run.recipe.examples(Simulator(scenes, np.random.default_rng(0)))
        examples.loss(model, Teacher(teacher, share)).backward()
        return float(model.synthesis.grad.norm())

    assert gradient(1) < 1e-4 * gradient(0)


@pytest.mark.parametrize("name", ["colour-white-fast", "volume"])
def test_a_filter_that_loses_a_layer_still_ignores_brightness(torch, name):
    from gpudiff.models.training.trainable import TrainableModel

    model = TrainableModel(shipped(name).design, compiled=False)
    model.layer_gates[:, 0, :8], model.layer_gates[:, 2, 4:12] = 0, 0.5
    analysis = model.arrays()["analysis"].detach().numpy()
    assert not layers_read(analysis, model.shape)[:, 0, :8].any()
    by_channel = analysis.reshape(len(analysis), -1, model.shape.channels, 4, model.shape.filters)
    assert_allclose(by_channel.sum((1, 3)), 0, atol=1e-5)


def test_putting_unused_filters_and_states_last_changes_no_result(torch):
    from gpudiff.models.training.trainable import NoiseInputs, TrainableModel

    parent = shipped("colour-white-fast")
    model = TrainableModel(parent.design, compiled=False)
    model.start_from({k: torch.from_numpy(a) for k, a in parent.weights.items() if a.ndim})
    model.filter_gates[:, 1::4] = model.state_gates[:2, ::2] = model.state_gates[2, :8] = 0
    model.layer_gates[0, 1:, ::8] = model.layer_gates[2, 0, 2::16] = 0
    told = conditions((1.0,) * 3 * SCALES, (0.1,) * SCALES, Traits())
    others = (np.ones(KNOTS), [-3, 3], np.ones((16, 16)))
    noise = NoiseInputs(*(torch.tensor(np.array([each], "f4")) for each in (*told, *others)))
    image = torch.randn(1, 3, 16, 16, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        before = model(image, noise)
        model.put_unused_last()
        assert_allclose(model(image, noise), before, atol=1e-5)
        weights = {name: each.numpy() for name, each in model.arrays().items()}
    pruned = Model.of(weights, design=parent.design._asdict())
    assert pruned.widths == [(48, 16, 16), (48, 16, 0), (48, 24, 4)]


def test_a_seed_decides_the_weights(short_run, scenes, tmp_path):
    from gpudiff.models.training import fitting

    for name, seed in ("a", 0), ("b", 0), ("c", 1):
        fitting.train(short_run._replace(seed=seed), scenes, tmp_path / f"{name}.npz")
    a, b, c = (np.load(tmp_path / f"{name}.npz")["analysis"] for name in "abc")
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


def test_the_shipped_weights_are_those_of_todays_recipes(torch):
    from gpudiff.models.training import pictures, recipes

    assert shipped_designs() == recipes.DESIGNS
    for name, recipe in recipes.RECIPES.items():
        making = json.loads(str(np.load(SHIPPED / f"{name}.npz")["making"]))
        schedule = recipe.onwards if making["parent"] else recipe.from_nothing
        assert making["pictures"] == pictures.digest()
        assert recipes.Schedule(**making["schedule"]) == schedule, name
        assert making["steps"] == schedule.steps, name


def test_a_picture_that_is_not_the_listed_one_is_refused(torch, tmp_path):
    from gpudiff.models.training import pictures

    save(tmp_path / pictures.LIST.read_text().split()[1], photo())
    with pytest.raises(SystemExit, match="is not the file"):
        pictures.find(tmp_path)

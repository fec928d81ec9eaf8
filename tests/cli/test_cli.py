import csv
import io
import json
import subprocess

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import gpudiff
from gpudiff import diffuse, filters
from gpudiff.methods import checkup
from gpudiff.operations.window import Window
from tests.support import GPUDIFF, ROOT, cli, load, noisy, photo, save, to_bytes

CLEAN = photo(colour=True, side=48)
NOISY = to_bytes(noisy(CLEAN))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "in/a.png", NOISY)
    save(tmp_path / "clean/a.tif", CLEAN)


@pytest.mark.parametrize(
    ("options", "function", "arguments"),
    [
        ("", gpudiff.denoise, {}),
        ("--sigma 9 --strength 2", gpudiff.denoise, {"sigma": 18}),
        ("--colour opponent --presmooth 0.6", diffuse, {"color": "opponent", "presmooth": 0.6}),
        ("--method heat --iterations 3", diffuse, {"conductance": "linear", "iterations": 3}),
        (
            "--method tv --kappa 4",
            diffuse,
            {"conductance": "charbonnier", "scheme": "central", "kappa": 4},
        ),
        ("--method median --iterations 2", filters.median, {"iterations": 2}),
        ("--method trimmed-mean --alpha 0.1", filters.trimmed_mean, {"alpha": 0.1}),
        (
            "--fast --method auto --color independent",
            gpudiff.denoise,
            {"fast": True, "color": "independent"},
        ),
        ("--method edge-enhancing --time 1", filters.edge_enhancing, {"time": 1}),
        (
            "--method coherence-enhancing --window 2 --time 1",
            filters.coherence_enhancing,
            {"window": 2, "time": 1},
        ),
        ("--method srad --speckle 0.2", filters.srad, {"speckle": 0.2}),
        ("--method gradient-diffusion --contrast 1", filters.gradient_diffusion, {"contrast": 1}),
        ("--method curvature-diffusion", filters.curvature_diffusion, {}),
        ("--method curvature-flow --dt 0.2", filters.curvature_flow, {"dt": 0.2}),
        ("--method sigma", filters.sigma, {}),
        ("--method snn --mode nearest", filters.snn_mean, {"mode": "nearest"}),
    ],
)
def test_each_method_is_its_function(backend, options, function, arguments):
    cli("batch", "in", "out", "--backend", backend, *options.split())
    assert_array_equal(load("out/a.png"), function(NOISY, backend=backend, **arguments))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("batch in out --size 3", "size does not apply to method auto"),
        ("batch in out --method median --kappa 3", "use method perona-malik or tv"),
        ("batch in out --method blur", "one of auto, perona-malik"),
        ("batch in out --dt 1", "limit is 0.25"),
        ("batch in out --method srad --dt 2", "limit is 1"),
        ("batch in out --color rgb --kappa 9", "use --method auto alone"),
        ("batch in out --method median --size 10001", "from 1 to 1001"),
        ("batch in out --iterations 1000000000000", "from 0 to 10,000,000"),
        ("batch in out --dtype float32 --format png", "holds floats"),
        ("edges in/a.png out.png --strength-map", "holds floats"),
        ("batch in out --kappa nan", "above 0"),
        ("batch in out --workers 0", "from 1 up"),
        ("batch in out --quality 101", "from 1 to 100"),
        ("batch in out --format psd", "one of png"),
        ("batch in out --spacing a,b", "numbers with commas"),
        ("batch in out --preset nowhere.json", "No such file"),
        ("batch in out --report in/a.png", "must end in .html"),
        ("batch in/a.png out", "use `gpudiff denoise`"),
        ("denoise in out.png", "Use `gpudiff batch`"),
        ("denoise in/a.png out", "gives no format"),
        ("denoise in/a.png clean/a.tif", "Pass --overwrite"),
        ("denoise in/a.png out.png --format jpg", "Change one"),
        ("edges in out --low 5 --high 2", "Swap them"),
        ("noise in out --kind poisson --amount 0.1", "does not apply"),
        ("compare in clean/a.tif", "two files or two folders"),
        ("report in/a.png out.html --row 999", "must lie within"),
    ],
)
def test_wrong_usage_exits_2_and_writes_nothing(tmp_path, command, message):
    assert message in cli(*command.split(), status=2).stderr
    assert not list(tmp_path.glob("out*"))


def test_noise_differs_by_file_and_repeats_by_seed(tmp_path):
    save(tmp_path / "clean/b.tif", CLEAN)
    for out in ("one", "two"):
        cli("noise", "clean", out, "--sigma", 10, "--seed", 4)
    assert_array_equal(load("one/a.tif"), load("two/a.tif"))
    assert (load("one/a.tif") != load("one/b.tif")).any()
    assert np.std(load("one/a.tif") - CLEAN.astype(float)) == pytest.approx(10, rel=0.05)


def test_edges_strength_and_segments():
    cli("edges", "in", "out")
    cli("edges", "in/a.png", "strength.tif", "--strength-map")
    cli("edges", "in/a.png", "parts.png", "--threshold", 100)
    assert_array_equal(load("out/a.png"), gpudiff.edges(NOISY) * 255)
    assert_array_equal(tifffile.imread("strength.tif"), gpudiff.edge_strength(NOISY))
    assert_array_equal(load("parts.png"), gpudiff.segment(NOISY, threshold=100) * 255)


def test_compare(tmp_path):
    (row,) = json.loads(cli("compare", "clean", "in", "--json", "--region", "2,3,10,20").stdout)[
        "files"
    ]
    assert row["psnr"] == pytest.approx(peak_signal_noise_ratio(CLEAN, NOISY))
    assert row["ssim"] == pytest.approx(structural_similarity(CLEAN, NOISY, channel_axis=2))
    assert row["std"] == pytest.approx(NOISY[3:23, 2:12].std())
    assert f"{row['psnr']:.2f}" in cli("compare", "clean/a.tif", "in/a.png").stdout
    save(tmp_path / "in/=1+1,x.png", CLEAN)
    assert "no match" in cli("compare", "clean", "in", status=1).stderr
    rows = list(csv.DictReader(io.StringIO(cli("compare", "in", "in", "--csv").stdout)))
    assert [(row["file"], row["psnr"]) for row in rows] == [
        ("'=1+1,x.png", "inf"),
        ("a.png", "inf"),
    ]


def test_tune_writes_a_preset_that_batch_reads():
    found = json.loads(cli("tune", "in/a.png", "--reference", "clean/a.tif", "--json").stdout)
    cli("batch", "in", "out", "--preset", "preset.json")
    assert_array_equal(load("out/a.png"), diffuse(NOISY, **found["options"]))
    assert np.mean((load("out/a.png") - CLEAN.astype(float)) ** 2) == pytest.approx(
        found["mse"], rel=0.01
    )


def test_doctor_checks_and_times_each_backend(native, double, monkeypatch):
    monkeypatch.setattr("gpudiff.methods.checkup._SIDE", 16)
    monkeypatch.setattr("gpudiff.methods.checkup._DEPTH", 2)
    some = {k: v for k, v in checkup.jobs().items() if k.startswith(("diffuse", "median"))}
    monkeypatch.setattr(checkup, "jobs", lambda: some)
    found = json.loads(cli("doctor", "--json", "--benchmark").stdout)["backends"]
    assert [(b["name"], b["status"]) for b in found] == [
        (n, "ok") for n in ("cuda", "cuda", "native", "numpy")
    ]
    assert all(len(backend["milliseconds"]) == 6 for backend in found)
    assert [len(backend["share_of_peak"]) for backend in found] == [3, 3, 0, 0]
    assert any(entry[0] == "event" for entry in double.log)


def test_doctor_exits_1_on_a_mismatch(native, monkeypatch):
    monkeypatch.setattr(
        Window, "on_native", lambda self, native, source, target: target.fill(np.nan)
    )
    assert "median gives nan at (0, 0, 0)" in cli("doctor", status=1).stdout


def test_emulate_gpu_runs_the_real_command(double):
    command = [
        ROOT / "scripts/emulate-gpu",
        *GPUDIFF,
        "batch",
        "in",
        "out",
        "--kappa",
        "30",
        "--backend",
        "cuda",
    ]
    assert "Backend: cuda" in subprocess.run(command, capture_output=True, text=True).stderr
    assert np.abs(load("out/a.png") - diffuse(NOISY, kappa=30).astype(int)).max() <= 1


def test_compare_fits_a_gain_and_an_offset_without_shrinking_the_noise(tmp_path):
    clean = photo()
    files = (
        save(tmp_path / "long.png", clean),
        save(tmp_path / "short.npy", noisy(clean, 40) / 5 + 20),
    )
    found = json.loads(cli("compare", *files, "--fit", "--json").stdout)["mean"]
    assert found["psnr"] == pytest.approx(20 * np.log10(255 / 40), abs=0.15)

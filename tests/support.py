"""What several test files share."""

import io
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from scipy import ndimage

from gpudiff.arrays.checking import inspect
from gpudiff.cli import main
from gpudiff.methods.choosing import array_settings
from gpudiff.methods.planning import plan_method
from tests.absent import skip_for_a_missing_codec

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
NO_DATA = "../shared/data/"
GPUDIFF = [sys.executable, "-m", "gpudiff"]


def missing(what):
    """Skip on a developer's machine, but fail in CI, which must run everything."""
    (pytest.fail if os.environ.get("GPUDIFF_TEST_ALL") else pytest.skip)(f"{what} is not here")


def data(pattern):
    """Public files. Where all the sets are, a test that lacks its files fails."""
    lacking = pytest.fail if (DATA / "README.md").exists() else pytest.skip
    return sorted(DATA.glob(pattern)) or lacking(f"{NO_DATA}{pattern} is not here")


def tool(*names):
    return next(filter(None, map(shutil.which, names)), None) or missing(names[0])


def link(path, target):
    """Windows may refuse a link, and Wine says that it made one but does not."""
    with suppress(OSError):
        path.symlink_to(target)
    if not path.is_symlink():
        pytest.skip("This system makes no symbolic links.")


def random(shape, dtype=np.float32, seed=0):
    return np.random.default_rng(seed).uniform(0, 255, shape).astype(dtype)


def photo(*, colour=False, side=128):
    return load(ROOT / "tests/pictures" / ("cat.png" if colour else "camera.png"))[:side, :side]


def noisy(clean, sigma=25, seed=0):
    return clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)


def error(result, clean, where=...):
    return float(np.sqrt(np.mean((np.asarray(result, float) - clean)[where] ** 2)))


def discs(count, side=192, seed=0):
    """Soft discs of about 1 on a ground of 0, as stained cells are."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((side, side))
    places = rng.uniform(16, side - 16, (count, 2))
    layers = [(np.hypot(y - a, x - b) < 14) * rng.uniform(0.6, 1) for a, b in places]
    return ndimage.gaussian_filter(np.max(layers, 0), 1.5)


def grain(shape, width, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return field / field.std()


def to_bytes(values):
    return values.round().clip(0, 255).astype(np.uint8)


def psnr(clean, result):
    error = np.mean((clean.astype(float) - np.clip(result, 0, 255)) ** 2)
    return 10 * np.log10(255**2 / error) if error else np.inf


def load(path):
    if getattr(path, "suffix", None) == ".npy":
        return np.load(path)
    with Image.open(path) as image:
        return np.array(image)


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, pixels)
    else:
        Image.fromarray(pixels).save(path, **options)
    return path


def cli(*arguments, status=0):
    """Run a command in this process. An exception that would be a traceback is raised."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    skip_for_a_missing_codec(result.output)
    assert result.exit_code == status, result.output
    return result


def python(code, *, emulated=False, **environment):
    """Run code in a new process, with no default backend."""
    command = [ROOT / "scripts/emulate-gpu"] * emulated + [sys.executable, "-c", code]
    env = {k: v for k, v in os.environ.items() if k != "GPUDIFF_BACKEND"} | environment
    return subprocess.run(command, capture_output=True, text=True, env=env, timeout=300)


def as_jpeg(pixels, quality=75, **options):
    """The pixels after coding and decoding."""
    Image.fromarray(pixels).save(coded := io.BytesIO(), "JPEG", quality=quality, **options)
    return load(coded)


def record_of(image, **options):
    """What the default says of one array."""
    axes = inspect(image, "auto", axes=options.pop("axes", None))
    return plan_method(array_settings("auto", **options), axes)[1][0]

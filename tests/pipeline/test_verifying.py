"""A result that denoising cannot have made fails its file."""

import numpy as np
import pytest
import zarr

from gpudiff.backends.native import Native
from tests.support import cli, noisy, photo


@pytest.mark.parametrize("name", ["a.npy", "a.zarr"])
@pytest.mark.parametrize(
    ("place", "fault", "said"),
    [(np.s_[:, 50, 70], np.nan, "not finite"), (np.s_[:, 40:, 64:], 200, "moved a local mean")],
)
def test_a_broken_result_is_not_written(native, tmp_path, monkeypatch, name, place, fault, said):
    image, restore = noisy(photo(), 10), Native.restore
    (np.save if name.endswith("npy") else zarr.save)(str(tmp_path / name), image)
    cli("denoise", tmp_path / name, tmp_path / f"good-{name}")

    def broken(self, jobs):
        restore(self, jobs)
        jobs[0].target[place] += fault

    monkeypatch.setattr(Native, "restore", broken)
    assert said in cli("denoise", tmp_path / name, tmp_path / f"bad-{name}", status=1).stderr
    assert not (tmp_path / f"bad-{name}").exists()

import pytest

from gpudiff.batch.numbering import numbered
from tests.support import cli, noisy, photo, save, to_bytes


@pytest.mark.parametrize(
    "series",
    [
        [[f"t{t}_c{c}" for t in range(3)] for c in range(3)],
        [[f"c{c}_T{t}" for t in range(2)] for c in range(5)],
        [[f"well{w}_time{t}_z{z}" for t in (9, 10)] for w in (1, 2, 3) for z in range(4)],
        [["t0.5", "t0.75", "t1.0", "t1.25", "t10"]],
        [["a_0.5s", "a_0.75s", "a_2s"]],
        [["img1_995959", "img2_000001", "img10_000007"]],
        [["a8_59_58", "a9_59_59", "a10_00_00"]],
        [[f"t{t}_c{c}_{1000 + 2 * t + c}" for t in range(3)] for c in range(2)],
        [[f"clip{clip}.{frame}" for frame in (1, 9, 10)] for clip in (1, 2)],
    ],
    ids=lambda series: series[0][0],
)
def test_time_is_the_number_that_means_it(series):
    expected = {tuple(f"{stem}.tif" for stem in stems) for stems in series}
    names = sorted(name for names in expected for name in names)
    assert {group.names for group in numbered(names)} == expected


def test_channels_are_no_series():
    assert not list(numbered(["cell_ch1.tif", "cell_ch2.tif", "cell_ch3.tif"]))


def test_a_guess_and_a_file_that_goes_alone_are_both_said(tmp_path):
    for n, name in enumerate(["a1_1", "a1_2", "a1_3", "a2_1", "a2_2", "a2_3", "other"]):
        save(tmp_path / f"in/{name}.png", to_bytes(noisy(photo(side=32), 9, n)))
    said = cli("batch", tmp_path / "in", tmp_path / "out", "--stack", "series").stderr
    assert "number 2 was taken for time" in said
    assert "other.png joined no series" in said

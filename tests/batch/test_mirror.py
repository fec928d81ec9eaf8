"""`--mirror`."""

import os

import pytest

from tests.support import cli, noisy, photo, save, to_bytes

THEN = 10**9


@pytest.fixture
def batch(tmp_path):
    save(tmp_path / "in/sub/a.png", to_bytes(noisy(photo(side=48))))
    for name in "sub/a.xmp", "README":
        (tmp_path / "in" / name).write_text("old")
    for name in "sub/a.png", "sub/a.xmp":
        os.utime(tmp_path / "in" / name, (THEN, THEN))
    return lambda *flags: cli("batch", tmp_path / "in", tmp_path / "out", *flags).stderr


@pytest.mark.parametrize("after_a_plain_run", [False, True])
def test_other_files_are_copied_and_dates_are_kept(tmp_path, batch, after_a_plain_run):
    if after_a_plain_run:
        assert "Left behind: 1 with no suffix, 1 .xmp. --mirror copies them." in batch()
    assert "Copied 2 files" in batch("--mirror")
    assert (tmp_path / "out/sub/a.xmp").read_text() == "old"
    assert [path.stat().st_mtime for path in (tmp_path / "out/sub").iterdir()] == [THEN] * 2
    again = batch("--mirror")
    assert "1 already done" in again
    assert "Copied" not in again


def test_a_copy_follows_its_source_but_never_replaces_a_users_file(tmp_path, batch):
    batch("--mirror")
    for name in "in/sub/a.xmp", "in/README":
        (tmp_path / name).write_text("new")
    (tmp_path / "out/README").write_text("mine")
    assert "README was not copied" in batch("--mirror")
    assert [(tmp_path / "out" / n).read_text() for n in ("sub/a.xmp", "README")] == ["new", "mine"]
    batch("--mirror", "--overwrite")
    assert (tmp_path / "out/README").read_text() == "new"


def test_a_dry_run_copies_nothing(tmp_path, batch):
    batch("--mirror", "--dry-run")
    assert not (tmp_path / "out").exists()

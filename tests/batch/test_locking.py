import os
import sys

import pytest

from gpudiff.batch import locking


@pytest.mark.parametrize("platform", sorted({sys.platform, "win32"}))
def test_one_batch_at_a_time(tmp_path, monkeypatch, platform):
    """Elsewhere, this runs Windows' lock without its deleting on close."""
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(os, "O_TEMPORARY", getattr(os, "O_TEMPORARY", 0), raising=False)
    with (
        locking.claimed(tmp_path),
        pytest.raises(ValueError, match="Another batch"),
        locking.claimed(tmp_path),
    ):
        pass
    if (tmp_path / locking.LOCK).exists():
        os.utime(tmp_path / locking.LOCK, (0, 0))  # as a power cut long ago would leave it
    with locking.claimed(tmp_path):
        assert tmp_path.is_dir()

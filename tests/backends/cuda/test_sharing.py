"""Threads that use one GPU get their own results, and do not hold each other up."""

import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpudiff
from gpudiff.backends import selection, selftest, threads
from gpudiff.models.model import shipped
from gpudiff.operations import execute
from gpudiff.operations.series.plan import series_test
from tests.support import grain, load, noisy, photo, save, to_bytes


def test_files_that_meet_keep_their_own_models(double, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "gpus_in_use", lambda _: 1)
    for n in range(4):
        save(tmp_path / f"in/{n}.png", to_bytes(photo(side=64) + 15 * grain((64, 64), n % 2, n)))
    run = partial(gpudiff.batch.run, tmp_path / "in", assume_noisy=True)
    files = run(tmp_path / "cuda", backend="cuda").files
    assert {file.parameters[0]["model"] for file in files} == {"grey", "grey-white"}
    run(tmp_path / "numpy", backend="numpy")
    for path in (tmp_path / "numpy").glob("*.png"):
        assert_allclose(load(tmp_path / "cuda" / path.name) * 1.0, load(path), atol=1)


@pytest.mark.xfail(strict=True, reason="A picture waits for every worker, wherever that one is.")
def test_a_picture_does_not_wait_for_a_worker_that_is_busy_elsewhere(double, monkeypatch):
    """That one may have a long video, or another GPU."""
    team, waits, wait = threads.Team(), [], threading.Condition.wait
    team.members[0] = None
    run = partial(gpudiff.denoise, noisy(photo(side=16)), sigma=25, fast=True, backend="cuda")
    run()
    monkeypatch.setattr(threading.Condition, "wait", lambda *x: waits.append(x) or wait(*x))
    with team.member():
        assert np.isfinite(run()).all()
    assert not waits


def test_no_self_test_starts_while_its_thread_holds_a_stream(double, monkeypatch):
    """It needs one of its own, so two series at once would deadlock."""
    cuda, free = selection.load("cuda"), {}

    def check(_, key, *__):
        free.setdefault(key, cuda._streams.qsize())

    monkeypatch.setattr(selftest.FirstUse, "__call__", check)
    monkeypatch.setattr(cuda, "together", 0)
    test = series_test(1, (9, 20))
    *first, last = test.plan.frames
    plan = replace(test.plan, frames=(*first, replace(last, model=shipped("grey"))))
    execute(cuda, plan, test.source(), np.empty(test.shape))
    assert len(free) == 3
    assert set(free.values()) == {2}

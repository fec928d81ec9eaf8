"""Threads that use one GPU get their own results, and do not hold each other up."""

import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpudiff
from gpudiff.backends import selection, selftest, threads
from gpudiff.backends.cuda.sharing import Meeting
from gpudiff.batch.tasks import Filter
from gpudiff.models.model import shipped
from gpudiff.operations import execute
from gpudiff.operations.series.plan import series_test
from tests.support import grain, load, noisy, photo, save, to_bytes


def test_files_that_meet_keep_their_own_models(gpu, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "gpus_in_use", lambda _: 1)
    for n in range(4):
        save(tmp_path / f"in/{n}.npy", to_bytes(photo(side=64) + 15 * grain((64, 64), n % 2, n)))
    run = partial(gpudiff.batch.run, tmp_path / "in", assume_noisy=True)
    files = run(tmp_path / "cuda", backend="cuda").files
    assert {file.parameters[0]["model"] for file in files} == {"grey", "grey-white"}
    run(tmp_path / "numpy", backend="numpy")
    assert [entry[-1] for entry in gpu.log].count("finish") == 2
    for path in (tmp_path / "numpy").glob("*.npy"):
        assert_allclose(load(tmp_path / "cuda" / path.name) * 1.0, load(path), atol=1)


@pytest.mark.parametrize("other", ["is busy", "has another GPU", "is coming"])
def test_a_picture_waits_only_for_a_worker_that_is_coming(gpu, monkeypatch, other):
    """One that is busy may have a long video."""
    meeting, team = selection.load("cuda").meeting, threads.Team()
    team.members[0], waits = None, []
    if other != "is busy":
        place = meeting if other == "is coming" else Meeting()
        monkeypatch.setattr(place, "_coming", {0})
    monkeypatch.setattr(meeting._changed, "wait", waits.append)
    run = partial(gpudiff.denoise, noisy(photo(side=16)), sigma=25, fast=True)
    meeting.announce(True)
    with team.member():
        assert_allclose(run(backend="cuda"), run(backend="numpy"), atol=0.01)
    assert len(waits) == (other == "is coming")


def test_a_worker_with_a_large_picture_is_not_waited_for(gpu, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "gpus_in_use", lambda _: 1)
    monkeypatch.setattr("gpudiff.batch.local._SMALL_PICTURE", 500)
    meeting, coming, apply = selection.load("cuda").meeting, {}, Filter.apply

    def noting(task, document, name, backend):
        coming[name] = threading.get_ident() in meeting._coming
        return apply(task, document, name, backend)

    monkeypatch.setattr(Filter, "apply", noting)
    for name, side in ("small", 16), ("large", 32):
        save(tmp_path / f"in/{name}.npy", noisy(photo(side=side)))
    gpudiff.batch.run(tmp_path / "in", tmp_path / "out", sigma=25, fast=True, backend="cuda")
    assert coming == {"small.npy": True, "large.npy": False}
    assert not meeting._coming


def test_no_self_test_starts_while_its_thread_holds_a_stream(gpu, monkeypatch):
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

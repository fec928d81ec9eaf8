"""Real kills, interrupts and full disks, and a real cluster that loses a worker."""

import os
import resource
import signal
import subprocess
import time

import pytest
from distributed import Client, LocalCluster

from gpudiff.batch import run
from tests.support import GPUDIFF, cli, random, save

OPTIONS = ["--kappa", "30", "--iterations", "200"]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """A source, and the outputs of an undisturbed run."""
    root = tmp_path_factory.mktemp("survival")
    for n in range(24):
        save(root / f"in/{n % 3}/{n}.png", random((300, 300, 3), "u1", seed=n))
    cli("batch", root / "in", root / "expected", *OPTIONS)
    return root / "in", contents(root / "expected")


def contents(folder):
    paths = (p for p in folder.rglob("*") if p.is_file() and p.name != ".gpudiff-manifest.jsonl")
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def assert_whole_so_far_and_then_finished(source, out, expected):
    written = {name: data for name, data in contents(out).items() if name.suffix == ".png"}
    assert written.items() < expected.items()
    result = cli("batch", source, out, *OPTIONS)
    assert f"{len(expected) - len(written)} done" in result.stderr
    assert contents(out) == expected


@pytest.mark.parametrize(("how", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_signal_while_a_file_is_being_written(folders, tmp_path, how, status):
    source, expected = folders
    process = subprocess.Popen(
        [*GPUDIFF, "batch", source, tmp_path, *OPTIONS], stderr=subprocess.PIPE
    )
    while not (any(tmp_path.glob("*/*.png")) and any(tmp_path.glob("*/.*.tmp"))):
        assert process.poll() is None
        time.sleep(0.0005)
    process.send_signal(how)
    assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == status
    assert how == signal.SIGKILL or not any(tmp_path.rglob(".*.tmp"))
    assert_whole_so_far_and_then_finished(source, tmp_path, expected)


def test_a_full_disk(folders, tmp_path):
    """A small disk is mounted where only this test sees it, filled, and copied to a larger one."""
    source, expected = folders
    (small := tmp_path / "small").mkdir()
    script = (
        'mount -t tmpfs -o size=1m none "$0" || exit 77; "$@"; s=$?; cp -a "$0" "$0.grown"; exit $s'
    )
    command = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        script,
        small,
        *GPUDIFF,
        "batch",
        source,
        small,
        *OPTIONS,
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode == 77 or done.stderr.startswith("unshare"):
        pytest.skip("This system lets no test mount a disk.")
    assert done.returncode == 1
    assert "No space left on device" in done.stderr
    assert "Traceback" not in done.stderr
    assert not any(tmp_path.rglob(".*.tmp"))
    assert_whole_so_far_and_then_finished(source, tmp_path / "small.grown", expected)


def test_writes_that_fail_part_way(folders, tmp_path):
    source, expected = folders
    done = subprocess.run(
        [*GPUDIFF, "batch", source, tmp_path, *OPTIONS],
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    assert (done.returncode, contents(tmp_path)) == (1, {})
    assert_whole_so_far_and_then_finished(source, tmp_path, expected)


def test_a_cluster_that_loses_a_worker(folders, tmp_path):
    source, expected = folders
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victims, seen = list(client.run(os.getpid).values()), []

        def progress(result, total):
            seen.append((result.status, total))
            if len(seen) == 3:
                os.kill(victims[0], signal.SIGKILL)

        run(
            source,
            tmp_path,
            kappa=30,
            iterations=200,
            scheduler=cluster.scheduler_address,
            progress=progress,
        )
        assert seen == [("done", 24)] * 24
        assert contents(tmp_path) == expected
        again = cli("batch", source, tmp_path, *OPTIONS, "--scheduler", cluster.scheduler_address)
        assert "24 already done" in again.stderr

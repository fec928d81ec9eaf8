import hashlib
import json
import os
import shutil
import threading

import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import gpudiff
from gpudiff.batch import run
from gpudiff.batch.local import Budget
from tests.support import cli, link, load, noisy, photo, random, save, to_bytes

PIXELS = random((20, 24), "u1")


@pytest.fixture
def source(tmp_path):
    save(tmp_path / "in/a.png", PIXELS)
    save(tmp_path / "in/deep/b.tif", PIXELS.T)
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def statuses(*arguments, **options):
    return [file.status for file in run(*arguments, **{"kappa": 30} | options).files]


def test_a_folder_keeps_its_names_and_formats(source, out, backend):
    result = cli("batch", source, out, "--kappa", 30, "--backend", backend)
    assert f"2 done. Method: perona-malik. Backend: {backend}. Time:" in result.stderr
    assert not result.stdout
    assert_array_equal(
        load(out / "deep/b.tif"), gpudiff.diffuse(PIXELS.T, kappa=30, backend=backend)
    )


def test_types_are_told_by_content_and_clutter_is_counted(source, out):
    names = [
        "UPPER.JPG",
        "really png.jpg",
        "é ü.jpeg",
        os.fsdecode(b"\xff\xfe.png"),
        "bare",
        "n" * 250 + ".png",
    ]
    for name in names:
        save(source / name, PIXELS, format="JPEG" if name.endswith(("JPG", "jpeg")) else "PNG")
    for name in (".DS_Store", "Thumbs.db", "._a.png", "a.xmp", "BMW.txt"):
        (source / name).write_text("BMW and other things")
    os.mkfifo(source / "pipe.png")
    found = json.loads(cli("batch", source, out, "--json").stdout)
    assert (found["done"], found["skipped"], found["failed"]) == (8, 6, 0)
    assert [Image.open(out / name).format for name in names] == [
        Image.open(source / name).format for name in names
    ]


def test_bad_files_are_named_and_the_rest_finish(source, out):
    (source / "empty.png").touch()
    (source / "shot.CR2").write_bytes(b"II*\0\x10\0\0\0CR")
    (source / "\x1b[31mred.jpg").write_text("not an image")
    (source / "gone.png").symlink_to("nowhere")
    errors = cli("batch", source, out, "--quiet", status=1).stderr.splitlines()
    causes = (
        r"\x1b[31mred.jpg: Its content is not JPEG",
        "empty.png: It is empty",
        "gone.png: It cannot be read",
        "shot.CR2: It is truncated or damaged",
    )
    assert all(cause in line for cause, line in zip(causes, errors, strict=True))
    assert (out / "a.png").exists()


def test_a_rerun_does_only_what_changed(source, out):
    assert statuses(source, out) == ["done", "done"]
    os.utime(source / "a.png")
    assert statuses(source, out, backend="numpy") == ["unchanged", "unchanged"]
    times = (source / "deep/b.tif").stat()
    save(source / "deep/b.tif", 255 - PIXELS.T)  # The same size and time, but other pixels.
    os.utime(source / "deep/b.tif", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert statuses(source, out) == ["unchanged", "done"]
    (out / "a.png").unlink()
    assert statuses(source, out) == ["done", "unchanged"]
    assert statuses(source, out, kappa=31) == ["done", "done"]
    assert len((out / ".gpudiff-manifest.jsonl").read_text().splitlines()) == 3
    moved = shutil.copytree(out, out.with_name("moved"), copy_function=shutil.copyfile)
    assert statuses(source, moved, kappa=31) == ["unchanged", "unchanged"]


def test_the_manifest_records_what_was_detected(source, out):
    save(
        source / "a.png",
        gpudiff.add_noise(PIXELS.repeat(9, 0).repeat(9, 1) // 9 + 99, sigma=12, seed=0),
    )
    cli("batch", source, out, "--include", "a.*")
    header, entry = map(json.loads, (out / ".gpudiff-manifest.jsonl").read_text().splitlines())
    assert (header, entry["settings"]["method"]) == ({"format": 1}, "auto")
    assert entry["parameters"][0]["sigma"] == pytest.approx(12, rel=0.1)


def test_a_format_1_manifest_opens(tmp_path, out):
    (tmp_path / "in").mkdir()
    out.mkdir()
    for folder in (tmp_path / "in", out):
        (folder / "a.pgm").write_bytes(b"P2 1 1 9 5\n")
    stamp = {
        "size": 11,
        "modified": 0,
        "changed": 0,
        "sha256": hashlib.sha256(b"P2 1 1 9 5\n").hexdigest(),
    }
    settings = {"method": "heat", "iterations": 20, "dt": None, "spacing": None, "stack": "auto"}
    settings |= {"format": None, "quality": None, "allow_loss": False, "channel_axis": "auto"}
    entry = {
        "input": "a.pgm",
        "output": "a.pgm",
        "settings": settings,
        "parameters": [{"dt": 0.1}],
        "notes": [],
    }
    text = '{"format": 1}\n' + json.dumps(entry | {"input_stamp": stamp, "output_stamp": stamp})
    (out / ".gpudiff-manifest.jsonl").write_text(text + '\n{"input": "cut sho')
    (file,) = run(tmp_path / "in", out, method="heat").files
    assert (file.status, file.parameters) == ("unchanged", ({"dt": 0.1},))
    (out / ".gpudiff-manifest.jsonl").write_text('{"format": 2}\n')
    assert "Upgrade gpudiff" in cli("batch", tmp_path / "in", out, status=2).stderr


def test_a_file_that_is_not_ours_needs_overwrite(source, out):
    statuses(source, out)
    (out / "a.png").write_text("retouched")
    assert statuses(source, out, kappa=9) == ["failed", "done"]
    assert (out / "a.png").read_text() == "retouched"
    assert statuses(source, out, kappa=9, overwrite=True) == ["done", "unchanged"]


def test_a_destination_inside_the_source_and_link_loops(source):
    (source / "deep/loop").symlink_to(source)
    (source / "up").symlink_to(source.parent)
    assert statuses(source, source / "out") == ["done", "done"]
    assert statuses(source, source / "out") == ["unchanged", "unchanged"]


def test_inputs_are_never_overwritten(source, out):
    save(source / "in/a.png", PIXELS)
    for destination in (source, source / "deep/..", source.parent):
        assert (
            "never overwritten" in cli("batch", source, destination, "--overwrite", status=2).stderr
        )
    assert (
        "never overwritten"
        in cli("denoise", source / "a.png", source / "a.png", "--overwrite", status=2).stderr
    )
    assert_array_equal(load(source / "a.png"), PIXELS)


def test_inputs_are_not_overwritten_through_a_link(source, out):
    out.mkdir()
    link(out / "deep", source / "deep")
    assert "never overwritten" in cli("batch", source, out, "--overwrite", status=2).stderr


def test_two_inputs_for_one_output_are_caught_first(source, out):
    save(source / "a.bmp", PIXELS)
    assert (
        "a.bmp and a.png would both become a.tif"
        in cli("batch", source, out, "--format", "tif", status=2).stderr
    )
    assert not out.exists()


def test_dry_run_and_patterns(source, out):
    assert cli("batch", source, out, "--dry-run", "--exclude", "deep").stdout == "a.png -> a.png\n"
    assert (
        cli("batch", source, out, "--dry-run", "--include", "*.TIF", "--format", "png").stdout
        == "deep/b.tif -> deep/b.png\n"
    )
    assert not out.exists()


def test_a_missing_or_empty_source_says_so(tmp_path, out):
    assert "does not exist" in cli("batch", tmp_path / "typo", out, status=2).stderr
    assert "holds no images" in cli("batch", tmp_path, out, status=2).stderr


def test_a_second_batch_on_one_destination_is_refused(source, out):
    def meanwhile(*_):
        with pytest.raises(ValueError, match="Another batch"):
            run(source, out)

    assert statuses(source, out, progress=meanwhile) == ["done", "done"]


def test_the_memory_budget_makes_files_wait():
    budget, events = Budget(1000), []

    def second():
        with budget.account() as reserve:
            # More than the whole budget, so it runs alone.
            reserve(10_000, lambda: events.append("second waits"))
            events.append("second starts")

    with budget.account() as reserve:
        reserve(1, lambda: events.append("first waits"))
        (thread := threading.Thread(target=second)).start()
        thread.join(0.2)
        events.append("first ends")
    thread.join()
    assert events == ["second waits", "first ends", "second starts"]


def test_a_limit_does_files_spread_over_the_folder_and_the_next_run_the_rest(tmp_path):
    for n in range(9):
        save(tmp_path / f"in/{n}.png", to_bytes(noisy(photo(side=32), seed=n)))
    trial = gpudiff.batch.run(tmp_path / "in", tmp_path / "out", limit=3, kappa=30)
    assert [file.input for file in trial.files] == ["1.png", "4.png", "7.png"]
    assert "left 6" in trial.warnings[0]
    rest = gpudiff.batch.run(tmp_path / "in", tmp_path / "out", kappa=30)
    assert (rest.count("done"), rest.count("unchanged")) == (6, 3)

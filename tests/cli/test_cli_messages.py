"""What the commands tell their user, and when."""

import json
import os
import pty
import re
import subprocess
import termios
from contextlib import suppress

import pytest

from gpudiff.batch import tasks
from gpudiff.batch.meter import Meter
from tests.support import GPUDIFF, cli, noisy, photo, random, save, to_bytes

NOISY = to_bytes(noisy(photo(colour=True, side=48)))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "in/a.png", NOISY)


def on_terminal(*arguments):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    environment = os.environ | {"TQDM_MININTERVAL": "0"}
    with subprocess.Popen([*GPUDIFF, *arguments], stderr=terminal, env=environment):
        os.close(terminal)
        text = b""
        with suppress(OSError):
            while part := os.read(screen, 4096):
                text += part
    return text.decode()


@pytest.mark.parametrize("command", ["denoise big/a.tif b.tif", "batch big out"])
def test_the_bar_starts_at_once_and_moves_within_a_file(tmp_path, command):
    save(tmp_path / "big/a.tif", random((1400, 2700), "u1"))
    text = on_terminal(*command.split(), "--sigma", "30", "--fast")
    shown = [int(n) for n in re.findall(r"(\d+)%\|", text)]
    assert (shown[0], shown) == (0, sorted(shown))
    assert len({n for n in shown if 0 < n < 100}) >= 3
    assert "files 0/1 [" in text
    assert "megapixels/s" in text


def test_the_meter_counts_pixels_and_guesses_those_of_unopened_files():
    seen = []
    meter = Meter(lambda pixels, frames: seen.append(pixels), lambda files, videos: None)
    meter.expect({"a": 100, "b": 300}, 2, {})
    meter.opened("a", 1000)
    meter.advanced("a", 0.5)
    assert seen[-1] == (500, 4000)
    meter.finished("a")
    meter.opened("b", 9000)
    assert seen[-1] == (1000, 10_000)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("denoise in/a.png blocked/b.png", "Cannot write blocked/b.png: Not a directory"),
        ("denoise deep.tif b.jpg", "uint16 depth"),
        ("denoise wide.png b.webp", "at most 16,383 pixels a side"),
        ("denoise in/a.png b.nii", "only from NIfTI"),
        ("batch in out --dtype float32", "Add --format tiff"),
        ("tune in/a.png -o blocked/p.json", "Cannot write blocked/p.json"),
        ("batch in out --report blocked/r.html", "Cannot write blocked/r.html"),
    ],
)
def test_mistakes_are_caught_before_the_work(tmp_path, monkeypatch, command, message):
    (tmp_path / "blocked").touch()
    save(tmp_path / "deep.tif", random((9, 9), "u2"))
    save(tmp_path / "wide.png", random((1, 17_000), "u1"))
    monkeypatch.setattr(tasks.Filter, "apply", None)
    assert message in cli(*command.split(), status=1).stderr


def test_earlier_results_are_passed_over_and_skipped_files_named(tmp_path):
    (tmp_path / "in/notes.txt").touch()
    cli("batch", "in", "in/first")
    result = cli("batch", "in", "in/second", "--json")
    assert "Passed over first, which holds gpudiff's own results" in result.stderr
    found = json.loads(result.stdout)
    assert (found["done"], found["skipped"], found["skipped_files"]) == (1, 1, ["notes.txt"])


@pytest.mark.parametrize(
    "flag",
    ["--quality 50", "--stack volume", "--channel-axis 0", "--allow-loss", "--spacing 2,1,1"],
)
def test_a_flag_with_no_effect_gets_a_warning(flag):
    assert (
        f"Warning: {flag.split()[0]} had no effect"
        in cli("batch", "in", "out", *flag.split()).stderr
    )


def test_a_flag_with_an_effect_on_one_file_gets_none(tmp_path):
    save(tmp_path / "in/b.jpg", NOISY)
    assert "Warning" not in cli("batch", "in", "out", "--quality", 50, "--fast").stderr
    assert "'*.tif' matches no file" in cli("batch", "in", "out", "--exclude", "*.tif").stderr


def test_redo():
    cli("batch", "in", "out")
    assert "1 already done" in cli("batch", "in", "out").stderr
    assert "1 done" in cli("batch", "in", "out", "--redo").stderr


@pytest.mark.parametrize("command", ["batch", "denoise"])
def test_help_groups_every_option_and_gives_examples(command):
    from gpudiff.cli import main

    text = cli(command, "--help").stdout
    assert (
        text.index("Examples:")
        < text.index("Common options:")
        < text.index("--strength F")
        < text.index("--kappa")
    )
    assert len(re.findall(rf"^ +gpudiff {command} ", text, re.MULTILINE)) == 2
    for option in main.commands[command].params[2:]:
        assert re.search(rf"^  {option.opts[0]}\b", text, re.MULTILINE), option.name


@pytest.mark.parametrize(
    ("command", "page"),
    [
        ("--report in out", "out/gpudiff-report.html"),
        ("in --report out --fast", "out/gpudiff-report.html"),
        ("--report r.html in out", "r.html"),
    ],
)
def test_report_may_stand_anywhere_and_says_where_it_went(tmp_path, command, page):
    assert f"Wrote the report to {page}" in cli("batch", *command.split()).stderr
    assert (tmp_path / page).exists()

"""The pages, as headless Chromium runs them."""

import base64
import io
import json
import re

import numpy as np
import pytest
import tifffile

import gpudiff
from gpudiff.arrays.image import Facts
from gpudiff.batch import FileResult, Summary
from gpudiff.methods.choosing import settings
from gpudiff.pipeline.stacks import Stacking
from gpudiff.report import spots
from gpudiff.report.cards import Run
from gpudiff.report.plots import knee
from gpudiff.report.sheet import write_sheet
from tests.report.browser import Browser
from tests.support import cli, grain, load, noisy, photo, save, to_bytes

NAME = "<img src=x onerror=document.title=1><b>\"&'.png"
PROBE = """(() => {
  const all = selector => [...document.querySelectorAll(selector)];
  return {
    title: document.title, text: document.body.innerText, bold: all("b").length,
    images: all("img").map(image => image.src.startsWith("data:") && image.naturalWidth > 0),
    fetched: performance.getEntriesByType("resource").length,
  };
})()"""
SHOW_ALL = (
    "document.querySelectorAll('section').forEach(s => s.style.contentVisibility = 'visible')"
)
CUT = "getComputedStyle(document.querySelectorAll('.slider img')[1]).clipPath"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("profile")) as started:
        yield started


def opened(browser, page):
    browser.open(page)
    browser.evaluate(SHOW_ALL)
    found = browser.evaluate(PROBE)
    assert (found["bold"], found["fetched"], all(found["images"])) == (0, 0, True)
    return found


def test_report(browser, tmp_path):
    clean = save(tmp_path / "clean.png", photo(colour=True, side=64))
    image = save(tmp_path / NAME, to_bytes(noisy(photo(colour=True, side=64))))
    cli("report", image, tmp_path / "r.html", "--reference", clean)
    found = opened(browser, tmp_path / "r.html")
    assert found["title"] == f"gpudiff report: {NAME}"
    assert "from 1.0 to 1.0" not in found["text"]
    assert len(found["images"]) == 2 + 3 + 2 + 3 * 3 + 2 + 3
    order = ["The noise", "Its standard deviation is 2", "They played no part", "step by step"]
    assert sorted(order, key=found["text"].index) == order
    rows = {line.split("\t")[0]: line.split("\t") for line in found["text"].splitlines()}
    for method in (
        "auto",
        "perona-malik",
        "heat",
        "tv",
        "median",
        "trimmed-mean",
        "sigma",
        "snn",
        "Gaussian blur",
        "wavelet",
    ):
        assert float(rows[method][3]) > float(rows["input"][3]) + 3


def test_contact_sheet(browser, tmp_path):
    save(tmp_path / "in" / f"a{NAME}", to_bytes(noisy(photo())))
    (tmp_path / "in" / f"z{NAME}").touch()
    save(tmp_path / "in/A mild.png", to_bytes(noisy(photo(), 5)))
    cli("batch", tmp_path / "in", tmp_path / "out", "--report", status=1)
    found = opened(browser, tmp_path / "out/gpudiff-report.html")
    assert len(found["images"]) == 2 * 4
    order = [f"z{NAME}\tIt is empty", f"a{NAME}", "A mild.png"]
    assert sorted(order, key=found["text"].index) == order


def test_before_and_after_share_a_display_range_at_full_size(tmp_path):
    save(tmp_path / "in/a.tif", noisy(np.full((300, 500), 3000), 200).astype("u2"))
    cli("batch", tmp_path / "in", tmp_path / "out", "--report")
    page = (tmp_path / "out/gpudiff-report.html").read_text()
    before, after = (
        load(io.BytesIO(base64.b64decode(re.search(f'alt="{label}" src="[^,]*,([^"]*)', page)[1])))
        for label in ("Before", "After")
    )
    assert before.shape == (300, 384)
    assert abs(np.corrcoef(before[1:].ravel(), before[:-1].ravel())[0, 1]) < 0.05
    assert after.std() < before.std() / 5


def test_the_knee_is_where_a_curve_bends():
    assert knee([100, 70, 40, 10, 9, 8, 7, 6]) == 3


def test_the_keyboard_reaches_a_card_and_moves_its_slider(browser, tmp_path):
    save(tmp_path / "in/a.png", to_bytes(noisy(photo())))
    cli("batch", tmp_path / "in", tmp_path / "out", "--report")
    browser.open(tmp_path / "out/gpudiff-report.html")
    browser.press("Tab", "Tab", "Enter")
    assert browser.evaluate("location.hash") == "#file-0"
    browser.press("Tab", "Home", "ArrowRight", "ArrowRight")
    assert browser.evaluate(CUT).endswith(" 2%)")


def test_copied_files_come_last_and_one_figure_stands_everywhere(browser, tmp_path):
    clean = np.stack([photo(side=96)] * 2) * 9.0 + 500
    stack = np.stack([noisy(clean[0], 60), noisy(clean[1], 150)]).astype("u2")
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "<b>actin"]}}
    save(tmp_path / "in/z clean.png", to_bytes(np.linspace(0, 99, 96) + 0 * clean[0]))
    tifffile.imwrite(tmp_path / "in/a.ome.tif", stack, metadata=names)
    terminal = cli("batch", tmp_path / "in", tmp_path / "out", "--report", "--grain", 0.2).stderr
    text = opened(browser, tmp_path / "out/gpudiff-report.html")["text"]
    order = ["a.ome.tif", "and now", "DAPI", "<b>actin", "found in 1: z clean.png", "Methods"]
    assert sorted(order, key=text.index) == order
    entries = (tmp_path / "out/.gpudiff-manifest.jsonl").read_text()
    sigma = next(json.loads(line)["sigma"] for line in entries.splitlines() if "a.ome" in line)
    assert f"(sigma) {sigma:.3g}" in terminal
    assert f"standard deviation {sigma:.3g}" in text
    methods = text.rpartition("Methods")[2]
    assert all(part in methods for part in (gpudiff.__version__, "grain 0.2", f"of {sigma:.3g},"))
    assert text.count("the count of false spots") == 2


def test_a_report_of_10000_files_opens(browser, tmp_path):
    record = {"sigma": 9.0, "copied": False, "change": 0.03}
    files = [
        FileResult(f"{n}.png", f"{n}.png", "done", parameters=(record,)) for n in range(10_000)
    ]
    run = Run(tmp_path, tmp_path, Stacking(), "auto", settings("auto"), "auto")
    write_sheet(Summary("auto", files=files), run, tmp_path / "r.html", "many")
    assert "9999.png" in opened(browser, tmp_path / "r.html")["text"]
    assert (tmp_path / "r.html").stat().st_size < 2e6


def test_spots_show_what_a_method_keeps():
    """A blur of variance v leaves 1 - exp(-r^2 / 2 (w^2 + v)) of a spot within a radius r."""
    flat = noisy(np.full((240, 240, 1), 100.0), 5)
    blur = settings("heat", iterations=10, dt=0.2)
    share = (1 - np.exp(-(3.75**2) / (2 * (1.5**2 + 4)))) / (1 - np.exp(-(3.75**2) / (2 * 1.5**2)))
    kept = spots.measure(flat, Facts(), 5, blur, "auto").on_even_ground
    assert [*kept.values()] == pytest.approx([share] * 6, 0.03)
    kept = spots.measure(flat, Facts(), 5, settings("auto"), "auto").on_even_ground
    assert kept[1] < 0.5 < 0.9 < kept[8]
    found = spots.Spots({1: 0.2, 2: 0.95, 3: 0.9, 4: 0.9, 6: 1}, {3: 0.8}, 0, 1)
    assert "from a height of 20," in spots.in_words(found, 5)


def test_spots_are_measured_inside_structures_and_not_in_photographs():
    cells = noisy(100 + 40 * grain((240, 240, 1), (2, 2, 0)), 5)
    assert len(spots.measure(cells, Facts(), 5, settings("auto"), "auto").inside_structures) == 6
    cat = to_bytes(noisy(photo(colour=True, side=240), 10))
    assert spots.measure(cat, Facts(), 10, settings("auto"), "auto") is None


def test_only_a_peak_that_the_truth_lacks_is_false():
    truth = np.zeros((64, 64))
    truth[19:22, 19:22] = 4
    result = truth + np.roll(truth, 25, 1)
    assert np.argwhere(spots.false_spots(result, truth, noisy(truth, 1))).tolist() == [[20, 45]]


def test_the_ladder_shows_what_its_flags_give(browser, tmp_path, monkeypatch):
    source = save(tmp_path / "a.png", to_bytes(noisy(photo(colour=True, side=96) + 40.0)))
    monkeypatch.chdir(tmp_path)
    cli("compare", source, "--fast")
    page = tmp_path / "a.png.compare.html"
    assert len(opened(browser, page)["images"]) == 10
    flags = "--fast --strength 1.4 --grain 0.4"
    shown = re.search(f'alt="{flags}" src="[^,]*,([^"]*)', page.read_text())[1]
    cli("denoise", source, "b.png", *flags.split())
    assert (load(io.BytesIO(base64.b64decode(shown))) == load("b.png")).all()

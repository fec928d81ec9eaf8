"""The pages, as headless Chromium runs them."""

import base64
import io
import json
import re
import subprocess
from html import unescape

import numpy as np

from gpudiff.report.plots import knee
from tests.support import cli, load, noisy, photo, save, to_bytes, tool

NAME = "<img src=x onerror=document.title=1><b>\"&'.png"
PROBE = """<script>addEventListener("load", () => {
  const all = selector => [...document.querySelectorAll(selector)], handle = all("input")[0];
  if (handle) handle.value = 20, handle.dispatchEvent(new Event("input"));
  document.body.dataset.found = JSON.stringify({
    title: document.title, text: document.body.innerText, bold: all("b").length,
    images: all("img").map(image => image.src.startsWith("data:") && image.naturalWidth > 0),
    fetched: performance.getEntriesByType("resource").length,
    cut: handle && getComputedStyle(all(".slider img")[1]).clipPath,
  });
})</script>"""


def opened(page):
    page.write_text(page.read_text() + PROBE)
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--dump-dom",
    ]
    command = [
        tool("chromium", "chromium-browser", "google-chrome"),
        *flags,
        f"--user-data-dir={page.parent}/profile",
        page.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(unescape(re.search(r'data-found="([^"]*)"', dom)[1]))
    assert (found["bold"], found["fetched"], all(found["images"])) == (0, 0, True)
    return found


def test_report(tmp_path):
    clean = save(tmp_path / "clean.png", photo(colour=True, side=64))
    image = save(tmp_path / NAME, to_bytes(noisy(photo(colour=True, side=64))))
    cli("report", image, tmp_path / "r.html", "--reference", clean)
    found = opened(tmp_path / "r.html")
    assert found["title"] == f"gpudiff report: {NAME}"
    assert found["cut"].endswith(" 20%)")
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


def test_contact_sheet(tmp_path):
    save(tmp_path / "in" / f"a{NAME}", to_bytes(noisy(photo())))
    (tmp_path / "in" / f"z{NAME}").touch()
    save(tmp_path / "in/A mild.png", to_bytes(noisy(photo(), 5)))
    cli("batch", tmp_path / "in", tmp_path / "out", "--report", status=1)
    found = opened(tmp_path / "out/gpudiff-report.html")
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

"""Uses the plug-in in a real napari window: python -m tests.napari.session FOLDER.

It leaves a preset and a screenshot there. A failed check is an exception.
"""

import sys
import threading
import time
from pathlib import Path

import napari
import numpy as np
from numpy.testing import assert_allclose
from qtpy.QtWidgets import QApplication, QFileDialog

import gpudiff
from gpudiff.models.model import SHIPPED
from gpudiff.napari import work
from tests.support import ROOT, load, noisy, photo


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, widget.status.value
        QApplication.processEvents()
        time.sleep(0.01)


def preview_equals(expected):
    def matches():
        if "gpudiff preview" not in viewer.layers:
            return False
        preview = viewer.layers["gpudiff preview"]
        corner = np.rint(preview.translate / preview.scale).astype(int)
        part = expected[tuple(map(slice, corner, corner + preview.data.shape[: len(corner)]))]
        return np.allclose(preview.data, part, 0, 1e-3) and widget.status.value != "Working..."

    until(matches)
    return viewer.layers["gpudiff preview"].data


folder, threads, compute = Path(sys.argv[1]), set(), work.Job.compute
work.Job.compute = lambda *a: threads.add(threading.current_thread()) or compute(*a)
viewer = napari.Viewer()
viewer.window.resize(1150, 680)
_, widget = viewer.window.add_plugin_dock_widget("gpudiff", "Denoise")

cat = load(ROOT / "examples/noisy/cat.png")
viewer.add_image(cat, name="cat")
widget.strength.value = 0.5
preview_equals(gpudiff.denoise(cat, strength=0.5))
viewer.camera.zoom *= 2.5
widget.strength.value = 1
assert preview_equals(gpudiff.denoise(cat)).size < cat.size / 2
label = widget.status.native
assert label.heightForWidth(label.width()) <= label.height(), "The status is cut off."
viewer.window.screenshot(folder / "napari.png", flash=False)
widget.model.value = SHIPPED / "colour-fast.npz"
preview_equals(gpudiff.denoise(cat, model=SHIPPED / "colour-fast.npz"))
widget.model.line_edit.value = ""
viewer.layers.clear()

stack = noisy(np.stack([photo(side=64)] * 9), 15).astype("f4")
viewer.add_image(stack, name="stack", scale=(1.5, 0.5, 0.5))
widget.method.value, widget.strength.value = "perona-malik", 0.5
expected = gpudiff.diffuse(stack, iterations=10, spacing=(3, 1, 1))
assert len(preview_equals(expected)) == 1
widget.apply.native.click()
until(lambda: "stack denoised" in viewer.layers and "gpudiff preview" not in viewer.layers)
assert_allclose(viewer.layers["stack denoised"].data, expected)
assert_allclose(viewer.layers["stack denoised"].scale, (1.5, 0.5, 0.5))

QFileDialog.getSaveFileName = lambda *_: (str(folder / "preset.json"), "")
widget.save.native.click()
assert threads
assert threading.main_thread() not in threads
viewer.close()

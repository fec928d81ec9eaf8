"""The dock widget: a live preview of the visible region, applying it, and saving a preset."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

from ..methods import presets
from ..methods.table import METHODS, MODEL
from ..pipeline import staging
from ..settings.parameters import STRIPES
from .work import Job, chosen_options, layer_axes

PREVIEW = "gpudiff preview"
_LARGEST_PREVIEW = 1536  # pixels a side; a wider view is previewed in its middle
_TICK = 80  # milliseconds between looks at the view and at the work in progress


class Denoiser(widgets.Container):
    """Work runs on one thread of its own. A timer on the interface's thread collects it."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer = viewer
        self._pool = ThreadPoolExecutor(1, "gpudiff")
        self._running: list[tuple[Future[np.ndarray], Callable[[np.ndarray], None]]] = []
        self._job: tuple[tuple[Any, ...], Job] | None = None
        self._shown: Any = None  # what the preview shows, or is about to
        self.layer = widgets.ComboBox(label="Layer", choices=self._image_layers)
        self.method = widgets.ComboBox(label="Method", choices=list(METHODS))
        self.strength = widgets.FloatSlider(label="Strength", value=1, min=0, max=3, step=0.05)
        lines = [("none", None), *((name, name) for name in STRIPES.choices)]
        self.stripes = widgets.ComboBox(label="Stripes", choices=lines)
        self.model = widgets.FileEdit(label="Model", filter="*.npz", tooltip=MODEL.help)
        self.method.changed.connect(self._offer_options)
        self.volume = widgets.CheckBox(text="The last three axes are a volume", value=True)
        self.series = widgets.CheckBox(text="The first axis is time: use its frames together")
        self.live = widgets.CheckBox(text="Preview the visible region", value=True)
        self.apply = widgets.PushButton(text="Apply to the whole layer")
        self.save = widgets.PushButton(text="Save a preset for gpudiff batch")
        self.status = widgets.Label()
        self.status.native.setWordWrap(True)
        self.status.native.setSizePolicy(self.apply.native.sizePolicy())
        self.status.min_height = 4 * self.status.native.fontMetrics().lineSpacing()
        self.status.native.setTextFormat(type(self.status.native.textFormat()).PlainText)
        choices = [self.layer, self.method, self.strength, self.stripes, self.model]
        super().__init__(
            widgets=[*choices, self.volume, self.series, self.live, self.apply, self.save]
        )
        self.native.layout().addWidget(self.status.native)  # across the whole width
        self.native.layout().addStretch()
        self.apply.clicked.connect(self._apply)
        self.save.clicked.connect(self._ask_for_preset)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.reset_choices)
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK)

    def _offer_options(self, method: str) -> None:
        self.stripes.enabled = self.model.enabled = "stripes" in METHODS[method].defaults

    def _chosen(self) -> tuple[str, float, str | None, str | None]:
        model = str(self.model.value.absolute()) if self.model.line_edit.value else None
        return self.method.value, self.strength.value, self.stripes.value, model

    def _image_layers(self, _: object = None) -> list[tuple[str, Any]]:
        images = (x for x in self._viewer.layers if isinstance(x, napari.layers.Image))
        return [(layer.name, layer) for layer in images if layer.name != PREVIEW]

    def _current_job(self) -> Job:
        """The job is kept while only the view moves, so that the noise is measured once."""
        layer = self.layer.value
        data = layer.data[0] if layer.multiscale else layer.data
        axes = layer_axes(
            data.shape[: layer.ndim],
            self.method.value,
            volume=self.volume.value,
            series=self.series.value,
        )
        settings = (tuple(layer.scale), layer.rgb, axes, *self._chosen())
        if self._job is None or self._job[0] != settings or self._job[1].data is not data:
            self._job = settings, Job(data, *settings)
        return self._job[1]

    def _visible_region(self, job: Job) -> tuple[slice, ...]:
        layer = self.layer.value
        dims = self._viewer.dims
        point = layer.world_to_data(dims.point)
        factors = layer.downsample_factors[layer.data_level]
        shown = [axis - (dims.ndim - layer.ndim) for axis in dims.displayed]
        region = []
        for axis, size in enumerate(job.data.shape[: layer.ndim]):
            first = last = round(float(point[axis]))
            if axis in shown:
                first, last = (np.add(layer.corner_pixels[:, axis], [0, 1]) * factors[axis]).astype(
                    int
                ) - [0, 1]
                excess = max(last + 1 - first - _LARGEST_PREVIEW, 0)
                first = first + excess // 2
                last = last - excess // 2
            first, last = np.clip([first, last], 0, size - 1).tolist()
            region.append(slice(first, last + 1))
        return tuple(region)

    def _tick(self) -> None:
        while self._running and self._running[0][0].done():
            future, show = self._running.pop(0)
            if error := future.exception():
                self.status.value = str(error)
            else:
                show(future.result())
        if not (
            self.live.value and self.layer.value is not None and self._viewer.dims.ndisplay == 2
        ):
            self._hide_preview()
        elif not self._running:
            self._preview()

    def _hide_preview(self) -> None:
        self._shown = None
        if PREVIEW in self._viewer.layers:
            self._viewer.layers.remove(PREVIEW)

    def _preview(self) -> None:
        layer = self.layer.value
        job = self._current_job()
        region = self._visible_region(job)
        if self._shown and self._shown[0] is job and self._shown[1] == region:
            return

        def show(values: np.ndarray) -> None:
            if (
                PREVIEW in self._viewer.layers
                and self._viewer.layers[PREVIEW].metadata["source"] is not layer
            ):
                self._viewer.layers.remove(PREVIEW)
            if PREVIEW not in self._viewer.layers:
                self._add(layer, values, PREVIEW).metadata["source"] = layer
            preview = self._viewer.layers[PREVIEW]
            corner = np.multiply([part.start for part in region], layer.scale)
            preview.data = values
            preview.scale = layer.scale
            preview.translate = layer.translate + layer.rotate @ corner
            preview.contrast_limits = layer.contrast_limits
            self.status.value = (
                " ".join(job.notes()) or "Hide the preview layer to see the original."
            )

        self._shown = job, region
        self._start(job, region, show)

    def _apply(self) -> None:
        if (layer := self.layer.value) is None:
            self.status.value = "Open an image first."
            return
        job = self._current_job()

        def show(values: np.ndarray) -> None:
            self.live.value = False
            added = self._add(layer, values, f"{layer.name} denoised")
            self.status.value = " ".join([f"Added {added.name}.", *job.notes()])

        self._start(job, tuple(slice(0, size) for size in job.data.shape[: layer.ndim]), show)

    def _start(
        self, job: Job, region: tuple[slice, ...], show: Callable[[np.ndarray], None]
    ) -> None:
        self.status.value = "Working..."
        self._running.append((self._pool.submit(job.compute, region), show))

    def _add(self, source: Any, values: np.ndarray, name: str) -> Any:
        """A new layer that is placed and displayed as its source is."""
        kept = (
            "rgb",
            "scale",
            "translate",
            "rotate",
            "affine",
            "units",
            "colormap",
            "gamma",
            "contrast_limits",
        )
        looks = {key: getattr(source, key) for key in kept}
        return self._viewer.add_layer(napari.layers.Image(values, name=name, **looks))

    def _ask_for_preset(self) -> None:
        name, _ = QFileDialog.getSaveFileName(self.native, "Save a preset", "preset.json", "*.json")
        if not name:
            return
        text = presets.dumps(self.method.value, chosen_options(*self._chosen()))
        try:
            staging.publish(Path(name), lambda file: file.write(text.encode()))
            self.status.value = f"Saved. Use it as: gpudiff batch IN OUT --preset {name}"
        except OSError as error:
            self.status.value = str(error)

"""The page that `gpudiff report` writes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import metrics
from ..api.diffuse import evolve
from ..api.edges import edges, segment
from ..arrays.image import Facts, Image, to_floats
from ..methods.choosing import Settings, settings
from ..methods.table import METHODS, heat_limit
from ..models.shapes import KNOTS, SCALES
from ..operations import Diffusion
from ..operations.diffusion import CONDUCTANCES
from ..pipeline.filtering import Piece, PreparedFilter, prepare
from ..pipeline.views import View
from ..settings import parameters as p
from . import page, plots, spots
from .rivals import best_of_each

_SIDE = 1024  # A larger image is studied on its central part.
_OTHER = "For comparison: Perona-Malik"
_NOT_RUN = (
    "The steps, the energy and the parameter sweeps below are those of --method perona-malik. "
    "They played no part in the result above, which is that of method {}."
)


def write_study(
    name: str,
    noisy: View,
    clean: View | None,
    choice: Settings,
    target: Path,
    *,
    steps: Sequence[int],
    row: int | None = None,
    region: tuple[slice, slice] | None = None,
    backend: str = p.BACKEND.default,
) -> None:
    """Study an image, or a volume's middle slice. `row` and `region` count in the part shown."""
    if clean and clean.values.shape != noisy.values.shape:
        raise ValueError(
            f"The reference must have the image's shape, {noisy.values.shape}, "
            f"but has {clean.values.shape}."
        )
    values = _shown_part(noisy.values)
    height, width, _ = values.shape
    row = height // 2 if row is None else row
    steps = sorted(set(steps))
    if not 0 <= row < height or (region and (region[0].stop > height or region[1].stop > width)):
        raise ValueError(
            f"--row and --region must lie within the {width} x {height} pixels that are shown."
        )
    if steps[0] < 0:
        raise ValueError(f"--steps must be whole numbers from 0 up, but got {steps[0]}.")
    on_its_grid = values.shape == noisy.values.shape
    image = Image(to_floats(values, np.float32), 2)
    image = replace(image, facts=noisy.picture.facts) if on_its_grid else image
    diffusion = choice if METHODS[choice.method].is_diffusion else settings("perona-malik")
    prepared = prepare(Piece(replace(image, facts=Facts())), diffusion, backend)
    assert isinstance(prepared.plan, Diffusion)
    study = _Study(image, prepared, prepared.plan, page.limits(values), noisy.picture.cmyk, backend)
    parts = [
        *study.overview(choice, _figure_for_the_noise(noisy, choice)),
        *([] if choice is diffusion else [page.heading(_OTHER, _NOT_RUN.format(choice.method))]),
        *study.snapshots(steps, row),
        *study.dynamics(max(steps[-1], 20)),
    ]
    if values.shape != noisy.values.shape:
        parts.insert(0, f"<p>This page shows the central {width} x {height} pixels.</p>")
    if clean:
        truth = to_floats(_shown_part(clean.values), np.float32)
        whole = values.dtype.kind != "f"
        peak = noisy.picture.white or (
            np.iinfo(values.dtype).max if whole else np.nanmax(truth) or 1
        )
        parts += study.sweeps(truth, peak, max(steps[-1], 20))
        parts += study.methods(truth, peak, region or _flattest(truth))
    page.write(target, f"gpudiff report: {name}", parts)


def _figure_for_the_noise(noisy: View, choice: Settings) -> dict[str, Any]:
    """That of the whole image, as a batch gives it, where the page shows only a part."""
    if choice.method != "auto" or _shown_part(noisy.values).shape == noisy.values.shape:
        return {}
    return {"sigma": prepare(Piece(noisy.image()), choice, "auto").chosen[0]["sigma"]}


def _shown_part(values: np.ndarray) -> np.ndarray:
    values = values[len(values) // 2] if values.ndim == 4 else values
    top, left = (max((side - _SIDE) // 2, 0) for side in values.shape[:2])
    return values[top : top + _SIDE, left : left + _SIDE]


def _flattest(values: np.ndarray) -> tuple[slice, slice]:
    """The square in which any variation is most surely noise."""
    side = min(32, *values.shape[:2])
    corners = np.ndindex(len(values) // side, values.shape[1] // side)
    squares = [np.s_[y * side : (y + 1) * side, x * side : (x + 1) * side] for y, x in corners]
    return min(squares, key=lambda square: np.nan_to_num(values[square].std(), nan=np.inf))


def _noise_found(record: dict[str, Any]) -> Iterator[str]:
    if record["copied"]:
        yield page.heading("The noise", "There is none worth removing, so the image is copied.")
        return
    sigma = record["sigma"]
    least, most = record["by_place"]
    bands = sigma * np.reshape(record["spectrum"], (-1, SCALES))
    names = ("luma", "red against blue", "green against both")
    spectrum = {
        name: (2 ** np.arange(SCALES), row) for name, row in zip(names, bands, strict=False)
    }
    curve = {"noise": (np.linspace(0, 1, KNOTS) ** 2, sigma * np.array(record["by_brightness"]))}
    varies = f"Over the frame it varies from {least} to {most} times that."
    lead = f"Its standard deviation is {sigma:.3g}. {varies if most > least else 'It is even.'}"
    yield page.heading("The noise", lead)
    plotted = {
        "White noise is level here, and a camera's rises.": plots.lines(
            spectrum, "grain size (pixels)", "deviation", wide=True, from_zero=True
        ),
        "Photon noise grows with brightness.": plots.lines(
            curve, "brightness, from darkest to brightest", "deviation", wide=True, from_zero=True
        ),
    }
    yield page.grid(page.figure(plot, caption) for caption, plot in plotted.items())


@dataclass
class _Study:
    """The page's sections."""

    image: Image
    diffusion: PreparedFilter
    plan: Diffusion
    limits: tuple[float, float]
    cmyk: bool
    backend: str

    def show(self, values: np.ndarray, label: str) -> str:
        return page.image(page.displayed(values, *self.limits, cmyk=self.cmyk), label)

    def states(self, steps: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
        names = ("kappa", "dt", "conductance", "scheme", "presmooth", "color", "spacing")
        options = {name: getattr(self.plan, name) for name in names}
        return evolve(self.image.array, steps, channel_axis=2, backend=self.backend, **options)

    def overview(self, choice: Settings, whole: dict[str, Any]) -> Iterator[str]:
        prepared = prepare(Piece(self.image), choice, self.backend)
        record = prepared.chosen[0] | whole
        before = self.image.array
        after = prepared.apply()
        yield page.heading(
            "Before and after",
            f"Method {choice.method}: {page.describe(record)}. The input is on the left.",
        )
        yield page.slider(self.show(before, "Before"), self.show(after, "After"))
        difference, reach = page.removed(before, after)
        where: dict[str, Any] = {"channel_axis": 2, "backend": self.backend}
        removed = f"Removed noise, from -{reach:.3g} to {reach:.3g}. Shapes are lost detail."
        maps = {
            removed: difference,
            "Edge map": edges(before, **where) * np.uint8(255),
            "Segmentation": segment(before, **where) * np.uint8(255),
        }
        yield page.heading("What was found")
        yield page.grid(
            page.figure(page.image(pixels, label), label) for label, pixels in maps.items()
        )
        if choice.method == "auto":
            yield from _noise_found(record)
            facts, sigma = self.image.facts, record["sigma"]
            if not record["copied"] and (
                found := spots.measure(before, facts, sigma, choice, self.backend)
            ):
                yield page.heading("Faint spots", spots.in_words(found, sigma))

    def snapshots(self, steps: Sequence[int], row: int) -> Iterator[str]:
        shown = {
            name: getattr(self.plan, name)
            for name in ("conductance", "kappa", "dt", "scheme", "presmooth")
        }
        yield page.heading("Perona-Malik, step by step", f"With {page.describe(shown)}.")
        for step, state in self.states(steps):
            greys = {"input": self.image.array.mean(2), f"step {step}": state.mean(2)}
            counts = {name: np.histogram(grey, 64, self.limits) for name, grey in greys.items()}
            histograms = {
                name: ((bins[1:] + bins[:-1]) / 2, n) for name, (n, bins) in counts.items()
            }
            profiles = {name: (np.arange(grey.shape[1]), grey[row]) for name, grey in greys.items()}
            yield page.grid(
                [
                    page.figure(self.show(state, f"Step {step}"), f"Step {step}"),
                    page.figure(plots.lines(histograms, "intensity", "pixels"), "Histogram"),
                    page.figure(
                        plots.lines(profiles, "column", "intensity"), f"Profile along row {row}"
                    ),
                ]
            )

    def dynamics(self, last: int) -> Iterator[str]:
        plan = self.plan
        steps = range(0, last + 1, max(last // 100, 1))
        options = {
            name: getattr(plan, name) for name in ("kappa", "conductance", "scheme", "color")
        }
        energies = [metrics.energy(u, channel_axis=2, **options) for _, u in self.states(steps)]
        bend = plots.knee(energies)
        mark = (f"knee, at step {steps[bend]}", steps[bend], energies[bend])
        s = np.linspace(0, 5 * plan.kappa, 200)
        g = CONDUCTANCES[plan.conductance]
        curves = {
            f"kappa {k:.3g}": (s, g((s / k) ** 2)) for k in plan.kappa * np.array([0.5, 1, 2])
        }
        energy = plots.lines(
            {"energy": (steps, energies)}, "step", "energy", marks=[mark], wide=True
        )
        conductance = plots.lines(curves, "difference", "conductance", wide=True)
        yield page.heading("Perona-Malik's energy and conductance")
        yield page.grid(
            [
                page.figure(energy, "Before the knee, mostly noise goes; after it, mostly detail."),
                page.figure(conductance, "Little flows across differences well above kappa."),
            ]
        )

    def sweeps(self, clean: np.ndarray, peak: float, last: int) -> Iterator[str]:
        def plot(label: str, values: Any, results: Any) -> str:
            scores = [metrics.psnr(clean, result, peak=peak) for result in results]
            mark = (
                f"best, at {values[np.argmax(scores)]:.3g}",
                values[np.argmax(scores)],
                max(scores),
            )
            return page.figure(
                plots.lines({"PSNR": (values, scores)}, label, "PSNR (dB)", marks=[mark]),
                f"PSNR against {label}",
            )

        def varying(name: str, values: np.ndarray) -> Iterator[np.ndarray]:
            plans = (replace(self.plan, **{name: value}) for value in values.tolist())
            return (replace(self.diffusion, plan=plan).apply() for plan in plans)

        kappas = self.plan.kappa * np.geomspace(0.25, 4, 17)
        sizes = heat_limit(self.plan.spacing) * np.linspace(0.1, 1, 10)
        steps = range(0, last + 1, max(last // 50, 1))
        yield page.heading(
            "Perona-Malik against the reference",
            f"One parameter moves at a time, from those above and {self.plan.iterations} steps.",
        )
        yield page.grid(
            [
                plot("kappa", kappas, varying("kappa", kappas)),
                plot("step size", sizes, varying("dt", sizes)),
                plot("step count", steps, (u for _, u in self.states(steps))),
            ]
        )

    def methods(self, clean: np.ndarray, peak: float, region: tuple[slice, slice]) -> Iterator[str]:
        def cells(name: str, options: dict[str, Any], result: np.ndarray) -> list[str]:
            large = min(clean.shape[:2]) >= 7
            ssim = f"{metrics.ssim(clean, result, peak=peak, channel_axis=2):.3f}" if large else "-"
            numbers = (metrics.mse(clean, result), *metrics.region_statistics(result, region))
            error, *statistics = (f"{number:.4g}" for number in numbers)
            return [
                name,
                page.describe(options),
                error,
                f"{metrics.psnr(clean, result, peak=peak):.2f}",
                ssim,
                *statistics,
            ]

        rows = [
            ("reference", {}, clean),
            ("input", {}, self.image.array),
            *best_of_each(self.image.array, clean, self.backend),
        ]
        y, x = region
        lead = (
            "Each is tuned against the reference, except auto. The region is "
            f"columns {x.start} to {x.stop - 1}, rows {y.start} to {y.stop - 1}."
        )
        yield page.heading("Every method", lead)
        columns = (
            "Method",
            "Best settings",
            "MSE",
            "PSNR (dB)",
            "SSIM",
            "Region mean",
            "Region std",
        )
        yield page.table(columns, (cells(*row) for row in rows), "scores")

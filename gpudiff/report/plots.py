"""Plots, as elements of a page."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from . import page

_BEHIND = "#b4bac4"


def lines(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    x: str,
    y: str,
    *,
    marks: Sequence[tuple[str, float, float]] = (),
    wide: bool = False,
    from_zero: bool = False,
) -> str:
    """Named curves, and marked points. A curve named "input" is drawn in grey."""
    figure = Figure((5.4 if wide else 3.8, 2.9), dpi=130, layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.plot(*points, label=name, linewidth=1.2, color=_BEHIND if name == "input" else None)
    for name, *point in marks:
        axes.plot(*point, "o", label=name, color="#c22")
    axes.set(xlabel=x, ylabel=y)
    if from_zero:
        axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    axes.spines[["top", "right"]].set_visible(False)
    if len(curves) + len(marks) > 1:
        axes.legend(frameon=False, fontsize="small")
    file = io.BytesIO()
    figure.savefig(file, format="png", metadata={"Software": None})
    return page.embed(file.getvalue(), "png", f"{y} against {x}")


def knee(values: Sequence[float]) -> int:
    """Where a falling curve lies farthest below the line between its ends."""
    return int(np.argmax(np.linspace(values[0], values[-1], len(values)) - values))

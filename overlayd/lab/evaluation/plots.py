"""A study's results as a picture: a panel for each figure, and below it the build times if they are the point."""

import textwrap
import warnings
from collections.abc import Callable
from math import ceil, nan
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from overlayd.lab.evaluation.report import caption, label
from overlayd.lab.evaluation.study import Point, Results

# Text stays text in the file, and a name with dollar signs is not read as a formula.
_STYLE: Any = {"svg.fonttype": "none", "text.parse_math": False, "svg.hashsalt": "overlayd", "font.size": 9}
_MARKERS = "osD^v<>PX*"
_LOG_FROM_SPREAD = 12
_MAX_COLUMNS = 2
_LEGEND_LETTERS = 45  # that fit above a panel, besides the markers

_Values = Callable[[Point, str, str], float | None]


class _Panel(NamedTuple):
    """One figure's lines or bars."""

    figure: str
    quantity: str
    values: _Values
    margins: _Values


def write_plot(results: Results, path: Path) -> None:
    study = results.study
    figures = [figure for figure in results.algorithms if figure not in study.unplotted]
    panels = [_Panel(figure, figure, results.mean, results.margin) for figure in figures]
    if study.axis.startswith("nodes") and any(sample.build_ms for *_, sample in results.samples):
        panels += [_Panel(figure, "build time (ms)", results.build_ms, lambda *_: None) for figure in figures]
    columns = min(_MAX_COLUMNS, len(figures))
    rows = ceil(len(panels) / columns)
    bars = max(map(len, results.algorithms.values())) * len(study.points) * isinstance(study.points[0], str)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the viewer's fonts draw the text, not these
        picture = Figure(figsize=(5.5 * columns, max(4.2, 2 + bars / 7) * rows), layout="constrained")
        for place, panel in enumerate(panels):
            axes = picture.add_subplot(rows, columns, place + 1)
            (_bars if bars else _lines)(axes, results, panel)
            axes.spines[["top", "right"]].set_visible(False)
            axes.set_axisbelow(True)
            if place < columns:
                letters = max(map(len, results.algorithms[panel.figure]))
                across = min(3, max(1, _LEGEND_LETTERS // letters))
                axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=across, frameon=False)
        picture.supxlabel(textwrap.fill(caption(study), 95 * columns), fontsize=7.5, color="dimgray")
        picture.savefig(path, metadata={"Date": None})


def _colour(results: Results, algorithm: str) -> int:
    """The same in every panel."""
    return list(dict.fromkeys(name for names in results.algorithms.values() for name in names)).index(algorithm) % 10


def _series(results: Results, figure: str, values: _Values) -> dict[str, list[float]]:
    found = {
        name: [values(point, figure, name) for point in results.study.points] for name in results.algorithms[figure]
    }
    return {name: [nan if value is None else value for value in row] for name, row in found.items()}


def _lines(axes: Axes, results: Results, panel: _Panel) -> None:
    points = [float(point) for point in results.study.points]
    series, margins = _series(results, panel.figure, panel.values), _series(results, panel.figure, panel.margins)
    for name, row in series.items():
        colour = _colour(results, name)
        axes.plot(points, row, f"C{colour}{_MARKERS[colour]}-", label=name, fillstyle="none")
        low, high = (np.add(row, np.multiply(side, margins[name])) for side in (-1, 1))
        axes.fill_between(points, low, high, color=f"C{colour}", alpha=0.15, linewidth=0)
    known = [value for row in series.values() for value in row if value >= 0]
    if max(known) > _LOG_FROM_SPREAD * min(known) > 0:
        axes.set_yscale("log")
        axes.set_ylim(min(known) / 1.3, max(known) * 1.3)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(known) < 500 * min(known) else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(min(0, axes.dataLim.ymin), 1.05 * axes.dataLim.ymax or 1)
    if max(points) >= 8 * min(points):
        axes.set_xscale("log")
    axes.minorticks_off()
    axes.set_xticks(points, map(label, points))
    axes.set(xlabel=results.study.axis, ylabel=panel.quantity)
    axes.grid(alpha=0.25)


def _bars(axes: Axes, results: Results, panel: _Panel) -> None:
    series, margins = _series(results, panel.figure, panel.values), _series(results, panel.figure, panel.margins)
    thickness = 0.8 / len(series)
    for at, (name, row) in enumerate(series.items()):
        places = [place - 0.4 + (at + 0.5) * thickness for place in range(len(row))]
        axes.barh(places, row, thickness, label=label(name), color=f"C{_colour(results, name)}")
        axes.errorbar(row, places, xerr=margins[name], fmt="none", ecolor="black", elinewidth=0.8)
    axes.set_xlim(left=0)
    axes.set_yticks(range(len(results.study.points)), map(label, results.study.points))
    axes.set(xlabel=panel.quantity, ylabel=results.study.axis, ylim=(len(results.study.points) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.25)

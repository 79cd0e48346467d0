"""A study's results as tables, sentences, JSON and CSV."""

import csv
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

from overlayd.lab.evaluation.study import CONFIDENCE, Comparison, Point, Results, Study
from overlayd.text import printable


def label(point: Point) -> str:
    return printable(point) if isinstance(point, str) else f"{point:g}"


def caption(study: Study) -> str:
    return study.method + f" Means of {study.runs} runs, with {CONFIDENCE:.0%} confidence intervals." * (study.runs > 1)


def table(results: Results, figure: str) -> tuple[list[str], list[list[str]]]:
    """The heading and the rows: a point to a row, an algorithm to a column."""
    study, algorithms = results.study, results.algorithms[figure]
    rows = [
        [
            label(point),
            *(_cell(*(of(point, figure, name) for of in (results.mean, results.margin))) for name in algorithms),
        ]
        for point in study.points
    ]
    if study.overall and len(rows) > 1:
        overall = (fmean(results.mean(point, figure, name) or 0.0 for point in study.points) for name in algorithms)
        rows.append(["(mean)", *(_cell(mean, None) for mean in overall)])
    return [study.axis, *map(printable, algorithms)], rows


def _cell(mean: float | None, margin: float | None) -> str:
    if mean is None:
        return "-"
    return f"{mean:.1f}" if margin is None else f"{mean:.1f}±{margin:.1f}"


def verdict(results: Results, comparison: Comparison) -> str | None:
    """Such as "auto: 12.0–31.5% under msdom-e", with the range over the study's points."""
    ratios = results.ratios(comparison)
    if ratios is None:
        return None
    gap = _gap(ratios.least, ratios.most)
    notes = [f"±{100 * ratios.margin:.1f} points", f"worst run {_gap(ratios.worst_run, ratios.worst_run)}"]
    notes *= results.study.runs > 1
    if results.study.overall and len(results.study.points) > 1:
        gap, notes = _gap(ratios.overall, ratios.overall), [f"by {results.study.axis}: {gap}"]
    notes += [f"the paper: {comparison.claim}"] * bool(comparison.claim)
    text = f"{comparison.algorithm}: {gap} {comparison.baseline}"
    return printable(f"{text} ({'; '.join(notes)})" if notes else text)


def _gap(least: float, most: float) -> str:
    """
    >>> _gap(0.4, 0.55), _gap(1.05, 1.05), _gap(0.9, 1.2)
    ('45.0–60.0% under', '5.0% over', '10.0% under to 20.0% over')
    """
    low, high = (round(100 * (ratio - 1), 1) for ratio in (least, most))
    if low < 0 < high:
        return f"{-low}% under to {high}% over"
    sizes = "–".join(str(size) for size in sorted({abs(low), abs(high)}))
    return f"{sizes}% {'under' if low < 0 else 'over'}"


def as_json(results: Results) -> dict[str, Any]:
    study = results.study

    def by_figure(value: Callable[[Point, str, str], float | None]) -> dict[str, dict[str, list[float | None]]]:
        return {
            figure: {name: [value(point, figure, name) for point in study.points] for name in algorithms}
            for figure, algorithms in results.algorithms.items()
        }

    return {
        "study": study.name,
        "method": study.method,
        "axis": study.axis,
        "points": list(study.points),
        "runs": study.runs,
        "figures": by_figure(results.mean),
        "margins": by_figure(results.margin),
    }


def write_csv(results: Results, path: Path) -> None:
    """A row for each algorithm in each run. The mark at the start tells spreadsheets that it is UTF-8."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow([results.study.axis, "run", "figure", "algorithm", "value", "build_ms"])
        for point, run, (figure, algorithm, value, build_ms) in results.samples:
            numbers = ["" if number is None else round(number, 4) for number in (value, build_ms)]
            writer.writerow([_as_text(label(point)), run + 1, figure, _as_text(printable(algorithm)), *numbers])


def _as_text(cell: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell

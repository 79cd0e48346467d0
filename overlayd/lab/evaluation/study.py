"""A study: algorithms measured at each point of an axis, several runs each."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from overlayd.errors import OverlaydError
from overlayd.trees import Problem, Tree, build, mean_and_max_ms
from overlayd.trees.algorithms import ALGORITHMS
from overlayd.trees.problem import MIN_MAX, MIN_SUM

MEAN, LAST = "mean delay (ms)", "last receiver (ms)"
FIGURE_OF = {MIN_SUM: MEAN, MIN_MAX: LAST}

Point = float | str


class EvaluationError(OverlaydError):
    """The study cannot be run as asked, or its results cannot be written."""


class Sample(NamedTuple):
    figure: str
    algorithm: str
    value: float
    build_ms: float | None = None


class Comparison(NamedTuple):
    figure: str
    algorithm: str
    baseline: str
    claim: str = ""  # what the paper says


class Study(NamedTuple):
    name: str
    method: str
    axis: str
    points: Sequence[Point]
    runs: int
    measure: Callable[[Point, int], Iterable[Sample]]  # takes the point and the run's number
    comparisons: Sequence[Comparison] = ()
    overall: bool = False  # whether a mean over all points makes sense


class Ratios(NamedTuple):
    """An algorithm's figure over its baseline's: at the best and the worst point, in the worst run, and over all."""

    least: float
    most: float
    worst_run: float
    overall: float


class Results:
    def __init__(self, study: Study, progress: Callable[[int, int], None]) -> None:
        """Runs the study, and tells `progress` how many of how many runs are done."""
        self.study = study
        self.samples: list[tuple[Point, int, Sample]] = []
        self._values: dict[tuple[Point, str, str], list[float]] = defaultdict(list)
        self.algorithms: dict[str, dict[str, None]] = defaultdict(dict)  # by figure, in the order measured
        trials = [(point, run) for point in study.points for run in range(study.runs)]
        for done, (point, run) in enumerate(trials):
            progress(done, len(trials))
            for sample in study.measure(point, run):
                self.samples.append((point, run, sample))
                self._values[point, sample.figure, sample.algorithm].append(sample.value)
                self.algorithms[sample.figure][sample.algorithm] = None
        progress(len(trials), len(trials))

    def mean(self, point: Point, figure: str, algorithm: str) -> float | None:
        values = self._values.get((point, figure, algorithm))
        return fmean(values) if values else None

    def build_ms(self, point: Point, figure: str, algorithm: str) -> float | None:
        at_point = (sample for at, _, sample in self.samples if at == point and sample[:2] == (figure, algorithm))
        times = [sample.build_ms for sample in at_point if sample.build_ms is not None]
        return fmean(times) if times else None

    def ratios(self, comparison: Comparison) -> Ratios | None:
        figure, algorithm, baseline, _ = comparison
        by_point, by_run = [], []
        totals = [0.0, 0.0]
        for point in self.study.points:
            ours, theirs = self._values[point, figure, algorithm], self._values[point, figure, baseline]
            if ours and any(theirs):
                by_point.append(fmean(ours) / fmean(theirs))
                totals = [totals[0] + sum(ours), totals[1] + sum(theirs)]
                by_run += [one / other for one, other in zip(ours, theirs, strict=True) if other]
        return Ratios(min(by_point), max(by_point), max(by_run), totals[0] / totals[1]) if by_point else None


class Built(NamedTuple):
    label: str
    objective: str
    tree: Tree
    build_ms: float

    def sample(self, problem: Problem) -> Sample:
        delay_ms = mean_and_max_ms(problem, self.tree)[self.objective == MIN_MAX]
        return Sample(FIGURE_OF[self.objective], self.label, delay_ms, self.build_ms)


# Forms of an algorithm that only studies need.
_VARIANTS: Mapping[str, tuple[str, Mapping[str, float]]] = {
    "lrf crossing": ("lrf", {"crossing": True}),
    "omni initial": ("omni", {"rounds": 0}),
    "exact unordered": ("exact", {"ordered": False}),
}


def timed(problem: Problem, label: str, objective: str, **options: float) -> Built:
    name, fixed = _VARIANTS.get(label, (label, {}))
    ALGORITHMS[name].load()
    started = time.thread_time()
    tree = build(problem, name, objective, **fixed, **options)
    return Built(label, objective, tree, 1e3 * (time.thread_time() - started))

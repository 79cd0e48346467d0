"""A study: algorithms measured at each point of an axis, several runs each."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from math import sqrt
from statistics import fmean, stdev
from typing import TYPE_CHECKING, NamedTuple

from overlayd.errors import OverlaydError
from overlayd.lazy import LazyModule
from overlayd.trees import Problem, Tree, build, mean_and_max_ms
from overlayd.trees.algorithms import ALGORITHMS
from overlayd.trees.problem import MIN_MAX, MIN_SUM

if TYPE_CHECKING:
    import joblib
    from scipy import special
else:
    joblib, special = LazyModule("joblib"), LazyModule("scipy.special")

CONFIDENCE = 0.95
MAX_USUAL_JOBS = 8  # at 4,000 nodes, each takes up to a gigabyte
MEAN, LAST = "mean delay (ms)", "last receiver (ms)"
FIGURE_OF = {MIN_SUM: MEAN, MIN_MAX: LAST}

Point = float | str


class EvaluationError(OverlaydError):
    """The study cannot be run as asked, or its results cannot be written."""


class Sample(NamedTuple):
    """What one algorithm scored on one figure, such as the mean delay, in one run."""

    figure: str
    algorithm: str
    value: float
    build_ms: float | None = None


class Comparison(NamedTuple):
    """Two algorithms whose figures the report sets against each other."""

    figure: str
    algorithm: str
    baseline: str
    claim: str = ""  # what the paper says


class Study(NamedTuple):
    """What to measure. Runs may go to other processes, so `measure` must depend on its arguments alone."""

    name: str
    method: str
    axis: str
    points: Sequence[Point]
    runs: int
    measure: Callable[[Point, int], Iterable[Sample]]  # takes the point and the run's number
    comparisons: Sequence[Comparison] = ()
    overall: bool = False  # whether a mean over all points makes sense
    unplotted: Sequence[str] = ()  # figures that only the tables show


class Ratios(NamedTuple):
    """An algorithm's figure over its baseline's: at the best and the worst point, in the worst run, and over all."""

    least: float
    most: float
    worst_run: float
    overall: float
    margin: float  # of the confidence interval, at the point where that is widest


class Results:
    """Every sample of a study, with their means and confidence intervals."""

    def __init__(self, study: Study, progress: Callable[[int, int], None], jobs: int | None = 1) -> None:
        """Runs the study, and tells `progress` how many of how many trials are done.

        `jobs` is the most processes to use, or None for one a core. It does not change the results.
        """
        self.study = study
        total = len(study.points) * study.runs
        progress(0, total)
        trials: dict[tuple[Point, int], list[Sample]] = {}
        for point, run, samples in _trials(study, jobs):
            trials[point, run] = samples
            progress(len(trials), total)
        self.samples = [
            (point, run, sample) for point in study.points for run in range(study.runs) for sample in trials[point, run]
        ]
        self._values: dict[tuple[Point, str, str], list[float]] = defaultdict(list)
        self.algorithms: dict[str, dict[str, None]] = defaultdict(dict)  # by figure, in the order measured
        for point, _, sample in self.samples:
            self._values[point, sample.figure, sample.algorithm].append(sample.value)
            self.algorithms[sample.figure][sample.algorithm] = None

    def mean(self, point: Point, figure: str, algorithm: str) -> float | None:
        values = self._values.get((point, figure, algorithm))
        return fmean(values) if values else None

    def margin(self, point: Point, figure: str, algorithm: str) -> float | None:
        """Half the width of the mean's confidence interval. One run gives none."""
        return _margin(self._values.get((point, figure, algorithm), ()))

    def build_ms(self, point: Point, figure: str, algorithm: str) -> float | None:
        at_point = (sample for at, _, sample in self.samples if at == point and sample[:2] == (figure, algorithm))
        times = [sample.build_ms for sample in at_point if sample.build_ms is not None]
        return fmean(times) if times else None

    def ratios(self, comparison: Comparison) -> Ratios | None:
        figure, algorithm, baseline, _ = comparison
        by_point, by_run, margins = [], [], []
        totals = [0.0, 0.0]
        for point in self.study.points:
            ours, theirs = self._values[point, figure, algorithm], self._values[point, figure, baseline]
            if ours and any(theirs):
                ratio = fmean(ours) / fmean(theirs)
                pairs = list(zip(ours, theirs, strict=True))
                by_point.append(ratio)
                totals = [totals[0] + sum(ours), totals[1] + sum(theirs)]
                by_run += [one / other for one, other in pairs if other]
                # The delta method. Both algorithms solve the same problems, so their luck largely cancels.
                margins.append((_margin([one - ratio * other for one, other in pairs]) or 0.0) / fmean(theirs))
        if not by_point:
            return None
        return Ratios(min(by_point), max(by_point), max(by_run), totals[0] / totals[1], max(margins))


def _margin(values: Sequence[float]) -> float | None:
    """By Student's t distribution.

    >>> round(_margin([1, 2, 3]), 3)
    2.484
    """
    if len(values) < 2:
        return None
    quantile: float = special.stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2).item()
    return quantile * stdev(values) / sqrt(len(values))


_Trial = tuple[Point, int, list[Sample]]


def _trials(study: Study, jobs: int | None) -> Iterator[_Trial]:
    """A run goes through all its points in one process, so that they can share work."""
    if study.runs == 1 or jobs == 1:
        for run in range(study.runs):
            yield from _run(study, run)
        return
    jobs = min(study.runs, jobs or min(joblib.cpu_count(), MAX_USUAL_JOBS))
    tasks = (joblib.delayed(lambda run: list(_run(study, run)))(run) for run in range(study.runs))
    for trials in joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)(tasks):
        yield from trials


def _run(study: Study, run: int) -> Iterator[_Trial]:
    return ((point, run, list(study.measure(point, run))) for point in study.points)


class Built(NamedTuple):
    """A tree with the time that it took to build, which can be scored on more than one problem."""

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
    "mlrs strict": ("mlrs", {"strict": True}),
    "omni initial": ("omni", {"rounds": 0}),
    "exact unordered": ("exact", {"ordered": False}),
}


def timed(problem: Problem, label: str, objective: str, **options: float) -> Built:
    name, fixed = _VARIANTS.get(label, (label, {}))
    ALGORITHMS[name].load()
    started = time.thread_time()
    tree = build(problem, name, objective, **fixed, **options)
    return Built(label, objective, tree, 1e3 * (time.thread_time() - started))

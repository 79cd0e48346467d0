"""The study of Mokhtarian and Jacobsen: one setting, and sweeps that each change one thing about it."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from math import log
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from overlayd.cache import BoundedCache
from overlayd.lab import overlays
from overlayd.lab.evaluation.study import LAST, MEAN, Built, Comparison, EvaluationError, Point, Sample, Study, timed
from overlayd.lab.latency import LatencyTable
from overlayd.trees import Problem, mean_and_max_ms
from overlayd.trees.mdom.routing_table import RoutingTable
from overlayd.trees.problem import MIN_MAX, MIN_SUM
from overlayd.trees.related.find_tree import BoundedPaths
from overlayd.trees.related.shaping import finish, run_to_end

_COMPARISONS = (
    Comparison(MEAN, "msdom-e", "mlrs", "45–60% under"),
    Comparison(MEAN, "msdom-f", "mlrs", "15–40% under"),
    Comparison(MEAN, "msdom-f", "spt", "40–55% under"),
    Comparison(MEAN, "auto", "msdom-e"),
    Comparison(LAST, "mmdom-e", "lrf", "20–40% under"),
    Comparison(LAST, "mmdom-e", "lrf crossing", "20–40% under"),
    Comparison(LAST, "mmdom-f", "spt", "40–55% under"),
    Comparison(LAST, "auto", "mmdom-e"),
)
_MIN_NODES = 4
_BOUNDS = (2, 3, 4, 6, 10, 15, 20)
_STRANDED = "receivers that the bound strands"

_Builder = Callable[[Problem], list[Built]]


class Setting(NamedTuple):
    """The parameters of one point of a sweep."""

    nodes: int
    degree: float
    receivers: int
    send_ms: float
    model: str
    fluctuation: float = 1


def complete_delays(table: LatencyTable) -> overlays.Table:
    """The table as an array, with each missing pair at the delay of its shortest path."""
    delays = table.matrix()
    if len(gaps := np.flatnonzero(np.isinf(delays).any(axis=1))):
        paths = dijkstra(overlays.full_mesh(delays).sparse(), indices=gaps)
        delays[gaps] = np.where(np.isinf(delays[gaps]), paths, delays[gaps])
    for a, b in np.argwhere(np.isinf(delays[:1])):
        raise EvaluationError(
            f"the latency table has no delay between {table.names[a]!r} and {table.names[b]!r}, nor a path"
        )
    return delays


class Sweeps:
    """Every run draws an overlay, a source, receivers and send times."""

    def __init__(self, delays: overlays.Table, base: Setting, runs: int, seed: int) -> None:
        self._delays, self._base, self._runs, self._seed = delays, base, runs, seed
        self._hosts: dict[int, overlays.Nodes] = {}  # by overlay size, the rows of the table that it uses
        self._latest: BoundedCache[tuple[Setting, int, _Builder], tuple[Problem, list[Built]]] = BoundedCache(1)

    def study(self, name: str) -> Study:
        base = self._base
        others = base.nodes - 1
        axes: dict[str, tuple[str, Sequence[Point]]] = {
            "nodes": (
                "nodes N",
                sorted({max(base.nodes // part, min(base.nodes, _MIN_NODES)) for part in (8, 4, 2, 1)}),
            ),
            "degree": ("mean degree D", sorted({min(base.degree * factor, others) for factor in (0.5, 1, 2, 4)})),
            "receivers": ("receivers |R|", sorted({max(1, others * share // 100) for share in (5, 25, 50, 100)})),
            "send": ("send time Δ (ms)", [10, 30, 100, 300, 1000]),
            "fluctuation": ("fluctuation factor v", [1, 2, 3, 4, 5]),
            "models": ("overlay model", list(overlays.MODELS)),
            "bound": ("fan-out bound of MLRS", _BOUNDS),
        }
        method = (
            f"Unless varied: {base.model} overlay of {base.nodes} nodes, mean degree {base.degree:g}, "
            f"{base.receivers} receivers, Δ = {base.send_ms:g} ms ± 50%. Trees are built on the source's path-vector "
            "view. For the mean, all but auto are scored without a send order, as in the paper."
        )
        axis, points = axes[name]
        for count in {self._setting(name, point).nodes for point in points} - self._hosts.keys():
            self._hosts[count] = overlays.down_sample(self._delays, count, np.random.default_rng(self._seed))
        if name == "bound":
            baselines = ("mlrs", "mlrs strict", "mlrs at the bound")
            comparisons = [Comparison(MEAN, "msdom-e", baseline, "45–60% under") for baseline in baselines]
            return Study(name, method, axis, points, self._runs, self._measure_bound, comparisons)
        return Study(name, method, axis, points, self._runs, partial(self._measure, name), _COMPARISONS)

    def _measure(self, name: str, point: Point, run: int) -> list[Sample]:
        setting = self._setting(name, point)
        planned, trees = self._trees(setting._replace(fluctuation=1), run, _all_trees)
        actual = copy(planned)
        actual.send_ms = copy(planned.send_ms)
        shifts = np.random.default_rng([self._seed, run, 1]).uniform(-1, 1, setting.nodes)
        for node, factor in enumerate(np.exp(shifts * log(setting.fluctuation))):
            actual.send_ms[node] *= factor
        return [built.sample(actual) for built in trees]

    def _measure_bound(self, bound: Point, run: int) -> Iterator[Sample]:
        problem, trees = self._trees(self._base, run, _mlrs_and_msdom)
        growing = BoundedPaths(problem, int(bound))
        tree = finish(problem, MIN_SUM, run_to_end(growing.grow()))._replace(ordered=False)
        yield Sample(MEAN, "mlrs at the bound", mean_and_max_ms(problem, tree)[0])
        yield from (built.sample(problem) for built in trees)
        yield Sample(_STRANDED, "mlrs at the bound", len(growing.missing))

    def _setting(self, name: str, point: Point) -> Setting:
        base = self._base
        if isinstance(point, str):
            return base._replace(model=point)
        return {
            "nodes": base._replace(nodes=int(point), receivers=int(point) - 1, degree=base.degree * point / base.nodes),
            "degree": base._replace(degree=point),
            "receivers": base._replace(receivers=int(point)),
            "send": base._replace(send_ms=point),
            "fluctuation": base._replace(fluctuation=point),
            "bound": base,
        }[name]

    def _trees(self, setting: Setting, run: int, builder: _Builder) -> tuple[Problem, list[Built]]:
        if known := self._latest.get((setting, run, builder)):
            return known
        problem = self._draw(setting, run)
        return self._latest.put((setting, run, builder), (problem, builder(problem)))

    def _draw(self, setting: Setting, run: int) -> Problem:
        rng = np.random.default_rng([self._seed, run])
        source, *others = rng.permutation(setting.nodes).tolist()
        send_ms = (setting.send_ms * rng.uniform(0.5, 1.5, setting.nodes)).tolist()
        hosts = self._hosts[setting.nodes]
        overlay = overlays.MODELS[setting.model](self._delays[np.ix_(hosts, hosts)], setting.degree, rng)
        graph = overlays.path_vector_view(overlay, source).graph()
        return Problem(graph, source, others[: setting.receivers], send_ms)


def _all_trees(problem: Problem) -> list[Built]:
    problem.paths = RoutingTable(problem).fill()
    paths = timed(problem, "spt", MIN_SUM)
    return [
        paths._replace(tree=paths.tree._replace(ordered=False)),
        timed(problem, "mlrs", MIN_SUM, ordered=False),
        *(timed(problem, name, MIN_SUM) for name in ("msdom-f", "msdom-e", "auto")),
        *(timed(problem, name, MIN_MAX) for name in ("spt", "lrf crossing", "lrf", "mmdom-f", "mmdom-e", "auto")),
    ]


def _mlrs_and_msdom(problem: Problem) -> list[Built]:
    bounded = [timed(problem, name, MIN_SUM, ordered=False) for name in ("mlrs strict", "mlrs")]
    return [*bounded, timed(problem, "msdom-e", MIN_SUM)]

"""The study of Mokhtarian and Jacobsen: one setting, and sweeps that each change one thing about it."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cache
from math import log
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from overlayd.lab import overlays
from overlayd.lab.evaluation.study import LAST, MEAN, Built, Comparison, EvaluationError, Point, Sample, Study, timed
from overlayd.lab.latency import LatencyTable
from overlayd.trees import Graph, Problem
from overlayd.trees.mdom.routing_table import RoutingTable
from overlayd.trees.problem import MIN_MAX, MIN_SUM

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


class Setting(NamedTuple):
    nodes: int
    degree: float
    receivers: int
    send_ms: float
    model: str
    fluctuation: float = 1


def complete_delays(table: LatencyTable) -> overlays.Table:
    """As `table.completed()`, at the speed that thousands of nodes need."""
    delays = np.array(table.one_way_ms)
    if len(gaps := np.flatnonzero(np.isinf(delays).any(axis=1))):
        paths = dijkstra(overlays.full_mesh(delays).sparse(), indices=gaps)
        delays[gaps] = np.where(np.isinf(delays[gaps]), paths, delays[gaps])
    for a, b in np.argwhere(np.isinf(delays[:1])):
        raise EvaluationError(
            f"the latency table has no delay between {table.names[a]!r} and {table.names[b]!r}, nor a path"
        )
    return delays


class Sweeps:
    """Every run draws an overlay, a source, receivers and send times. A setting's trees are built only once."""

    def __init__(self, delays: overlays.Table, base: Setting, runs: int, seed: int) -> None:
        self._delays, self._base, self._runs, self._seed = delays, base, runs, seed
        self._sample = cache(self._down_sample)
        self._trees = cache(self._build)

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
        }
        method = (
            f"Unless varied: {base.model} overlay of {base.nodes} nodes, mean degree {base.degree:g}, "
            f"{base.receivers} receivers, Δ = {base.send_ms:g} ms ± 50%. Trees are built on the source's path-vector "
            "view. For the mean, all but auto are scored without a send order, as in the paper."
        )
        return Study(name, method, *axes[name], self._runs, self._measure(name), _COMPARISONS)

    def _measure(self, name: str) -> Callable[[Point, int], Iterable[Sample]]:
        def measure(point: Point, run: int) -> Iterable[Sample]:
            setting = self._setting(name, point)
            planned, trees = self._trees(setting._replace(fluctuation=1), run)
            actual = copy(planned)
            actual.send_ms = copy(planned.send_ms)
            shifts = np.random.default_rng([self._seed, run, 1]).uniform(-1, 1, setting.nodes)
            for node, factor in enumerate(np.exp(shifts * log(setting.fluctuation))):
                actual.send_ms[node] *= factor
            return [built.sample(actual) for built in trees]

        return measure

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
        }[name]

    def _down_sample(self, count: int) -> overlays.Table:
        chosen = overlays.down_sample(self._delays, count, np.random.default_rng(self._seed))
        return self._delays[np.ix_(chosen, chosen)]

    def _build(self, setting: Setting, run: int) -> tuple[Problem, list[Built]]:
        rng = np.random.default_rng([self._seed, run])
        source, *others = rng.permutation(setting.nodes).tolist()
        send_ms = (setting.send_ms * rng.uniform(0.5, 1.5, setting.nodes)).tolist()
        overlay = overlays.MODELS[setting.model](self._sample(setting.nodes), setting.degree, rng)
        graph = Graph(setting.nodes, overlays.path_vector_view(overlay, source).links())
        problem = Problem(graph, source, others[: setting.receivers], send_ms)
        problem.paths = RoutingTable(problem).fill()
        paths = timed(problem, "spt", MIN_SUM)
        trees = [
            paths._replace(tree=paths.tree._replace(ordered=False)),
            timed(problem, "mlrs", MIN_SUM, ordered=False),
            *(timed(problem, name, MIN_SUM) for name in ("msdom-f", "msdom-e", "auto")),
            *(timed(problem, name, MIN_MAX) for name in ("spt", "lrf crossing", "lrf", "mmdom-f", "mmdom-e", "auto")),
        ]
        problem.paths = None  # far larger than all else that is kept
        return problem, trees

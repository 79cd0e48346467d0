"""The experiments of the related papers, and the distance from the exact optimum. All are on full meshes."""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import product
from math import inf

import numpy as np

from overlayd.lab import overlays
from overlayd.lab.evaluation.study import LAST, MEAN, Comparison, Point, Sample, Study, timed
from overlayd.trees import Graph, Problem, build, mean_and_max_ms
from overlayd.trees.problem import MIN_MAX, MIN_SUM
from overlayd.trees.related.find_tree import FindTree2
from overlayd.trees.related.shaping import bound_ms, cost, finish, run_to_end

_PAID, _MISSED = "cost", "bounds missed (%)"
_ALPHAS = (0, 0.3, 0.6, 1)
_BOUND_BISECTIONS = 8
_MAX_OPTIMAL_NODES = 16
_MAX_APPROXIMATED_NODES = 25


class Claims:
    """Every run draws its own nodes from the table. The first is the source, and all others receive."""

    def __init__(self, delays: overlays.Table, most_nodes: int, runs: int, seed: int) -> None:
        self._delays, self._most_nodes, self._runs, self._seed = delays, most_nodes, runs, seed

    def study(self, name: str) -> Study:
        studies = {
            "omni": self._omni,
            "alpha": self._alpha,
            "brosh": self._brosh,
            "optimum": self._optimum,
            "min-cost": self._min_cost,
        }
        return studies[name]()

    def _sizes(self, *sizes: int) -> Sequence[Point]:
        return [size for size in sizes if size <= self._most_nodes] or [self._most_nodes]

    def _draw(self, point: Point, run: int) -> tuple[int, np.random.Generator, overlays.Table]:
        count = int(point)
        rng = np.random.default_rng([self._seed, run, count])
        chosen = rng.choice(len(self._delays), count, replace=False)
        return count, rng, self._delays[np.ix_(chosen, chosen)]

    def _omni(self) -> Study:
        def measure(point: Point, run: int) -> Iterator[Sample]:
            count, rng, delays = self._draw(point, run)
            clients = rng.integers(1, 6, count).tolist()
            problem = Problem(_mesh(delays), 0, range(count), [0] * count, max_fanout=[2] * count, weights=clients)
            for label in ("omni initial", "omni-greedy", "omni", "auto", *["omni-ip"] * (count <= _MAX_OPTIMAL_NODES)):
                yield timed(problem, label, MIN_SUM).sample(problem)

        comparisons = [
            Comparison(MEAN, "omni", "omni-ip", "5–9% over"),
            Comparison(MEAN, "omni-greedy", "omni", "17–53% over"),
            Comparison(MEAN, "auto", "omni"),
        ]
        method = "Fan-outs of 2, from 1 to 5 clients a node, and sends that take no time. OMNI runs 200 rounds."
        return Study("omni", method, "nodes", self._sizes(16, 32, 64, 128, 256, 512), self._runs, measure, comparisons)

    def _alpha(self) -> Study:
        def measure(point: Point, run: int) -> Iterator[Sample]:
            count, rng, delays = self._draw(point, run)
            last_miles = 2 * 0.3 * delays[0, 1:].mean()
            fanouts = rng.integers(1, 4, count).tolist()
            problem = Problem(_mesh(delays + last_miles), 0, range(count), [0] * count, max_fanout=fanouts)
            for alpha in _ALPHAS:
                yield Sample(LAST, f"α = {alpha}", _tightest_bound_ms(problem, alpha))
            yield timed(problem, "auto", MIN_MAX).sample(problem)._replace(build_ms=None)

        comparisons = [Comparison(LAST, f"α = {alpha}", "α = 1", "almost 25% under") for alpha in (0.3, 0.6)]
        method = (
            "The tightest delay bound that FindTree2 meets without proxies. Fan-outs are from 1 to 3, sends take no "
            "time, and each end of a link adds a last mile of 0.3 times the source's mean delay."
        )
        return Study("alpha", method, "nodes", self._sizes(25, 50, 100, 200), self._runs, measure, comparisons)

    def _brosh(self) -> Study:
        def measure(point: Point, run: int) -> Iterator[Sample]:
            count = int(point)
            rng = np.random.default_rng([self._seed, run, count])
            graph = _mesh(rng.integers(1, 11, (count, count)).astype(float))
            send_ms = rng.integers(1, 11, count).tolist()
            problem = Problem(graph, 0, range(count), send_ms)
            bounded = Problem(graph, 0, range(count), send_ms, max_fanout=[max(1, 10 - each) for each in send_ms])
            yield timed(bounded, "mddbst", MIN_MAX).sample(problem)
            for label in ("spt", "lrf", "auto", *["approx-mdm"] * (count <= _MAX_APPROXIMATED_NODES)):
                yield timed(problem, label, MIN_MAX).sample(problem)

        comparisons = [
            Comparison(LAST, "lrf", "approx-mdm", "up to 30% under"),
            Comparison(LAST, "lrf", "mddbst", "well under"),
            Comparison(LAST, "auto", "lrf"),
        ]
        method = (
            "Link delays and send times are whole numbers from 1 to 10, not from the table. "
            "MDDBST bounds a node's fan-out by 10 less its send time."
        )
        return Study("brosh", method, "nodes", self._sizes(10, 15, 25, 50, 100, 200), self._runs, measure, comparisons)

    def _optimum(self) -> Study:
        count = min(12, self._most_nodes)

        def measure(point: Point, run: int) -> Iterator[Sample]:
            _, rng, delays = self._draw(count, run)
            receivers = range(count if run % 2 == 0 else 1 + count // 2)
            problem = Problem(_mesh(delays), 0, receivers, (float(point) * rng.uniform(0.5, 1.5, count)).tolist())
            for label in ("exact", "auto", "exact unordered", "msdom-e"):
                yield timed(problem, label, MIN_SUM).sample(problem)
            for label in ("exact", "auto", "mmdom-e"):
                yield timed(problem, label, MIN_MAX).sample(problem)

        comparisons = [
            Comparison(MEAN, "auto", "exact"),
            Comparison(MEAN, "msdom-e", "exact unordered"),
            Comparison(LAST, "auto", "exact"),
            Comparison(LAST, "mmdom-e", "exact"),
        ]
        method = f"{count} nodes with Δ ± 50%. In every other run only half receive, and the rest may relay."
        return Study("optimum", method, "send time Δ (ms)", [1, 10, 100], self._runs, measure, comparisons)

    def _min_cost(self) -> Study:
        count = min(9, self._most_nodes)

        def measure(point: Point, run: int) -> Iterator[Sample]:
            _, rng, delays = self._draw(count, run)
            hosts = max(2, count - 2)
            send_ms = [*(100 * rng.uniform(0.5, 1.5, hosts)), *[2] * (count - hosts)]
            problem = Problem(_mesh(delays), 0, range(hosts), send_ms, prices=([0] * hosts + [1, 2])[:count])
            known = list(_fastest_by_cost(problem, hosts))
            fastest_ms, free_ms = min(known)[0], known[0][0]
            problem.delay_bound_ms = fastest_ms + (free_ms - fastest_ms) * float(point) / 100
            least = min(paid for last_ms, paid in known if last_ms <= bound_ms(problem))
            tree = build(problem, "min-cost", MIN_MAX)
            yield Sample(_PAID, "optimum", least)
            yield Sample(_PAID, "min-cost", cost(problem, tree))
            for label, found in (("min-cost", tree), ("find-tree", build(problem, "find-tree", MIN_MAX))):
                yield Sample(_MISSED, label, 100.0 * (mean_and_max_ms(problem, found)[1] > bound_ms(problem)))

        method = (
            f"{count} nodes: hosts with Δ = 100 ms ± 50%, and two relays with Δ = 2 ms at 1 and 2 a copy. "
            "The bound lies so far from the fastest possible tree toward the fastest free one."
        )
        comparisons = [Comparison(_PAID, "min-cost", "optimum")]
        return Study("min-cost", method, "slack (%)", [5, 25, 50, 75], self._runs, measure, comparisons)


def _mesh(delays: overlays.Table) -> Graph:
    return overlays.full_mesh(delays).graph()


def _tightest_bound_ms(problem: Problem, alpha: float) -> float:
    bounded = copy(problem)
    missed_ms, met_ms = 0.0, inf
    for _ in range(1 + _BOUND_BISECTIONS):
        bounded.delay_bound_ms = (missed_ms + met_ms) / 2
        growing = FindTree2(bounded, alpha, inf)
        children = run_to_end(growing.grow())
        if growing.missing:
            missed_ms = bounded.delay_bound_ms
        else:
            met_ms = mean_and_max_ms(problem, finish(problem, MIN_MAX, children))[1]
    return met_ms


def _fastest_by_cost(problem: Problem, hosts: int) -> Iterator[tuple[float, float]]:
    """The exact last arrival and the cost, for every limit on the relays' copies. The free tree comes first."""
    relays = range(hosts, problem.graph.node_count)
    for copies in product(range(hosts), repeat=len(relays)):
        if sum(copies) <= hosts:
            limited = copy(problem)
            limited.max_fanout = copy(problem.max_fanout)
            for node, most in zip(relays, copies, strict=True):
                limited.max_fanout[node] = most
            tree = build(limited, "exact", MIN_MAX)
            yield mean_and_max_ms(problem, tree)[1], cost(problem, tree)

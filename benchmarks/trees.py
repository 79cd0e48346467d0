"""What each tree algorithm achieves and what it costs, on overlays drawn from a latency table.

Cost is CPU time, counted in runs of SciPy's Dijkstra on the same graph, so that it holds across machines.

    python benchmarks/trees.py [--matrix FILE] [--largest] [--seed N]
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from overlayd.lab.geography import world
from overlayd.lab.latency import read_latencies
from overlayd.lab.overlays import MODELS, Table, path_vector_view
from overlayd.trees import Graph, Problem, Tree, build, mean_and_max_ms, search
from overlayd.trees.buffers import COMPILED
from overlayd.trees.mdom.routing_table import RoutingTable
from overlayd.trees.problem import OBJECTIVES

SLICE_WORK = 100_000  # what the daemon gives a search between datagrams


class Setting(NamedTuple):
    nodes: int
    model: str
    degree: int
    receivers: int
    send_ms: float  # each node's is within 50% of this
    fragments: int = 1
    whole_overlay: bool = False  # in place of the source's path-vector view of it

    def __str__(self) -> str:
        pieces = f" × {self.fragments}" if self.fragments > 1 else ""
        links = ", all links" if self.whole_overlay else ""
        return f"{self.nodes} {self.model}, D {self.degree}, to {self.receivers}, Δ {self.send_ms:g}{pieces}{links}"


SETTINGS = [
    Setting(64, "small-world", 14, 63, 1),
    Setting(64, "small-world", 14, 63, 1, 16),
    Setting(64, "small-world", 14, 63, 1, 124),
    Setting(250, "power-law", 25, 249, 10),
    Setting(500, "random", 50, 499, 100),
    Setting(500, "small-world", 50, 50, 100),
    Setting(1000, "small-world", 100, 999, 100),
]
LARGEST = [Setting(4000, "small-world", 400, 3999, 100, whole_overlay=whole) for whole in (False, True)]


def hosts_table(sites: Table, count: int, rng: np.random.Generator) -> Table:
    """Delays between `count` hosts. Where sites are too few, hosts share them, each behind a last mile of its own."""
    if count <= len(sites):
        chosen = rng.choice(len(sites), count, replace=False)
        return sites[np.ix_(chosen, chosen)]
    chosen, last_mile_ms = rng.choice(len(sites), count), rng.uniform(0.5, 10, count)
    return sites[np.ix_(chosen, chosen)] + last_mile_ms + last_mile_ms[:, None]


def cpu_ms(action: Callable[[], object], repeats: int = 5) -> float:
    best = float("inf")
    for _ in range(repeats):
        started = time.thread_time()
        action()
        best = min(best, time.thread_time() - started)
    return 1e3 * best


def run_in_slices(problem: Problem, algorithm: str, objective: str) -> tuple[Tree, list[float]]:
    """The tree, and the CPU time in ms of starting the search and of each slice."""
    started = time.thread_time()
    running = search(problem, algorithm, objective)
    slices_ms = [1e3 * (time.thread_time() - started)]
    while not running.done:
        slices_ms.append(cpu_ms(lambda: running.advance(SLICE_WORK), repeats=1))
    return running.tree, slices_ms


def compare(problem: Problem, one_less: Problem, objective: str, dijkstra_ms: float) -> list[str]:
    def delay_ms(tree: Tree) -> float:
        return mean_and_max_ms(problem, tree)[OBJECTIVES.index(objective)]

    def cell(tree: Tree, cost_ms: float) -> str:
        return f"{delay_ms(tree):.0f} ({cost_ms / dijkstra_ms:.0f})"

    family = "msdom" if objective == "min-sum" else "mmdom"
    cells, stall_ms = [f"{delay_ms(build(problem, 'spt', objective)):.0f}"], 0.0
    for algorithm in (f"{family}-f", f"{family}-e", "auto"):
        runs = [run_in_slices(problem, algorithm, objective) for _ in range(2)]
        cells.append(cell(runs[0][0], min(sum(slices_ms) for _, slices_ms in runs)))
        stall_ms = max(stall_ms, *map(min, *(slices_ms for _, slices_ms in runs)))
    quick = cell(search(problem, "auto", objective).tree, cpu_ms(lambda: search(problem, "auto", objective)))
    before = search(one_less, "auto", objective).tree
    joining_ms = cpu_ms(lambda: search(problem, "auto", objective, before))
    leaving_ms = cpu_ms(lambda: search(one_less, "auto", objective, runs[0][0]))
    return [*cells[:-1], quick, cells[-1], f"{max(joining_ms, leaving_ms) / dijkstra_ms:.1f}", f"{stall_ms:.1f}"]


def report(sites: Table, setting: Setting, rng: np.random.Generator) -> None:
    table = hosts_table(sites, setting.nodes, rng)
    overlay = MODELS[setting.model](table, setting.degree, rng)
    view = overlay if setting.whole_overlay else path_vector_view(overlay, 0)
    graph, sparse = Graph(view.size, view.links()), view.sparse()
    receivers = (1 + rng.choice(view.size - 1, setting.receivers, replace=False)).tolist()
    send_ms = (setting.send_ms * rng.uniform(0.5, 1.5, view.size)).tolist()
    problem = Problem(graph, 0, receivers, send_ms, fragments=setting.fragments)
    problem.paths = RoutingTable(problem).fill()
    one_less = Problem(graph, 0, receivers[1:], send_ms, fragments=setting.fragments)
    dijkstra_ms = cpu_ms(lambda: dijkstra(sparse, indices=0), repeats=20)
    for objective in OBJECTIVES:
        cells = compare(problem, one_less, objective, dijkstra_ms)
        print(f"| {setting} | {objective} | {' | '.join(cells)} | {dijkstra_ms:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--matrix", metavar="FILE", help="measured latencies, in place of the built-in model")
    parser.add_argument("--largest", action="store_true", help="add 4,000 nodes of degree 400")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    table = read_latencies(arguments.matrix).completed() if arguments.matrix else world(250, arguments.seed)
    print(f"{table.description}\n{'compiled' if COMPILED else 'INTERPRETED'}; delay in ms (cost in Dijkstra runs)\n")
    headings = [
        "overlay",
        "objective",
        "spt",
        "-f",
        "-e",
        "quick",
        "auto",
        "repair",
        "longest slice, ms",
        "Dijkstra, ms",
    ]
    print(f"| {' | '.join(headings)} |\n{'| --- ' * len(headings)}|")
    sites = np.array(table.one_way_ms)
    for setting in SETTINGS + LARGEST if arguments.largest else SETTINGS:
        report(sites, setting, np.random.default_rng(arguments.seed))


if __name__ == "__main__":
    main()

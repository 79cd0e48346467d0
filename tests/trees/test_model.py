import doctest
import math
import pickle
import random
from array import array
from importlib import import_module
from pathlib import Path

import pytest

from overlayd.trees import Graph, Problem, Tree, TreeError, arrivals, build, mean_and_max_ms
from overlayd.trees.growth import in_best_order
from tests.trees.related.small import orders, score
from tests.trees.samples import overlay

FORK = Graph(4, [(0, 1, 20), (0, 2, 30), (1, 3, 7)])


def test_a_graph_keeps_the_shortest_of_parallel_links_and_no_loops():
    graph = Graph(3, [(0, 1, 9), (1, 0, 4), (1, 1, 2), (2, 1, 3)])
    assert graph.links() == [(0, 1, 4), (1, 2, 3)]
    assert graph.link_count == 2
    assert [graph.delay_ms(*pair) for pair in ((1, 0), (0, 2), (7, 0), (-1, 0))] == [4, None, None, None]
    assert pickle.loads(pickle.dumps(graph)).links() == graph.links()


def test_neighbours_come_nearest_first_whatever_the_order_of_input():
    rng = random.Random(1)
    links = [(0, node, float(rng.randrange(50))) for node in range(1, 300)]
    expected = sorted(((b, delay_ms) for _, b, delay_ms in links), key=lambda pair: pair[::-1])
    rng.shuffle(links)
    a, b, delays_ms = zip(*links, strict=True)
    assert Graph(300, links).neighbours(0) == expected
    assert Graph.from_arrays(300, array("i", a), array("i", b), array("d", delays_ms)).neighbours(0) == expected


@pytest.mark.parametrize("link", [(0, 2, 1), (-1, 0, 1), (0, 1, -1), (0, 1, math.nan), (0, 1, math.inf)])
def test_a_bad_link_is_refused(link):
    with pytest.raises(TreeError):
        Graph(2, [link])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"source": 4}, "node 4 is not among"),
        ({"receivers": [1, -1]}, "node -1 is not among"),
        ({"send_ms": [1, 1]}, "2 values for 4 nodes"),
        ({"send_ms": [1, 1, math.nan, 1]}, "node 2 has send_ms nan"),
        ({"weights": [1, -2, 1, 1]}, "node 1 has weight -2"),
        ({"max_fanout": [1, 1, 1, -1]}, "node 3 has max_fanout -1"),
        ({"fragments": 0}, "fragments, not 0"),
    ],
)
def test_a_bad_problem_is_refused(change, cause):
    with pytest.raises(TreeError, match=cause):
        Problem(**{"graph": FORK, "source": 0, "receivers": [1], "send_ms": [1] * 4} | change)


def test_equations_1_and_2():
    problem = Problem(FORK, 0, [2, 3], [10, 5, 5, 5], weights=[1, 1, 3, 1])
    children = {0: [1, 2], 1: [3]}
    assert arrivals(problem, Tree(children)) == {0: 0, 1: 30, 2: 50, 3: 42}
    assert arrivals(problem, Tree(children, ordered=False)) == {0: 0, 1: 35, 2: 45, 3: 47}
    assert mean_and_max_ms(problem, Tree(children)) == (48, 50)


@pytest.mark.parametrize("children", [{0: [3]}, {0: [1, 2], 1: [0]}, {0: [1]}])
def test_a_broken_tree_gets_no_score(children):
    with pytest.raises(TreeError):
        mean_and_max_ms(Problem(FORK, 0, [1, 2], [1] * 4), Tree(children))


@pytest.mark.parametrize("algorithm", ["spt", "auto"])
def test_the_pipelined_formula_equals_sending_every_fragment(algorithm):
    problem = overlay(1, 30, fragments=7)
    tree = build(problem, algorithm, "min-sum")
    received_ms, downward = {0: [0.0] * 7}, [0]
    for parent in downward:
        row = tree.children.get(parent, [])
        downward += row
        free_ms = 0.0
        for ready_ms in received_ms[parent]:
            for child in row:
                free_ms = max(free_ms, ready_ms) + problem.send_ms[parent]
                received_ms.setdefault(child, []).append(free_ms + problem.graph.delay_ms(parent, child))
    assert arrivals(problem, tree) == pytest.approx({node: times[-1] for node, times in received_ms.items()})


@pytest.mark.parametrize("objective", ["min-sum", "min-max"])
@pytest.mark.parametrize("seed", range(8))
def test_no_send_order_beats_the_chosen_one(seed, objective):
    problem = overlay(seed, 8, degree=4, fragments=1 + seed % 3, weights=[1, 4, 1, 0, 2, 9, 1, 3])
    tree = build(problem, "msdom-e", "min-sum")
    best = min(score(problem, each, objective) for each in orders(tree))
    assert score(problem, in_best_order(problem, tree, objective), objective) == pytest.approx(best)


def test_the_examples_run():
    page = Path(__file__).parents[2] / "docs" / "algorithms.md"
    modules = [import_module(f"overlayd.{name}") for name in ("trees.graph", "trees.tree", "trees.searching")]
    for result in [
        doctest.testfile(str(page), module_relative=False, encoding="utf-8"),
        *map(doctest.testmod, modules),
    ]:
        assert result.attempted
        assert not result.failed

"""Second ways, against Menger's theorem: a receiver has two unless one node or one link cuts it off."""

from collections import Counter
from itertools import combinations, pairwise
from random import Random

import pytest

from overlayd.trees import Graph, Problem, Tree, build
from overlayd.trees.second_ways import SecondWays


def random_problem(seed):
    rng = Random(seed)
    count = rng.randint(3, 14)
    pairs = {(rng.randrange(node), node) for node in range(1, count)}
    pairs |= {pair for pair in combinations(range(count), 2) if rng.random() < rng.choice([0.05, 0.2, 0.4])}
    graph = Graph(count, [(a, b, rng.uniform(1, 50)) for a, b in sorted(pairs)])
    receivers = rng.sample(range(1, count), rng.randint(1, count - 1))
    return Problem(graph, 0, receivers, [rng.choice([0.1, 30]) for _ in range(count)])


def reached(graph, without):
    """From node 0, without a node or a link."""
    nodes = [0]
    for node in nodes:
        nodes += [
            other
            for other, _ in graph.neighbours(node)
            if other not in nodes and other != without and {node, other} != without
        ]
    return nodes


def all_copies(found):
    copies = [found.root]
    for copy in copies:
        copies += copy.children
    return copies[1:]


@pytest.mark.parametrize("first_seed", range(0, 400, 100))
def test_every_receiver_that_no_single_fault_cuts_off_has_two_disjoint_ways(first_seed):
    for seed in range(first_seed, first_seed + 100):
        problem = random_problem(seed)
        graph, tree = problem.graph, build(problem, "msdom-e", "min-sum")
        found = SecondWays(problem, tree, problem.receivers, [99] * graph.node_count)
        faults = [*range(1, graph.node_count), *({a, b} for a, b, _ in graph.links())]
        cut_off = {
            node for fault in faults for node in {*problem.receivers} - {*reached(graph, fault)} if node != fault
        }
        assert set(found.unprotected) == cut_off, seed
        assert found.served.keys() == set(problem.receivers) - cut_off
        for node, pair in found.served.items():
            one, other = (copy.way() for copy in pair)
            assert one != other and set(one) & set(other) == {0, node}, seed
            for way in one, other:
                assert (way[0], way[-1], len(set(way))) == (0, node, len(way))
                assert all(graph.delay_ms(*hop) for hop in pairwise(way))
        firsts = [(copy.parent.node, copy.node) for copy in all_copies(found) if not copy.is_second]
        assert sorted(firsts) == sorted((parent, child) for parent, row in tree.children.items() for child in row)


def test_a_ring_is_served_in_both_directions_for_twice_the_copies():
    problem = Problem(Graph(9, [(node, (node + 1) % 9, 10) for node in range(9)]), 0, range(9), [1] * 9)
    found = SecondWays(problem, build(problem, "spt", "min-sum"), problem.receivers, [9] * 9)
    assert (len(found.served), len(all_copies(found))) == (8, 16)


def test_a_first_way_that_blocks_every_other_is_replaced_by_two():
    links = [(0, 1, 1), (1, 2, 1), (2, 3, 1), (0, 2, 9), (1, 3, 9)]
    problem = Problem(Graph(4, links), 0, [3], [0.1] * 4)
    found = SecondWays(problem, Tree({0: [1], 1: [2], 2: [3]}), [3], [9] * 4)
    assert sorted(copy.way() for copy in found.served[3]) == [[0, 1, 3], [0, 2, 3]]


@pytest.mark.parametrize("seed", range(30))
def test_caps_count_first_and_second_copies_together(seed):
    rng = Random(seed)
    graph = Graph(
        10, [(a, b, rng.uniform(1, 50)) for a, b in combinations(range(10), 2) if a == 0 or rng.random() < 0.4]
    )
    caps = [99, *(rng.choice([0, 1, 2]) for _ in range(9))]
    problem = Problem(graph, 0, range(10), [5] * 10, max_fanout=caps)
    found = SecondWays(problem, build(problem, "auto", "min-sum"), problem.receivers, caps)
    sent = Counter(copy.parent.node for copy in all_copies(found))
    assert all(count <= caps[node] for node, count in sent.items())

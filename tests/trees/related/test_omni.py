import random
from math import log2

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.trees import Graph, Problem, Tree, arrivals, build, search
from overlayd.trees.problem import OBJECTIVES
from overlayd.trees.related.omni import rounds as omni
from overlayd.trees.related.omni.state import OmniTree
from overlayd.trees.related.shaping import finish, run_to_end
from tests.trees.related.small import assert_valid, full_mesh, plane, problems, score, within_fanouts


def links_only(graph, fanouts, receivers=None, weights=None):
    count = graph.node_count
    return Problem(graph, 0, receivers or range(count), [0] * count, max_fanout=fanouts, weights=weights)


def short_links(count, *pairs):
    """A full mesh of 100 ms, but for these pairs at 1 ms."""
    return full_mesh(count, lambda a, b: 1 if (a, b) in pairs else 100)


def loaded(problem, children, objective="min-sum"):
    tree = OmniTree.of(problem, objective)
    run_to_end(omni._load(tree, problem, children))
    return tree


def shape(children):
    return {node: set(row) for node, row in children.items() if row}


def adapted(problem, previous, objective="min-sum", **options):
    running = search(problem, "omni", objective, previous, **options)
    running.advance(1 << 60)
    return running.tree


def test_the_initial_tree_is_that_of_figure_4():
    problem = links_only(full_mesh(8, lambda a, b: b if a == 0 else 3), [2] * 8)
    assert shape(build(problem, "omni", "min-sum", rounds=0).children) == {0: {1, 2}, 1: {3, 4}, 2: {5, 6}, 3: {7}}


def test_the_initial_tree_keeps_the_bound_of_lemma_1():
    problem = links_only(plane(64, random.Random(1)), [2] * 64)
    for node, arrival_ms in arrivals(problem, build(problem, "omni", "min-sum", rounds=0)).items():
        assert arrival_ms <= 2 * log2(64) * (problem.graph.delay_ms(0, node) or 0)


TWO_LEVELS = {0: [1, 2], 1: [3], 2: [4]}


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("short", "fanouts", "before", "after"),
    [
        pytest.param([(0, 1), (0, 2)], [2, 1, 1], {0: [1], 1: [2]}, {0: {1, 2}}, id="child-promote"),
        pytest.param(
            [(0, 2), (1, 2), (1, 3)], [1] * 4, {0: [1], 1: [2], 2: [3]}, {0: {2}, 2: {1}, 1: {3}}, id="parent-child"
        ),
        pytest.param(
            [(0, 1), (0, 2), (1, 4), (2, 3)], [2, 1, 1, 0, 0], TWO_LEVELS, {0: {1, 2}, 1: {4}, 2: {3}}, id="iso swap"
        ),
        pytest.param(
            [(0, 1), (0, 2), (2, 4), (2, 3)], [2, 1, 2, 0, 0], TWO_LEVELS, {0: {1, 2}, 2: {3, 4}}, id="iso transfer"
        ),
        pytest.param([(0, 1), (0, 3), (1, 2)], [2, 1, 0, 0], {0: [1, 2], 1: [3]}, {0: {1, 3}, 1: {2}}, id="aniso swap"),
    ],
)
def test_each_local_transformation(objective, short, fanouts, before, after):
    tree = loaded(links_only(short_links(len(fanouts), *short), fanouts), before, objective)
    run_to_end(omni.transform(tree, 0))
    assert shape(tree.children) == after


def test_a_step_reads_nothing_beyond_the_nodes_that_it_moves_and_their_children():
    problem = links_only(plane(63, random.Random(1)), [2] * 63)
    tree = loaded(problem, {node: [2 * node + 1, 2 * node + 2] for node in range(31)})
    for far in range(15, 63):
        del tree.children[far], tree.parent[far], tree.subtree[far]
    before = tree.subtree[0].latency
    run_to_end(omni.transform(tree, 0))
    assert tree.subtree[0].latency < before


def test_only_the_random_swap_escapes_the_trap_of_figure_9(monkeypatch):
    # Two chains whose last nodes belong at each other's end, three levels below the root.
    links = [(0, 1, 1), (0, 2, 1), (1, 3, 1), (2, 4, 1), (3, 5, 9), (4, 6, 9), (3, 6, 1), (4, 5, 1)]
    problem = links_only(Graph(7, links), [2, 1, 1, 1, 1, 0, 0])
    trap = Tree({0: [1, 2], 1: [3], 2: [4], 3: [5], 4: [6]})
    assert adapted(problem, trap, rounds=500).children[3] == [6]
    monkeypatch.setattr(omni, "SWAP_CHANCE", 0)
    assert adapted(problem, trap, rounds=500).children[3] == [5]


@pytest.mark.parametrize(
    ("short", "fanouts", "after"),
    [
        pytest.param([], [2, 2, 2, 2], {0: {1, 3}, 1: {2}}, id="as a child"),
        pytest.param([(0, 3), (1, 3), (2, 3)], [1, 2, 2, 2], {0: {3}, 3: {1, 2}}, id="by splitting a link"),
        pytest.param([(0, 1), (1, 3)], [1, 2, 2, 2], {0: {1}, 1: {2, 3}}, id="further down"),
    ],
)
def test_the_three_ways_to_join(short, fanouts, after):
    problem = links_only(short_links(4, *short), fanouts)
    assert shape(run_to_end(omni.adapt(problem, "min-sum", Tree({0: [1], 1: [2]})))) == after


def test_when_a_node_leaves_its_best_child_takes_its_place():
    graph = Graph(5, [link for link in short_links(5, (0, 3)).links() if 1 not in link[:2]])
    problem = links_only(graph, [1, 3, 2, 2, 2], receivers=[2, 3, 4])
    assert shape(run_to_end(omni.adapt(problem, "min-sum", Tree({0: [1], 1: [2, 3, 4]})))) == {0: {3}, 3: {2, 4}}


def test_a_node_rises_with_its_subscribers_and_sinks_without_them():
    tree = None
    for clients, first in [(1, 1), (9, 2), (1, 1)]:
        tree = adapted(links_only(full_mesh(3, lambda a, b: 10), [1] * 3, weights=[0, 3, clients]), tree)
        assert tree.children[0] == [first]


def test_a_tightened_bound_is_met_and_an_unchanged_problem_never_gets_worse():
    graph = plane(20, random.Random(2))
    tight = links_only(graph, [2] * 20)
    tree = adapted(tight, build(links_only(graph, [6] * 20), "omni", "min-sum", rounds=3))
    assert within_fanouts(tight, tree)
    assert score(tight, adapted(tight, tree), "min-sum") <= score(tight, tree, "min-sum")


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_roots_state_is_the_objective_of_the_one_delay_model(objective):
    rng = random.Random(3)
    weights = [rng.randint(0, 4) for _ in range(15)]
    problem = Problem(plane(15, rng), 0, range(12), [rng.uniform(5, 30) for _ in range(15)], weights=weights)
    tree = loaded(problem, {node: [2 * node + 1, 2 * node + 2] for node in range(7)}, objective)
    for node in range(1, 15):
        omni.random_swap(tree, node, rng)
    for node in range(15):
        run_to_end(omni.transform(tree, node))
    clients, latency = tree.subtree[0]
    expected = score(problem, finish(problem, objective, tree.children), objective)
    assert latency / (clients if objective == "min-sum" else 1) == pytest.approx(expected)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(problems(8), problems(8), st.sampled_from(OBJECTIVES))
def test_any_earlier_tree_can_be_adapted(earlier, problem, objective):
    previous = build(earlier, "spt", objective).children
    rename = {earlier.source: problem.source, problem.source: earlier.source}
    previous = {rename.get(a, a): [rename.get(b, b) for b in row] for a, row in previous.items()}
    assert_valid(problem, adapted(problem, Tree(previous), objective))


def test_greedy_takes_the_least_delay_per_client_first():
    problem = links_only(full_mesh(3, lambda a, b: 10 * b), [1] * 3, weights=[0, 1, 3])
    assert build(problem, "omni-greedy", "min-sum").children[0] == [2]
    assert build(problem, "omni-greedy", "min-max").children[0] == [1]

"""The paper's algorithms against plain transcriptions of its pseudocode, and the baselines."""

import math
from collections import Counter

import pytest

from overlayd.trees import Graph, Problem, Tree, TreeError, arrivals, build
from overlayd.trees.mdom.routing_table import RoutingTable
from tests.trees.related.small import assert_valid, full_mesh, score
from tests.trees.samples import changed, links_of, overlay

FAST = [("msdom-f", "min-sum"), ("mmdom-f", "min-max")]


def tree_of(parents, ordered=True):
    children = {}
    for child, parent in parents.items():
        children.setdefault(parent, []).append(child)
    return Tree(children, ordered)


def ancestors(parents, node):
    while node in parents:
        node = parents[node]
        yield node


def pruned(problem, parents):
    needed = {*problem.receivers, *(above for node in problem.receivers for above in ancestors(parents, node))}
    return {child: parent for child, parent in parents.items() if child in needed}


def dijkstra(problem, ready_ms, send_ms):
    """From the nodes of `ready_ms` to all others."""
    distance, previous, settled = dict(ready_ms), {}, set()
    while waiting := distance.keys() - settled:
        node = min(waiting, key=distance.get)
        settled.add(node)
        for other, delay_ms in problem.graph.neighbours(node):
            reached_ms = distance[node] + send_ms[node] + delay_ms
            if other not in ready_ms and reached_ms < distance.get(other, math.inf):
                distance[other], previous[other] = reached_ms, node
    return distance, previous


def plain_msdom_e(problem):
    parents = {}
    while not parents.keys() >= set(problem.receivers):
        time_ms = arrivals(problem, tree_of(parents, ordered=False))
        degree = Counter(parents.values())
        below = Counter(above for node in parents for above in ancestors(parents, node))
        _, parent, child = min(
            (time_ms[u] + delay_ms + (degree[u] + 2 + below[u]) / 2 * problem.send_ms[u], u, v)
            for u in time_ms
            for v, delay_ms in problem.graph.neighbours(u)
            if v not in time_ms
        )
        parents[child] = parent
    return pruned(problem, parents)


def plain_mmdom_e(problem):
    parents, time_ms = {}, {problem.source: 0.0}
    while missing := set(problem.receivers) - parents.keys():
        degree = Counter(parents.values())
        ready_ms = {u: time_ms[u] + degree[u] * problem.send_ms[u] for u in time_ms}
        distance, previous = dijkstra(problem, ready_ms, problem.send_ms)
        node = max(missing, key=distance.get)
        while node not in time_ms:
            parents[node], time_ms[node] = previous[node], distance[node]
            node = previous[node]
    return parents


@pytest.mark.parametrize(("name", "plain"), [("msdom-e", plain_msdom_e), ("mmdom-e", plain_mmdom_e)])
@pytest.mark.parametrize("seed", range(24))
def test_the_incremental_algorithms_equal_the_plain_ones(name, plain, seed):
    problem = overlay(seed, 40, degree=3 + seed % 7, receivers=[39, 12][seed % 2], send_ms=[0.3, 10, 200][seed % 3])
    assert links_of(build(problem, name, "min-sum")) == links_of(tree_of(plain(problem)))


@pytest.mark.parametrize("seed", range(5))
def test_spt_is_the_shortest_path_tree(seed):
    problem = overlay(seed, 50, receivers=20)
    _, previous = dijkstra(problem, {0: 0.0}, [0] * 50)
    assert links_of(build(problem, "spt", "min-sum")) == links_of(tree_of(pruned(problem, previous)))


def test_direct_serves_the_farthest_first_and_names_a_missing_link():
    graph = Graph(4, [(0, 1, 5), (0, 2, 50), (1, 2, 1), (2, 3, 1)])
    assert build(Problem(graph, 0, [1, 2], [1] * 4), "direct", "min-max").children == {0: [2, 1]}
    with pytest.raises(TreeError, match="none to node 3") as raised:
        build(Problem(graph, 0, [1, 3], [1] * 4), "direct", "min-max")
    assert raised.value.named("oslo").endswith("none to oslo")


def test_the_routing_table_has_each_neighbours_shortest_path_best_first():
    graph = Graph(5, [(0, 1, 1), (0, 2, 5), (1, 3, 1), (2, 3, 9), (2, 4, 1), (4, 3, 1)])
    table = RoutingTable(Problem(graph, 0, [3], [1] * 5)).fill()
    assert table(3) == [[1, 3], [2, 4, 3]]
    assert table(1) == [[1], [2, 4, 3, 1]]
    assert table(0) == []


@pytest.mark.parametrize(("name", "objective"), FAST)
@pytest.mark.parametrize("seed", range(6))
def test_refining_gains_and_is_the_same_from_listed_paths(name, objective, seed):
    problem = overlay(seed, 60, degree=20, receivers=[59, 25][seed % 2], send_ms=100)
    tree = build(problem, name, objective)
    shortest = Tree(build(problem, "spt", objective).children, tree.ordered)
    assert tree.ordered == (objective == "min-max")
    assert score(problem, tree, objective) < score(problem, shortest, objective)

    table = RoutingTable(problem).fill()
    order = [node for node, _ in problem.graph.neighbours(0)]
    listed = changed(problem, paths=lambda node: sorted(table(node), key=lambda path: order.index(path[0])))
    assert build(listed, name, objective) == tree


@pytest.mark.parametrize(("name", "objective"), FAST)
def test_refining_keeps_to_the_paths_offered_and_skips_broken_ones(name, objective):
    graph = Graph(12, [*full_mesh(4, lambda a, b: 1.5 if (a, b) == (0, 1) else 1).links(), (3, 4, 1)])
    problem = Problem(graph, 0, [1, 2, 3], [100] + [1] * 11, max_fanout=[5, 5, 0] + [5] * 9)

    def broken(node):
        return [[], [2, node], [4, node], [99, node], [-1, node], [1, 3, 1, node], [1, 0, node], [node, 4]]

    assert set(build(changed(problem, paths=broken), name, objective).children) == {0}
    tree = build(changed(problem, paths=lambda node: [*broken(node), [1, node]]), name, objective)
    assert links_of(tree) == {(0, 1), (1, 2), (1, 3)}


@pytest.mark.parametrize("name", ["msdom-f", "mmdom-f"])
def test_a_routing_table_of_another_graph_cannot_add_links(name):
    problem = overlay(1, 30, send_ms=100)
    problem.paths = RoutingTable(overlay(2, 30, degree=12)).fill()
    assert_valid(problem, build(problem, name, "min-sum"))

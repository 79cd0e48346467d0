import random
from itertools import product

import pytest

from overlayd.trees import Graph, Problem, Tree, TreeError, arrivals, build
from overlayd.trees.related.approx_mdm import approx_mdm
from overlayd.trees.related.shaping import UsefulFanouts
from tests.trees.related.small import full_mesh, plane, score


def last_ms(problem, name):
    return score(problem, build(problem, name, "min-max"), "min-max")


def links_of(tree):
    return {frozenset((parent, child)) for parent, row in tree.children.items() for child in row}


@pytest.mark.parametrize("k", [3, 4, 9])
def test_lrf_takes_n_rounds_on_the_papers_instance_where_the_root_of_2n_suffice(k):
    n, delta = k * (k + 1) // 2, 1e-3
    graph = full_mesh(n + 1, lambda a, b: 0 if a == 0 else delta if b == a + 1 else n)
    problem = Problem(graph, 0, range(n + 1), [1] * (n + 1))
    heads = [1 + sum(range(k, k - chain, -1)) for chain in range(k)]
    chains = Tree({0: heads} | {node - 1: [node] for node in range(2, n + 1) if node not in heads})
    assert last_ms(problem, "lrf") == n
    assert score(problem, chains, "min-max") < (1 + delta) * k
    if n < 10:
        assert last_ms(problem, "exact") < (1 + delta) * k


def grid(rows, columns, source):
    across = [(node, node + 1, 0) for node in range(rows * columns) if (node + 1) % columns]
    down = [(node, node + columns, 0) for node in range((rows - 1) * columns)]
    return Problem(Graph(rows * columns, across + down), source, range(rows * columns), [1] * (rows * columns))


def farley_hedetniemi(rows, columns, i, j):
    """The optimal broadcast time: the farthest corner, plus a round for each side of which the source is the middle."""
    return max(i, rows - 1 - i) + max(j, columns - 1 - j) + (2 * i == rows - 1) + (2 * j == columns - 1)


@pytest.mark.parametrize(("rows", "columns"), [(2, 3), (3, 3), (2, 4)])
def test_the_exact_broadcast_time_of_a_grid_is_the_known_one(rows, columns):
    for i, j in product(range(2), repeat=2):
        assert last_ms(grid(rows, columns, i * columns + j), "exact") == farley_hedetniemi(rows, columns, i, j)


@pytest.mark.parametrize(("rows", "columns"), [(3, 3), (5, 5), (4, 7), (7, 9)])
def test_a_shortest_path_tree_broadcasts_on_a_grid_within_two_rounds_of_the_optimum(rows, columns):
    for i, j in product(range(rows), range(columns)):
        problem = grid(rows, columns, i * columns + j)
        hops = Graph(rows * columns, [(a, b, 1) for a, b, _ in problem.graph.links()])
        paths = build(Problem(hops, problem.source, problem.receivers, problem.send_ms), "spt", "min-max")
        optimum = farley_hedetniemi(rows, columns, i, j)
        assert optimum <= score(problem, paths, "min-max") <= optimum + 2


def test_lrf_doubles_the_informed_each_round_where_only_sends_take_time():
    assert last_ms(Problem(full_mesh(32, lambda a, b: 0), 0, range(32), [1] * 32), "lrf") == 5


def test_lrf_serves_the_farthest_first_and_by_a_relay_if_that_is_quicker():
    graph = Graph(4, [(0, 1, 1), (0, 2, 10), (2, 3, 10), (0, 3, 50)])
    assert build(Problem(graph, 0, [1, 3], [2] * 4), "lrf", "min-max").children == {0: [2, 1], 2: [3]}


def test_paths_that_cross_the_tree_hide_that_a_hub_is_busy():
    spokes = [(hub, node, delay_ms) for hub, delay_ms in ((1, 0), (2, 5)) for node in (0, *range(3, 23))]
    problem = Problem(Graph(23, spokes), 0, range(3, 23), [1, 1, 1] + [99] * 20)
    assert set(build(problem, "lrf", "min-max").children) == {0, 1, 2}
    assert set(build(problem, "lrf", "min-max", crossing=True).children) == {0, 1}


def test_the_shared_tree_is_the_same_for_every_sender():
    graph = plane(12, random.Random(1))
    trees = [build(Problem(graph, source, range(12), [15] * 12), "lrf-shared", "min-max") for source in range(12)]
    own = [build(Problem(graph, source, range(12), [15] * 12), "lrf", "min-max") for source in range(12)]
    assert all(links_of(tree) == links_of(trees[0]) for tree in trees)
    assert any(links_of(tree) != links_of(own[0]) for tree in own)


@pytest.mark.parametrize("seed", range(3))
def test_mddbst_matches_its_definition(seed):
    graph, fanout = plane(14, random.Random(seed)), 2
    between, children = {0: {0: 0}}, {}
    while len(between) < 14:
        senders = [u for u in between if len(children.get(u, [])) < fanout]
        pairs = [(u, v) for u in senders for v in range(14) if v not in between]
        u, v = min(pairs, key=lambda pair: max(between[pair[0]].values()) + graph.delay_ms(*pair))
        children.setdefault(u, []).append(v)
        between[v] = {other: delay_ms + graph.delay_ms(u, v) for other, delay_ms in between[u].items()} | {v: 0}
        for other in between:
            between[other][v] = between[v][other]
    problem = Problem(graph, 0, range(14), [0] * 14, max_fanout=[fanout] * 14)
    assert links_of(build(problem, "mddbst", "min-max")) == links_of(Tree(children))


def test_useful_fanouts_fall_as_sends_get_slower_and_keep_to_the_bounds():
    problem = Problem(full_mesh(60, lambda a, b: 50), 0, [1], [0, 10, 1000] + [10] * 57, max_fanout=[99] * 58 + [4, 0])
    assert [UsefulFanouts(problem)[node] for node in (0, 1, 2, 58, 59)] == [60, 9, 4, 4, 0]


def test_approx_mdm_hands_its_parameter_the_papers_postal_instance_without_the_slow_nodes():
    seen = []

    def star(postal):
        seen.append(postal)
        return {postal.root: [node for node in postal.terminals if node != postal.root]}

    problem = Problem(full_mesh(5, lambda a, b: 3), 0, range(5), [2, 4, 1000, 1000, 1000])
    tree = approx_mdm(problem, "min-max", None, star)
    assert seen == [({0: 2, 1: 4}, {(0, 1): 6, (1, 0): 6}, 0, [0, 1])]
    assert set(tree.children) <= {0, 1}
    assert len(arrivals(problem, tree)) == 5


@pytest.mark.parametrize("send_ms", [1, 100])
def test_approx_mdm_stays_near_the_optimum_whether_links_or_sends_dominate(send_ms):
    problem = Problem(plane(10, random.Random(4)), 0, range(10), [send_ms] * 10)
    assert last_ms(problem, "approx-mdm") < 2 * last_ms(problem, "exact")


def test_approx_mdm_refuses_large_groups():
    with pytest.raises(TreeError, match="at most 64"):
        build(Problem(full_mesh(65), 0, [1], [1] * 65), "approx-mdm", "min-max")

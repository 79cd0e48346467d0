import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.trees import Graph, Problem, Tree, TreeError, build
from overlayd.trees.related.attachment import Attachment
from overlayd.trees.related.min_depth import find_min_cost
from overlayd.trees.related.shaping import cost, finish, paid_copies, run_to_end
from tests.trees.related.small import full_mesh, orders, plane, score, shapes


def uniform(fanouts, proxies, bound_ms=None):
    """The source, the end systems, and then so many proxies, on links of 1 ms."""
    count, hosts = len(fanouts), len(fanouts) - proxies
    extras = {"max_fanout": fanouts, "prices": [0] * hosts + [1] * proxies, "delay_bound_ms": bound_ms}
    return Problem(full_mesh(count), 0, range(hosts), [0] * count, **extras)


def depth(problem, tree):
    return score(problem, tree, "min-max")


def test_figure_1_needs_three_levels_alone_and_two_with_proxies():
    fanouts = [2] * 9 + [6, 3]
    alone = uniform(fanouts[:9], 0)
    assert depth(alone, build(alone, "min-depth", "min-max")) == 3
    problem = uniform(fanouts, 2, bound_ms=2)
    drawn = Tree({0: [9, 10], 9: [1, 2, 3, 4, 5], 10: [6, 7, 8]})
    assert (depth(problem, drawn), cost(problem, drawn)) == (2, 8)
    # The paper calls that tree cheapest. But an end system in the second proxy's place serves three for nothing.
    tree = build(problem, "min-cost", "min-max")
    assert depth(problem, tree) == 2
    assert paid_copies(problem, tree) == {9: 5}
    assert cost(problem, build(uniform(fanouts, 2, bound_ms=3), "min-cost", "min-max")) == 0
    assert find_min_cost(problem, 1) is None


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 4), min_size=4, max_size=6), st.integers(0, 2))
def test_the_uniform_algorithms_match_brute_force(fanouts, proxies):
    problem = uniform(fanouts, proxies)
    known = {(depth(problem, tree), cost(problem, tree)) for tree in shapes(problem)}
    for budget in range(7):
        if depths := [hops for hops, paid in known if paid <= budget]:
            tree = build(problem, "min-depth", "min-max", budget=budget)
            assert depth(problem, tree) == min(depths)
            assert cost(problem, tree) <= budget
        else:
            with pytest.raises(TreeError, match="no tree"):
                build(problem, "min-depth", "min-max", budget=budget)
    for bound in range(1, 5):
        levels = find_min_cost(problem, bound)
        found = levels and cost(problem, finish(problem, "min-max", levels.children))
        assert found == min((paid for hops, paid in known if hops <= bound), default=None)


def test_min_depth_refuses_a_sparse_graph():
    with pytest.raises(TreeError, match="every pair"):
        build(Problem(Graph(3, [(0, 1, 1), (1, 2, 1)]), 0, [2], [0] * 3), "min-depth", "min-max")


@pytest.mark.parametrize(("alpha", "first"), [(0, 1), (1, 2)])
def test_alpha_trades_nearness_against_fan_out(alpha, first):
    problem = Problem(full_mesh(3, lambda a, b: 10 * b), 0, [1, 2], [0] * 3, max_fanout=[1, 1, 2])
    assert build(problem, "find-tree", "min-max", alpha=alpha).children[0] == [first]


def test_a_proxy_counts_only_once_a_receiver_hangs_below_it():
    # The chain of proxies 1 and 2 is nearest but leads nowhere. It must use up neither the source's one copy nor money.
    graph = Graph(6, [(0, 1, 1), (1, 2, 1), (0, 3, 5), (3, 4, 1), (3, 5, 1)])
    problem = Problem(graph, 0, [4, 5], [0] * 6, prices=[0, 1, 1, 1, 0, 0])
    growing = Attachment(problem, [1, 9, 9, 9, 9, 9], problem.send_ms, budget=2)
    assert run_to_end(growing.grow()) == {0: [3], 3: [4, 5], 4: [], 5: []}
    growing = Attachment(problem, [1, 9, 9, 9, 9, 9], problem.send_ms, budget=1)
    run_to_end(growing.grow())
    assert growing.missing == {5}


def test_a_proxy_whose_parent_fills_up_attaches_elsewhere():
    graph = Graph(4, [(0, 1, 1), (0, 2, 2), (2, 1, 5), (1, 3, 10)])
    growing = Attachment(Problem(graph, 0, [2, 3], [0] * 4), [1] * 4, [0] * 4)
    assert run_to_end(growing.grow()) == {0: [2], 2: [1], 1: [3], 3: []}


def test_mlrs_finds_the_fan_out_that_suits_the_send_time():
    def widest(send_ms):
        problem = Problem(full_mesh(40, lambda a, b: 10), 0, range(40), [send_ms] * 40)
        return max(map(len, build(problem, "mlrs", "min-sum", ordered=False).children.values()))

    assert widest(0.01) == 39
    assert widest(1000) in (3, 4)


def with_relays(seed, bound_ms):
    """Four slow hosts, and two fast relays of different prices."""
    graph = plane(6, random.Random(seed))
    return Problem(graph, 0, [1, 2, 3], [80] * 4 + [1, 1], prices=[0] * 4 + [1, 1.5], delay_bound_ms=bound_ms)


@pytest.mark.parametrize("seed", range(3))
def test_min_cost_pays_only_what_the_bound_needs_or_else_is_fastest(seed):
    problem = with_relays(seed, None)
    known = {(depth(problem, tree), cost(problem, tree)) for shape in shapes(problem) for tree in orders(shape)}
    fastest_at = {budget: min(ms for ms, paid in known if paid <= budget) for _, budget in known}
    assert len(set(fastest_at.values())) > 1
    for bound_ms in set(fastest_at.values()):
        tree = build(with_relays(seed, bound_ms), "min-cost", "min-max")
        assert depth(problem, tree) == pytest.approx(bound_ms)
        assert cost(problem, tree) == min(paid for ms, paid in known if ms <= bound_ms)
    assert depth(problem, build(with_relays(seed, 1), "min-cost", "min-max")) == pytest.approx(min(known)[0])
    assert cost(problem, build(problem, "min-cost", "min-max")) == 0


def test_strict_mlrs_loosens_a_bound_that_would_strand_a_receiver():
    # Node 1 alone reaches 2 to 5, so it needs four children. Under that bound the slow source takes four too.
    links = [(0, 1, 1), *((1, leaf, 1) for leaf in range(2, 6)), *((0, node, 2) for node in range(6, 9))]
    links += [(6, 7, 1), (6, 8, 1)]
    problem = Problem(Graph(9, links), 0, range(9), [100, 1, 1, 1, 1, 1, 1, 1, 1])
    assert len(build(problem, "mlrs", "min-sum").children[0]) <= 2
    assert len(build(problem, "mlrs", "min-sum", strict=True).children[0]) == 4

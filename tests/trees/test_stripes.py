"""Striped plans in the delay model. tests/node/planning/test_striping.py holds the model against the simulator."""

from itertools import combinations

import pytest

from overlayd.trees import Graph, Problem, Tree, TreeError, arrivals, build, mean_and_max_ms
from overlayd.trees.problem import OBJECTIVES
from overlayd.trees.stripes import StripeSearch, Striping, fragment_ranges, predict
from tests.trees.related.small import assert_valid
from tests.trees.samples import awkward, changed, overlay


def searched(problem, objective="min-sum", work=1 << 60, **options):
    tree = build(problem, "min-cost" if problem.delay_bound_ms else "auto", objective)
    search = StripeSearch(problem, objective, tree, **options)
    search.advance(work)
    return search, tree


def large_event(seed, nodes=24, fragments=300, **options):
    return overlay(seed, nodes, degree=9, send_ms=1, fragments=fragments, **options)


def full_mesh(nodes, fragments, send_ms=None, receivers=None, **options):
    graph = Graph(nodes, [(a, b, 10) for a, b in combinations(range(nodes), 2)])
    return Problem(graph, 0, receivers or range(nodes), send_ms or [1] * nodes, fragments=fragments, **options)


@pytest.mark.parametrize("stripes", [1, 3, 7, 40])
@pytest.mark.parametrize("fragments", [1, 7, 100])
def test_stripes_share_out_all_fragments_evenly(stripes, fragments):
    ranges = fragment_ranges(stripes, fragments)
    assert [index for each in ranges for index in each] == list(range(fragments))
    assert len(ranges) == min(stripes, fragments)
    assert max(map(len, ranges)) - min(map(len, ranges)) <= 1


@pytest.mark.parametrize("fragments", [1, 2, 50])
def test_one_stripe_follows_the_model_of_one_tree(fragments):
    problem = large_event(1, fragments=fragments, receivers=15)
    tree = build(problem, "auto", "min-sum")
    expected = {node: ms for node, ms in arrivals(problem, tree).items() if node in problem.receivers}
    assert predict(problem, Striping((tree,), 1)).arrival_ms == pytest.approx(expected)


def test_a_prediction_refuses_a_tree_that_misses_a_receiver():
    with pytest.raises(TreeError, match="stripe 2 does not reach"):
        predict(full_mesh(3, 10), Striping((Tree({0: [1, 2]}), Tree({0: [1]})), 2))


def test_every_tree_is_valid_on_awkward_problems():
    planned = 0
    for seed in range(200):
        problem = awkward(seed, 10)
        search, _ = searched(problem, OBJECTIVES[seed % 2], interval_ms=[0, 0, 1e-3, 50][seed // 2 % 4], max_trees=6)
        for tree in search.striping.trees if search.striping else ():
            assert_valid(problem, tree)
        planned += search.striping is not None
    assert planned > 30


@pytest.mark.parametrize("seed", range(3))
def test_a_very_large_event_takes_little_more_than_one_copy_from_the_source(seed):
    problem = changed(large_event(seed, fragments=5000), send_ms=[1] * 24)
    search, _ = searched(problem)
    prediction = predict(problem, search.striping)
    assert prediction.max_ms < 1.25 * 5000
    assert prediction.copies[0] < 1.1
    assert sum(prediction.copies.values()) == pytest.approx(23)
    assert search.max_ms == pytest.approx(prediction.max_ms, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_first_answer_beats_the_best_tree_already(seed):
    problem = large_event(seed)
    search, tree = searched(problem, work=400_000)
    assert not search.done
    assert search.beats(tree)
    assert predict(problem, search.striping).max_ms < 0.9 * mean_and_max_ms(problem, tree)[1]


@pytest.mark.parametrize("fragments", [1, 4])
def test_a_small_event_keeps_its_one_tree(fragments):
    search, tree = searched(overlay(1, 24, send_ms=0.1, fragments=fragments))
    assert search.done
    assert not search.beats(tree)


def test_slicing_never_changes_the_result():
    problem = large_event(4, nodes=12)
    whole, tree = searched(problem)
    sliced = StripeSearch(problem, "min-sum", tree)
    while not sliced.done:
        sliced.advance(1)
    assert sliced.striping == whole.striping


def test_each_objective_wins_by_its_own_measure():
    means, lasts = [0, 0], [0, 0]
    for seed in range(3):
        problem = large_event(seed, fragments=100)
        for place, objective in enumerate(("min-sum", "min-max")):
            prediction = predict(problem, searched(problem, objective)[0].striping)
            means[place] += prediction.mean_ms
            lasts[place] += prediction.max_ms
    assert means[0] < means[1]
    assert lasts[1] < lasts[0]


def test_fanout_bounds_hold_in_every_tree():
    bounds = [24] + [0, 2, 3, 24] * 5 + [3, 3, 3]
    problem = full_mesh(24, 300, max_fanout=bounds)
    search, tree = searched(problem)
    assert search.beats(tree)
    assert all(len(row) <= bounds[node] for each in search.striping.trees for node, row in each.children.items())


def test_a_weak_node_relays_little_and_a_strong_one_that_is_no_receiver_much():
    problem = full_mesh(10, 1000, send_ms=[1, 0.2, 30, *[2] * 7], receivers=range(2, 10))
    copies = predict(problem, searched(problem)[0].striping).copies
    assert copies[1] > 3
    assert copies.get(2, 0) < 0.1


def test_a_delay_bound_buys_only_the_paid_copies_that_it_needs():
    def planned(bound_ms):
        prices = [0, 1] + [0] * 8
        problem = full_mesh(10, 1000, [1, 0.1, *[3] * 8], range(2, 10), prices=prices, delay_bound_ms=bound_ms)
        search, tree = searched(problem)
        assert search.beats(tree)
        prediction = predict(problem, search.striping)
        assert prediction.max_ms <= 1.05 * bound_ms
        return prediction.cost

    assert planned(2950) == 0
    assert 0 < planned(2000) < planned(1300) < 7


@pytest.mark.parametrize("fragments", [1, 15])
def test_a_stream_that_no_tree_of_two_children_could_carry_overloads_nobody(fragments):
    problem = changed(large_event(2, fragments=fragments), send_ms=[1] * 24)
    search, tree = searched(problem, interval_ms=1.2 * fragments)
    assert search.beats(tree)
    assert search.striping.events > 1
    assert max(predict(problem, search.striping, search.interval_ms).copies.values()) <= 1.21


def test_a_plan_is_mended_when_a_relay_goes():
    problem = large_event(5)
    before = searched(problem)[0]
    gone = max(before.copies().keys() - {0}, key=before.copies().get)
    links = [link for link in problem.graph.links() if gone not in link[:2]]
    smaller = changed(problem, graph=Graph(24, links), receivers=set(problem.receivers) - {gone})
    mended, afresh = searched(smaller, previous=before.striping)[0], searched(smaller)[0]
    for tree in mended.striping.trees:
        assert_valid(smaller, tree)
    assert mended.max_ms < 1.1 * afresh.max_ms

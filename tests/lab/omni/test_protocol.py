from random import Random
from statistics import fmean

import pytest

from overlayd.lab.geography import world
from overlayd.lab.omni.group import OmniGroup, PlannedGroup
from overlayd.lab.omni.messages import Lock, Rewiring, Unlock
from overlayd.lab.omni.network import Network
from overlayd.lab.omni.node import ROOT, Settings
from overlayd.lab.omni.position import Position
from overlayd.trees import Problem, build, mean_and_max_ms
from tests.trees.related.small import full_mesh

SECOND = 1_000_000
PERIOD = Settings().period_us
CITIES = world(64).one_way_ms


def cities(count, rng):
    chosen = rng.sample(range(len(CITIES)), count)
    return [[CITIES[a][b] for b in chosen] for a in chosen]


def short_links(count, *pairs):
    """A full mesh of 100 ms, but for these pairs at 1 ms."""
    return [[0 if a == b else 1 if {(a, b), (b, a)} & {*pairs} else 100 for b in range(count)] for a in range(count)]


def started(delays, fanouts, *, count=None, clients=None, kind=OmniGroup, seed=0, loss=0, jitter=0, **settings):
    group = kind(Network(delays, seed, loss, jitter), fanouts, Settings(**settings))
    for node in range(1, count or len(delays)):
        group.join(node, clients[node] if clients else 1)
    return group


def problem_of(delays, fanouts, clients=None):
    count = len(delays)
    graph = full_mesh(count, lambda a, b: delays[a][b])
    return Problem(graph, ROOT, range(count), [0] * count, max_fanout=fanouts, weights=clients)


def shape(group):
    return {node: set(group.children(node)) for node in group.arrivals_ms() if group.children(node)}


def assert_safe(group):
    """Also in the parts that are cut off from the root."""
    parents = {child: node for node in group.network.endpoints for child in group.children(node)}
    for node in group.network.endpoints:
        assert len(group.nodes[node].position.children) <= group.fanouts[node]
        seen = set()
        while node in parents:
            assert node not in seen, "a loop"
            seen.add(node)
            node = parents[node]


def assert_whole(group):
    assert set(group.arrivals_ms()) == set(group.network.endpoints) == {ROOT, *group.clients}


@pytest.mark.parametrize("seed", range(6))
def test_loss_crashes_and_concurrent_moves_never_make_a_loop_or_break_a_bound(seed, monkeypatch):
    rng = Random(seed)
    fanouts = [rng.randint(1, 3) for _ in range(40)]
    # A period shorter than a move, and so hot that most swaps go ahead.
    restless = {"period_us": 2 * SECOND, "swap_chance": 0.3, "temperature": 1e4, "initialise": seed % 2 == 0}
    group = started(cities(40, rng), fanouts, count=20, seed=seed, loss=0.05, jitter=0.5, **restless)
    unlock, moves = Position.unlock, set()

    def audited_unlock(position, request, now_us):
        """Links are added nowhere else, so this sees every state that could be unsafe."""
        if rewiring := unlock(position, request, now_us):
            moves.add(request.move)
            assert_safe(group)
            coordinator = request.move[0]
            if coordinator in group.clients and len(group.clients) > 12 and rng.random() < 0.02:
                group.crash(coordinator)
        return rewiring

    with monkeypatch.context() as patch:
        patch.setattr(Position, "unlock", audited_unlock)
        for newcomer in range(20, 40):
            group.network.run(rng.randrange(10 * SECOND))
            group.network.loss = rng.choice([0, 0.05, 0.05, 0.2, 0.6])  # at the worst, live nodes are taken for dead
            group.join(newcomer, rng.randint(0, 5))
            rng.choice([group.crash, group.leave, lambda node: group.set_clients(node, 20)])(
                rng.choice([*group.clients])
            )
    assert len(moves) > 15
    group.network.loss = 0
    group.network.run(90 * SECOND)
    for _ in range(100):  # moves go on, and each interrupts a subtree for a moment
        if not group.service().is_whole:
            group.network.run(SECOND // 10)
    assert_safe(group)
    assert_whole(group)


def test_at_rest_the_tree_is_as_good_as_the_one_that_the_source_finds_in_as_many_rounds():
    ratios = []
    for seed in range(8):
        rng = Random(seed)
        delays, fanouts, clients = cities(20, rng), rng.choices([2, 3], k=20), rng.choices(range(1, 6), k=20)
        group = started(delays, fanouts, clients=clients, seed=seed, loss=0.02)
        group.network.run(100 * PERIOD)
        problem = problem_of(delays, fanouts, clients)
        ratios.append(
            group.service().mean_ms / mean_and_max_ms(problem, build(problem, "omni", "min-sum", rounds=100))[0]
        )
    assert fmean(ratios) < 1.05


def test_the_initial_tree_is_that_of_the_papers_rule():
    delays, fanouts = cities(20, Random(1)), [2, 3] * 10
    group = started(delays, fanouts, period_us=10**6 * SECOND)
    group.network.run(10 * SECOND)
    expected = build(problem_of(delays, fanouts), "omni", "min-sum", rounds=0)
    assert shape(group) == {node: set(row) for node, row in expected.children.items()}


def test_reports_add_up_to_the_clients_and_the_mean_delay_at_the_root():
    group = started(cities(20, Random(2)), [2] * 20, clients=range(20), swap_chance=0, loss=0.05)
    group.network.run(40 * PERIOD)
    clients, latency = group.nodes[ROOT].position.branch().subtree
    assert clients == sum(range(20))
    assert latency / clients == pytest.approx(group.service().mean_ms, abs=0.01)
    for node in group.clients:
        position = group.nodes[node].position
        assert position.root_path == [*group.nodes[position.parent].position.root_path, position.parent]


@pytest.mark.parametrize(
    ("short", "fanouts", "after"),
    [
        pytest.param([(0, 1), (1, 2)], [1, 1, 1, 1], {0: {1}, 1: {2}, 2: {3}}, id="further down"),
        pytest.param([(0, 3), (1, 3), (2, 3)], [1, 2, 2, 2], {0: {3}, 3: {1, 2}}, id="by splitting a link"),
    ],
)
def test_a_late_node_joins_without_waiting_for_a_period(short, fanouts, after):
    group = started(short_links(4, *short), fanouts, count=3, period_us=10**6 * SECOND)
    group.network.run(10 * SECOND)
    group.join(3, 1)
    group.network.run(5 * SECOND)
    assert shape(group) == after


def test_a_node_that_leaves_hands_over_to_its_best_child_within_seconds():
    group = started(short_links(5, (0, 1), (1, 2), (1, 3), (1, 4), (2, 3), (3, 4)), [1, 3, 2, 2, 2], swap_chance=0)
    group.network.run(5 * PERIOD)
    assert shape(group) == {0: {1}, 1: {2, 3, 4}}
    group.leave(1)
    group.network.run(3 * SECOND)
    assert shape(group) == {0: {3}, 3: {2, 4}}
    assert_whole(group)


@pytest.mark.parametrize("kind", [OmniGroup, PlannedGroup])
def test_a_crash_is_mended_within_two_periods(kind):
    group = started(cities(20, Random(3)), [2] * 20, kind=kind, loss=0.02, swap_chance=0)
    group.network.run(30 * PERIOD)
    group.crash(max(group.children(ROOT), key=lambda child: len(group.children(child))))
    assert not group.service().is_whole
    for _ in range(2 * PERIOD // SECOND):
        if not group.service().is_whole:
            group.network.run(SECOND)
    assert_whole(group)


@pytest.mark.parametrize("kind", [OmniGroup, PlannedGroup])
def test_a_node_rises_with_its_clients_and_sinks_without_them(kind):
    group = started(short_links(3), [1] * 3, clients=[0, 3, 1], kind=kind)
    for clients, first in [(1, 1), (9, 2), (1, 1)]:
        group.set_clients(2, clients)
        group.network.run(4 * PERIOD)
        assert group.children(ROOT) == [first]


def test_an_orphan_whose_root_path_is_out_of_date_does_not_join_its_own_subtree():
    group = started(short_links(5, (0, 1), (1, 2), (2, 3), (3, 4)), [1] * 5, swap_chance=0)
    group.network.run(5 * PERIOD)
    assert shape(group) == {0: {1}, 1: {2}, 2: {3}, 3: {4}}
    group.nodes[2].position.root_path = [0, 4, 1]
    group.crash(1)
    for _ in range(3 * PERIOD // SECOND):
        group.network.run(SECOND)
        assert_safe(group)
    assert_whole(group)


def test_a_node_leaves_a_link_that_has_become_slow():
    delays = short_links(3, (0, 1), (1, 2))
    group = started(delays, [1] * 3)
    group.network.run(4 * PERIOD)
    assert group.children(ROOT) == [1]
    delays[0][1] = delays[1][0] = 200
    group.network.run(4 * PERIOD)
    assert group.children(ROOT) == [2]


def test_a_seed_fixes_all_that_happens():
    def trial(seed):
        group = started(cities(12, Random(0)), [2] * 12, seed=seed, loss=0.1, jitter=0.2)
        group.network.run(10 * PERIOD)
        return shape(group), group.network.sent_bytes

    assert trial(1) == trial(1) != trial(2)


def test_a_lock_serves_one_move_at_one_version_until_its_lease_ends():
    position, rewiring = Position(1, 2, 1), Rewiring(7, 5.0, {}, None)
    assert position.lock(Lock((7, 0), 0), 0, 100)
    assert position.lock(Lock((7, 0), 0), 1, 100)
    assert not position.lock(Lock((8, 0), 0), 2, 100)
    assert not position.unlock(Unlock((8, 0), rewiring), 3)
    assert not position.unlock(Unlock((7, 0), rewiring), 100)
    assert position.lock(Lock((8, 1), 0), 100, 100)
    assert position.unlock(Unlock((8, 1), rewiring), 101)
    assert not position.lock(Lock((8, 1), 0), 102, 100)
    assert position.parent == 7

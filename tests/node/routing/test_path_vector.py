"""Path-vector routing: converged tables against shortest paths worked out apart from them."""

from itertools import combinations, pairwise
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.lab import audit
from overlayd.node.routing.table import Row, Table
from overlayd.node.transport.rtt import RttEstimator
from overlayd.wire import paths
from overlayd.wire.errors import WireError
from tests.meshes import chain, is_whole, pinned

INFINITY = float("inf")


def names_on_path(source, target):
    return [
        source.node.members.name_of(node) for node in paths.nodes(source.node.table.path_to(target.node.context.id))
    ]


def true_distances_ms(simulator, relays):
    """Floyd-Warshall on the network itself, of which the nodes know only what they measure."""
    sites, live = range(len(relays)), {host.site for host in simulator.live()}
    best = np.array([[simulator.delay_ms(a, b) if {a, b} <= live else INFINITY for b in sites] for a in sites], float)
    for via in sites:
        if relays[via]:
            best = np.minimum(best, best[:, via, None] + best[via])
    return best


def check_tables(simulator, relays):
    live, best = simulator.live(), true_distances_ms(simulator, relays)
    assert list(audit.wrong_paths(live)) == []
    for a in live:
        for b in live:
            path = a.node.table.path_to(b.node.context.id)
            if a is not b:
                held_ms = paths.cost_us(path) / 1000 if path else INFINITY
                assert held_ms == pytest.approx(best[a.site, b.site], abs=0.2), (a.name, b.name)


@pytest.mark.parametrize("seed", range(12))
def test_converged_tables_hold_the_shortest_paths_through_changes_and_failures(seed):
    rng = Random(seed)
    count = rng.randint(4, 9)
    delays_ms = [5, 10, 20, 20, 40, 80]  # few, so that paths tie; far apart, so that every change counts as one
    pairs = {(rng.randrange(site), site) for site in range(1, count)}
    pairs |= set(rng.sample(list(combinations(range(count), 2)), count))
    links = {pair: rng.choice(delays_ms) for pair in sorted(pairs)}
    relays = [True] * (count - 1) + [seed % 3 > 0]
    simulator = pinned(links, seed=seed, configs={count - 1: {} if relays[-1] else {"max_fanout": 0}})
    hosts = list(simulator.hosts)
    check_after_s = 9

    for _ in range(5):
        for _ in range(rng.randint(1, 3)):
            change, pair, site = rng.random(), rng.choice(sorted(links)), rng.randrange(count)
            if change < 0.45:
                links[pair] = rng.choice(delays_ms)
            elif change < 0.75:
                links[pair] = INFINITY
            elif not hosts[site].running:
                hosts[site] = simulator.restart(hosts[site], peers=[hosts[b] for a, b in links if a == site])
            else:
                rng.choice([simulator.kill, simulator.leave])(hosts[site])
            simulator.run(rng.choice([0, 0.1, 1.4]))
        simulator.run(check_after_s)
        check_tables(simulator, relays)


def test_the_audit_notices_a_table_that_is_out_of_date():
    simulator = chain(3)
    simulator.kill(simulator.hosts[2])
    assert any("a dead node" in fault for fault in audit.wrong_paths(simulator.live()))


def test_a_failure_drops_every_path_through_it_without_trying_them():
    """Plain path vector would walk through the many ways across the clique before it gave the far node up."""
    links = dict.fromkeys(combinations(range(6), 2), 5) | {(5, 6): 5}
    simulator = pinned(links)
    before = [host.node.context.counters["path_changes"] for host in simulator.hosts[:6]]
    simulator.kill(simulator.hosts[6])
    simulator.run(4)
    assert is_whole(simulator)
    assert [host.node.context.counters["path_changes"] - 1 for host in simulator.hosts[:6]] == before


def test_a_failure_is_told_all_along_the_paths_that_crossed_it():
    simulator = chain(5)
    failures = [host.node.table.failures for host in simulator.hosts[:4]]
    simulator.kill(simulator.hosts[4])
    simulator.run_until(lambda: is_whole(simulator), 2)
    simulator.run(0.01)
    assert [host.node.table.failures - 1 for host in simulator.hosts[:4]] == failures


def test_paths_follow_a_delay_that_triples_and_comes_back():
    links = {(0, 1): 20, (0, 2): 15, (2, 1): 15}
    simulator = pinned(links)
    a, b, _ = simulator.hosts
    simulator.run(6)
    changes = a.node.context.counters["path_changes"]
    for delay_ms, path in (60, ["n0", "n2", "n1"]), (20, ["n0", "n1"]):
        links[0, 1] = delay_ms
        simulator.run_until(lambda path=path: names_on_path(a, b) == path, 8)
        simulator.run(20)
    assert a.node.context.counters["path_changes"] - changes == 2
    assert not any(host.node.context.counters["links_failed"] for host in simulator.hosts)


def test_two_equal_and_jittery_paths_do_not_take_turns():
    simulator = pinned({(0, 1): 30, (1, 3): 30, (0, 2): 30, (2, 3): 30})
    simulator.jitter = 0.2
    simulator.run(30)
    taken = []
    for _ in range(400):
        simulator.run(1)
        taken.append(names_on_path(simulator.hosts[0], simulator.hosts[3]))
    assert sum(before != after for before, after in pairwise(taken)) <= 2
    assert not any(host.node.context.counters["links_failed"] for host in simulator.hosts)


def test_a_delay_is_right_soon_after_a_starved_start():
    rng, trip = Random(1), RttEstimator(400_000, 0)
    for turn in range(1, 18):
        noise_us = int(rng.expovariate(1 / 100_000)) if turn < 12 else 0
        trip.add(40_000 + noise_us, 700_000 * turn, False)
        trip.revise_delay()
    assert trip.delay_us == 20_000


OWN, TARGET = b"own-node", b"far-node"
ROWS = st.integers(1, 5)
STEPS = st.one_of(
    st.tuples(st.just("offer"), ROWS, st.integers(1, 6)),
    st.tuples(st.sampled_from(["withdraw", "remove", "delay"]), ROWS, st.integers(1, 6)),
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(STEPS, min_size=20, max_size=80))
def test_a_column_always_knows_its_best_two_offers(steps):
    table, offered = Table(OWN), {}
    for kind, number, amount in steps:
        row = table.rows.setdefault(number, Row(number, b"neighbo%d" % number, 9, 3))
        if kind == "offer":
            offered[number] = amount
            touched = table.take(row, (paths.extend(paths.origin(TARGET), row.peer, 1, amount, 1),), ())
        elif kind == "withdraw":
            offered.pop(number, None)
            touched = table.take(row, (), (TARGET,))
        else:
            row.delay_us = amount
            if kind == "remove":
                del table.rows[number]
                offered.pop(number, None)
            touched = table.revisit(list(table.columns.values()), number)
        for column in touched:
            table.choose(column)
        column = table.columns.get(TARGET)
        held = [column.best, table.runner_up(column)] if column else []
        right = sorted(cost + table.rows[number].delay_us for number, cost in offered.items())
        assert [paths.cost_us(path) for path in held if path] == right[:2]


@pytest.mark.parametrize(
    "path",
    [b"", b"\0\0\0\0neighbo", paths.origin(b"stranger"), paths.origin(b"neighbo1") + b"x", b"\xff\0\0\0neighbo1"],
)
def test_a_malformed_path_is_refused(path):
    with pytest.raises(WireError):
        Table(OWN).take(Row(1, b"neighbo1", 1, 1), (path,), ())

"""Nodes that are given one address find each other, and pick their links."""

import pytest

from overlayd.lab import audit
from overlayd.lab.geography import world
from overlayd.lab.scenario import Scenario
from overlayd.lab.simulator import Simulator
from overlayd.node.api import Event
from overlayd.node.peering.peer_selection import MIN_RELAYS, link_budget
from tests.meshes import chain, is_whole, joined, received, subscribe


def counted(simulator, name):
    return sum(host.node.context.counters[name] for host in simulator.hosts)


def degrees(simulator):
    return [len(host.node.links.routed()) for host in simulator.live()]


def test_the_budget_grows_slowly():
    assert [link_budget(nodes) for nodes in (1, 9, 64, 490, 4000)] == [8, 8, 16, 24, 32]


@pytest.mark.parametrize("count", [2, 5, 9])
def test_a_small_mesh_is_full(count):
    assert degrees(joined(count)) == [count - 1] * count


def test_a_larger_mesh_nears_the_full_mesh_within_its_budget_then_rests():
    scenario = Scenario([world(28).one_way_ms], uplinks_bps=[10e6] * 28)
    phases, simulator = scenario.phases(churn=0.01, idle_s=10), scenario.simulator
    lost = []
    simulator.tap = lambda host, *_: lost.extend(m for m in host.node.members.by_id.values() if m.absent_us)
    form = next(phases)
    simulator.tap = None
    assert not lost, "moving links cut a node off"
    assert form.converged_s < 3 and form.tuned_s < 10
    assert 1 <= form.stretch < 1.02
    assert form.most_links <= link_budget(28)

    simulator.run(15 - form.seconds)  # gains of a millisecond show only once the noise of the start has faded
    opened, idle = counted(simulator, "links_opened"), next(phases)
    assert counted(simulator, "links_opened") == opened
    assert idle.bytes_per_node / idle.seconds < 2500
    assert list(audit.wrong_paths(simulator.live())) == []

    link_ends, death = sum(degrees(simulator)), next(phases)
    assert death.converged_s <= 2
    assert death.control_messages < 5 * link_ends


def test_a_node_that_dies_while_links_are_made_is_not_hunted_for():
    """On this seed, paths to it once outran the news of its links, and lived on for 6 s."""
    simulator = joined(40, seed=8, settle_s=0)
    simulator.run(3 - simulator.now_us / 1e6)
    simulator.kill(simulator.hosts[5])
    simulator.run_until(lambda: is_whole(simulator), 2)


def test_the_time_that_a_busy_node_lets_a_probe_lie_is_no_distance():
    near, far = chain(2).hosts
    measured, address = [], ("192.0.2.1", 1)
    near.node.on_probe_delay = lambda node, address, delay_us: measured.append(delay_us)
    near.node.probes.send(far.node.context.id, address)
    sent_us = near.node.context.now_us
    far.node.receive([*near.node.outbox][-1][0], address, far.node.context.now_us + 70_000, 60_000)
    near.node.receive([*far.node.outbox][-1][0], address, sent_us + 85_000, 5_000)
    assert measured == [10_000]


def test_links_come_to_rest_where_all_nodes_are_equally_near():
    simulator = Simulator(lambda a, b: 0.05 + simulator.rng.expovariate(4))
    for _ in range(16):
        simulator.add(joins=simulator.hosts[:1])
    simulator.run(10)
    opened = counted(simulator, "links_opened")
    simulator.run(20)
    assert counted(simulator, "links_opened") == opened
    assert is_whole(simulator) and max(degrees(simulator)) <= link_budget(16)


def test_fast_uplinks_get_more_links_than_slow_ones():
    simulator = Simulator(lambda a, b: 20)
    for site in range(21):
        simulator.add(uplink_bps=[10e6, 1e9, 1e6][site % 3], joins=simulator.hosts[:1])
    simulator.run(10)
    links = degrees(simulator)
    assert sum(links[1::3]) > sum(links[2::3])
    assert min(links) >= MIN_RELAYS


def test_two_far_clusters_stay_joined_when_their_way_in_sheds_its_links():
    simulator = Simulator(lambda a, b: 1 if a % 2 == b % 2 else 100)
    for _ in range(22):
        simulator.add(joins=simulator.hosts[:1])
    simulator.run_until(lambda: is_whole(simulator))
    for _ in range(80):
        simulator.run(0.1)
        assert is_whole(simulator)
    assert max(degrees(simulator)) <= link_budget(22)


def test_a_newcomer_finds_room_in_a_mesh_whose_budgets_are_spent():
    simulator = joined(9)
    newcomer = simulator.add(site=0, joins=simulator.hosts[4:5])
    simulator.run(5)
    assert is_whole(simulator) and len(newcomer.node.links.routed()) >= MIN_RELAYS
    assert max(degrees(simulator)) <= link_budget(10)


def test_nodes_that_refuse_to_relay_hang_on_those_that_do():
    delays_ms = world(14).one_way_ms
    simulator = Simulator(lambda a, b: delays_ms[a][b])
    for site in range(14):
        simulator.add(joins=simulator.hosts[:1], config={"max_fanout": 0} if site > 1 else {})
    simulator.run(8)
    simulator.kill(simulator.hosts[0])
    simulator.run_until(lambda: is_whole(simulator), 2)
    source, *others = simulator.hosts[:0:-1]
    subscribe(simulator, others)
    simulator.publish(source, Event(b"news", b"x"))
    simulator.run_until(lambda: all(received(host) == [b"x"] for host in others))
    assert not any(host.node.context.counters["fragments_forwarded"] for host in simulator.hosts[2:])
    assert list(audit.unsafe_paths(simulator.live(), simulator.hosts)) == []


def test_a_relay_keeps_to_its_cap():
    simulator = Simulator(lambda a, b: 10)
    source = simulator.add(uplink_bps=1e6)
    for _ in range(7):
        simulator.add(joins=[source], config={"max_fanout": 2})
    simulator.run(5)
    subscribe(simulator, simulator.hosts[1:])
    simulator.publish(source, Event(b"news", bytes(1000)))
    simulator.run_until(lambda: all(map(received, simulator.hosts[1:])))
    assert max(host.node.context.counters["fragments_forwarded"] for host in simulator.hosts[1:]) == 2


def test_nodes_behind_nat_take_full_part():
    """Each is reached at a port other than the one that it announces, and only by those that it has called."""
    simulator = Simulator(lambda a, b: 10)
    public = [simulator.add(), simulator.add(joins=simulator.hosts[:1])]
    hidden = []
    for _ in range(3):
        hidden.append(simulator.add(joins=public[:1], config={"addresses": (("0.0.0.0", 1),)}))
        hidden[-1].behind_nat = True
    simulator.run(5)
    assert degrees(simulator) == [4, 4, 2, 2, 2]
    simulator.kill(public[0])
    subscribe(simulator, hidden[1:])
    simulator.publish(hidden[0], Event(b"news", b"x"))
    simulator.run_until(lambda: all(received(host) == [b"x"] for host in hidden[1:]), 3)


def test_a_node_that_listens_on_every_address_is_told_which_to_announce():
    simulator = Simulator(lambda a, b: 10)
    for _ in range(4):
        simulator.add(joins=simulator.hosts[:1], config={"addresses": (("0.0.0.0", 7464),)})
    simulator.run_until(lambda: degrees(simulator) == [3] * 4, 5)


@pytest.mark.parametrize("uplink_bps", [500e3, 10e6, 200e6])
def test_an_uplink_that_is_not_given_is_measured(uplink_bps):
    simulator = Simulator(lambda a, b: 25)
    host = simulator.add(uplink_bps=uplink_bps, config={"uplink_bps": None})
    assert host.node.status(simulator.clock_us(host)).uplink_source == "assumed"
    other = simulator.add(joins=[host])
    simulator.run(6)
    status = host.node.status(simulator.clock_us(host))
    assert (status.uplink_source, status.uplink_bps) == ("measured", pytest.approx(uplink_bps, rel=0.1))
    assert other.node.members.by_name["n0"][0].advertisement.uplink_bps == pytest.approx(uplink_bps, rel=0.2)

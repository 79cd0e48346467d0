"""`Overlay-Paths: 2` in the simulator: the death of any one node but the source delays nobody by much."""

import pytest

from overlayd.node.api import Delivery, Event, Options
from tests.meshes import chain, joined, pinned, received, subscribe
from tests.streams import Stream

TWO = Options(paths=2)


def worst_delay_and_bytes(options, seed, victim=None):
    """Of 4 kB events among ten cities. The victim dies while the third is on its way."""
    simulator = joined(10, seed=seed, uplink_bps=10e6, settle_s=3)
    source, *others = simulator.hosts
    subscribe(simulator, others)
    simulator.publish(source, Event(b"news", bytes(4000)), options)
    simulator.run(1)
    sent, came, delays_us = [], {host: [] for host in others}, []

    def on_notice(host, notice):
        for event in notice.events if isinstance(notice, Delivery) else ():
            came[host].append(int(event.headers))
            delays_us.append(simulator.now_us - int(event.headers))

    simulator.on_notice, before = on_notice, sum(host.sent_bytes for host in simulator.hosts)
    for turn in range(22):
        sent.append(simulator.now_us)
        simulator.publish(source, Event(b"news", bytes(4000), headers=b"%d" % simulator.now_us), options)
        if turn == 2 and victim is not None:
            simulator.kill(simulator.hosts[victim])
        simulator.run(0.1)
    simulator.run(0.5)
    assert all(sorted(came[host]) == sent for host in others if host.running)
    return max(delays_us), sum(host.sent_bytes for host in simulator.hosts) - before


@pytest.mark.parametrize(("seed", "reliable"), [(1, True), (2, False)])
def test_the_death_of_any_node_costs_little_delay_for_about_twice_the_bytes(seed, reliable):
    one_us, one_bytes = worst_delay_and_bytes(Options(reliable=reliable), seed)
    two = Options(paths=2, reliable=reliable)
    two_us, two_bytes = worst_delay_and_bytes(two, seed)
    assert two_us < 1.1 * one_us, "second copies go after the first ones"
    assert two_bytes < 2.3 * one_bytes
    assert max(worst_delay_and_bytes(two, seed, victim)[0] for victim in range(1, 10)) < 1.5 * two_us


@pytest.mark.parametrize("deaths", [1, 2])
def test_only_what_has_lost_both_its_ways_is_sent_again(deaths):
    simulator = pinned({(end, relay): 10 * relay for end in (0, 4) for relay in (1, 2, 3)})
    source, *relays, far = simulator.hosts
    stream = Stream(simulator, source, [far], 1000, options=TWO)
    stream.play(20, 1)
    for relay in relays[:deaths]:
        simulator.kill(relay)
    stream.play(20, 2)
    simulator.run(0.1)
    assert stream.worst_ms([far]) < 400
    assert bool(source.node.context.counters["fragments_repaired"]) == (deaths == 2)


def test_a_cut_link_to_a_neighbour_delays_it_only_by_the_detour():
    simulator = pinned({(0, 1): 10, (0, 2): 10, (1, 2): 10})
    source, near, _ = simulator.hosts
    subscribe(simulator, [near])
    simulator.cuts.add((0, 1))
    simulator.publish(source, Event(b"news", b"tick"), TWO)
    simulator.run(0.025)
    assert received(near) == [b"tick"]


def test_receivers_with_only_one_way_get_the_event_and_are_named():
    simulator = chain(3)
    source, *others = simulator.hosts
    subscribe(simulator, others)
    simulator.publish(source, Event(b"news", b"tick"), TWO)
    simulator.run(1)
    assert [received(host) for host in others] == [[b"tick"], [b"tick"]]
    [problem] = source.node.status(simulator.clock_us(source)).problems
    assert "no second way to n1, n2" in problem


def test_a_plan_shows_each_second_way_and_who_has_none():
    simulator = pinned({(0, 1): 10, (0, 2): 12, (1, 3): 10, (2, 3): 12, (3, 4): 5})
    source = simulator.hosts[0]
    subscribe(simulator, simulator.hosts[3:])
    plan = source.node.plan_status(b"news", 100, TWO, simulator.clock_us(source))
    assert plan.children == {"n0": ["n1"], "n1": ["n3"], "n3": ["n4"]}
    assert (plan.second_ways, plan.no_second_way) == ({"n3": ["n0", "n2", "n3"]}, ["n4"])
    plan = source.node.plan_status(b"news", 100, Options(), simulator.clock_us(source))
    assert (plan.second_ways, plan.no_second_way) == ({}, [])

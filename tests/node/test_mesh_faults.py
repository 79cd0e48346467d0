"""The faults that meshes meet in service, one test for each kind."""

import pytest

from overlayd.lab.mesh_campaign import Trial
from overlayd.lab.simulator import KEY, Simulator
from overlayd.node.api import Event
from overlayd.wire.datagrams import INITIATION
from tests.meshes import chain, gaps, is_whole, joined, pinned, received, subscribe, warnings

OTHER_KEY = bytes(32)
DAY_US = 86_400_000_000


def counted(simulator, name):
    return sum(host.node.context.counters[name] for host in simulator.hosts)


def status(simulator, host):
    return host.node.status(simulator.clock_us(host))


def neighbours(host):
    return {link.name for link in host.node.links.routed()}


def flat(count, **settings):
    """A mesh whose sites are 10 ms apart, with room for more."""
    simulator = Simulator(lambda a, b: 10)
    for _ in range(count):
        simulator.add(joins=simulator.hosts[:1], **settings)
    simulator.run(4)
    assert is_whole(simulator)
    return simulator


def check_delivery(simulator, source=None, limit_s=3):
    live, subject = simulator.live(), b"at.%d" % simulator.now_us
    source = source or live[0]
    others = [host for host in live if host is not source]
    subscribe(simulator, others, subject)
    simulator.publish(source, Event(subject, subject))
    simulator.run_until(lambda: all(subject in received(host) for host in others), limit_s)


def calls_to(simulator, address, seconds):
    calls = []
    simulator.tap = lambda host, datagram, to: calls.append(to == address and datagram[0] == INITIATION)
    simulator.run(seconds)
    simulator.tap = None
    return sum(calls)


@pytest.mark.parametrize("phase_s", [0, 0.2, 0.4, 0.6])
def test_a_dead_neighbour_is_routed_around_within_two_seconds(phase_s):
    simulator = pinned({(0, 1): 100, (1, 2): 50, (0, 3): 120, (3, 2): 120})
    source, relay, far, _ = simulator.hosts
    subscribe(simulator, [far])
    simulator.run(phase_s)
    simulator.kill(relay)
    simulator.publish(source, Event(b"news", b"x"))
    simulator.run_until(lambda: is_whole(simulator), 2)
    simulator.run_until(lambda: received(far) == [b"x"], 0.5)


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("down_s", [0, 0.1, 3])
def test_a_node_restarts(moved, down_s):
    simulator = flat(4)
    simulator.kill(simulator.hosts[2])
    simulator.run(down_s)
    again = simulator.restart(simulator.hosts[2], joins=simulator.hosts[:1], moved=moved)
    simulator.run_until(lambda: again.node.ready, 0.5)
    simulator.run_until(lambda: is_whole(simulator), 2)
    check_delivery(simulator, again)
    simulator.run(8)
    assert neighbours(again) == {"n0", "n1", "n3"}
    assert not any(warnings(host) or status(simulator, host).absent for host in simulator.live())
    assert not moved or not calls_to(simulator, simulator.hosts[2].address, 10)


def test_the_way_in_restarts_knowing_nobody_and_is_not_ready_before_it_is_found():
    simulator = flat(4)
    again = simulator.restart(simulator.hosts[0])
    simulator.run_until(lambda: again.node.ready, 2)
    assert {"n1", "n2", "n3"} <= again.node.members.by_name.keys()


def test_clocks_may_be_days_apart():
    simulator = flat(5)
    simulator.restart(simulator.hosts[1], joins=simulator.hosts[:1])
    clocks_us = [host.clock_us for host in simulator.live()]
    assert max(clocks_us) - min(clocks_us) > DAY_US
    simulator.run_until(lambda: is_whole(simulator), 2)
    check_delivery(simulator)


@pytest.mark.parametrize("late_s", [4, 30])
def test_a_join_name_resolves_late(late_s):
    simulator = flat(3)
    late = simulator.add()
    late.node.set_targets([], [], simulator.clock_us(late), unresolved=True)
    simulator.run(late_s)
    assert late.node.ready == (late_s > 9), "it waits for a while, then serves its own clients"
    simulator.aim(late, joins=simulator.hosts[:1])
    simulator.run_until(lambda: is_whole(simulator), 1)


def test_one_join_name_hangs_and_another_answers():
    simulator = flat(3)
    host = simulator.add()
    host.node.set_targets([simulator.hosts[1].address], [], simulator.clock_us(host), unresolved=True)
    simulator.touch(host)
    simulator.run_until(lambda: is_whole(simulator), 1)


def test_a_join_name_changes_its_answer():
    simulator = flat(3)
    host, nobody = simulator.add(), simulator.new_address()
    host.node.set_targets([nobody], [], simulator.clock_us(host))
    simulator.touch(host)
    simulator.run(10)
    assert f"{nobody[0]}:7464 does not answer" in status(simulator, host).problems[0]
    simulator.aim(host, joins=simulator.hosts[:1])
    simulator.run_until(lambda: is_whole(simulator), 1)
    assert not calls_to(simulator, nobody, 5)


@pytest.mark.parametrize("count", [1, 4])
def test_the_join_list_includes_the_node_itself(count):
    simulator = Simulator(lambda a, b: 10)
    hosts = [simulator.add() for _ in range(count)]
    for host in hosts:
        simulator.aim(host, joins=hosts)
    simulator.run_until(lambda: is_whole(simulator), 2)
    assert not calls_to(simulator, hosts[0].address, 10)
    assert all(len(neighbours(host)) == count - 1 and not warnings(host) for host in hosts)
    assert not counted(simulator, "links_failed")


@pytest.mark.parametrize("key", [OTHER_KEY, KEY], ids=["its own key", "the same key"])
def test_another_mesh_takes_over_a_dead_nodes_address(key):
    simulator = flat(4)
    ours, dead = simulator.hosts[:3], simulator.hosts[3]
    simulator.kill(dead)
    heir = simulator.add("heir", address=dead.address, config={"keys": (key,)})
    theirs = [heir, simulator.add("kin", joins=[heir], config={"keys": (key,)})]
    simulator.run(90)
    assert [status(simulator, host).nodes for host in ours + theirs] == [3, 3, 3, 2, 2]
    assert any("another mesh key" in text for text in warnings(heir)) == (key != KEY)


def test_two_live_nodes_claim_one_name():
    simulator = flat(3)
    twins = [simulator.hosts[2], simulator.add("n2", joins=simulator.hosts[:1])]
    simulator.run(8)
    opened = counted(simulator, "links_opened")
    simulator.run(60)
    assert counted(simulator, "links_opened") == opened and not counted(simulator, "links_failed")
    for host in simulator.hosts:
        assert warnings(host) == ["2 live nodes are named n2; events sent to that name go to each: rename one"]
    check_delivery(simulator)
    simulator.leave(twins[1])
    simulator.run_until(lambda: not any(status(simulator, host).problems for host in simulator.live()), 35, 1)


@pytest.mark.parametrize("cut", [(1, 2), (2, 1)])
def test_a_link_works_one_way_only_for_a_while(cut):
    simulator = flat(3)
    _, a, b = simulator.hosts
    simulator.cuts.add(cut)
    simulator.run(2)
    assert neighbours(a) == neighbours(b) == {"n0"}
    opened = counted(simulator, "links_opened")
    simulator.run(30)
    assert counted(simulator, "links_opened") == opened
    check_delivery(simulator, a)
    simulator.cuts.clear()
    simulator.run_until(lambda: "n2" in neighbours(a), 15)


def test_a_peer_that_does_not_hear_the_answers_is_named():
    simulator = Simulator(lambda a, b: 10)
    simulator.cuts.add((0, 1))
    callee = simulator.add()
    simulator.add(peers=[callee])
    simulator.run(10)
    assert "one way only" in warnings(callee)[0] and not counted(simulator, "links_opened")


def test_a_nat_changes_the_source_port():
    simulator = flat(4)
    host = simulator.hosts[3]
    host.behind_nat = True
    for port in range(40_000, 40_005):
        simulator.move(host, (host.address[0], port))
        check_delivery(simulator)
        simulator.run(0.3)
    assert not counted(simulator, "links_failed")


def test_a_host_has_two_addresses_and_loses_one():
    simulator = flat(3)
    double = simulator.add(second_address=simulator.new_address(), joins=simulator.hosts[:1])
    caller = simulator.add()
    caller.node.set_targets([], [double.address, double.second_address], simulator.clock_us(caller))
    simulator.touch(caller)
    simulator.run(5)
    assert counted(simulator, "links_opened") == 5 * 4
    simulator.unplug(double)
    simulator.run(5)
    check_delivery(simulator)
    assert counted(simulator, "links_opened") == 5 * 4 and not counted(simulator, "links_failed")


def test_hosts_without_ipv6_reach_hosts_without_ipv4():
    simulator = Simulator(lambda a, b: 10)
    both = [simulator.add(address=(f"fd00::{n}", 7464), second_address=simulator.new_address()) for n in (1, 2)]
    old, new = simulator.add(), simulator.add(address=("fd00::3", 7464))
    for host in simulator.hosts:
        host.node.set_targets([both[0].address, both[0].second_address], [], simulator.clock_us(host))
        simulator.touch(host)
    simulator.run(12)
    assert neighbours(old) == neighbours(new) == {"n0", "n1"}
    check_delivery(simulator, old)
    assert not any(map(warnings, simulator.hosts))


def test_a_short_pause_costs_no_link():
    simulator = flat(4)
    for _ in range(7):
        simulator.pause(simulator.hosts[2])
        simulator.run(0.5)
        simulator.resume(simulator.hosts[2])
        simulator.run(0.3)
    assert not counted(simulator, "links_failed")


def test_nodes_that_were_all_paused_declare_nobody_dead():
    """As when their machine sleeps: each wakes to a long silence, which is its own doing."""
    simulator = flat(4)
    for host in simulator.hosts:
        simulator.pause(host)
    simulator.run(600)
    for host in simulator.hosts:
        simulator.resume(host)
        simulator.run(0.1)
    simulator.run(5)
    assert not counted(simulator, "links_failed")


def test_a_starved_node_keeps_its_links():
    simulator = flat(4)
    starved = simulator.hosts[1]
    for _ in range(40):
        simulator.pause(starved)
        simulator.run(0.55)
        simulator.resume(starved)
        simulator.run(0.002)
    assert not counted(simulator, "links_failed")


@pytest.mark.parametrize("paused", [0, 2], ids=["the way in", "another"])
@pytest.mark.parametrize("pause_s", [4, 100])
def test_a_node_that_was_given_up_is_back_within_a_second_of_waking(paused, pause_s):
    simulator = flat(4)
    simulator.pause(simulator.hosts[paused])
    simulator.run(pause_s)
    simulator.resume(simulator.hosts[paused])
    simulator.run(0.01)
    simulator.run_until(lambda: is_whole(simulator), 1)
    assert not any("does not answer" in str(notice) for _, notice in simulator.hosts[paused].notices)
    check_delivery(simulator)


def test_a_mesh_splits_for_minutes_and_rejoins_though_its_way_in_is_gone_for_good():
    simulator = joined(7)
    simulator.kill(simulator.hosts[0])
    simulator.cuts |= {(a, b) for a in range(7) for b in range(7) if a % 2 != b % 2}
    simulator.run(180)
    assert [status(simulator, host).nodes for host in simulator.live()] == [3] * 6
    simulator.cuts.clear()
    simulator.run_until(lambda: is_whole(simulator), 3)
    check_delivery(simulator)
    simulator.add(site=0, joins=simulator.hosts[3:4])
    simulator.run_until(lambda: is_whole(simulator), 2)


def test_a_dead_node_is_called_ever_more_seldom():
    simulator = flat(3)
    simulator.kill(simulator.hosts[2])
    assert calls_to(simulator, simulator.hosts[2].address, 10) > 10
    simulator.run(300)
    assert 0 < calls_to(simulator, simulator.hosts[2].address, 30) < 8


def test_a_rolling_restart_loses_nothing_for_the_others():
    simulator = joined(6, uplink_bps=2e6)
    source, receiver, *rolling = simulator.hosts[::-1]
    subscribe(simulator, simulator.hosts)
    sent = []

    def stream_until(condition):
        while not condition():
            sent.append(b"%04d" % len(sent) * 250)
            simulator.publish(source, Event(b"news", sent[-1]))
            simulator.run(0.05)
            assert len(sent) < 600

    for host in rolling:
        simulator.leave(host)
        stream_until(lambda host=host: not host.running)
        simulator.subscribe(simulator.restart(host, joins=[source]), b"news")
        stream_until(lambda: is_whole(simulator))
    simulator.run(0.5)
    assert received(receiver) == sent and not gaps(receiver)
    assert not counted(simulator, "links_failed")
    assert not any(status(simulator, host).absent for host in simulator.live())


def test_a_leaving_node_first_delivers_what_it_has_taken():
    simulator = chain(3, uplink_bps=2e6)
    source, _, receiver = simulator.hosts
    subscribe(simulator, [receiver])
    simulator.publish(source, Event(b"news", bytes(200_000)))
    simulator.leave(source)
    simulator.run_until(lambda: not source.running, 4)
    assert received(receiver) == [bytes(200_000)]


def test_keys_rotate_without_a_lost_link_and_shut_out_a_node_that_stays_behind():
    simulator = flat(4)
    *rotating, behind = simulator.hosts

    def give(keys):
        for host in rotating:
            host.node.set_keys(keys, simulator.clock_us(host))
            simulator.touch(host)
            simulator.run(0.5)

    give((KEY, OTHER_KEY))
    rotating.append(simulator.add(joins=rotating[:1], config={"keys": (OTHER_KEY,)}))
    simulator.run_until(lambda: is_whole(simulator), 1)
    check_delivery(simulator, behind)
    assert not counted(simulator, "links_failed")
    give((OTHER_KEY,))
    simulator.run(5)
    assert [len(neighbours(host)) for host in simulator.hosts] == [3, 3, 3, 0, 3]
    assert counted(simulator, "links_failed") == 2 * 3


@pytest.mark.parametrize("seed", range(5))
def test_random_faults(seed):
    assert Trial(seed).run()["deliveries"] > 0

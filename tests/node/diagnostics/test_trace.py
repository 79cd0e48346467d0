"""Traces in the simulator, where every clock is off by days and the true delays are known."""

import pytest

from overlayd.daemon.admin.tracing import summary
from overlayd.errors import OverlaydError
from overlayd.lab.bottlenecks import Flaws, Shaper
from overlayd.node.api import Delivery, Event, Options
from overlayd.node.diagnostics.trace_source import MAX_TRACES
from overlayd.wire import list_route, packets
from tests.meshes import chain, joined, notices, pinned, subscribe

# n0 reaches n3 and n4 best through n1, and n2 directly.
FORK = {(0, 1): 10, (0, 2): 15, (1, 3): 20, (1, 4): 30, (2, 3): 60, (2, 4): 70}


def start(simulator, subject=None, size=16_000, **options):
    source = simulator.hosts[0]
    now_us = simulator.clock_us(source)
    running = source.node.inspector.trace_source.start(
        source.node.forecast(subject, size, Options(**options), now_us), now_us
    )
    simulator.touch(source)
    return running


def finish(simulator, running):
    simulator.run_until(lambda: running.is_over, limit_s=31)
    trace = summary(running, [], running.forecast.batch_bytes)
    return trace | {"hops": {hop["node"]: hop for hop in trace["hops"]}}


def trace(simulator, *event, **options):
    return finish(simulator, start(simulator, *event, **options))


def blamed(outcome):
    return [(finding["kind"], finding["node"]) for finding in outcome["findings"]]


def watch_probe(simulator):
    """Gives a function for the true time at which each node had the probe, by the simulation's one clock."""
    came_us = {}
    for host in simulator.hosts:

        def take(*arguments, name=host.name, passed_on=host.node.inspector.trace_relay.take):
            if packets.FRAGMENT.unpack_from(arguments[-1])[2] == 1:  # a second probe may follow, in stripes
                came_us[name] = simulator.now_us
            passed_on(*arguments)

        host.node.inspector.trace_relay.take = take
    return lambda name: (came_us[name] - came_us["n0"]) / 1000


def stream(simulator, host, seconds, size, every_s, **options):
    for _ in range(round(seconds / every_s)):
        simulator.publish(host, Event(b"news", bytes(size)), Options(**options))
        simulator.run(every_s)


@pytest.mark.parametrize("size", [0, 1000, 40_000])
def test_a_trace_measures_what_an_event_takes(size):
    simulator = pinned(FORK, uplink_bps=10e6)
    subscribe(simulator, simulator.hosts[2:])
    outcome = trace(simulator, b"news", size)
    assert not any(notices(host, Delivery) for host in simulator.hosts)

    began_us = simulator.now_us
    simulator.publish(simulator.hosts[0], Event(b"news", bytes(size)))
    simulator.run(1)
    for host in simulator.hosts[2:]:
        hop = outcome["hops"][host.name]
        (came_us,) = [at_us for at_us, notice in host.notices if isinstance(notice, Delivery)]
        assert hop["measured"]["arrival_ms"] == pytest.approx((came_us - began_us) / 1000, abs=0.3)
        assert hop["measured"]["link_ms"] == pytest.approx(FORK[int(hop["parent"][1]), host.site], abs=0.3)
        assert hop["measured"]["queue_ms"] == pytest.approx(hop["planned"]["queue_ms"], abs=2, rel=0.1)
    assert not outcome["hops"]["n1"]["receiver"]
    assert outcome["slowest_path"] == ["n0", "n1", "n4"]
    assert (outcome["findings"], outcome["silent"]) == ([], [])


@pytest.mark.parametrize("old", [(), (2, 5)])
def test_a_striped_event_is_timed_as_a_whole_beside_its_best_tree(old):
    simulator = joined(8, uplink_bps=10e6, settle_s=1, old=old)
    source, *others = simulator.hosts
    subscribe(simulator, others)
    simulator.run_until(
        lambda: source.node.plan_status(b"news", 200_000, Options(), simulator.clock_us(source)).settled
    )
    outcome = trace(simulator, b"news", 200_000)
    assert not any(notices(host, Delivery) for host in simulator.hosts)
    assert set(blamed(outcome)) <= {("window", f"n{site}") for site in old}  # the first release starts slowly
    assert len(outcome["hops"]) == 8
    assert outcome["measured"]["max_ms"] < 0.95 * outcome["striped"]["one_tree"]["measured"]["max_ms"]

    began_us = simulator.now_us
    simulator.publish(source, Event(b"news", bytes(200_000)))
    simulator.run(1)
    nodes = {node["node"]: node for node in outcome["striped"]["nodes"]}
    for host in others:
        (came_us,) = [at_us for at_us, notice in host.notices if isinstance(notice, Delivery)]
        assert nodes[host.name]["measured_ms"] == pytest.approx((came_us - began_us) / 1000, rel=0.1)
    assert sum(node["copies"] for node in nodes.values()) == pytest.approx(7, abs=0.01)

    simulator.kill(others[0])
    outcome = trace(simulator, b"news", 200_000)
    assert others[0].name in outcome["silent"]
    assert outcome["measured"] is None


@pytest.mark.parametrize("size", [1000, 128_000])
@pytest.mark.parametrize("culprit", range(5))
def test_an_overstated_uplink_is_blamed_on_its_node_alone(culprit, size):
    simulator = pinned(FORK, uplink_bps=10e6)
    simulator.hosts[culprit].uplink_bps = 1e6
    true_ms = watch_probe(simulator)
    outcome = trace(simulator, None, size)
    assert blamed(outcome) == [("uplink", f"n{culprit}")]
    assert outcome["hops"][f"n{culprit}"]["slow_uplink_bps"] == pytest.approx(1e6, rel=0.05)
    for hop in outcome["hops"].values():
        assert hop["measured"]["link_ms"] == pytest.approx(hop["planned"]["link_ms"], abs=1)
        assert hop["measured"]["arrival_ms"] == pytest.approx(true_ms(hop["node"]), abs=1)


@pytest.mark.parametrize("seed", range(3))
def test_the_culprit_is_found_among_cities_with_jitter(seed):
    simulator = joined(10, seed=seed, uplink_bps=10e6, settle_s=2)
    simulator.jitter = 0.01
    culprit = simulator.rng.choice(simulator.hosts)
    culprit.uplink_bps = 1e6
    assert blamed(trace(simulator)) == [("uplink", culprit.name)]


def test_a_standing_queue_outside_a_relay_is_not_blamed_on_its_parent():
    simulator = chain(3, uplink_bps=10e6)
    subscribe(simulator, simulator.hosts[2:])
    relay = simulator.hosts[1]
    relay.uplink_bps = 1e6
    true_ms = watch_probe(simulator)
    stream(simulator, relay, 3, 1500, 0.01, reliable=False, deadline_us=50_000)
    relay.transmit(8000, simulator.now_us)  # congestion control keeps the relay's own queue short
    running = start(simulator, b"news", 1000)
    stream(simulator, relay, 3, 1500, 0.01, reliable=False, deadline_us=50_000)
    outcome = finish(simulator, running)
    assert blamed(outcome) == [("uplink", "n1")]
    assert true_ms("n2") - true_ms("n1") > 30  # of which the link is 10 and the sending 9
    for name in ("n1", "n2"):
        assert outcome["hops"][name]["measured"]["arrival_ms"] == pytest.approx(true_ms(name), abs=2)


@pytest.mark.parametrize("size", [100, 16_000, 100_000])
def test_a_slow_downlink_is_blamed_on_its_node_and_not_on_the_relay_before_it(size):
    simulator = pinned(FORK, uplink_bps=20e6)
    simulator.hosts[3].downlink = Shaper(1e6)
    outcome = trace(simulator, None, size)
    assert blamed(outcome) == [("downlink", "n3")]
    assert outcome["hops"]["n3"]["slow_link_bps"] == pytest.approx(1e6, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_loss_is_found_though_the_probe_meets_none(seed):
    simulator = chain(3, seed=seed)
    simulator.flaws[1, 2] = Flaws(loss=0.08)
    outcome = trace(simulator, None, 100)
    assert blamed(outcome) == [("loss", "n1")]
    assert 0.02 <= outcome["hops"]["n2"]["loss"] <= 0.18


def test_other_traffic_shows_as_a_queue():
    simulator = chain(3, uplink_bps=10e6)
    subscribe(simulator, simulator.hosts[2:])
    running = start(simulator, b"news", 1000)
    simulator.publish(simulator.hosts[1], Event(b"news", bytes(600_000)))
    outcome = finish(simulator, running)
    assert blamed(outcome) == [("queue", "n1")]
    assert outcome["hops"]["n2"]["ahead_bytes"] > 200_000


def test_a_window_smaller_than_the_event_is_named():
    simulator = chain(2, delay_ms=50)
    assert blamed(trace(simulator, None, 500_000)) == []
    simulator.hosts[1].downlink = Shaper(8e6, queue_us=2_000_000)
    trace(simulator, None, 500_000)  # from which congestion control learns
    simulator.hosts[1].downlink = None
    outcome = trace(simulator, None, 500_000)
    assert blamed(outcome) == [("window", "n0")]


def test_a_link_that_has_just_slowed_is_named():
    links = dict(FORK)
    simulator = pinned(links)
    links[1, 3] = 65
    outcome = trace(simulator)
    assert [finding["text"] for finding in outcome["findings"]] == [
        "the link from n1 to n3 takes 65 ms, and was planned at 20 ms"
    ]


@pytest.mark.parametrize(("reliable", "state"), [(True, "reached"), (False, "incomplete")])
def test_loss_is_put_down_to_its_link(reliable, state):
    simulator = chain(3, delay_ms=30)
    running = start(simulator, reliable=reliable)
    simulator.run(0.22)
    simulator.cuts.add((1, 2))
    simulator.run(0.02)
    simulator.cuts.clear()
    outcome = finish(simulator, running)
    assert outcome["hops"]["n2"]["state"] == state
    assert blamed(outcome) == [("loss", "n1")]


def test_a_dead_relay_and_those_behind_it_are_named():
    simulator = pinned(FORK)
    simulator.kill(simulator.hosts[1])
    outcome = trace(simulator)
    assert sorted(outcome["silent"]) == ["n1", "n3", "n4"]
    assert blamed(outcome) == [("silent", "n1")]
    assert outcome["slowest_path"] == ["n0", "n2"]


def test_two_nodes_of_one_name_are_told_apart():
    simulator = chain(3, configs={2: {"name": "n1"}})
    simulator.kill(simulator.hosts[1])
    twins = [f"n1 ({host.node.context.id.hex()})" for host in simulator.hosts[1:]]
    outcome = trace(simulator)
    assert (outcome["silent"], blamed(outcome)) == (twins, [("silent", twins[0])])


def test_named_nodes_need_no_subscription():
    outcome = trace(pinned(FORK), to=frozenset({"n3"}))
    assert [(name, hop["receiver"]) for name, hop in outcome["hops"].items()] == [
        ("n0", False),
        ("n1", False),
        ("n3", True),
    ]


def test_traces_are_bounded_and_leave_the_mesh_as_quiet_as_it_was():
    simulator = chain(3)

    def idle_bytes():
        before = sum(host.sent_bytes for host in simulator.hosts)
        simulator.run(7)
        return sum(host.sent_bytes for host in simulator.hosts) - before

    quiet_bytes = idle_bytes()
    running = [start(simulator, size=100) for _ in range(MAX_TRACES)]
    with pytest.raises(OverlaydError, match="under way already"):
        start(simulator)
    assert [finish(simulator, each)["silent"] for each in running] == [[]] * MAX_TRACES
    simulator.run(1)
    assert idle_bytes() <= 1.1 * quiet_bytes


def test_a_trace_frame_that_is_cut_short_is_dropped():
    simulator = chain(2)
    first, second = simulator.hosts
    (link,) = first.node.links.routed()
    link.send_frame(packets.routed_frame(packets.TRACE, list_route.encode_path([]), b"\x01short"))
    simulator.touch(first)
    simulator.run(0.1)
    assert second.node.context.drops["malformed"] == 1

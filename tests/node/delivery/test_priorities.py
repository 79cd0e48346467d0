"""Priorities from end to end, and what a slow receiver may and may not hold up."""

from random import Random

import pytest

from overlayd.lab.bottlenecks import Shaper
from overlayd.node.api import Delivery, Event, Options
from tests.meshes import chain, gaps, notices, pinned, received, subscribe
from tests.node.delivery.ends import isolate, numbered, stream

URGENT, NORMAL, BULK = (Options(priority=priority) for priority in ("urgent", "normal", "bulk"))


@pytest.mark.parametrize(("lower", "higher"), [(BULK, NORMAL), (NORMAL, URGENT)], ids=["normal", "urgent"])
def test_a_higher_priority_overtakes_at_the_source_and_at_a_relay(lower, higher):
    simulator = chain(3, uplink_bps=10e6, configs={1: {"uplink_bps": 5e6}})
    source, _, far = simulator.hosts
    subscribe(simulator, [far])
    stream(simulator, source, [bytes(600_000)], 0.3, lower)
    stream(simulator, source, [b"alarm"], options=higher)
    assert simulator.run_until(lambda: received(far), step_s=0.005) < 0.08
    assert received(far) == [b"alarm"]
    simulator.run_until(lambda: len(received(far)) == 2)


def test_each_priority_holds_its_own_publishers():
    simulator = chain(2, uplink_bps=2e6, config={"retention_bytes": 1 << 20})
    source, other = simulator.hosts
    subscribe(simulator, [other])
    bulk = simulator.publish(source, Event(b"news", bytes(600_000)), BULK).flow
    urgent = simulator.publish(source, Event(b"news", b"alarm"), URGENT).flow
    assert bulk.full and not source.node.can_publish_at("bulk")
    assert not urgent.full and source.node.can_publish_at("urgent")
    simulator.run_until(lambda: not bulk.full and source.node.can_publish_at("bulk"), 5)


@pytest.mark.parametrize(("few", "many"), [(URGENT, BULK), (BULK, URGENT)], ids=["urgent", "bulk"])
def test_a_flood_of_one_priority_does_not_take_the_retention_of_another(few, many):
    simulator = chain(2, config={"retention_bytes": 100_000})
    source, other = simulator.hosts
    subscribe(simulator, [other])
    isolate(simulator, other)
    simulator.run(3)
    stream(simulator, source, numbered(20), options=few)
    stream(simulator, source, numbered(100, 5000), options=many)
    assert source.node.retransmit_buffer.kept_bytes <= 100_000
    simulator.cuts = set()
    simulator.run_until(lambda: not source.node.retransmit_buffer.kept_bytes)
    assert [data for data in received(other) if len(data) < 100] == numbered(20)
    assert [gap.priority for gap in gaps(other)] == [many.priority]


def test_an_old_receiver_gets_all_in_one_order_and_costs_the_new_ones_nothing():
    simulator = pinned({(0, 1): 10, (0, 2): 10}, uplink_bps=10e6, old=[1])
    source, old, new = simulator.hosts
    subscribe(simulator, [old, new])
    payloads, before = [bytes(200_000), b"normal", b"urgent"], source.sent_bytes
    for data, options in zip(payloads, (BULK, NORMAL, URGENT), strict=True):
        stream(simulator, source, [data], 0.05, options)
    assert received(new) == payloads[1:]
    simulator.run_until(lambda: not source.node.retransmit_buffer.kept_bytes)
    assert received(old) == payloads
    assert source.sent_bytes - before < 2.3 * len(payloads[0])


def test_urgent_events_go_round_an_old_relay():
    simulator = pinned({(0, 1): 10, (1, 3): 10, (0, 2): 15, (2, 3): 15}, old=[1])
    source = simulator.hosts[0]
    subscribe(simulator, simulator.hosts[3:])
    plans = [source.node.plan_status(b"news", 100, each, simulator.clock_us(source)) for each in (NORMAL, URGENT)]
    assert [plan.children["n0"] for plan in plans] == [["n1"], ["n2"]]


def star(count, **settings):
    simulator = pinned({(0, site): 10 for site in range(1, count + 1)}, **settings)
    subscribe(simulator, simulator.hosts[1:])
    return simulator, simulator.hosts[0], simulator.hosts[1:]


def to(*hosts):
    return Options(to=frozenset(host.name for host in hosts))


def test_a_slow_receiver_holds_only_the_events_that_are_mostly_for_it():
    simulator, source, (slow, healthy) = star(2, uplink_bps=2e6)
    slow.downlink = Shaper(100e3)
    for data in numbered(40, 10_000):
        assert not simulator.publish(source, Event(b"news", data)).flow.full
        simulator.run(0.1)
    assert received(healthy) == numbered(40, 10_000)
    assert simulator.publish(source, Event(b"news", bytes(300_000)), to(slow)).flow.full
    assert not simulator.publish(source, Event(b"news", b""), to(healthy)).flow.full
    assert not simulator.publish(source, Event(b"news", b"")).flow.full


def test_a_burst_for_changing_receivers_keeps_each_one_s_order_in_few_batches():
    simulator, source, others = star(6)
    rng, due = Random(0), {host: [] for host in others}
    for number in range(600):
        data, chosen = b"%d" % number + bytes(3000 if number % 200 == 199 else 0), rng.sample(others, rng.randint(1, 3))
        source.node.publish(Event(b"news", data), to(*chosen), simulator.clock_us(source))
        for host in chosen:
            due[host].append(data)
    simulator.touch(source)
    simulator.run(0.1)
    assert {host: received(host) for host in others} == due
    assert max(len(notices(host, Delivery)) for host in others) <= 6


def test_changing_receivers_do_not_escape_the_window():
    simulator, source, others = star(4, uplink_bps=2e6)
    for number in range(600):
        options = Options(to=frozenset([others[0].name]), origin=b"%d" % number)  # each a flow of its own
        if simulator.publish(source, Event(b"news", bytes(1000)), options).flow.full:
            break
    assert number < 260


@pytest.mark.parametrize(("size", "holds"), [(1000, False), (300_000, True)])
def test_a_receiver_that_returns_holds_its_publisher_only_for_a_large_backlog(size, holds):
    simulator = chain(2, uplink_bps=2e6)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    isolate(simulator, other)
    simulator.run_until(lambda: source.node.members.absent)
    flow = simulator.publish(source, Event(b"news", bytes(size))).flow
    simulator.cuts = set()
    simulator.run_until(lambda: not source.node.members.absent, step_s=0.001)
    assert flow.full == holds
    simulator.run_until(lambda: received(other) and not flow.full)

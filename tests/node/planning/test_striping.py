"""Striped events and streams through simulated meshes."""

from collections import Counter
from itertools import count
from statistics import fmean

import pytest

from overlayd.node.api import Delivery, Event, Options
from overlayd.node.delivery import parity
from overlayd.node.planning.flows import Flow
from overlayd.trees.stripes import StripeSearch
from tests.meshes import joined, received, subscribe
from tests.streams import Stream, total

SIZE = 100_000
UPLINK_BPS = 10e6


def large_events(nodes=8, options=None, **mesh):
    simulator = joined(nodes, uplink_bps=UPLINK_BPS, settle_s=1, **mesh)
    source, *others = simulator.hosts
    return simulator, others, Stream(simulator, source, others, SIZE, options=options)


def settled_plan(stream):
    simulator, source = stream.simulator, stream.source

    def plan():
        status = source.node.plan_status(b"news", SIZE, stream.options or Options(), simulator.clock_us(source))
        simulator.touch(source)
        return status

    simulator.run_until(lambda: plan().settled)
    return plan()


def send_one(stream, hosts):
    """Gives each host's delay."""
    stream.publish()
    stream.simulator.run_until(lambda: all(len(stream.delays_ms(host)) == len(stream.sent_us) for host in hosts))
    stream.simulator.run(0.6)
    return {host.name: stream.delays_ms(host)[-1] for host in hosts}


@pytest.mark.parametrize(
    ("options", "old"),
    [
        (Options(), ()),
        (Options(encoding="bloom", objective="min-max"), ()),
        (Options(reliable=False), ()),
        (Options(), (1, 2, 5)),
    ],
)
def test_the_prediction_holds_and_the_first_event_is_nearly_as_fast(options, old):
    _, others, stream = large_events(options=options, old=old)
    first_ms = send_one(stream, others)
    plan = settled_plan(stream)
    assert send_one(stream, others) == pytest.approx(plan.arrival_ms, rel=0.1)
    assert plan.max_ms < 0.95 * plan.striped.one_tree.max_ms
    assert max(first_ms.values()) < 1.1 * plan.max_ms


def test_a_named_algorithm_keeps_its_one_tree():
    _, _, stream = large_events(options=Options(algorithm="msdom-e"))
    assert settled_plan(stream).striped is None


def test_stripes_keep_to_a_cap_on_fan_out():
    _, others, stream = large_events(config={"max_fanout": 2})
    plan = settled_plan(stream)
    assert max(len(row) for tree in plan.striped.trees for parent, row in tree.items() if parent != "n0") == 2
    assert send_one(stream, others) == pytest.approx(plan.arrival_ms, rel=0.1)


@pytest.mark.parametrize(
    ("config", "options"),
    [({"max_fanout": 0}, Options()), ({"price": 1.0}, Options(delay_bound_us=1_000_000))],
)
def test_stripes_spare_a_node_that_refuses_to_relay_or_is_not_worth_its_price(config, options):
    simulator, others, stream = large_events(7, options)
    spared = simulator.add(site=1, uplink_bps=10 * UPLINK_BPS, joins=[stream.source], config=config)
    subscribe(simulator, [spared])
    simulator.run(4)
    assert settled_plan(stream).striped is not None
    send_one(stream, [*others, spared])
    assert spared.node.context.counters["fragments_forwarded"] == 0


def ancestors(children, name):
    parents = {child: parent for parent, row in children.items() for child in row}
    while name := parents.get(name):
        yield name


def test_a_dead_relay_costs_only_the_stripes_that_it_had_to_pass_on():
    simulator, others, stream = large_events()
    plan = settled_plan(stream)
    victim = max(others, key=lambda host: plan.striped.copies.get(host.name, 0))
    simulator.kill(victim)
    others.remove(victim)
    stream.publish()
    simulator.run(plan.max_ms / 1000)
    for host in others:
        unharmed = fmean(victim.name not in ancestors(tree, host.name) for tree in plan.striped.trees)
        assert stream.delays_ms(host) or host.node.reorder_buffer.held_bytes >= unharmed * SIZE
    simulator.run(1.5)
    assert stream.worst_ms(others) < 1500
    assert max(send_one(stream, others).values()) < 1.1 * plan.max_ms


def test_parity_shortens_the_tail_under_loss(monkeypatch):
    def last_ms():
        simulator, others, stream = large_events()
        send_one(stream, others)
        assert total(simulator, "spare_copies") == 0
        simulator.loss = 0.02
        return fmean([max(send_one(stream, others).values()) for _ in range(6)][2:])

    with_parity_ms = last_ms()
    monkeypatch.setattr(parity, "MIN_LOSS", 1)
    assert with_parity_ms < 0.75 * last_ms()


def test_an_old_receiver_is_sent_no_parity():
    simulator, others, stream = large_events(old=(3,))
    simulator.loss = 0.02
    for _ in range(3):
        send_one(stream, others)
    assert not any(host.node.context.counters.get("spare_copies") for host in others)


def test_a_flood_gets_most_of_the_uplink_to_every_receiver():
    simulator = joined(6, uplink_bps=2e6, settle_s=1)
    source, *others = simulator.hosts
    subscribe(simulator, others)
    taken_bytes, flow = Counter(), None

    def count(host, notice):
        if isinstance(notice, Delivery):
            taken_bytes[host] += sum(len(event.data) for event in notice.events)

    simulator.on_notice = count
    for step in range(500):
        if step == 250:
            taken_bytes.clear()
        if flow is None or not flow.full:
            flow = simulator.publish(source, Event(b"news", bytes(4000))).flow
        simulator.run(0.01)
    assert 8 * min(taken_bytes[host] for host in others) / 2.5 > 0.75 * 2e6


@pytest.mark.parametrize("was_held", [False, True])
def test_a_pause_lowers_a_streams_rate_unless_its_publisher_was_held(was_held):
    flow = Flow((), (), Options())
    for step in range(100):
        flow.count(10_000, 10_000 * step)
    stream_bps, flow.waiting_bytes = flow.planned_bps, was_held << 30
    assert flow.full == was_held
    flow.count(10_000, 2_500_000)
    assert (flow.planned_bps == stream_bps) == was_held
    flow.count(10_000, 6_000_000)
    assert flow.planned_bps < stream_bps / 10


def test_a_graceful_stop_waits_for_best_effort_stripes_that_have_not_reached_the_links():
    simulator, others, stream = large_events(options=Options(reliable=False))
    for _ in range(40):
        stream.publish()
        simulator.run(0.001)
    simulator.leave(stream.source)
    simulator.run(10)
    assert [len(set(received(host))) for host in others] == [40] * len(others)


@pytest.mark.parametrize("reliable", [True, False])
def test_no_turn_of_the_source_has_more_than_two_slices_of_the_search_for_stripes(monkeypatch, reliable):
    _, others, stream = large_events(options=Options(reliable=reliable))
    node, slices, turns = stream.source.node, Counter(), count()
    turn, advance, search = 0, node.advance, StripeSearch.advance

    def take_turn(*arguments):
        nonlocal turn
        turn = next(turns)
        return advance(*arguments)

    def run_slice(self, work):
        slices[turn] += 1
        return search(self, work)

    monkeypatch.setattr(node, "advance", take_turn)
    monkeypatch.setattr(StripeSearch, "advance", run_slice)
    send_one(stream, others)
    assert 1 <= max(slices.values()) <= 2

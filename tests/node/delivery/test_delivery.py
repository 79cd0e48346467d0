from random import Random

import pytest

from overlayd.node.api import Delivery, Event, Gap, Options, PublishError, Receipt, Synced
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES
from tests.meshes import chain, gaps, is_whole, joined, notices, pinned, received, subscribe
from tests.node.delivery.campaign import Trial
from tests.node.delivery.ends import DIAMOND, numbered, stream

BEST_EFFORT = Options(reliable=False)


# In the later seeds a receiver is slowed just after a link or an uplink has recovered, or a path has become longer.
@pytest.mark.parametrize("seed", [*range(40), 955, 1333, 1866, 2304, 2703, 4153, 4926, 9485])
def test_once_and_in_order_or_told(seed):
    Trial(seed).run()


@pytest.mark.parametrize("options", [Options(), BEST_EFFORT, Options(encoding="bloom")])
def test_every_size_arrives_whole_in_small_datagrams(options):
    simulator = chain(3)
    source, _, far = simulator.hosts
    subscribe(simulator, [far])
    sizes = set()
    simulator.tap = lambda host, datagram, address: sizes.add(len(datagram))
    payloads = [Random(size).randbytes(size) for size in (0, 1, *range(1090, 1125), 2300, 1 << 20)]
    stream(simulator, source, payloads, options=options)
    simulator.run_until(lambda: len(received(far)) == len(payloads))
    assert received(far) == payloads
    assert max(sizes) <= MAX_DATAGRAM_BYTES


def test_the_largest_event_that_can_be_allowed():
    simulator = chain(2, 1, uplink_bps=1e9, config={"max_event_bytes": 16 << 20})
    source, other = simulator.hosts
    subscribe(simulator, [other])
    data = Random(0).randbytes(16 << 20)
    simulator.publish(source, Event(b"news", data))
    simulator.run_until(lambda: received(other))
    assert received(other) == [data]


@pytest.mark.parametrize(
    ("size", "options", "cause"),
    [
        ((1 << 20) + 1, Options(), "over this node's limit"),
        (0, Options(to=frozenset({"n1", "atlantis"})), 'named "atlantis"'),
        (0, Options(algorithm="magic"), '"magic" is no algorithm'),
        (0, Options(deadline_us=5), "needs best-effort"),
        (0, Options(reliable=False, receipt=True), "needs reliable"),
        (0, Options(algorithm="spt", delay_bound_us=5), "cannot go with spt"),
    ],
)
def test_a_refused_event_names_the_cause(size, options, cause):
    simulator = chain(2)
    with pytest.raises(PublishError, match=cause):
        simulator.publish(simulator.hosts[0], Event(b"news", bytes(size)), options)


def test_relays_pass_fragments_on_before_they_have_the_whole_event():
    simulator = chain(5, 1, uplink_bps=8e6)
    source, far = simulator.hosts[0], simulator.hosts[-1]
    subscribe(simulator, [far])
    simulator.publish(source, Event(b"news", bytes(50_000)))
    one_copy_s = 0.05
    assert simulator.run_until(lambda: received(far), step_s=0.001) < 1.5 * one_copy_s


def test_waiting_events_share_datagrams_and_a_lone_one_does_not_wait():
    simulator = chain(2)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    sent = []
    simulator.tap = lambda host, datagram, address: host is source and sent.append(datagram)
    simulator.publish(source, Event(b"news", b"lone"))
    assert len(sent) == 1
    for data in numbered(100):
        source.node.publish(Event(b"news", data), Options(), simulator.clock_us(source))
    simulator.touch(source)
    assert len(sent) <= 4
    simulator.run(0.1)
    assert received(other) == [b"lone", *numbered(100)]


def test_links_repair_loss_without_the_source():
    simulator = chain(4)
    source, far = simulator.hosts[0], simulator.hosts[-1]
    subscribe(simulator, [far])
    simulator.loss = 0.05
    stream(simulator, source, numbered(200, 2000), 0.01)
    simulator.run(1)
    assert received(far) == numbered(200, 2000)
    assert source.node.context.counters["packets_resent"] > 0
    assert source.node.context.counters["fragments_repaired"] == 0


def test_the_loss_of_the_last_event_is_noticed():
    simulator = chain(2)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    simulator.loss = 1
    simulator.publish(source, Event(b"news", b"last"))
    simulator.loss = 0
    assert simulator.run_until(lambda: received(other)) < 0.2


def test_the_source_repairs_what_a_dead_relay_took():
    simulator = pinned(DIAMOND)
    source, relay, _, far = simulator.hosts
    subscribe(simulator, [far])
    stream(simulator, source, [b"before"], 0.1)
    assert relay.node.context.counters["fragments_forwarded"] == 1
    simulator.kill(relay)
    stream(simulator, source, numbered(5, 4000))
    assert simulator.run_until(lambda: len(received(far)) == 6) < 2.5
    assert received(far) == [b"before", *numbered(5, 4000)]
    assert not gaps(far)


def test_receivers_that_lack_different_events_share_one_repair_tree(monkeypatch):
    simulator = pinned({(0, site): 10 for site in range(1, 7)})
    source, *others = simulator.hosts
    subscribe(simulator, others)
    payloads, counters = numbered(len(others)), source.node.context.counters
    # As if a relay had taken them: each event misses one receiver more than the one before.
    for data, host in zip(payloads, others, strict=True):
        monkeypatch.setattr(host.node, "on_fragments", lambda run: None)
        stream(simulator, source, [data], gap_s=0.02)
    monkeypatch.undo()
    plans, duplicates = counters["plans"], [host.node.context.drops["duplicate"] for host in others]
    simulator.run_until(lambda: all(received(host) == payloads for host in others))
    assert counters["plans"] - plans <= 2
    assert [host.node.context.drops["duplicate"] for host in others] == duplicates


def test_a_paused_receiver_catches_up():
    simulator = chain(3)
    source, _, far = simulator.hosts
    subscribe(simulator, [far])
    simulator.pause(far)
    stream(simulator, source, numbered(400, 4000), 0.02)
    simulator.resume(far)
    simulator.run_until(lambda: len(received(far)) == 400, 5)
    assert received(far) == numbered(400, 4000)
    simulator.run_until(lambda: source.node.retransmit_buffer.kept_bytes == 0, 1)


def test_past_the_retention_a_receiver_is_told_how_many_it_missed():
    simulator = chain(2, config={"retention_bytes": 50_000})
    source, other = simulator.hosts
    subscribe(simulator, [other])
    simulator.cuts = {(0, 1), (1, 0)}
    simulator.run(3)
    stream(simulator, source, numbered(100, 1000))
    simulator.cuts = set()
    simulator.run_until(lambda: received(other)[-1:] == numbered(100, 1000)[-1:])
    kept = len(received(other))
    assert 20 < kept < 50
    assert notices(other, Delivery | Gap)[0] == Gap("n0", 100 - kept, exact=True)
    assert received(other) == numbered(100, 1000)[-kept:]
    assert source.node.context.drops["retention"] == 100 - kept


def test_a_forgotten_receiver_is_told_though_nothing_was_addressed_to_it():
    simulator = chain(2, config={"retention_us": 1_000_000})
    source, other = simulator.hosts
    subscribe(simulator, [other])
    simulator.cuts = {(0, 1), (1, 0)}
    simulator.run(5)
    assert simulator.publish(source, Event(b"news", b"unheard")).nodes == 0
    simulator.cuts = set()
    simulator.run_until(lambda: gaps(other))
    assert gaps(other) == [Gap("n0", 0, exact=False)]


def test_a_receipt_names_who_has_the_event_and_who_does_not():
    simulator = pinned(DIAMOND, config={"retention_us": 4_000_000})
    source, *others = simulator.hosts
    subscribe(simulator, others)
    simulator.kill(others[0])
    ticket = simulator.publish(source, Event(b"news", b""), Options(receipt=True)).ticket
    unwanted = simulator.publish(source, Event(b"other", b""), Options(receipt=True)).ticket
    simulator.run(6)
    assert notices(source, Receipt) == [Receipt(unwanted, (), ()), Receipt(ticket, ("n2", "n3"), ("n1",))]


def test_best_effort_neither_repairs_nor_waits():
    simulator = chain(2)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    simulator.loss = 1
    simulator.publish(source, Event(b"news", b"lost"), BEST_EFFORT)
    simulator.loss = 0
    simulator.publish(source, Event(b"news", b"next"), BEST_EFFORT)
    simulator.run(0.011)
    assert received(other) == [b"next"]
    simulator.run(3)
    assert received(other) == [b"next"]


def test_an_event_past_its_deadline_is_dropped_at_a_relay_too():
    simulator = chain(3, configs={1: {"uplink_bps": 1e6}})
    source, relay, far = simulator.hosts
    subscribe(simulator, [far])
    stream(simulator, source, numbered(50, 1000), options=Options(reliable=False, deadline_us=100_000))
    simulator.run(2)
    assert 8 < len(received(far)) < 16
    assert relay.node.context.drops["deadline"] == 50 - len(received(far))


def test_a_reply_finds_a_requester_whose_subscription_has_not_spread():
    simulator = chain(4)
    asker, far = simulator.hosts[0], simulator.hosts[-1]
    subscribe(simulator, [far])
    simulator.publish(asker, Event(b"news", b"?", reply=b"inbox.1"))
    simulator.run_until(lambda: received(far))
    assert simulator.publish(far, Event(b"inbox.1", b"!")).nodes == 1
    simulator.run_until(lambda: received(asker) == [b"!"], 1)


def test_a_queue_group_is_served_once_and_nearby():
    simulator = pinned({(0, 1): 10, (0, 2): 11, (0, 3): 80})
    source, *workers = simulator.hosts
    subscribe(simulator, workers, queue=b"work")
    stream(simulator, source, numbered(60))
    simulator.run(1)
    assert sorted(received(workers[0]) + received(workers[1])) == sorted(numbered(60))
    assert min(len(received(worker)) for worker in workers[:2]) > 15
    assert {delivery.queues for delivery in notices(workers[0], Delivery)} == {(b"work",)}
    assert not received(workers[2])


def test_subscribe_then_publish_from_three_hops_away_misses_nothing():
    simulator = chain(4, 2)
    near, far = simulator.hosts[0], simulator.hosts[-1]
    simulator.loss = 0.05
    for turn in range(1000):
        subject = b"fresh.%d" % turn
        near.notices.clear()
        near.node.subscribe(subject)
        ticket = near.node.sync(simulator.clock_us(near))
        simulator.touch(near)
        simulator.run_until(lambda ticket=ticket: Synced(ticket) in notices(near, Synced), step_s=0.001)
        simulator.publish(far, Event(subject, subject))
        simulator.run_until(lambda subject=subject: received(near) == [subject], 5)
        near.node.unsubscribe(subject)


def test_a_restarted_source_starts_afresh():
    simulator = joined(4, settle_s=0)
    source, other = simulator.hosts[2:]
    subscribe(simulator, [other])
    stream(simulator, source, numbered(3), 0.5)
    source = simulator.restart(source, joins=simulator.hosts[:1])
    simulator.run_until(lambda: source.node.ready)
    stream(simulator, source, [b"again"], 0.5)
    simulator.run_until(lambda: is_whole(simulator) and len(received(other)) == 4)
    assert received(other) == [*numbered(3), b"again"]
    assert not gaps(other)


def test_a_full_reorder_buffer_still_completes_one_batch_after_another():
    simulator = pinned({(0, site): 10 for site in range(1, 7)}, configs={0: {"max_held_bytes": 100_000}})
    sink, *sources = simulator.hosts
    subscribe(simulator, [sink])
    for source in sources:
        simulator.publish(source, Event(b"news", bytes(200_000)))
    simulator.run_until(lambda: len(received(sink)) == len(sources), 15)
    assert sink.node.context.drops["inbox_full"] > 0
    assert not gaps(sink)


def test_a_fault_while_planning_loses_no_event(monkeypatch):
    simulator = chain(2)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    with monkeypatch.context() as broken:
        broken.setattr(source.node.planner, "tree_for", None)
        with pytest.raises(TypeError):
            simulator.publish(source, Event(b"news", b"first"))
    simulator.publish(source, Event(b"news", b"second"))
    simulator.run(2)
    assert received(other) == [b"first", b"second"]


def test_an_old_topology_is_not_planned_on(monkeypatch):
    monkeypatch.setattr("overlayd.node.planning.planner.LOAD_SLICES_AT_ONCE", 0)
    simulator = pinned(DIAMOND)
    source, relay, _, far = simulator.hosts
    subscribe(simulator, [far])
    stream(simulator, source, [b"a", b"b"], 2, BEST_EFFORT)
    simulator.aim(relay)
    relay.node.links.retire(relay.node.links.by_peer[far.node.context.id])
    simulator.run(20)
    stream(simulator, source, [b"c"], 1, BEST_EFFORT)
    assert received(far) == [b"a", b"b", b"c"]


def test_a_source_that_dies_within_its_first_event_is_named_in_the_gap():
    simulator = chain(2, uplink_bps=1e6, config={"retention_us": 2_000_000})
    source, other = simulator.hosts
    subscribe(simulator, [other])
    stream(simulator, source, [bytes(100_000)], 0.1)
    simulator.kill(source)
    simulator.run_until(lambda: gaps(other))
    assert gaps(other) == [Gap("n0", 1, exact=False)]

"""Slow subscribers, held publishers and lost datagrams."""

import asyncio
import os
import random

from overlayd.daemon.net.driver import now_us
from tests.nodes import formed
from tests.processes import PATIENCE_S, until

PAYLOAD = bytes(60_000)


async def flood_until_slow(daemon, wire, subscriber):
    """Publishes, with `subscriber` keeping up, until some other client has fallen behind. Returns the count."""
    count = 0
    while daemon.broker.counters.dropped < 3:
        wire.publish(b"s", PAYLOAD)
        assert (await subscriber.next()).endswith(PAYLOAD + b"\r\n")
        count += 1
    return count


async def test_a_stock_client_that_does_not_read_is_cut_off_and_told(nodes):
    daemon = await nodes.start("a", max_pending="256KiB")
    publisher, quick, slow = [await nodes.wire(daemon, receive_buffer=1 << 16) for _ in range(3)]
    for wire in (quick, slow):
        await wire.exchange(b"SUB s 1\r\n")
    count = await flood_until_slow(daemon, publisher, quick)
    *events, error = (await slow.reader.read()).split(PAYLOAD + b"\r\n")
    assert error == b"-ERR 'Slow Consumer'\r\n"
    counters = daemon.broker.counters
    assert (counters.published, counters.delivered, counters.slow_consumers) == (count, count + len(events), 1)
    assert counters.delivered + counters.dropped == 2 * count


async def test_a_client_that_asked_for_gaps_stays_and_learns_exactly_what_it_missed(nodes):
    daemon = await nodes.start("a", max_pending="256KiB")
    publisher, quick, slow = [await nodes.wire(daemon, receive_buffer=1 << 16, headers=True) for _ in range(3)]
    await quick.exchange(b"SUB s 1\r\n")
    await slow.exchange(b"SUB $OVERLAY.EXTRAS 0\r\nSUB s 1\r\n")
    count, got = await flood_until_slow(daemon, publisher, quick), 0
    while (message := await slow.next()).startswith(b"HMSG s "):
        got += 1
    assert b"Overlay-Gap: slow\r\nOverlay-Missed: %d\r\n" % (count - got) in message
    publisher.publish(b"s", b"again")
    assert (await slow.next()).endswith(b"again\r\n")


async def test_a_client_that_only_asks_and_never_reads_is_bounded_too(nodes, monkeypatch):
    monkeypatch.setattr("overlayd.daemon.broker.write_buffer.SPARE_BYTES", 0)
    daemon = await nodes.start("a", max_pending="64KiB")
    wire = await nodes.wire(daemon, receive_buffer=1 << 12, headers=True, no_responders=True)
    wire.send(b"SUB r 1\r\n")
    while not daemon.broker.counters.slow_consumers:
        wire.send(b"PUB %b r 0\r\n\r\n" % (b"s" * 4000) * 50)
        await asyncio.sleep(0)
    assert not daemon.port.connections


async def test_a_queue_group_passes_over_a_member_that_has_stopped_reading(nodes):
    daemon = await nodes.start("a")
    publisher, quick, slow = [await nodes.wire(daemon, receive_buffer=1 << 16) for _ in range(3)]
    await slow.exchange(b"SUB s group 1\r\n")
    for _ in range(200):  # more than the kernel's buffers hold
        publisher.publish(b"s", PAYLOAD)
        await publisher.exchange()
    await quick.exchange(b"SUB s group 1\r\n")
    await publisher.exchange(b"PUB s 0\r\n\r\n" * 30)
    assert await quick.exchange() == b"MSG s 1 0\r\n\r\n" * 30


async def test_a_starting_node_holds_publishes_until_it_knows_who_wants_them(nodes):
    old = await nodes.start("old")
    events = await (await nodes.connect(old)).subscribe("s")
    old.tap.loses = lambda address: True
    new = await nodes.start("new", join=old.addresses["listen"], alone_after="1h", ping_interval="1h")
    staying, leaving = await nodes.wire(new), await nodes.wire(new)
    staying.publish(b"s", b"staying")
    leaving.publish(b"s", b"leaving")
    await until(lambda: len(new.broker.held.clients) == 2)
    leaving.close()
    status = await (await nodes.connect(new)).status()
    assert (status["ready"], status["clients"]["held"]) == (False, 2)
    old.tap.loses = lambda address: False
    assert {(await events.next(PATIENCE_S)).data for _ in range(2)} == {b"staying", b"leaving"}


async def test_a_full_mesh_blocks_the_publishers_socket_alone_and_loses_nothing(nodes):
    a, b = await nodes.chain("a", "b", uplink="10Mbit", read_ahead="1MiB")
    events = await (await nodes.connect(b)).subscribe("s")
    publisher, bystander = await nodes.wire(a), await nodes.wire(a)
    for number in range(500):
        publisher.publish(b"s", b"%d" % number + PAYLOAD)
    await until(lambda: any(not transport.is_reading() for transport in a.port.transports.values()))
    assert await bystander.exchange(b"SUB here 1\r\nPUB here 0\r\n\r\n") == b"MSG here 1 0\r\n\r\n"
    taken = a.broker.counters.published
    assert taken < 100
    for number in range(taken + 1):
        assert (await events.next(PATIENCE_S)).data == b"%d" % number + PAYLOAD
    assert publisher.writer.transport.get_write_buffer_size() > 0


async def test_a_node_that_is_leaving_confirms_no_publish_that_it_could_not_send(nodes):
    a, b = await nodes.chain("a", "b")
    wire = await nodes.wire(a)
    await wire.exchange()
    b.tap.loses = lambda address: True  # so that the leave-taking lasts
    stopping = asyncio.ensure_future(a.stop())
    await until(lambda: not a.node.ready)
    assert await wire.exchange(b"PUB s 0\r\n\r\n") == b"<closed>"
    await stopping


async def test_subscribe_then_publish_from_three_hops_away_under_loss(nodes):
    daemons = await nodes.chain("a", "b", "c", "d")
    publisher, subscriber = await nodes.connect(daemons[0]), await nodes.connect(daemons[-1])
    rng = random.Random(1)
    for daemon in daemons:
        daemon.tap.loses = lambda address: rng.random() < 0.05

    for turn in range(int(os.environ.get("BARRIER_TRIES", 40))):
        async with subscriber.subscribe(f"s.{turn}") as events:
            await publisher.publish(events.pattern)
            assert (await events.next(PATIENCE_S)).source == "a"
    assert daemons[0].node.status(now_us()).links == 1


async def test_a_node_cut_off_past_the_retention_is_named_in_the_receipt_and_told_of_its_gap(nodes):
    a, b = await nodes.chain("a", "b", retention="1s")
    gaps, publisher = [], await nodes.connect(a)
    events = await (await nodes.connect(b)).subscribe("s", on_gap=gaps.append)
    assert (await publisher.publish("s", b"before", receipt=True)).reached == ("b",)
    a.tap.loses = lambda address: True
    assert (await publisher.publish("s", b"lost", receipt=True)).unreached == ("b",)
    await until(lambda: a.status()["links"] == 0)
    a.tap.loses = lambda address: False
    await formed([a, b])
    await b.sync()
    await publisher.publish("s", b"after")
    assert [(await events.next(PATIENCE_S)).data for _ in range(2)] == [b"before", b"after"]
    assert [(gap.cause, gap.source) for gap in gaps] == [("lost", "a")]
    assert events.missed == 1

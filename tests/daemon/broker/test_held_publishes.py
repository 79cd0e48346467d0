"""A publisher whose receivers have stalled: what goes on meanwhile, and in which order things arrive afterwards."""

import asyncio
import json
import random
import socket
import struct

import pytest

from overlayd.daemon.broker.client import Client
from overlayd.daemon.broker.held_order import Burst, HeldOrder
from overlayd.daemon.net.driver import now_us
from overlayd.node.api import Options
from tests.nodes import formed
from tests.processes import PATIENCE_S, until

FRAME = bytes(50_000)


class Sites:
    """A source with links to a fast and a slow node. The test decides when the flow to the slow one is full."""

    full = False

    async def start(self, nodes, **settings):
        self.source = await nodes.start("source", choose_links=False, **settings)
        self.fast, self.slow = [await nodes.start(name, peer=self.source.addresses["listen"]) for name in "fs"]
        await formed([self.source, self.fast, self.slow])
        self.at_fast, self.at_slow, self.publisher = [
            await nodes.wire(daemon, headers=True) for daemon in (self.fast, self.slow, self.source)
        ]
        await self.at_fast.exchange(b"SUB tick 1\r\nSUB both 2\r\n")
        await self.at_slow.exchange(b"SUB video 1\r\nSUB both 2\r\n")
        await self.fast.sync()
        await self.slow.sync()
        node = self.source.node
        node.addressees, node.publish = self._gated(node.addressees), self._gated(node.publish)
        return self

    def _gated(self, ask):
        def gated(event, options, now_us):
            answer = ask(event, options, now_us)
            is_video = getattr(event, "subject", event) == b"video" and options.priority == "normal"
            return answer._replace(flow=self) if is_video else answer

        return gated

    async def stall(self):
        """Publishes a frame that fills the flow and one that is held, and gives their number."""
        self.full = True
        for held in 0, 1:
            self.publisher.publish(b"video", FRAME)
            assert await self.publisher.exchange() == b""
            assert self.source.broker.held.events == held
        return 2

    def recover(self):
        self.full = False
        self.source.broker.turns.turn()


async def subjects(wire, count):
    return [(await wire.next()).split()[1] for _ in range(count)]


async def test_ticks_pass_held_video_for_the_fast_site_and_keep_their_place_for_the_slow_one(nodes):
    sites = await Sites().start(nodes)
    frames = await sites.stall()
    sites.publisher.send(b"SUB answer 1\r\n")
    sites.publisher.publish(b"tick")
    sites.publisher.publish(b"both", b"", b"Overlay-Confirm: answer")
    sites.publisher.publish(b"video", FRAME)
    sites.publisher.publish(b"tick")
    assert await subjects(sites.at_fast, 3) == [b"tick", b"both", b"tick"]
    assert sites.source.broker.held.events == 3
    sites.recover()
    assert await subjects(sites.at_slow, frames + 2) == [b"video"] * frames + [b"both", b"video"]
    assert json.loads((await sites.publisher.next()).splitlines()[1]) == {"nodes": 2}
    assert await sites.at_fast.exchange() == b""
    assert sites.source.broker.counters.published == frames + 4
    assert sites.source.node.context.counters["events_published_normal"] == frames + 4


async def test_what_was_flushed_stays_ahead_of_another_clients_later_event(nodes):
    sites = await Sites().start(nodes)
    frames = await sites.stall()
    other = await nodes.wire(sites.source)
    other.publish(b"both")
    assert await subjects(sites.at_fast, 1) == [b"both"]
    sites.recover()
    assert await subjects(sites.at_slow, frames + 1) == [b"video"] * frames + [b"both"]


async def test_a_held_event_is_not_for_a_node_that_subscribes_after_later_ones_have_passed_it(nodes):
    sites = await Sites().start(nodes)
    frames = await sites.stall()
    sites.publisher.publish(b"tick")
    assert await subjects(sites.at_fast, 1) == [b"tick"]
    await sites.at_fast.exchange(b"SUB video 3\r\n")
    await until(lambda: "f" in sites.source.node.plan_status(b"video", 0, Options(), now_us()).arrival_ms)
    sites.recover()
    await subjects(sites.at_slow, frames)
    sites.publisher.publish(b"tick")
    assert await subjects(sites.at_fast, 1) == [b"tick"]


async def test_an_urgent_event_is_not_held_with_the_normal_ones(nodes):
    sites = await Sites().start(nodes)
    await sites.stall()
    sites.publisher.send(b"SUB answer 1\r\n")
    sites.publisher.publish(b"video", b"", b"Overlay-Priority: urgent", b"Overlay-Confirm: answer")
    assert await sites.publisher.exchange() == b'MSG answer 1 12\r\n{"nodes": 1}\r\n'
    held_bytes = sites.source.status()["clients"]["held_bytes"]
    assert (held_bytes["urgent"], held_bytes["normal"] > len(FRAME)) == (0, True)


async def test_the_nodes_own_ping_waits_until_everything_has_been_taken(nodes):
    sites = await Sites().start(nodes)
    await sites.stall()
    assert await sites.publisher.exchange(b"SUB answer 1\r\nPUB $OVERLAY.PING answer 0\r\n\r\n") == b""
    assert await sites.publisher.exchange() == b""
    sites.recover()
    assert await subjects(sites.publisher, 1) == [b"answer"]
    assert not sites.source.broker.held.events


async def test_a_held_event_is_dropped_at_its_deadline(nodes):
    sites = await Sites().start(nodes)
    frames = await sites.stall()
    sites.publisher.publish(b"video", b"stale", b"Overlay-Delivery: best-effort", b"Overlay-Deadline: 1us")
    sites.publisher.publish(b"both")
    await sites.publisher.exchange()
    sites.recover()
    assert await subjects(sites.at_slow, frames + 1) == [b"video"] * frames + [b"both"]
    assert sites.source.status()["drops"]["deadline"] == 1


async def test_a_held_publisher_that_subscribes_and_closes_loses_nothing(nodes):
    """Anything written to the closed socket would have its kernel throw away what it has not sent yet."""
    sites = await Sites().start(nodes)
    await sites.publisher.exchange(b"SUB news 1\r\n")
    frames, newsroom, news = await sites.stall() + 200, await nodes.wire(sites.source), 0
    for _ in range(200):
        sites.publisher.publish(b"video", FRAME)
    sites.publisher.writer.close()
    await sites.publisher.writer.wait_closed()
    while len(sites.source.port.connections) > 1:
        await newsroom.exchange(b"PUB news 0\r\n\r\n")
        news += 1
    assert sites.source.broker.counters.published + sites.source.broker.held.events == frames + news


async def test_a_burst_that_is_followed_by_a_reset_before_the_node_has_read_any_of_it(nodes):
    daemon = await nodes.start("a")
    host, _, port = daemon.addresses["clients"].rpartition(":")
    with socket.create_connection((host, int(port)), timeout=PATIENCE_S) as sock:
        await until(lambda: daemon.port.connections)
        event = b"PUB s 1000\r\n%b\r\n" % bytes(1000)
        sock.sendall(b'CONNECT {"verbose":false}\r\n' + 1000 * event)
        # The node's greeting is unread, so closing resets the connection.
    await until(lambda: not daemon.port.connections)
    assert daemon.broker.counters.published == 1000


async def test_what_had_arrived_before_a_reset_is_still_published(nodes, caplog):
    old = await nodes.start("old")
    old.tap.loses = lambda address: True
    new = await nodes.start("new", join=old.addresses["listen"], alone_after="1h", read_ahead="64KiB")
    publisher = await nodes.wire(new)
    publisher.send(b"SUB x 1\r\n")
    transport, count = await until(lambda: next(iter(new.port.transports.values()), None)), 0
    while transport.is_reading():
        publisher.publish(b"s", bytes(5000))
        count += 1
        await asyncio.sleep(0)
    publisher.publish(b"s", b"in the kernel")
    publisher.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    publisher.close()
    await publisher.writer.wait_closed()
    new.port.announce_shutdown()  # any output finds the reset
    await until(lambda: not new.port.transports)
    old.tap.loses = lambda address: False
    await until(lambda: not new.port.connections and not new.broker.held.events)
    assert new.broker.counters.published == count + 1
    assert "hung up while its publishes were held" in caplog.text


@pytest.mark.parametrize("seed", range(20))
def test_any_release_of_held_runs_keeps_each_receivers_order(seed):
    rng, order, clients = random.Random(seed), HeldOrder(), [Client(name) for name in "xyz"]
    waiting, flushed = {}, set()  # by each held event's number: its client, its receivers, and those it must follow

    def release():
        number = order.take(rng.choice(list(order.ready))).read_us
        assert not waiting.pop(number)[2] & waiting.keys()

    for number in range(300):
        client, receivers = rng.choice(clients), frozenset(rng.sample("abcd", rng.choice([1, 1, 2])))
        ahead = {n for n, (its, names, _) in waiting.items() if names & receivers and (its is client or n in flushed)}
        assert order.blocked(client, receivers) == receivers & {name for n in ahead for name in waiting[n][1]}
        if not order.would_join(client, receivers, True):
            order.begin_run(client, receivers, True)
        order.add(client, Burst(None, None, None, number, 1, 0))
        waiting[number] = client, receivers, ahead
        if rng.random() < 0.2:
            order.on_flush(client)
            flushed |= {n for n, (its, _, _) in waiting.items() if its is client}
        while waiting and rng.random() < 0.45:
            release()
    while waiting:
        release()
    assert not (order.ready or order.flushed or order.held_bytes)

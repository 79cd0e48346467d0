"""A real nats-server that publishes while the mesh takes nothing. Its deadlines are shortened, and ours with them."""

import asyncio

from overlayd.daemon import shutdown
from overlayd.daemon.leaf import connection
from tests.certificates import write_certificate
from tests.daemon.leaf.leaves import PORT, WireLeaf, attached, full, port
from tests.nats_servers import known
from tests.nodes import formed
from tests.processes import PATIENCE_S, until

IMPATIENT = "write_deadline: '2s'\nping_interval: '500ms'\nping_max: 4"
HELD_S = 5  # over twice its write deadline, and twice its patience with pings
COUNT, SIZE = 100, 250_000  # more than the kernel's buffers hold


async def held_for_long(nodes, servers, client, name, pem):
    daemon = await nodes.start(name, read_ahead="64KiB", tls_cert=pem, **PORT)
    remote = f"tls {{ ca_file: '{pem}' }}" if pem else ""
    server = await servers.leaf(name, port(daemon), more=IMPATIENT, remote=remote)
    subscriber = await client((await servers.leaf("other", port(daemon), remote=remote)).clients)
    publisher = await client(server.clients)
    subscription = await subscriber.subscribe("s")
    await known(subscriber, publisher)
    with full(daemon):
        for number in range(COUNT):
            await publisher.publish("s", (b"%d" % number).ljust(SIZE))
        await publisher.flush(PATIENCE_S)
        since_s = attached(daemon)[name]["age_s"]
        await until(lambda: attached(daemon)[name]["age_s"] > since_s + HELD_S)
        assert attached(daemon)[name]["held_bytes"]
    assert [int((await subscription.next_msg(PATIENCE_S)).data) for _ in range(COUNT)] == list(range(COUNT))
    assert "connection closed" not in server.log


async def test_it_stays_attached_and_loses_nothing(nodes, servers, client, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "MIN_READ_BYTES_PER_S", 5 * connection.MIN_READ_BYTES_PER_S)
    monkeypatch.setattr(connection, "MIN_TLS_READ_BYTES_PER_S", 5 * connection.MIN_TLS_READ_BYTES_PER_S)
    monkeypatch.setattr(connection, "PONG_INTERVAL_US", 100_000)
    pem = write_certificate(tmp_path / "both.pem")
    await asyncio.gather(*(held_for_long(nodes, servers, client, *each) for each in [("plain", None), ("tls", pem)]))


async def test_beyond_the_limit_the_oldest_messages_go_and_both_logs_say_so(nodes, caplog, monkeypatch):
    monkeypatch.setattr(connection, "MIN_READ_BYTES_PER_S", 16 << 20)
    daemon = await nodes.start("a", max_pending="64KiB", max_event="1KiB", read_ahead="64KiB", **PORT)
    await (await nodes.wire(daemon)).exchange(b"SUB s 1\r\nUNSUB 1 1\r\n")
    leaf = await WireLeaf.attach(nodes, daemon)
    with full(daemon):
        leaf.send(b"LMSG s 1000\r\n%b\r\n" % bytes(1000) * 1000 + b"LS+ late\r\n" + b"LMSG s 0\r\n\r\n" * 10_000)
        while b"messages are dropped" not in await leaf.next():
            pass
        await until(lambda: attached(daemon)["leaf"]["subscriptions"])
        assert attached(daemon)["leaf"]["held_bytes"] < 140 << 10  # the read-ahead, and the limit behind it
        assert "messages are dropped" in caplog.text
    await until(lambda: daemon.broker.counters.published + daemon.broker.counters.refused == 11_000)


async def test_a_node_that_stops_first_sends_on_all_that_it_has_read(nodes, monkeypatch):
    monkeypatch.setattr(shutdown, "TAKE_INPUT_US", 0)
    monkeypatch.setattr(connection, "MIN_READ_BYTES_PER_S", 16 << 20)
    receiver = await nodes.start("receiver")
    daemon = await nodes.start("a", peer=receiver.addresses["listen"], uplink="20Mbit", read_ahead="64KiB", **PORT)
    await formed([receiver, daemon])
    await (await nodes.wire(receiver)).exchange(b"SUB s 1\r\n")
    await receiver.sync()
    leaf, flood = await WireLeaf.attach(nodes, daemon), b"LMSG s 10000\r\n%b\r\n" % bytes(10_000) * 250
    with full(daemon):
        leaf.send(flood)
        await until(lambda: attached(daemon)["leaf"]["held_bytes"] > len(flood) - 10_000)
    await daemon.stop()
    assert (receiver.broker.counters.received, daemon.has_given_up) == (250, False)

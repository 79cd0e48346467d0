"""What is overlayd's own on the client port. What it shares with nats-server is in e2e/test_like_nats.py."""

import asyncio
import json
import random

import nats
import nats.js.errors
import pytest

from overlayd.daemon.config.files import SettingsError
from overlayd.node.api import Gap
from tests.processes import PATIENCE_S, until


async def test_only_a_client_that_asks_sees_the_source(nodes):
    a, b = await nodes.chain("a", "b")
    plain, stock, keen = [await nodes.wire(b, headers=headers) for headers in (False, True, True)]
    await keen.exchange(b"SUB $OVERLAY.EXTRAS 0\r\n")
    for wire in (plain, stock, keen):
        await wire.exchange(b"SUB s 1\r\n")
    await b.sync()
    publisher = await nodes.wire(a, headers=True)
    publisher.publish(b"s", b"x", b"Overlay-To: b")
    publisher.publish(b"s", b"y", b"Overlay-To: b", b"K: v")
    assert await plain.next() + await plain.next() == b"MSG s 1 1\r\nx\r\nMSG s 1 1\r\ny\r\n"
    assert (
        await stock.next() + await stock.next() == b"MSG s 1 1\r\nx\r\nHMSG s 1 18 19\r\nNATS/1.0\r\nK: v\r\n\r\ny\r\n"
    )
    assert await keen.next() == b"HMSG s 1 31 32\r\nNATS/1.0\r\nOverlay-Source: a\r\n\r\nx\r\n"
    assert await keen.next() == b"HMSG s 1 37 38\r\nNATS/1.0\r\nK: v\r\nOverlay-Source: a\r\n\r\ny\r\n"


async def test_priority_and_paths_come_from_headers_and_rules(nodes):
    daemon = await nodes.start("a", rules=[{"subject": "big", "priority": "bulk", "paths": 2}])
    options = daemon.admin.options_for(b"big", b"")
    assert (options.priority, options.paths) == ("bulk", 2)
    keen = await nodes.wire(daemon, headers=True)
    keen.send(b"SUB $OVERLAY.EXTRAS 0\r\nSUB * 1\r\n")
    await keen.exchange()
    keen.publish(b"big")
    keen.publish(b"big", b"", b"Overlay-Priority: Urgent", b"Overlay-Paths: 1")
    heard = await keen.exchange()
    assert heard.index(b"Overlay-Priority: urgent") < heard.index(b"Overlay-Priority: bulk")
    keen.publish(b"s", b"", b"Overlay-Paths: 3")
    assert b'Overlay-Paths: "3" is not one of 1, 2' in await keen.exchange()


async def test_a_gap_goes_to_the_subscriptions_of_those_who_ask_and_to_the_log(nodes, caplog):
    daemon = await nodes.start("a")
    stock, keen = await nodes.wire(daemon, headers=True), await nodes.wire(daemon, headers=True)
    await stock.exchange(b"SUB s 1\r\n")
    await keen.exchange(b"SUB $OVERLAY.EXTRAS 0\r\nSUB s 1\r\n")
    daemon.broker.tell_of_gap(Gap("far", 7, exact=False))
    block = b"NATS/1.0\r\nOverlay-Gap: lost\r\nOverlay-Missed: 7+\r\nOverlay-Source: far\r\n\r\n"
    assert await keen.exchange() == b"HMSG $OVERLAY.GAP 1 %d %d\r\n%b\r\n" % (len(block), len(block), block)
    assert await stock.exchange() == b""
    assert "missed at least 7 events from far" in caplog.text


@pytest.mark.parametrize(
    ("headers", "cause"),
    [({"Overlay-Too": "a"}, "overlay-too"), ({"Overlay-To": "mars"}, "mars"), ({"Overlay-Algorithm": "best"}, "best")],
)
async def test_a_stock_client_hears_of_a_refusal_and_stays_connected(nodes, headers, cause):
    daemon, errors = await nodes.start("a"), asyncio.Queue()
    client = await nodes.enter_async_context(await nats.connect(daemon.addresses["clients"], error_cb=errors.put))
    subscription = await client.subscribe("s")
    await client.publish("s", b"refused", headers=headers)
    await client.publish("s", b"taken")
    assert cause in str(await asyncio.wait_for(errors.get(), PATIENCE_S))
    assert (await subscription.next_msg(PATIENCE_S)).data == b"taken"


@pytest.mark.parametrize(("subject", "reply"), [(b"\xff", b""), (b"s", b"\xff"), (b"a..b", b"")])
async def test_subjects_that_would_break_a_subscriber_are_refused(nodes, subject, reply):
    wire = await nodes.wire(await nodes.start("a"))
    wire.send(b"SUB > 1\r\n")
    wire.publish(subject, reply=reply)
    assert (await wire.exchange()).endswith((b"is not a subject'\r\n", b"is not a subject to reply to'\r\n"))


async def test_jetstream_is_refused_at_once(nodes):
    client = await nodes.enter_async_context(await nats.connect((await nodes.start("a")).addresses["clients"]))
    with pytest.raises(nats.js.errors.ServiceUnavailableError, match="overlayd has no JetStream"):
        await client.jetstream(timeout=PATIENCE_S).add_stream(name="orders")


@pytest.mark.parametrize(
    ("subject", "data", "error"),
    [
        (b"$OVERLAY.NOPE", b"", "does not answer"),
        (b"$OVERLAY.PLAN", b"[]", "must be JSON such as"),
        (b"$OVERLAY.PLAN", b'{"subject": "s", "size": -1}', "the size must be"),
        (b"$OVERLAY.PLAN", b'{"subject": "", "size": 1}', "not a subject"),
    ],
)
async def test_a_wrong_question_gets_an_error_that_nobody_else_sees(nodes, subject, data, error):
    daemon = await nodes.start("a")
    wire, other = await nodes.wire(daemon), await nodes.wire(daemon)
    await other.exchange(b"SUB > 1\r\n")
    wire.send(b"SUB r 1\r\n")
    wire.publish(subject, data, reply=b"r")
    assert error in json.loads((await wire.next()).splitlines()[1])["error"]
    assert await other.exchange() == b""


async def test_rules_steer_a_stock_client(nodes):
    a, b = await nodes.chain("a", "b", rules=[{"subject": "only.b", "to": "b"}])
    here, there = await nodes.wire(a), await nodes.wire(b)
    await there.exchange(b"SUB > 1\r\n")
    await b.sync()
    assert await here.exchange(b"SUB > 1\r\nPUB only.b 0\r\n\r\nPUB all 0\r\n\r\n") == b"MSG all 1 0\r\n\r\n"
    assert await there.next() + await there.next() == b"MSG only.b 1 0\r\n\r\nMSG all 1 0\r\n\r\n"


async def test_a_rule_with_an_unknown_algorithm_stops_the_start(nodes):
    with pytest.raises(SettingsError, match=r'the rule for "s": .*best'):
        await nodes.start("a", rules=[{"subject": "s", "algorithm": "best"}])


async def test_connections_are_limited_and_a_place_is_free_again_after_a_close(nodes):
    daemon = await nodes.start("a", max_connections=1)
    first, second = await nodes.wire(daemon), await nodes.wire(daemon, greet=False)
    assert [await second.next(), await second.next()] == [b"-ERR 'Maximum Connections Exceeded'\r\n", b""]
    first.close()
    await until(lambda: not daemon.port.connections)
    assert await (await nodes.wire(daemon)).exchange() == b""


async def test_subscriptions_are_limited(nodes):
    wire = await nodes.wire(await nodes.start("a", max_subscriptions=1))
    assert await wire.exchange(b"SUB a 1\r\nSUB b 2\r\n") == b"-ERR 'Maximum Subscriptions Exceeded'\r\n"
    assert await wire.exchange(b"UNSUB 1\r\nSUB b 2\r\nPUB b 0\r\n\r\n") == b"MSG b 2 0\r\n\r\n"


async def test_a_client_that_answers_no_ping_is_stale(nodes):
    wire = await nodes.wire(await nodes.start("a", ping_interval="10ms"))
    wire.send(b"PING\r\n")
    assert await wire.reader.read() == b"PONG\r\nPING\r\nPING\r\n-ERR 'Stale Connection'\r\n"


async def test_no_ping_comes_before_a_clients_first_pong(nodes):
    daemon = await nodes.start("a", ping_interval="10ms")
    connecting, witness = await nodes.wire(daemon, greet=False), await nodes.wire(daemon)
    witness.send(b"PING\r\n")
    assert b"Stale" in await witness.reader.read()  # so three rounds of pings have passed
    connecting.send(b'CONNECT {"verbose":false}\r\nPING\r\n')
    assert await connecting.line() == b"PONG\r\n"


async def test_a_client_that_never_pings_is_checked_all_the_same(nodes, monkeypatch):
    monkeypatch.setattr("overlayd.daemon.nats.connection.GREETING_S", 0.01)
    wire = await nodes.wire(await nodes.start("a", ping_interval="10ms"), greet=False)
    assert await wire.reader.read() == b"PING\r\nPING\r\n-ERR 'Stale Connection'\r\n"


async def test_twenty_thousand_subscriptions_come_and_go_without_disturbing_the_link(nodes):
    a, b = await nodes.chain("a", "b")
    many, publisher, started = await nodes.wire(b), await nodes.wire(a), asyncio.get_running_loop().time()
    await many.exchange(b"".join(b"SUB s.%d %d\r\n" % (n, n) for n in range(20_000)))
    await b.sync()
    publisher.publish(b"s.19999")
    assert await many.next() == b"MSG s.19999 19999 0\r\n\r\n"
    many.close()
    await until(lambda: b.status()["interests"] == 0)
    elapsed_s = asyncio.get_running_loop().time() - started
    assert (await (await nodes.connect(a)).peers())[0]["age_s"] >= elapsed_s


async def test_what_a_client_sent_before_hanging_up_is_still_published(nodes):
    daemon = await nodes.start("a")
    subscriber, publisher = await nodes.wire(daemon), await nodes.wire(daemon)
    await subscriber.exchange(b"SUB s 1\r\n")
    publisher.send(b"PUB s 0\r\n\r\n" * 2000 + b"PING\r\n")
    publisher.writer.write_eof()
    assert await publisher.reader.read() == b"PONG\r\n"
    assert await subscriber.exchange() == b"MSG s 1 0\r\n\r\n" * 2000


@pytest.mark.parametrize("queue", [b"", b"workers "])
async def test_a_burst_of_any_sizes_arrives_whole_and_in_order(nodes, queue):
    a, b = await nodes.chain("a", "b", max_event="4KiB")
    publisher, subscriber, rng = await nodes.wire(a, headers=True), await nodes.wire(b), random.Random(1)
    await subscriber.exchange(b"SUB * %b1\r\n" % queue)
    await b.sync()
    events = [(b"%d" % (number // 700), rng.randbytes(rng.choice([0, 5, 128, 4096]))) for number in range(1500)]
    publisher.send(b"".join(b"PUB %b %d\r\n%b\r\n" % (subject, len(data), data) for subject, data in events))
    for subject, data in events:
        assert await subscriber.next() == b"MSG %b 1 %d\r\n%b\r\n" % (subject, len(data), data)
    assert a.broker.counters.published == a.status()["counters"]["events_published"] == len(events)


async def test_each_event_of_a_refused_burst_is_told(nodes):
    wire = await nodes.wire(await nodes.start("a"), headers=True)
    block = b"NATS/1.0\r\nOverlay-To: mars\r\n\r\n"
    heard = await wire.exchange(b"HPUB s %d %d\r\n%b\r\n" % (len(block), len(block), block) * 3)
    assert heard.count(b"mars") == 3


async def test_a_queue_groups_members_at_one_node_share_its_events(nodes):
    daemon = await nodes.start("a")
    publisher, *members = [await nodes.wire(daemon) for _ in range(3)]
    for member in members:
        await member.exchange(b"SUB s workers 1\r\n")
    await publisher.exchange(b"PUB s 0\r\n\r\n" * 100)
    shares = [(await member.exchange()).count(b"MSG") for member in members]
    assert sum(shares) == 100
    assert all(shares)


async def test_headers_count_towards_the_size_limit_but_options_do_not(nodes):
    wire = await nodes.wire(await nodes.start("a", max_event="1KiB"), headers=True)
    wire.publish(b"s", bytes(1024), b"Overlay-To: a")
    assert await wire.exchange() == b""
    wire.publish(b"s", bytes(1024), b"Other: a")
    assert await wire.exchange() == b"-ERR 'Maximum Payload Violation'\r\n<closed>"

import asyncio
import signal
import socket
import subprocess
import sys

import pytest

import overlayd
from overlayd.testing import local_mesh
from tests.processes import PATIENCE_S, until


async def test_events_name_their_source_and_go_only_where_they_are_sent():
    async with local_mesh("paris", "東京", "São Paulo") as (paris, tokyo, sao_paulo):
        here, there, elsewhere = [await mesh.subscribe("prices.*") for mesh in (paris, tokyo, sao_paulo)]
        await paris.publish("prices.eur", "1.08 €", to=["東京", "paris"], objective="min-max", headers={"Unit": "usd"})
        await paris.publish("prices.none", to=[])
        await paris.publish("prices.jpy", bytearray(b"\0\r\n"))
        first = overlayd.Event("prices.eur", "1.08 €".encode(), "paris", None, {"Unit": "usd"})
        last = overlayd.Event("prices.jpy", b"\0\r\n", "paris")
        for events, expected in ((here, [first, last]), (there, [first, last]), (elsewhere, [last])):
            assert [await events.next(PATIENCE_S) for _ in expected] == expected

        assert await paris.publish("prices.gbp", receipt=True) == overlayd.Receipt(("São Paulo", "paris", "東京"), ())
        assert await paris.publish("nobody", receipt=True) == overlayd.Receipt((), ())

        plan = await tokyo.plan("prices.eur", size=16_000)
        assert plan.arrival_ms.keys() == {"paris", "São Paulo"}
        assert 0 < plan.mean_ms <= plan.max_ms
        assert {path["name"] for path in await tokyo.routes()} == {"paris", "São Paulo"}


async def test_every_size_algorithm_and_encoding_arrives_in_order(nodes):
    daemons = await nodes.chain("a", "b", "c")
    publisher, events = await nodes.connect(daemons[0]), await (await nodes.connect(daemons[2])).subscribe(">")
    sent = [
        (b"", {}),
        (bytes(range(256)) * 4096, {"to": "c"}),
        (b"1", {"algorithm": "msdom-e", "encoding": "bloom"}),
        (b"2" * 5000, {"algorithm": "mmdom-f"}),
        (b"3", {"algorithm": "spt"}),
        (b"4", {"delay_bound_ms": 5000}),
    ]
    for data, options in sent:
        await publisher.publish("s", data, **options)
    assert [(await events.next(PATIENCE_S)).data for _ in sent] == [data for data, _ in sent]
    await publisher.publish("s", b"5", delivery="best-effort", deadline_ms=60_000)
    assert (await events.next(PATIENCE_S)).data == b"5"


async def test_request_and_reply(nodes):
    asker, answerer = [await nodes.connect(daemon) for daemon in await nodes.chain("a", "b")]
    with pytest.raises(overlayd.NoRespondersError):
        await asker.request("double", timeout=PATIENCE_S)
    requests = await answerer.subscribe("double", queue="workers")
    reply = asyncio.ensure_future(asker.request("double", b"ab", timeout=PATIENCE_S, to="b"))
    request = await requests.next(PATIENCE_S)
    await answerer.respond(request, request.data * 2)
    assert ((await reply).data, (await reply).source) == (b"abab", "b")
    with pytest.raises(TimeoutError, match="no reply to double"):
        await asker.request("double", timeout=0.01)


@pytest.mark.parametrize(
    ("subject", "keywords", "cause"),
    [
        ("s", {"to": ["mars"]}, "mars"),
        ("s", {"to": ["a,b"]}, "not a node's name"),
        ("s", {"objective": "quick"}, "not one of min-sum, min-max"),
        ("s", {"deadline_ms": -1}, "above zero"),
        ("s", {"headers": {"Overlay-Too": "a"}}, "unknown header"),
        ("s", {"headers": {"A": "1\r\nB: 2"}}, "not a header"),
        ("s", {"data": bytes(1 << 20), "headers": {"A": "1"}}, "at most 1048576"),
        ("s", {"headers": {"Count": 3}}, 'the header "Count" must be a string, not int'),
        ("s", {"headers": {b"A": "1"}}, "a header's name must be a string, not the bytes"),
        ("s", {"to": [7]}, "7 is not a node's name"),
        ("s", {"data": 7}, "must be bytes, text, a dict, .* not int"),
        ("s", {"data": {"a": object()}}, "cannot write this dict as json"),
        ("s", {"data": {}, "format": "xml"}, 'format must be "json" or "msgpack"'),
        (b"s", {}, "a subject must be a string, not bytes"),
        ("s.*", {}, "not a subject"),
        ("s 1\r\nPUB t", {}, "not a subject"),
        ("s" * 4090, {}, "at most"),
    ],
    ids=range(17),
)
async def test_a_wrong_publish_raises_and_leaves_the_connection_usable(nodes, subject, keywords, cause):
    mesh = await nodes.connect(await nodes.start("a"))
    events = await mesh.subscribe(">")
    with pytest.raises(overlayd.RefusedError, match=cause):
        await mesh.publish(subject, **keywords)
    await mesh.publish("fine")
    assert (await events.next(PATIENCE_S)).subject == "fine"


async def test_a_mistyped_keyword_is_a_type_error(nodes):
    daemon = await nodes.start("a")
    with pytest.raises(TypeError, match="tokn"):
        await nodes.connect(daemon, tokn="t")
    with pytest.raises(TypeError, match="too"):
        await (await nodes.connect(daemon)).publish("s", too=["a"])


async def test_a_refusal_that_nobody_waited_for_is_raised_at_the_close(nodes):
    daemon = await nodes.start("a", rules=[{"subject": "s", "to": "mars"}])
    with pytest.raises(overlayd.RefusedError, match=r'named "mars"$'):
        async with overlayd.connect(daemon.addresses["clients"]) as mesh:
            await mesh.publish("s")


async def test_a_subscription_is_bounded_and_its_gap_stands_in_order(nodes):
    mesh, seen = await nodes.connect(await nodes.start("a")), []
    events = await mesh.subscribe("s", max_events=2, on_gap=seen.append)
    for number in range(5):
        await mesh.publish("s", str(number))
    await until(lambda: events.dropped == 3)
    seen += [(await events.next()).data for _ in range(2)]
    await mesh.publish("s", "5")
    seen.append((await events.next(PATIENCE_S)).data)
    assert seen == [b"0", b"1", overlayd.Gap("slow", 3), b"5"]


async def test_closing_a_subscription_ends_its_loop_after_what_had_arrived(nodes):
    daemon = await nodes.start("a")
    mesh = await nodes.connect(daemon)
    async with mesh.subscribe("s") as events:
        with pytest.raises(overlayd.TimedOutError):
            await events.next(0)
        await mesh.publish("s", "last")
        await until(lambda: events.pending)
    assert [event.data async for event in events] == [b"last"]
    assert (await mesh.status())["clients"]["subscriptions"] == 2  # the library's own


async def test_a_reconnection_restores_subscriptions_and_reports_the_gap(nodes):
    first, second, gaps = await nodes.start("first"), await nodes.start("second"), []
    async with overlayd.connect([first.addresses["clients"], second.addresses["clients"]]) as mesh:
        events = await mesh.subscribe("s", on_gap=gaps.append)
        assert mesh.node == "first"
        await mesh.publish("unconfirmed")
        first.close()
        await until(lambda: events.pending)
        with pytest.raises(overlayd.ConnectError, match="may not have arrived"):
            await mesh.flush()
        await mesh.publish("s", "again")
        assert (await events.next(PATIENCE_S)).source == mesh.node == "second"
        assert gaps == [overlayd.Gap("disconnected", 0, exact=False)]


async def test_an_async_gap_handler_is_awaited_in_its_place(nodes):
    mesh, seen = await nodes.connect(await nodes.start("a")), []

    async def on_gap(gap):
        await mesh.flush()
        seen.append(gap.missed)

    events = await mesh.subscribe("s", max_events=1, on_gap=on_gap)

    async def overflow(dropped):
        for _ in range(3):
            await mesh.publish("s", "kept")
        await until(lambda: events.dropped == dropped)

    await overflow(2)
    seen.append((await events.next()).data)
    reading = asyncio.ensure_future(events.next(PATIENCE_S))
    await mesh.publish("s", "after")
    seen.append((await reading).data)
    assert seen == [b"kept", 2, b"after"]
    await overflow(4)
    assert len(events.poll()) == 1
    await until(lambda: seen[3:] == [2])


async def test_a_deadline_bounds_the_wait_for_a_node_that_is_down(nodes):
    daemon = await nodes.start("a")
    mesh = await nodes.connect(daemon)
    daemon.close()
    await until(lambda: not mesh.is_connected)
    with pytest.raises(overlayd.ConnectError, match="its deadline passed"):
        await mesh.publish("s", delivery="best-effort", deadline_ms=20)


async def test_a_deadline_bounds_the_wait_for_a_frozen_node_and_what_is_buffered_for_it(processes):
    node = processes.start("a")
    async with overlayd.connect(node.clients, timeout=PATIENCE_S) as mesh:
        await mesh.sync()
        node.process.send_signal(signal.SIGSTOP)
        try:
            await mesh.publish("s", to="mars", delivery="best-effort", deadline_ms=20)
            for _ in range(100):
                await mesh.publish("s", bytes(1_000_000), delivery="best-effort", deadline_ms=1)
        finally:
            node.process.send_signal(signal.SIGCONT)
        with pytest.raises(overlayd.RefusedError, match="mars"):
            await mesh.flush()
        assert (await mesh.status()).clients.counters["published"] < 50


async def test_calls_that_wait_on_a_lost_node_fail(nodes):
    daemon = await nodes.start("a", alone_after="1h")
    mesh = await nodes.connect(daemon)
    held = asyncio.ensure_future(mesh.publish("s", receipt=True))
    await until(lambda: daemon.broker.held.events)
    daemon.close()
    with pytest.raises(overlayd.ConnectError, match="lost the connection"):
        await held


async def test_a_node_that_ends_the_connection_ends_the_subscriptions_with_its_reason(nodes):
    mesh = await nodes.connect(await nodes.start("a", max_subscriptions=3))
    events = await mesh.subscribe("one")
    await mesh.subscribe("too.many", wait=False)
    with pytest.raises(overlayd.ConnectError, match="maximum subscriptions exceeded"):
        await events.next(PATIENCE_S)


async def test_a_first_connection_fails_at_once_and_says_why(nodes):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(overlayd.ConnectError, match="nothing listens there"):
            await overlayd.connect(f"127.0.0.1:{unused.getsockname()[1]}")
    with pytest.raises(overlayd.ConnectError, match="check the token"):
        await nodes.connect(await nodes.start("a", token="right"), token="wrong")
    with pytest.raises(overlayd.ConnectError, match="invalid"):
        await overlayd.connect("http://127.0.0.1:1")


async def test_an_embedded_node_is_private_and_leaves_with_its_connection(nodes):
    seed = await nodes.start("seed", key=None)
    events = await (await nodes.connect(seed)).subscribe("s")
    async with overlayd.embed(name="app", listen="127.0.0.1:0", join=seed.addresses["listen"]) as mesh:
        with pytest.raises(overlayd.ConnectError, match="Authorization"):
            await overlayd.connect((await mesh.status())["addresses"]["clients"])
        await mesh.publish("s", "goodbye")
    assert await events.next(PATIENCE_S) == overlayd.Event("s", b"goodbye", "app")
    await until(lambda: seed.status()["nodes"] == 1)
    assert seed.status()["absent"] == []
    assert not mesh.is_connected


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import overlayd.cli.run", "aiohttp h11 nats numpy prometheus_client pydantic rich tomllib"),
        (
            "import overlayd; overlayd.connect; overlayd.connect_blocking",
            "numpy overlayd.daemon overlayd.node pydantic resource uvloop",
        ),
    ],
)
def test_nobody_imports_what_they_do_not_need(code, unwanted):
    loaded = subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True)
    assert set(loaded.split()) & set(unwanted.split()) == set()


def test_every_export_exists_and_every_error_has_the_one_root():
    exports = [getattr(overlayd, name) for name in overlayd.__all__]
    assert all(issubclass(each, overlayd.OverlaydError) for each in exports if each.__name__.endswith("Error"))

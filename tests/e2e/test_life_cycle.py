"""Daemons in processes of their own, through deaths and signals."""

import asyncio
import base64
import json
import signal
import sys

from tests.nodes import Wire
from tests.processes import KEY, PATIENCE_S, formed, until

NEW_KEY = base64.b64encode(b"n" * 32).decode()
HANGING_DNS = """
import socket, sys, threading
from overlayd.cli import main
socket.getaddrinfo = lambda *arguments, **options: threading.Event().wait()
sys.exit(main())
"""


async def test_events_still_reach_everyone_else_after_a_relay_is_killed(processes):
    source = processes.start("source", "--choose-links", "false")
    relays = {name: processes.start(name, "--peer", source.listen) for name in ("left", "right")}
    far = processes.start("far", *(word for relay in relays.values() for word in ("--peer", relay.listen)))
    await formed([source, *relays.values(), far])
    async with source.connect() as publisher, far.connect() as far_mesh:
        events = await far_mesh.subscribe("s")
        children = (await publisher.plan("s", size=1, algorithm="spt")).children
        victim = relays.pop(next(name for name in relays if "far" in children.get(name, ())))
        async with relays.popitem()[1].connect() as survivor:
            nearby = await survivor.subscribe("s")
            for number in range(40):
                if number == 20:
                    victim.kill()
                await publisher.publish("s", str(number), algorithm="spt")
            for subscription in (events, nearby):
                assert [int((await subscription.next(PATIENCE_S)).data) for _ in range(40)] == list(range(40))

            async def forgot_the_victim():
                return victim.name not in {path["name"] for path in await publisher.routes()}

            await until(forgot_the_victim)
            await publisher.publish("s", "later")
            assert [(await each.next(PATIENCE_S)).data for each in (events, nearby)] == [b"later", b"later"]


async def test_sigterm_warns_clients_sends_on_their_events_and_takes_leave(processes):
    staying = processes.start("staying")
    leaving = processes.start("leaving", "--join", staying.listen, "--lame-duck", "1m", "--uplink", "100Mbit")
    await formed([staying, leaving])
    async with staying.connect() as mesh, mesh.subscribe("s") as events:
        wire = await Wire.open(leaving.clients)
        await wire.exchange()
        leaving.signal(signal.SIGTERM)
        assert json.loads((await wire.line()).removeprefix(b"INFO"))["ldm"]
        for number in range(200):
            wire.publish(b"s", b"%5000d" % number)
        wire.writer.close()
        assert await leaving.exit_code() == 0
        assert [int((await events.next(PATIENCE_S)).data) for _ in range(200)] == list(range(200))
        status = await mesh.status()
        assert (status["nodes"], status["absent"]) == (1, [])
    assert "lost the link" not in staying.log


async def test_sigterm_sends_on_what_was_flushed_and_is_still_held(processes):
    staying = processes.start("staying")
    leaving = processes.start("leaving", "--join", staying.listen, "--uplink", "10Mbit")
    await formed([staying, leaving])
    async with staying.connect() as mesh, mesh.subscribe("s") as events:
        wire = await Wire.open(leaving.clients)
        for number in range(40):
            wire.publish(b"s", b"%50000d" % number)
        assert await wire.exchange() == b""
        wire.close()
        assert await leaving.stop() == 0
        assert [int((await events.next(PATIENCE_S)).data) for _ in range(40)] == list(range(40))
    assert "joined a mesh, with a first link to staying" in leaving.log
    assert "ready for clients, in a mesh of 2 nodes" in leaving.log
    assert "ready for clients, alone so far" in staying.log


async def test_a_stop_that_gives_up_events_says_so_and_fails(processes):
    (silent := processes.start("silent")).signal(signal.SIGSTOP)
    node = processes.start("a", "--peer", silent.listen, "--alone-after", "1h", "--drain-timeout", "0.1s")
    wire = await Wire.open(node.clients)
    assert await wire.exchange(b"PUB s 0\r\n\r\n" * 3) == b""
    assert await node.stop() == 1
    assert "gave up 3 events" in node.log
    wire.close()


async def test_a_second_signal_cuts_the_drain_short(processes):
    node = processes.start("a", "--lame-duck", "1h")
    wire = await Wire.open(node.clients)
    await wire.exchange()
    node.signal(signal.SIGINT)
    await wire.line()
    assert await node.stop() == 0
    wire.close()


async def test_a_look_up_that_hangs_does_not_hold_up_the_exit(processes):
    node = processes.start(
        "a", "--join", "stuck.test", "--log-format", "json", command=(sys.executable, "-c", HANGING_DNS)
    )
    assert not (await node.status())["ready"]
    assert await node.stop() == 0
    assert [json.loads(line)["kind"] for line in node.log.splitlines()][-1] == "stop"


async def test_sighup_rotates_the_key_and_a_wrong_file_changes_nothing(processes, tmp_path):
    keys = tmp_path / "keys"
    keys.write_text(KEY)
    a, b = await processes.mesh("a", "b", flags=["--key-file", keys])

    async def reload(text, outcome):
        keys.write_text(text)
        for node in (a, b):
            before = node.log.count(outcome)
            node.signal(signal.SIGHUP)
            await until(lambda node=node, before=before: node.log.count(outcome) > before)
            await publisher.publish("s", text)
            assert (await events.next(PATIENCE_S)).data == text.encode()

    async with a.connect() as publisher, b.connect() as mesh, mesh.subscribe("s") as events:
        await reload("half a k", "kept the old settings")
        await reload(f"{KEY}\n{NEW_KEY}", "reloaded keys (2 valid)")
        await reload(NEW_KEY, "reloaded keys (1 valid)")
        stale = processes.start("stale", "--join", a.listen, key=KEY)
        await formed([a, b, processes.start("new", "--join", a.listen, key=NEW_KEY)])
        assert (await stale.status())["links"] == 0


async def test_a_node_that_was_paused_gets_what_was_published_meanwhile(processes):
    a, b = await processes.mesh("a", "b")
    async with a.connect() as publisher, b.connect() as mesh, mesh.subscribe("s") as events:
        b.signal(signal.SIGSTOP)
        receipt = asyncio.ensure_future(publisher.publish("s", "meanwhile", receipt=True))

        async def took_it_for_dead():
            return not await publisher.peers()

        await until(took_it_for_dead)
        b.signal(signal.SIGCONT)
        assert (await events.next(PATIENCE_S)).data == b"meanwhile"
        assert (await receipt).reached == ("b",)

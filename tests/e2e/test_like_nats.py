"""One suite, run against three overlayd nodes and against a cluster of three nats-servers, and through their leaves."""

import asyncio
import contextlib
import importlib.util
import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import nats
import nats.errors
import pytest

from tests.nats_servers import ANY_PORT, NatsServers, known
from tests.nodes import Wire
from tests.processes import PATIENCE_S, Processes, until

CLIENTS = Path(__file__).with_name("clients")
TRANSCRIPT = "reply hello\nevent first\nevent second\nheader value\nlimited first\nno responders\n"


# The hub, and for each of the three ports whether it is that of a leaf attached there.
LAYOUTS = {
    "overlayd": ("overlayd", (False, False, False)),
    "nats-server": ("nats-server", (False, False, False)),
    "leaves of overlayd": ("overlayd", (True, True, True)),
    "leaves of nats-server": ("nats-server", (True, True, True)),
    "from a leaf of overlayd": ("overlayd", (True, False, False)),
    "to a leaf of overlayd": ("overlayd", (False, False, True)),
}


async def start_hub(kind, processes, servers):
    """Three pairs of a client port and a leaf port. The first and last overlayd nodes have no link of their own."""
    if kind == "overlayd":
        chain = await processes.chain("a", "b", "c", flags=["--leafnodes", "127.0.0.1:0"])
        return [(node.clients, node.leafnodes) for node in chain]
    ports, routes = [], []
    for _ in range(3):
        routing = f"cluster {{ name: hub, listen: '{ANY_PORT}', pool_size: -1, routes: [{', '.join(routes)}] }}"
        server = await servers.start(f"listen: {ANY_PORT}\nleafnodes {{ listen: '{ANY_PORT}' }}\n{routing}")
        routes.append(f'"nats://{await server.address("route")}"')
        ports.append((server.clients, await server.address("leafnode")))
    return ports


async def start_layout(kind, leaves, processes, servers):
    addresses = []
    for (clients, leafnodes), is_leaf in zip(await start_hub(kind, processes, servers), leaves, strict=True):
        addresses.append((await servers.leaf(f"leaf{len(addresses)}", leafnodes)).clients if is_leaf else clients)
    async with await nats.connect(addresses[0]) as first, await nats.connect(addresses[2]) as last:
        await known(last, first)
    return addresses


@pytest.fixture(scope="module", params=LAYOUTS)
def cluster(request, tmp_path_factory):
    """Three client ports."""
    folder = tmp_path_factory.mktemp("cluster")
    with Processes(folder) as processes, NatsServers(folder) as servers:
        yield asyncio.run(start_layout(*LAYOUTS[request.param], processes, servers))


@pytest.fixture
async def connect(cluster):
    async with contextlib.AsyncExitStack() as stack:

        async def connect(server, **options):
            return await stack.enter_async_context(await nats.connect(cluster[server], connect_timeout=60, **options))

        yield connect


@pytest.fixture
def s():
    """A subject of this test's own."""
    return uuid.uuid4().hex


async def take(subscription, count):
    return [await subscription.next_msg(PATIENCE_S) for _ in range(count)]


async def test_wildcards(connect, s):
    publisher, subscriber = await connect(0), await connect(2)
    expected = {"a": "a", "*": "a a*", "a.*": "a.b", "*.b.*": "a.b.c", "a.>": "a.b a.b.c"}
    subscriptions = {pattern: await subscriber.subscribe(f"{s}.{pattern}") for pattern in expected}
    everything = await subscriber.subscribe(f"{s}.>")
    await known(subscriber, publisher)
    for subject in ("a", "a.b", "a.b.c", "a*", "z.z"):
        await publisher.publish(f"{s}.{subject}", subject.encode())
    await take(everything, 5)
    for pattern, subscription in subscriptions.items():
        messages = await take(subscription, subscription.pending_msgs)
        assert b" ".join(message.data for message in messages).decode() == expected[pattern]


async def test_payloads_arrive_whole_and_in_order_across_subjects(connect, s):
    publisher, subscriber = await connect(0), await connect(2)
    subscription = await subscriber.subscribe(f"{s}.*")
    await known(subscriber, publisher)
    payloads = [b"", b"\r\nPING\r\n", os.urandom(publisher.max_payload), *(b"%d" % n for n in range(1000))]
    for number, payload in enumerate(payloads):
        await publisher.publish(f"{s}.{number % 7}", payload)
    assert [message.data for message in await take(subscription, len(payloads))] == payloads


async def test_headers_and_reply_subjects_pass_and_nothing_is_added(connect, s):
    publisher, subscriber = await connect(0), await connect(2)
    subscription = await subscriber.subscribe(s)
    await known(subscriber, publisher)
    await publisher.publish(s, b"plain")
    await publisher.publish(s, b"", reply="back", headers={"Trace-Id": "a: é"})
    plain, full = await take(subscription, 2)
    assert (plain.headers, plain.reply, full.headers, full.reply) == (None, "", {"Trace-Id": "a: é"}, "back")


async def test_each_queue_group_gets_each_event_once(connect, s):
    clients, got = [await connect(server) for server in (0, 1, 2, 2)], {"one": [], "other": [], "": []}
    for client in clients[1:]:
        for queue, numbers in got.items():

            async def note(message, numbers=numbers):
                numbers.append(int(message.data))

            await client.subscribe(s, queue, note)
        await known(client, clients[0])
    for number in range(50):
        await clients[0].publish(s, b"%d" % number)
    await until(lambda: len(got[""]) == 150)
    for client in clients[1:]:
        await known(client, clients[0])
    assert sorted(got["one"]) == sorted(got["other"]) == list(range(50))


async def test_no_echo_passes_over_the_publisher_in_its_queue_group_too(connect, s):
    publisher, other = await connect(0, no_echo=True), await connect(2)
    own = [await publisher.subscribe(s), await publisher.subscribe(s, "workers")]
    member = await other.subscribe(s, "workers")
    await known(other, publisher)
    await publisher.publish(s, b"x")
    await take(member, 1)
    await publisher.flush()
    assert [subscription.pending_msgs for subscription in own] == [0, 0]


@pytest.mark.parametrize("old_style", [False, True])
async def test_a_connections_very_first_request_gets_its_reply(connect, s, old_style):
    responder = await connect(2)

    async def double(request):
        await request.respond(request.data * 2)

    await responder.subscribe(s, cb=double)
    await known(responder, await connect(0))
    for _ in range(10):
        assert (await (await connect(0)).request(s, b"ab", PATIENCE_S, old_style)).data == b"abab"


async def test_no_responders_before_a_subscription_and_after_its_end(connect, s):
    asker, responder = await connect(0), await connect(2)
    for _ in range(2):
        with pytest.raises(nats.errors.NoRespondersError):
            await asker.request(s, timeout=PATIENCE_S)
        await (await responder.subscribe(s)).unsubscribe()
        await known(responder, asker)


async def test_a_drain_hands_over_what_had_been_sent(connect, s):
    client, got = await connect(1), []

    async def note(message):
        got.append(message.data)

    await client.subscribe(s, cb=note)
    for _ in range(100):
        await client.publish(s, b"x")
    await until(lambda: got)
    await client.drain()
    assert len(got) == 100


HEADERS = {"headers": True, "no_responders": True}
BLOCK = b"NATS/1.0\r\nA: 1\r\nA: 2\r\n\r\n"


@pytest.mark.parametrize(
    ("options", "said", "heard"),
    [
        ({"verbose": True}, b"SUB @ 1\r\nPUB @ 1\r\nx\r\nUNSUB 1\r\n", b"+OK\r\n" * 3 + b"MSG @ 1 1\r\nx\r\n+OK\r\n"),
        ({}, b"sub\t@  1\npub @  r\t1\nx\r\n", b"MSG @ 1 r 1\r\nx\r\n"),
        ({}, b"SUB @ 1\r\nPUB @ 0\r\n\r\nUNSUB 1 2\r\n" + b"PUB @ 0\r\n\r\n" * 3, b"MSG @ 1 0\r\n\r\n" * 2),
        ({}, b"SUB @ 1\r\nPUB @ 0\r\n\r\nUNSUB 1 1\r\nPUB @ 0\r\n\r\n", b"MSG @ 1 0\r\n\r\n"),
        ({}, b"SUB @ 1\r\nSUB @.b 1\r\nPUB @.b 0\r\n\r\nUNSUB 7\r\n", b""),
        ({"echo": False}, b"SUB @ 1\r\nPUB @ 0\r\n\r\n", b""),
        ({}, b"SUB @.* 1\r\nPUB @.* 0\r\n\r\n", b"MSG @.* 1 0\r\n\r\n"),
        ({"pedantic": True}, b"PUB @.* 0\r\n\r\n", b"-ERR 'Invalid Publish Subject'\r\n"),
        ({}, b"SUB @..b 1\r\nSUB @.>.b 1\r\n", b"-ERR 'Invalid Subject'\r\n" * 2),
        (HEADERS, b"SUB @ 1\r\nHPUB @ 24 25\r\n%bx\r\n" % BLOCK, b"HMSG @ 1 24 25\r\n%bx\r\n" % BLOCK),
        (HEADERS, b"SUB @ 1\r\nPUB no @ 0\r\n\r\n", b"HMSG @ 1 34 34\r\nNATS/1.0 503\r\nNats-Subject: no\r\n\r\n\r\n"),
        ({"headers": True}, b"SUB @ 1\r\nPUB no @ 0\r\n\r\n", b""),
        ({"no_responders": True}, b"", b"-ERR 'no responders requires headers support'\r\n<closed>"),
        ({"protocol": 7}, b"", b"-ERR 'invalid client protocol'\r\n<closed>"),
        ({}, b"HELLO\r\n", b"-ERR 'Unknown Protocol Operation'\r\n<closed>"),
        ({}, b"PUB @ 1\r\nxyz\r\n", b"-ERR 'Unknown Protocol Operation'\r\n<closed>"),
        ({}, b"PUB @ 1048577\r\n", b"-ERR 'Maximum Payload Violation'\r\n<closed>"),
    ],
    ids=range(17),
)
async def test_byte_for_byte(cluster, s, options, said, heard):
    wire = await Wire.open(cluster[0], **options)
    assert await wire.exchange(said.replace(b"@", s.encode())) == heard.replace(b"@", s.encode())
    wire.close()


def transcript_of(words, cluster):
    urls = [f"nats://{cluster[server]}" for server in (0, 2)]
    return subprocess.run([*words, *urls], stdout=subprocess.PIPE, text=True, check=True, timeout=PATIENCE_S).stdout


@pytest.mark.skipif(not (shutil.which("cc") and Path("/usr/include/nats/nats.h").exists()), reason="needs libnats-dev")
def test_the_c_client(cluster, tmp_path):
    subprocess.run(["cc", "-o", tmp_path / "client", CLIENTS / "libnats_client.c", "-lnats"], check=True)
    assert transcript_of([tmp_path / "client"], cluster) == TRANSCRIPT


def test_nats_core(cluster):
    python = sys.executable if importlib.util.find_spec("nats.client") else os.environ.get("NATS_CORE_PYTHON")
    if not python:
        pytest.skip("nats-core needs Python 3.13: run the tests with that, or name one that has it in NATS_CORE_PYTHON")
    assert transcript_of([python, CLIENTS / "nats_core_client.py"], cluster) == TRANSCRIPT

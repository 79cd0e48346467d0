import asyncio
import contextlib
import random
import time

import pytest

from overlayd.daemon.endpoints import Endpoint
from overlayd.daemon.net.udp import open_socket
from overlayd.lab.emulation.network import ORDERS_WITHIN_NS, EmulationError, Fault, Folder, Network, in_force
from overlayd.lab.emulation.wire import EmulatedSocket, Wire
from overlayd.lab.latency import LatencyTable
from overlayd.wire.buffers import Datagrams
from overlayd.wire.names import is_node_name

MS = 1_000_000
A, B, C = range(3)


@pytest.fixture
def folder(tmp_path):
    folder = Folder(tmp_path)
    table = LatencyTable(["a", "b", "c"], [[0, 30, 50], [30, 0, 10], [50, 10, 0]], uplink_bps={"c": 8e6})
    folder.create(Network.of(table, 800e3))
    return folder


def test_an_uplink_sends_one_datagram_after_another_with_headers(folder):
    wire = Wire(folder, A)
    assert [wire.depart(972, now) for now in (0, 0, 5 * MS, 100 * MS)] == [10 * MS, 20 * MS, 30 * MS, 110 * MS]
    assert Wire(folder, C).depart(972, 0) == MS


def test_a_full_uplink_drops_and_recovers(folder):
    wire = Wire(folder, C)
    departures = [wire.depart(972, 0) for _ in range(300)]
    assert departures == [(n + 1) * MS for n in range(251)] + [None] * 49
    assert wire.depart(972, 2 * MS) == 252 * MS


def test_faults_reach_a_running_wire(folder):
    wire, clock = Wire(folder, B, random.Random(1).random), iter(range(0, 10**12, ORDERS_WITHIN_NS))

    def after(fault):
        folder.order(fault)
        return [wire.arrive(sender, 0, next(clock)) for sender in (A, C)]

    assert after(Fault("cut", "b", "a", one_way=True)) == [30 * MS, 10 * MS]
    assert after(Fault("cut", "b", "a")) == [None, 10 * MS]
    assert after(Fault("delay", value=5)) == [None, 15 * MS]
    assert after(Fault("heal", "a")) == [30 * MS, 15 * MS]
    assert after(Fault("heal")) == [30 * MS, 10 * MS]
    folder.order(Fault("loss", "c", value=0.25))
    now = next(clock)
    assert 200 < sum(wire.arrive(C, 0, now) is None for _ in range(1000)) < 300
    folder.order(Fault("uplink", "b", one_way=True, value=80e3))
    now = next(clock)
    assert wire.depart(972, now) == now + 100 * MS


@pytest.mark.parametrize("seed", range(10))
def test_dropping_replaced_faults_changes_nothing(folder, seed):
    rng, history = random.Random(seed), []
    for _ in range(30):
        a, b = rng.choice([(None, None), (rng.choice("abc"), None), rng.sample("abc", 2)])
        kind = rng.choice(["cut", "loss", "delay", "heal"])
        history.append(Fault(kind, a, b, a is not None and rng.random() < 0.4, rng.random()))
        folder.order(history[-1])
        kept = folder.faults()
        assert all(in_force(kept, a, b) == in_force(history, a, b) for a in "abc" for b in "abc" if a != b)
    folder.order(Fault("heal"))
    assert folder.faults() == []


def test_orders_name_real_nodes(folder):
    with pytest.raises(EmulationError, match="no node 'z', only a, b, c"):
        folder.order(Fault("cut", "a", "z"))
    assert folder.faults() == []


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("faults.json", '[{"kind": "flood"}]', r'\[0\].kind: expected one of "cut", "loss"'),
        ("faults.json", '[{"kind": "loss", "value": "5%"}]', r"\[0\].value: expected a number of 0 or more"),
        ("faults.json", '[{"kind": "loss", "value": 5}]', "a share from 0 to 1, not 5"),
        ("faults.json", '[{"kind": "uplink"}]', "an uplink needs a value"),
        ("faults.json", "{}", "expected a list"),
        ("network.json", '{"names": ["a"]}', '"one_way_ms" is missing'),
        ("network.json", '{"names": ["a"], "one_way_ms": [[]], "uplink_bps": [9], "description": ""}', "1 rows of 1"),
        ("testbed.json", '{"image": null, "token": null, "node_flags": "-v"}', "node_flags: expected a list"),
        ("node-0.pid", "0", "expected a whole number of 1 or more"),
    ],
)
def test_a_damaged_file_is_named_with_the_place(folder, file, content, cause):
    (folder.path / file).write_text(content)
    with pytest.raises(EmulationError, match=f"{file} is damaged: .*{cause}"), folder.reading(folder.path / file):
        pass


def test_any_labels_become_distinct_node_names():
    labels = ["Washington, D.C.", "Washington D.C.", ",", "é" * 100, "é" * 101]
    names = Network.of(LatencyTable(labels, []), 1e6).names
    assert names[:3] == ["Washington D.C.", "Washington D.C.-2", "node"]
    assert len(set(names)) == 5
    assert all(map(is_node_name, names))


def bound():
    return open_socket(Endpoint("127.0.0.1", 0), 1 << 16)


def send(sock, datagram, address):
    batch = Datagrams()
    batch.append(datagram, address)
    sock.send(batch)


async def arrivals(sock):
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    while True:
        loop.add_reader(sock.fileno(), readable.set)
        await readable.wait()
        loop.remove_reader(sock.fileno())
        readable.clear()
        sock.receive(batch := Datagrams())
        for datagram, address in batch:
            yield datagram, address


async def test_datagrams_are_never_early_and_outlive_their_sender(folder):
    a, b = (EmulatedSocket(bound(), Wire(folder, site), site) for site in (A, B))
    address, sent = a.getsockname(), time.monotonic()
    for letter in b"xyz":
        send(a, bytes([letter]) * 972, b.getsockname())
    a.close()
    at_b = arrivals(b)
    for number, letter in enumerate(b"xyz", 1):
        assert await anext(at_b) == (bytes([letter]) * 972, address)
        assert time.monotonic() - sent >= 0.030 + 0.010 * number
    b.close()


async def test_a_plain_socket_is_answered_plainly(folder):
    emulated = EmulatedSocket(bound(), Wire(folder, A), A)
    with contextlib.closing(bound()) as plain:
        send(plain, b"hello", emulated.getsockname())
        assert await anext(arrivals(emulated)) == (b"hello", plain.getsockname())
        send(emulated, b"welcome", plain.getsockname())
        assert await anext(arrivals(plain)) == (b"welcome", emulated.getsockname())
    emulated.close()

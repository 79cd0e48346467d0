"""The driver with more to read than a turn has room for."""

import asyncio
import socket
import time
from itertools import count, pairwise
from random import Random

import pytest

from overlayd.daemon.net.driver import TURN_US, Driver, now_us
from overlayd.node.api import Config
from overlayd.node.core import Node
from overlayd.node.timers import NEVER
from overlayd.wire.datagrams import PROBE
from tests.processes import until


class CrowdedSocket:
    """Holds a thousand datagrams, each of which has waited long."""

    def __init__(self):
        self.left = 1000
        self._ends = socket.socketpair()

    def ring(self):
        self._ends[1].send(b"readable")

    def fileno(self):
        return self._ends[0].fileno()

    def receive(self, batch):
        for _ in range(min(self.left, 100)):
            self.left -= 1
            batch.append(self.datagram(self.left), ("127.0.0.1", 1), 50_000)
        return self.left > 0

    def take_drops(self):
        return 3

    def datagram(self, number):
        return b"noise" * 100

    def close(self):
        for end in self._ends:
            end.close()


@pytest.fixture
async def driven():
    sock = CrowdedSocket()
    node = Node(Config("a", (bytes(32),)), Random(0), now_us())
    node.probes.on_datagram = lambda datagram, address: 1 / 0
    driver = Driver(node, sock, lambda notices: None)
    yield driver, sock
    driver.close()
    sock.close()


async def test_a_busy_client_does_not_starve_the_socket(driven):
    driver, sock = driven
    sock.ring()
    deadline_us = now_us() + 30_000_000
    while sock.left and now_us() < deadline_us:
        driver.turn()
        await asyncio.sleep(0)
    assert not sock.left


async def test_turns_in_a_row_read_the_socket_themselves(driven, monkeypatch):
    """The event loop may serve many flooding clients before it looks at the socket."""
    driver, sock = driven
    monkeypatch.setattr("overlayd.daemon.net.driver.monotonic_ns", count(1000 * now_us(), 50_000).__next__)
    for _ in range(200):
        driver.turn()
    assert not sock.left


async def test_a_fault_with_one_datagram_does_not_stop_the_reading(driven, caplog):
    driver, sock = driven
    sock.datagram = lambda number: bytes([PROBE]) if number == 900 else b"noise"
    sock.ring()
    await until(lambda: driver._node.links.ingress.received_datagrams == 1000)
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    caplog.clear()


async def test_what_the_kernel_dropped_shows_in_the_status(driven):
    driver, _ = driven
    driver._drops_due_us = 0
    before = driver._node.context.drops["socket_buffer"]
    driver.turn()
    assert driver._node.status(now_us()).drops["socket_buffer"] == before + 3


async def test_a_starved_node_takes_its_turns_however_much_waits(driven):
    """Keepalives leave in a turn, and a whole batch may take longer than the neighbours wait."""
    driver, sock = driven
    node, read_at_turns = driver._node, [0]
    driver._on_turn = lambda notices: read_at_turns.append(node.links.ingress.received_datagrams)
    node.probes.on_datagram = lambda datagram, address: time.sleep(1.1 * TURN_US / 1e6)
    sock.datagram = lambda number: bytes([PROBE])
    sock.ring()
    await until(lambda: node.links.ingress.received_datagrams > 40)
    assert max(after - before for before, after in pairwise(read_at_turns)) <= 2


async def test_reads_are_coalesced_only_amid_a_large_event(driven):
    driver, sock = driven
    driver._drops_due_us, driver._coalesce_us = NEVER, 3_000

    def read_two():
        sock.left, driver._woken_us = 2, now_us() + 60_000_000  # as if the read before were only just over
        driver._on_readable()

    read_two()
    assert driver._coalescing is None
    driver._node.reorder_buffer.held_bytes = 100_000
    read_two()
    assert driver._coalescing is not None

    sock.left = 5
    await until(lambda: not sock.left and driver._coalescing is None)
    sock.left = 1
    sock.ring()
    await until(lambda: not sock.left)

"""The driver on a host so busy that its socket is polled."""

import asyncio
import socket
import time
from itertools import pairwise
from random import Random

import pytest

from overlayd.daemon.net.driver import TURN_US, Driver, now_us
from overlayd.daemon.net.reader import BATCH_DATAGRAMS
from overlayd.node.api import Config
from overlayd.node.core import Node
from overlayd.wire.datagrams import PROBE
from tests.processes import until


class CrowdedSocket:
    """Holds a thousand datagrams, each of which has waited long, and gives them out one at a time at first."""

    def __init__(self):
        self.left = 1000
        self._reads = 0
        self._ends = socket.socketpair()
        self._ends[1].send(b"readable")

    def fileno(self):
        return self._ends[0].fileno()

    def receive(self):
        self._reads += 1
        count = min(self.left, 1 if self._reads < 4 else BATCH_DATAGRAMS)
        self.left -= count
        return [(self.datagram(self.left + place), ("127.0.0.1", 1), 50_000) for place in range(count)]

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
    deadline_us = now_us() + 30_000_000
    while sock.left and now_us() < deadline_us:
        driver.turn()
        await asyncio.sleep(0)
    assert not sock.left


async def test_a_fault_with_one_datagram_does_not_stop_the_reading(driven, caplog):
    driver, sock = driven
    sock.datagram = lambda number: bytes([PROBE]) if number == 900 else b"noise"
    await until(lambda: driver._node.context.received_datagrams == 1000)
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    caplog.clear()


async def test_a_starved_node_takes_its_turns_however_much_waits(driven):
    """Keepalives leave in a turn, and a whole batch may take longer than the neighbours wait."""
    driver, sock = driven
    node, read_at_turns = driver._node, [0]
    driver._on_turn = lambda notices: read_at_turns.append(node.context.received_datagrams)
    node.probes.on_datagram = lambda datagram, address: time.sleep(1.1 * TURN_US / 1e6)
    sock.datagram = lambda number: bytes([PROBE])
    await until(lambda: node.context.received_datagrams > 40)
    assert max(after - before for before, after in pairwise(read_at_turns)) <= 2

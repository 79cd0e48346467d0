"""The driver on a host so busy that its socket is polled."""

import asyncio
import socket
import time
from itertools import pairwise
from random import Random

import pytest

from overlayd.daemon.driver import BATCH_US, Driver, now_us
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

    def recvfrom(self, size):
        self._reads += 1
        if not self.left or (self._reads < 8 and not self._reads % 2):
            raise BlockingIOError
        self.left -= 1
        return self.datagram(), ("127.0.0.1", 1)

    def datagram(self):
        return b"noise"

    def waited_us(self):
        return 50_000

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
    _, sock = driven
    sock.datagram = lambda: bytes([PROBE]) if sock.left == 900 else b"noise"
    await until(lambda: not sock.left)
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    caplog.clear()


async def test_a_starved_node_takes_its_turns_however_much_waits(driven):
    """Keepalives leave in a turn, and a whole batch may take longer than the neighbours wait."""
    driver, sock = driven
    left_at_turns = [sock.left]
    driver._on_turn = lambda notices: left_at_turns.append(sock.left)
    sock.datagram = lambda: time.sleep(1.1 * BATCH_US / 1e6) or b"noise"
    await until(lambda: sock.left < 980)
    assert max(before - after for before, after in pairwise(left_at_turns)) == 1

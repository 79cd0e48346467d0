"""A leaf that a test speaks for byte by byte, and ways to ask a daemon about its leaves."""

import contextlib
import json
from unittest import mock

from tests.nodes import Wire
from tests.processes import until

PORT = {"leafnodes": "127.0.0.1:0"}


def port(daemon):
    return daemon.addresses["leafnodes"]


def clients(daemon):
    return daemon.addresses["clients"]


def attached(daemon):
    return {leaf["name"]: leaf for leaf in daemon.status()["leaves"]}


async def until_attached(daemon, *names):
    await until(lambda: set(attached(daemon)) == set(names), f"exactly {names} at {daemon.name}")


@contextlib.contextmanager
def full(daemon):
    """The node takes no publishes meanwhile, as when its receivers are far behind."""
    with mock.patch.object(daemon.node, "can_publish_at", return_value=False):
        yield
    daemon.admin.turn_soon()


class WireLeaf(Wire):
    @classmethod
    async def greet(cls, nodes, daemon, name="leaf", says=b"", receive_buffer=None, **options):
        wire = await cls.open(port(daemon), greet=False, receive_buffer=receive_buffer)
        nodes.callback(wire.close)
        wire.send(b"CONNECT %b\r\n%bPONG\r\n" % (json.dumps({"name": name, "headers": True} | options).encode(), says))
        return wire

    @classmethod
    async def attach(cls, nodes, daemon, *words, **options):
        wire = await cls.greet(nodes, daemon, *words, **options)
        assert (await wire.next()).startswith(b"LS+ $LDS.")
        return wire

    async def line(self):
        if (line := await super().line()) == b"PING\r\n":
            self.send(b"PONG\r\n")
        return line

    async def next(self):
        operation = await super().next()
        if operation.startswith(b"LMSG"):
            operation += await self.reader.readexactly(int(operation.split()[-1]) + 2)
        return operation

    async def until(self, wanted):
        """Returns what came before it."""
        before = []
        while (operation := await self.next()) != wanted:
            assert operation, f"closed after {before}"
            before.append(operation)
        return before

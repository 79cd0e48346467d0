"""Daemons inside a test's own loop, and a client that speaks the protocol byte by byte."""

import asyncio
import contextlib
import json
import socket

import overlayd
from overlayd.daemon.config.settings import make_settings
from overlayd.daemon.net.driver import now_us
from overlayd.daemon.server import Daemon
from overlayd.wire.buffers import Datagrams
from tests.processes import KEY, PATIENCE_S, until


class Wire:
    """A bare connection to a client port."""

    @classmethod
    async def open(cls, address, *, greet=True, receive_buffer=None, **options):
        wire, sock = cls(), socket.socket()
        if receive_buffer:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setblocking(False)
        host, _, port = address.rpartition(":")
        await asyncio.get_running_loop().sock_connect(sock, (host, int(port)))
        wire.reader, wire.writer = await asyncio.open_connection(sock=sock)
        wire.info = json.loads((await wire.line()).removeprefix(b"INFO"))
        if greet:
            options = {"verbose": False, "pedantic": False, "protocol": 1} | options
            wire.send(b"CONNECT %b\r\n" % json.dumps(options).encode())
        return wire

    def send(self, data):
        self.writer.write(data)

    def publish(self, subject, data=b"", *headers, reply=b""):
        if headers:
            block = b"\r\n".join([b"NATS/1.0", *headers, b"", b""])
            self.send(b"HPUB %b %b %d %d\r\n%b%b\r\n" % (subject, reply, len(block), len(block + data), block, data))
        else:
            self.send(b"PUB %b %b %d\r\n%b\r\n" % (subject, reply, len(data), data))

    async def line(self):
        return await asyncio.wait_for(self.reader.readline(), PATIENCE_S)

    async def next(self):
        """The next operation, with its payload; empty at the end. Skips what servers send when they please."""
        try:
            while (line := await self.line()).startswith((b"INFO", b"PING")):
                pass
            if line.startswith((b"MSG", b"HMSG")):
                line += await self.reader.readexactly(int(line.split()[-1]) + 2)
        except ConnectionResetError:
            return b""
        return line

    async def exchange(self, data=b""):
        """Sends `data`, and returns all that comes before the answer to a PING, or else up to `<closed>`."""
        self.send(data + b"PING\r\n")
        heard = []
        while (operation := await self.next()) not in (b"PONG\r\n", b""):
            heard.append(operation)
        return b"".join(heard) + (b"" if operation else b"<closed>")

    def close(self):
        if not self.writer.is_closing() or self.writer.transport.get_write_buffer_size():
            self.writer.transport.abort()


class Tap:
    """Stands between a daemon and its socket, and loses the datagrams that `loses(address)` picks."""

    def __init__(self, sock):
        self.fileno, self.getsockname = sock.fileno, sock.getsockname
        self.receive, self.take_drops, self.close = sock.receive, sock.take_drops, sock.close
        self.loses = lambda address: False
        self._socket = sock

    def send(self, batch):
        kept = Datagrams()
        for datagram, address in batch:
            if not self.loses(address):
                kept.append(datagram, address)
        return self._socket.send(kept)


class Nodes(contextlib.AsyncExitStack):
    """Closes all that it started at the end of its `async with`."""

    async def start(self, name, **settings):
        alone = {} if "join" in settings or "peer" in settings else {"alone_after": "0s"}
        ours = {"listen": "127.0.0.1:0", "clients": "127.0.0.1:0", "http": "off", "key": KEY, "uplink": "1Gbit"}

        def tap(sock):
            daemon.tap = Tap(sock)
            return daemon.tap

        daemon = Daemon(make_settings(name=name, **ours | {"lame_duck": "0s"} | alone | settings), tap)
        await daemon.start()
        self.callback(daemon.close)
        return daemon

    async def chain(self, *names, **settings):
        daemons = [await self.start(names[0], choose_links=False, **settings)]
        for name in names[1:]:
            daemons.append(await self.start(name, peer=daemons[-1].addresses["listen"], **settings))
        await formed(daemons)
        return daemons

    async def wire(self, daemon, **options):
        wire = await Wire.open(daemon.addresses["clients"], **options)
        self.callback(wire.close)
        return wire

    async def connect(self, daemon, **access):
        mesh = await overlayd.connect(daemon.addresses["clients"], timeout=PATIENCE_S, **access)
        # As after Ctrl-C, so that a test's end waits for no flush.
        self.push_async_callback(mesh.__aexit__, KeyboardInterrupt)
        return mesh


async def formed(daemons):
    await until(
        lambda: all(each.is_ready and each.node.status(now_us()).nodes == len(daemons) for each in daemons),
        "the mesh to form",
    )

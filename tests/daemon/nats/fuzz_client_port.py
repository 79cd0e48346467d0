"""Fuzzes the client port with atheris: `python -m tests.daemon.nats.fuzz_client_port -max_total_time=60`.

Each input must parse the same whole and in pieces. It is then said to a real daemon, which must not raise, and must
have forgotten the client afterwards.
"""

import asyncio
import importlib.machinery
import logging
import sys
from pathlib import Path

import atheris

# The source is instrumented, since the compiled module would tell the fuzzer nothing.
FOLDER = str(Path(__file__).parents[3] / "overlayd/daemon")
sys.path_importer_cache[FOLDER] = importlib.machinery.FileFinder(
    FOLDER, (importlib.machinery.SourceFileLoader, [".py"])
)
with atheris.instrument_imports(include=["overlayd.daemon"]):
    from overlayd.daemon.config.settings import make_settings
    from overlayd.daemon.nats.connection import Connection
    from overlayd.daemon.nats.protocol import Parser
    from overlayd.daemon.server import Daemon

# The fuzzer would seldom get a size right by itself, so each byte from 0xF0 up spells one of these, with its sizes.
PHRASES = [
    b'CONNECT {"headers":true,"no_responders":true,"echo":false,"protocol":1,"name":"%b"}\r\n',
    b"SUB %b 1\r\n",
    b"SUB > q%b 2\r\n",
    b"SUB > 3\r\nSUB r 4\r\nSUB $OVERLAY.EXTRAS 5\r\nUNSUB %b\r\n",
    b"PUB %b r 0\r\n\r\n",
]
HEADERS = [b"", *(b"Overlay-%b: " % name for name in b"To Deadline Delivery Algorithm Receipt Confirm".split())]


class Transport(asyncio.Transport):
    def __init__(self):
        super().__init__()
        self.closing = False

    def write(self, data):
        assert data.endswith(b"\r\n")

    def is_closing(self):
        return self.closing

    def close(self):
        self.closing = True

    def pause_reading(self):
        pass

    resume_reading = pause_reading


def spell(data):
    said = b""
    for part in data.split(b"\xfe"):
        kind, text = part[0] - 0xF0 if part else -1, part[1:]
        if kind < 0:
            said += part
        elif kind < len(PHRASES):
            said += PHRASES[kind] % text
        elif kind - len(PHRASES) < len(HEADERS):
            block = b"NATS/1.0\r\n%b%b\r\n\r\n" % (HEADERS[kind - len(PHRASES)], text)
            said += b"HPUB s r %d %d\r\n%b\r\n" % (len(block), len(block), block)
        else:
            said += b"PUB $OVERLAY.PLAN r %d\r\n%b\r\n" % (len(text), text)
    return said


def parse(data, step):
    parser, operations = Parser(1024), []
    for start in range(0, len(data), step):
        parser.feed(data[start : start + step])
        operations += parser.take(len(data) + 1)
    return operations


async def say(data):
    connection = Connection(daemon.port, daemon.port.services, 1)
    connection.connection_made(Transport())
    connection.data_received(data)
    connection.connection_lost(None)
    while daemon.port.connections or connection.client.subscriptions:
        await asyncio.sleep(0)


def check(data):
    said = spell(data[1:])
    assert parse(said, len(said) + 1) == parse(said, 1 + sum(data[:1]) % 16)
    loop.run_until_complete(say(said))
    assert not faults, faults


faults = []
logger = logging.getLogger("overlayd.daemon")
logger.filters = [lambda record: record.exc_info and faults.append(record.exc_info)]
loop = asyncio.new_event_loop()
loop.set_exception_handler(lambda loop, context: faults.append(context))
daemon = Daemon(make_settings(listen="127.0.0.1:0", clients="off", http="off", alone_after="0s", max_event="1KiB"))
loop.run_until_complete(daemon.start())
atheris.Setup(sys.argv, check)
atheris.Fuzz()

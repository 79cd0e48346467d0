"""Fuzzes the leaf port with atheris: `python -m tests.daemon.leaf.fuzz_leaf_port -max_total_time=60`.

Each input must parse the same whole and in pieces. It is then said to a real daemon, most often after a proper
greeting. The daemon must not raise, and must have forgotten the leaf afterwards.
"""

import asyncio
import logging
import sys

import atheris

with atheris.instrument_imports(include=["overlayd.daemon.leaf", "overlayd.daemon.broker"]):
    from overlayd.daemon.config.settings import make_settings
    from overlayd.daemon.leaf.connection import State
    from overlayd.daemon.leaf.protocol import Parser
    from overlayd.daemon.server import Daemon

GREETINGS = [b"", b'CONNECT {"name":"a","headers":true}\r\nPONG\r\n', b'CONNECT {"name":"a","cluster":"c"}\r\nPONG\r\n']
# The fuzzer would seldom get a size right by itself, so each byte from 0xF0 up spells one of these, with its sizes.
PHRASES = [
    b'CONNECT {"name":"a",%b}\r\n',
    b"LS+ %b\r\n",
    b"LS+ > q %b\r\n",
    b"LS- %b\r\n",
    b"LMSG %b 0\r\n\r\n",
    b"LMSG s + r q%b 0\r\n\r\n",
]
HEADERS = [b"", *(b"Overlay-%b: " % name for name in b"To Priority Delivery Receipt Confirm".split())]


class Transport(asyncio.Transport):
    closing = False
    write = writelines = pause_reading = resume_reading = abort = lambda *_: None

    def is_closing(self):
        return self.closing

    def close(self):
        self.closing = True


def spell(data):
    said = b""
    for part in data.split(b"\xfe"):
        kind, text = part[0] - 0xF0 if part else -1, part[1:]
        if 0 <= kind < len(PHRASES):
            said += PHRASES[kind] % text
        elif 0 <= kind - len(PHRASES) < len(HEADERS):
            block = b"NATS/1.0\r\n%b%b\r\n\r\n" % (HEADERS[kind - len(PHRASES)], text)
            said += b"HMSG s r %d %d\r\n%b\r\n" % (len(block), len(block), block)
        else:
            said += part
    return said


def parse(data, step):
    parser, operations = Parser(1024), []
    for start in range(0, len(data), step):
        parser.feed(data[start : start + step])
        operations += iter(parser.take, None)
    return operations


async def say(greeting, data):
    connection = daemon.leaf_port._accept(1)
    connection.connection_made(Transport())
    connection.data_received(greeting)
    while greeting and connection.state is not State.ATTACHED:
        await asyncio.sleep(0)
    connection.data_received(data)
    connection.connection_lost(None)
    while daemon.leaf_port.connections or daemon.node.members.own_interests.counts:
        await asyncio.sleep(0)


def check(data):
    said, choice = spell(data[1:]), sum(data[:1])
    assert parse(said, len(said) + 1) == parse(said, 1 + choice % 16)
    loop.run_until_complete(say(GREETINGS[choice % len(GREETINGS)], said))
    assert not faults, faults


faults = []
logger = logging.getLogger("overlayd.daemon")
logger.filters = [lambda record: record.exc_info and faults.append(record.exc_info)]
loop = asyncio.new_event_loop()
loop.set_exception_handler(lambda loop, context: faults.append(context))
ports = {"listen": "127.0.0.1:0", "leafnodes": "127.0.0.1:0", "clients": "off", "http": "off"}
daemon = Daemon(make_settings(**ports, alone_after="0s", max_event="1KiB"))
loop.run_until_complete(daemon.start())
atheris.Setup(sys.argv, check)
atheris.Fuzz()

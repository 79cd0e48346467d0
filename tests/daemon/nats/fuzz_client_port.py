"""Fuzzes the client port. `make fuzz` does so in compiled code. For atheris, which follows the Python code:

    OVERLAYD_COMPILE=never make clean build && pip install atheris
    python -m tests.daemon.nats.fuzz_client_port -max_total_time=60

Each input must parse the same whole and in pieces. It is then said to a real daemon, which must not raise, and must
have forgotten the client afterwards.
"""

import asyncio
import contextlib
import logging
import sys

if __name__ == "__main__":
    import atheris

    instrumented = atheris.instrument_imports(include=["overlayd.daemon"])
else:
    instrumented = contextlib.nullcontext()

with instrumented:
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
SAMPLES = [
    b"\3\xf0a\xfe\xf1s\xfe\xf2\xfePUB s 2\r\nhi\r\nPUB s 2\r\nho\r\nPUB t 10\r\n0123456789\r\nPING\r\n",
    b"\0\xf0\xfe\xf35 2\xfe\xf4s\xfe\xf5\xfe\xf6n\xfe\xf71s\xfe\xfar\xfe\xfbr\xfe\xfc{}",
    b'\7CONNECT {"verbose":false}\r\nsub\t* 1\r\nPUB s r 1\r\nx\r\nHPUB s 12 13\r\nNATS/1.0\r\n\r\nx\r\nUNSUB 1\r\n',
]


class Transport(asyncio.Transport):
    def __init__(self):
        super().__init__()
        self.closing = False

    def write(self, data):
        assert data.endswith(b"\r\n")

    def writelines(self, pieces):
        self.write(b"".join(pieces))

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


def watch_faults(loop):
    """A list that gets every exception which a daemon or the loop would only log. Nothing else is logged."""
    faults = []
    logging.getLogger("overlayd.daemon").filters = [lambda record: record.exc_info and faults.append(record.exc_info)]
    loop.set_exception_handler(lambda loop, context: faults.append(context))
    return faults


class Target:
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._faults = watch_faults(self._loop)
        ports = {"listen": "127.0.0.1:0", "clients": "off", "http": "off"}
        self._daemon = Daemon(make_settings(**ports, alone_after="0s", max_event="1KiB"))
        self._loop.run_until_complete(self._daemon.start())

    def __call__(self, data):
        said = spell(data[1:])
        assert parse(said, len(said) + 1) == parse(said, 1 + sum(data[:1]) % 16)
        self._loop.run_until_complete(self._say(said))
        assert not self._faults, self._faults

    async def _say(self, data):
        port = self._daemon.port
        connection = Connection(port, port.services, 1)
        connection.connection_made(Transport())
        connection.data_received(data)
        connection.connection_lost(None)
        while port.connections or connection.client.subscriptions:
            await asyncio.sleep(0)

    def close(self):
        self._daemon.close()


if __name__ == "__main__":
    atheris.Setup(sys.argv, Target())
    atheris.Fuzz()

"""Servers on loopback, and raw clients of the NATS protocol, for the benchmarks beside this file."""

import contextlib
import json
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PATIENCE_S = 30


class Server(NamedTuple):
    process: subprocess.Popen[bytes]
    port: int  # for clients


def _start(stack: contextlib.ExitStack, words: list[str]) -> subprocess.Popen[bytes]:
    process = stack.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
    stack.callback(process.kill)
    return process


@contextlib.contextmanager
def overlayd_chain(count: int) -> Iterator[list[Server]]:
    """Daemons that each link to the one before, and are told of an uplink that does not limit them."""
    with contextlib.ExitStack() as stack:
        servers, peer = [], []
        for number in range(count):
            words = f"overlayd run --name n{number} --listen 127.0.0.1:0 --clients 127.0.0.1:0 --http off".split()
            words += ["--uplink", "100Gbit", "--choose-links", "false", "--print-addresses", *peer]
            process = _start(stack, words)
            if not (line := process.stdout.readline()):
                raise SystemExit(f"this did not start: {' '.join(words)}")
            addresses = json.loads(line)
            peer = ["--peer", addresses["listen"]]
            servers.append(Server(process, int(addresses["clients"].rpartition(":")[2])))
        yield servers


@contextlib.contextmanager
def nats_pair() -> Iterator[list[Server]]:
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(4)]
        ports = [probe.getsockname()[1] for probe in probes]
    routes = [f"nats://127.0.0.1:{port}" for port in ports[2:]]
    with contextlib.ExitStack() as stack:
        words = f"nats-server -a 127.0.0.1 --cluster_name bench --routes {','.join(routes)}".split()
        yield [
            Server(_start(stack, [*words, "-p", str(port), "--cluster", route]), port)
            for port, route in zip(ports[:2], routes, strict=True)
        ]


def cpu_s(process: subprocess.Popen[bytes]) -> float:
    threads = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def connect(server: Server) -> socket.socket:
    deadline = time.monotonic() + PATIENCE_S
    while (sock := socket.socket()).connect_ex(("127.0.0.1", server.port)):
        sock.close()
        if time.monotonic() > deadline:
            raise SystemExit(f"no server came up on port {server.port}")
        time.sleep(0.05)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.settimeout(PATIENCE_S)
    sock.sendall(b'CONNECT {"verbose":false}\r\n')
    return sock


def publish_line(subject: bytes, payload: bytes) -> bytes:
    return b"PUB %b %d\r\n%b\r\n" % (subject, len(payload), payload)


def wait_for_interest(publisher: socket.socket, subscriber: socket.socket, subject: bytes) -> None:
    """Subscribes, and returns once events arrive and none is still on its way."""
    subscriber.sendall(b"SUB %b 1\r\n" % subject)
    subscriber.settimeout(0.2)
    deadline, heard = time.monotonic() + PATIENCE_S, b""
    while b"MSG" not in heard:
        if time.monotonic() > deadline:
            raise SystemExit("no event reaches the subscriber")
        publisher.sendall(publish_line(subject, b""))
        with contextlib.suppress(TimeoutError):
            heard += subscriber.recv(4096)
    subscriber.settimeout(PATIENCE_S)
    publisher.sendall(publish_line(subject, b"last"))
    while b"last\r\n" not in heard:
        heard += subscriber.recv(4096)

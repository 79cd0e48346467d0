"""Two daemons on loopback against a two-server NATS cluster: events a second, and the delay of a lone event.

Both get the same raw clients, in turns within one run. Needs `overlayd` and `nats-server` on PATH.
"""

import argparse
import base64
import contextlib
import json
import os
import socket
import statistics
import subprocess
import threading
import time
from collections.abc import Iterator

BATCH = 500
MAX_IN_FLIGHT = 40_000  # NATS would cut off a subscriber that falls further behind


def free_port(kind: int = socket.SOCK_STREAM) -> int:
    with socket.socket(socket.AF_INET, kind) as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def commands(system: str, clients: list[int]) -> list[list[str]]:
    if system == "nats":
        routes = [f"nats://127.0.0.1:{free_port()}" for _ in clients]
        flags = ["-a", "127.0.0.1", "--cluster_name", "bench", "--routes", routes[0]]
        return [["nats-server", "-p", str(c), "--cluster", r, *flags] for c, r in zip(clients, routes, strict=True)]
    listens = [f"127.0.0.1:{free_port(socket.SOCK_DGRAM)}" for _ in clients]
    flags = ["--join", listens[0], "--http", "off"]
    return [
        ["overlayd", "run", "--name", f"n{c}", "--listen", listen, "--clients", f"127.0.0.1:{c}", *flags]
        for c, listen in zip(clients, listens, strict=True)
    ]


def connect(port: int) -> socket.socket:
    deadline = time.monotonic() + 30
    while (sock := socket.socket()).connect_ex(("127.0.0.1", port)):
        sock.close()
        if time.monotonic() > deadline:
            raise SystemExit(f"no server came up on port {port}")
        time.sleep(0.05)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.sendall(b'CONNECT {"verbose":false}\r\n')
    return sock


def drain(sock: socket.socket, seconds: float) -> bytes:
    data = b""
    sock.settimeout(seconds)
    with contextlib.suppress(TimeoutError):
        while chunk := sock.recv(1 << 20):
            data += chunk
            if b"PING\r\n" in chunk:
                sock.sendall(b"PONG\r\n")
    sock.settimeout(30)
    return data


@contextlib.contextmanager
def pair(system: str) -> Iterator[tuple[socket.socket, socket.socket]]:
    """A publisher on one server and a subscriber on the other."""
    ports = [free_port(), free_port()]
    environment = os.environ | {"OVERLAYD_KEY": base64.b64encode(os.urandom(32)).decode()}
    servers = [subprocess.Popen(line, env=environment, stderr=subprocess.DEVNULL) for line in commands(system, ports)]
    try:
        with connect(ports[0]) as publisher, connect(ports[1]) as subscriber:
            subscriber.sendall(b"SUB bench 1\r\n")
            while b"MSG" not in drain(subscriber, 0.3):
                publisher.sendall(b"PUB bench 0\r\n\r\n")
            drain(subscriber, 3)
            yield publisher, subscriber
    finally:
        for server in servers:
            server.kill()
            server.wait()


def latency_us(publisher: socket.socket, subscriber: socket.socket, line: bytes) -> float:
    delays = []
    for _ in range(3000):
        began = time.perf_counter()
        publisher.sendall(line)
        while b"MSG" not in subscriber.recv(65536):
            pass
        delays.append(time.perf_counter() - began)
    return 1e6 * statistics.median(delays)


def events_per_second(publisher: socket.socket, subscriber: socket.socket, line: bytes, seconds: float) -> float:
    credit, stop = threading.Semaphore(MAX_IN_FLIGHT // BATCH), threading.Event()

    def publish() -> None:
        while credit.acquire() and not stop.is_set():
            publisher.sendall(line * BATCH)

    thread = threading.Thread(target=publish)
    began, events = time.perf_counter(), 0
    thread.start()
    while (elapsed := time.perf_counter() - began) < seconds:
        before = events
        events += subscriber.recv(1 << 20).count(b"M")  # one in each MSG line, and none in the payload
        for _ in range(events // BATCH - before // BATCH):
            credit.release()
    stop.set()
    credit.release()
    drain(subscriber, 0.5)
    thread.join()
    return events / elapsed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="bytes in an event")
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    line = b"PUB bench %d\r\n%b\r\n" % (options.size, b"x" * options.size)
    rates: dict[str, list[float]] = {"overlayd": [], "nats": []}
    delays: dict[str, list[float]] = {"overlayd": [], "nats": []}
    for _ in range(options.rounds):
        for system in rates:
            with pair(system) as clients:
                delays[system].append(latency_us(*clients, line))
                rates[system].append(events_per_second(*clients, line, options.seconds))
    for figure, runs in (("events_per_second", rates), ("latency_us", delays)):
        medians = {system: round(statistics.median(values)) for system, values in runs.items()}
        print(json.dumps({"figure": figure, **medians, "ratio": round(medians["overlayd"] / medians["nats"], 3)}))


if __name__ == "__main__":
    main()

"""What a byte costs: overlayd against a NATS cluster, on loopback, with the same raw clients.

A publisher floods one server, and a subscriber reads at another. In `relayed` a third daemon stands between the two,
and its processor time alone is counted. The systems take turns, so each round gives a ratio. A line of JSON for each
figure has the median, least and most of the rounds. Needs Linux, and `overlayd` and `nats-server` on PATH.
"""

import argparse
import contextlib
import json
import os
import socket
import statistics
import subprocess
import threading
import time
from collections import defaultdict

from servers import Server, connect, cpu_s, nats_pair, overlayd_chain, publish_line, wait_for_interest

SYSTEMS = {"overlayd": lambda: overlayd_chain(2), "relayed": lambda: overlayd_chain(3), "nats": nats_pair}
WRITE_BYTES = 64 << 10
LONE_EVENTS = 2000


def lone_delay_us(publisher: socket.socket, subscriber: socket.socket) -> float:
    line, delays = publish_line(b"bench", bytes(128)), []
    for _ in range(LONE_EVENTS):
        began = time.perf_counter()
        publisher.sendall(line)
        while b"MSG" not in subscriber.recv(4096):
            pass
        delays.append(time.perf_counter() - began)
    return 1e6 * statistics.median(delays)


def flood(
    publisher: socket.socket,
    subscriber: socket.socket,
    counted: list[subprocess.Popen[bytes]],
    size: int,
    span_s: float,
) -> tuple[float, float]:
    """Gives the payload's Mbit/s, and the microseconds that the counted processes spent on each kB of it."""
    lines = publish_line(b"bench", os.urandom(size)) * max(1, WRITE_BYTES // size)
    payload_share = size / (size + len(b"MSG bench 1 %d\r\n\r\n" % size))

    def publish() -> None:
        with contextlib.suppress(OSError):
            while True:
                publisher.sendall(lines)

    thread = threading.Thread(target=publish)
    room, read_bytes, began, cpu_before = bytearray(1 << 20), 0, time.perf_counter(), sum(map(cpu_s, counted))
    thread.start()
    try:
        while (elapsed_s := time.perf_counter() - began) < span_s:
            if not (count := subscriber.recv_into(room)):
                raise SystemExit("the server hung up on the subscriber")
            read_bytes += count
        spent_s, payload_bytes = sum(map(cpu_s, counted)) - cpu_before, read_bytes * payload_share
    finally:
        publisher.shutdown(socket.SHUT_RDWR)
        thread.join()
    return 8e-6 * payload_bytes / elapsed_s, 1e9 * spent_s / payload_bytes


def measure(servers: list[Server], size: int, span_s: float, *, times_lone_events: bool) -> dict[str, float]:
    with connect(servers[0]) as publisher, connect(servers[-1]) as subscriber:
        wait_for_interest(publisher, subscriber, b"bench")
        figures = {"lone_event_us": lone_delay_us(publisher, subscriber)} if times_lone_events else {}
        counted = [server.process for server in servers[1:-1] or servers]
        mbit_s, cpu_us = flood(publisher, subscriber, counted, size, span_s)
    return figures | {f"mbit_s at {size} B": mbit_s, f"cpu_us_per_kb at {size} B": cpu_us}


def spread(values: list[float]) -> list[float]:
    return [float(f"{value:.3g}") for value in (statistics.median(values), min(values), max(values))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", nargs="+", type=int, default=[128, 16_000, 1_000_000], help="of events, in bytes")
    parser.add_argument("--seconds", type=float, default=3, help="of each flood")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if min(*options.sizes, options.seconds, options.rounds) <= 0:
        parser.error("sizes, seconds and rounds must be above 0")
    for size in options.sizes:
        results: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for _ in range(options.rounds):
            for system, start in SYSTEMS.items():
                with start() as servers:
                    figures = measure(servers, size, options.seconds, times_lone_events=size == options.sizes[0])
                for figure, value in figures.items():
                    results[figure][system].append(value)
        for figure, values in results.items():
            for system in ("overlayd", "relayed"):
                ratios = [ours / theirs for ours, theirs in zip(values[system], values["nats"], strict=True)]
                values[f"{system}_over_nats"] = ratios
            print(json.dumps({"figure": figure} | {name: spread(each) for name, each in values.items()}), flush=True)


if __name__ == "__main__":
    main()

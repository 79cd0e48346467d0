"""How long other work keeps a daemon from forwarding.

Three daemons form a chain on loopback. A small event goes from end to end, each as soon as the last has arrived and a
millisecond has passed, while a client of the relay gives that one kind of work. A line of JSON for each kind has the
delays of the small events. They include every wait for a processor, so run this on an idle machine. Needs `overlayd`
on PATH.
"""

import argparse
import contextlib
import itertools
import json
import socket
import threading
import time
from collections.abc import Callable, Iterator

from servers import connect, overlayd_chain, publish_line, wait_for_interest

MEGABYTE = publish_line(b"load", bytes(1_000_000))
SUBSCRIPTIONS_PER_WRITE = 100
SUBSCRIPTIONS = 50_000


def large_events() -> Iterator[bytes]:
    while True:
        time.sleep(0.05)
        yield MEGABYTE


def subscriptions() -> Iterator[bytes]:
    """They make the heap grow, and so bring about garbage collections."""
    for first in range(0, SUBSCRIPTIONS, SUBSCRIPTIONS_PER_WRITE):
        time.sleep(0.01)
        yield b"".join(b"SUB s.%d %d\r\n" % (sid, sid) for sid in range(first, first + SUBSCRIPTIONS_PER_WRITE))


WORK: dict[str, Callable[[], Iterator[bytes]]] = {
    "none": lambda: iter(()),
    "large-events": large_events,
    "flood": lambda: itertools.repeat(publish_line(b"load", bytes(16_000)) * 16),
    "subscriptions": subscriptions,
}


def write(sock: socket.socket, lines: Iterator[bytes]) -> None:
    with contextlib.suppress(OSError):
        for each in lines:
            sock.sendall(each)


def discard(sock: socket.socket) -> None:
    room = bytearray(1 << 20)
    with contextlib.suppress(OSError):
        while sock.recv_into(room):
            pass


def delays_ms(work: Iterator[bytes], span_s: float) -> list[float]:
    with overlayd_chain(3) as (first, relay, last), contextlib.ExitStack() as stack:
        publisher, subscriber, loader, sink = [stack.enter_context(connect(at)) for at in (first, last, relay, first)]
        wait_for_interest(publisher, subscriber, b"tick")
        wait_for_interest(loader, sink, b"load")  # the load goes the other way, so the two share no link's queue
        for thread in (
            threading.Thread(target=write, args=(loader, work)),
            threading.Thread(target=discard, args=[sink]),
        ):
            thread.start()
            stack.callback(thread.join)
        for sock in loader, sink:
            stack.callback(sock.shutdown, socket.SHUT_RDWR)
        delays, ends = [], time.perf_counter() + span_s
        while (began := time.perf_counter()) < ends:
            publisher.sendall(publish_line(b"tick", b""))
            while b"MSG" not in subscriber.recv(4096):
                pass
            delays.append(1000 * (time.perf_counter() - began))
            time.sleep(0.001)
    return sorted(delays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--seconds", type=float, default=6, help="of each kind")
    options = parser.parse_args()
    if options.seconds <= 0:
        parser.error("the seconds must be above 0")
    for name in options.work:
        delays = delays_ms(WORK[name](), options.seconds)
        figures = {
            "median_ms": delays[len(delays) // 2],
            "p99_ms": delays[len(delays) * 99 // 100],
            "most_ms": delays[-1],
        }
        print(json.dumps({"work": name} | {key: round(ms, 1) for key, ms in figures.items()}), flush=True)


if __name__ == "__main__":
    main()

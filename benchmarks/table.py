"""One node with a very large table: its memory, and the longest that any routing update keeps it from forwarding.

The node is the real core. Its neighbours are real too, with real links, but announce made-up paths and records. A turn
is one datagram taken in, or one round of timers; its time is the processor's. A virtual machine still
adds long pauses at random, so the seeded run is repeated, and each turn counts with its least time.
"""

import argparse
import json
import multiprocessing
import os
import time
from collections.abc import Callable
from pathlib import Path
from random import Random

from overlayd.daemon.garbage import Collector
from overlayd.lab.simulator import Host, Simulator
from overlayd.node.transport.link import Link
from overlayd.wire import messages, paths
from overlayd.wire.messages import Advertisement, Follow, LinkDown, Paths

HOPS = 3  # of an announced path, so that the node's own have four


class Timed:
    """Stands between the simulator and a node."""

    def __init__(self, node) -> None:
        self._node = node
        self.turns_ms: list[float] = []

    def __getattr__(self, name: str):
        return getattr(self._node, name)

    def receive(self, datagram: bytes, address: tuple[str, int], now_us: int, *more) -> None:
        began = time.thread_time()
        self._node.receive(datagram, address, now_us, *more)
        self._node.advance(now_us)
        self.turns_ms.append(1000 * (time.thread_time() - began))

    def advance(self, now_us: int) -> None:
        began = time.thread_time()
        self._node.advance(now_us)
        self.turns_ms.append(1000 * (time.thread_time() - began))


class Announcer:
    """Takes the place of a neighbour's routing: it keeps no table, and answers requests for records."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.link: Link
        host.node.links.listener = self

    def on_link_up(self, link: Link, seen_host: str) -> None:
        self.link = link
        self.send(Paths((paths.origin(self.host.node.context.id),), ()))

    def on_message(self, link: Link, message: object) -> None:
        if isinstance(message, Follow):
            for node, version in message.versions:
                if not version:
                    wants = ((b"prices." + node.hex().encode(), b"", 1),)
                    self.send(
                        Advertisement(node, 1, 0, node.hex(), (("192.0.2.1", 7464),), 10**8, 0, 99, 0.0, wants, ())
                    )

    def on_link_down(self, link: Link, failed: bool) -> None: ...
    def on_link_delay(self, link: Link) -> None: ...
    def on_frame(self, link: Link, kind: int, body: bytes) -> None: ...

    def send(self, message: tuple) -> None:
        self.link.send_control(messages.encode(message))

    def announce(self, nodes: list[bytes], rng: Random, slowest_us: int) -> None:
        """Every path leaves this neighbour by its link number 1."""
        for start in range(0, len(nodes), 128):
            batch = []
            for node in nodes[start : start + 128]:
                path = paths.origin(node)
                for relay in [*rng.sample(nodes, HOPS - 1), self.host.node.context.id]:
                    path = paths.extend(path, relay, 1, rng.randrange(1, slowest_us), 2)
                batch.append(path)
            self.send(Paths(tuple(batch), ()))


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def measure(destinations: int, neighbours: int) -> list[tuple[dict, list[float]]]:
    """For each update, its figures and the time of each turn."""
    Collector(lambda: 0)  # as in the daemon
    rng, delays_ms = Random(0), [10.0] * (neighbours + 1)
    simulator = Simulator(lambda a, b: delays_ms[max(a, b)])
    simulator.on_notice = lambda host, notice: None
    centre = simulator.add(uplink_bps=1e9)
    announcers = [
        Announcer(simulator.add(uplink_bps=1e9, peers=[centre], config={"choose_links": False}))
        for _ in range(neighbours)
    ]
    simulator.run(5)
    centre.node = timed = Timed(centre.node)
    nodes = [rng.randbytes(8) for _ in range(destinations - neighbours)]
    first, second = announcers[:2]

    def announce(announcer: Announcer, slowest_us: int) -> None:
        announcer.announce(nodes, rng, slowest_us)
        simulator.touch(announcer.host)

    def fill() -> None:
        for announcer in announcers:
            announce(announcer, 50_000)

    def slow_down() -> None:
        delays_ms[first.host.site] *= 3

    def fail_far_link() -> None:
        first.send(LinkDown(((first.host.node.context.id, 1, True),)))
        simulator.touch(first.host)

    def announce_with_loss() -> None:
        simulator.loss = 0.02
        announce(second, 100)
        simulator.run(2)
        simulator.loss = 0

    updates: list[tuple[str, Callable[[], None], float]] = [
        ("all neighbours send their tables at once", fill, 12),
        ("one neighbour offers better paths to everyone", lambda: announce(first, 100), 3),
        ("its link's delay triples", slow_down, 8),
        ("a link on many best paths fails", fail_far_link, 3),
        ("another offers better paths, with 2% loss", announce_with_loss, 3),
        ("it dies", lambda: simulator.kill(second.host), 4),
        ("a new neighbour is sent the table", lambda: Announcer(simulator.add(site=2, peers=[centre])), 3),
    ]
    results = []
    for name, update, seconds in updates:
        changes = timed.context.counters["path_changes"]
        update()
        simulator.run(seconds)
        turns_ms, timed.turns_ms = timed.turns_ms, []
        row = {
            "update": name,
            "paths_held": sum(len(column.offers) for column in timed.table.columns.values()),
            "best_paths_changed": timed.context.counters["path_changes"] - changes,
            "process_mb": round(resident_mb()),
        }
        results.append((row, turns_ms))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--destinations", type=int, default=4000, help="columns of the table")
    parser.add_argument("--neighbours", type=int, default=100, help="its rows")
    parser.add_argument("--runs", type=int, default=3, help="each in a process of its own")
    options = parser.parse_args()
    with multiprocessing.Pool(1, maxtasksperchild=1) as pool:
        runs = [pool.apply(measure, (options.destinations, options.neighbours)) for _ in range(options.runs)]
    for results in zip(*runs, strict=True):
        times_ms = list(zip(*(turns_ms for _, turns_ms in results), strict=True))
        turns = {
            "cpu_s": round(sum(map(min, times_ms)) / 1000, 2),
            "longest_turn_ms": round(max(map(min, times_ms)), 1),
            "longest_in_any_run_ms": round(max(map(max, times_ms)), 1),
        }
        print(json.dumps(results[0][0] | turns))


if __name__ == "__main__":
    main()

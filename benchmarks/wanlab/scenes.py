#!/usr/bin/env python3
"""Send traffic of the kinds that applications make across the emulated Internet. Prints a JSON line for each scene.

ticks     One source sends 200 B twenty times a second.
mixed     The same, while it also sends 500 kB every 2 s on another subject. Those events' figures begin with bulk_.
lanes     The same, with the large events marked `Overlay-Priority: bulk`.
cold      Four other sources each send their first event, of 128 kB.
everyone  Every host sends ticks.
sparse    One source sends 300 events of 300 B a second, to any of 2,000 subjects that each have five subscribers.
flood     One source sends 16 kB events as fast as they are taken. `stream_share` is the rate of payload at the slowest
          receiver, as a share of the source's uplink.
shared    The same beside a TCP upload from that host, on uplinks that queue 30 ms. `tcp_share` is the upload's rate
          beside the flood, as a share of its rate alone.
"""

import argparse
import os
import random
import socket
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from clients import STAMP, SUBJECT, UNTIMED
from fleet import Fleet, emit, parser_for, running, runs, sample_hosts, wait_until_quiet
from wanlab import Lab

SCENE_S = 10
WARM_UP_S = 4
TICKS_PER_SECOND = 20
FLOOD_BYTES = 16_000
BULK = "bulk"

Figures = dict[str, float]


class Cue(NamedTuple):
    """One event of a scene."""

    at_s: float
    host: int
    size: int
    subject: str = SUBJECT
    header: str = ""


class Stage:
    """A running fleet, with who subscribes to what."""

    def __init__(self, fleet: Fleet, source: int, rng: random.Random) -> None:
        self.lab, self.clients, self.source, self.rng = fleet.lab, fleet.clients, source, rng
        self.others = [host for host in self.lab.hosts if host != source]
        self._subscribers = {SUBJECT: list(self.lab.hosts)}

    def subscribe(self, subject: str, hosts: list[int]) -> None:
        self._subscribers[subject] = hosts
        for host in hosts:
            self.clients.subscribe(host, subject)

    def ticks_of(self, host: int) -> list[Cue]:
        offset = self.rng.random()
        return [Cue((tick + offset) / TICKS_PER_SECOND, host, 200) for tick in range(SCENE_S * TICKS_PER_SECOND)]

    def play(self, cues: list[Cue]) -> Figures:
        clients, began, cpu_s = self.clients, time.monotonic(), self.lab.cpu_s()
        played: dict[int, Cue] = {}
        for cue in sorted(cues):
            clients.listen(max(1e-4, began + cue.at_s - time.monotonic()))
            played[clients.publish(cue.host, cue.size, cue.subject, cue.header)] = cue
        due = sum(host != cue.host for cue in cues for host in self._subscribers[cue.subject])

        def delivered() -> int:
            return sum(len(clients.delays[number]) for number in played)

        clients.listen(SCENE_S, lambda: delivered() >= due)
        figures: Figures = {
            "delivered": round(delivered() / due, 5),
            "cpu_us_per_delivery": round(1e6 * (self.lab.cpu_s() - cpu_s) / max(1, delivered())),
        }
        for prefix, is_bulk in (("", False), ("bulk_", True)):
            numbers = [number for number, cue in played.items() if (cue.subject == BULK) == is_bulk]
            if delays_s := sorted(delay for number in numbers for delay in clients.delays[number].values()):
                figures[f"{prefix}mean_ms"] = round(1e3 * statistics.fmean(delays_s), 1)
                figures[f"{prefix}p99_ms"] = round(1e3 * delays_s[len(delays_s) * 99 // 100], 1)
        return figures


def ticks(stage: Stage) -> Figures:
    return stage.play(stage.ticks_of(stage.source))


def mixed(stage: Stage, header: str = "") -> Figures:
    stage.subscribe(BULK, stage.others)
    stage.clients.listen(2)
    large = [Cue(second + 0.5, stage.source, 500_000, BULK, header) for second in range(0, SCENE_S, 2)]
    return stage.play(stage.ticks_of(stage.source) + large)


def lanes(stage: Stage) -> Figures:
    return mixed(stage, "Overlay-Priority: bulk")


def cold(stage: Stage) -> Figures:
    sources = stage.rng.sample(stage.others, min(4, len(stage.others)))
    return stage.play([Cue(3 * place, host, 128_000) for place, host in enumerate(sources)])


def everyone(stage: Stage) -> Figures:
    return stage.play([cue for host in stage.lab.hosts for cue in stage.ticks_of(host)])


def sparse(stage: Stage) -> Figures:
    subjects = [f"s.{number}" for number in range(2000)]
    for subject in subjects:
        stage.subscribe(subject, stage.rng.sample(stage.others, min(5, len(stage.others))))
    stage.clients.listen(5)
    return stage.play([Cue(n / 300, stage.source, 300, stage.rng.choice(subjects)) for n in range(300 * SCENE_S)])


def flood(stage: Stage) -> Figures:
    clients = stage.clients
    publisher = stage.lab.socket(stage.source)
    publisher.connect(("127.0.0.1", 4222))
    publisher.sendall(b'CONNECT {"verbose":false}\r\n')
    payload = STAMP.pack(UNTIMED, 0) + os.urandom(FLOOD_BYTES - STAMP.size)
    message = f"PUB {SUBJECT} {FLOOD_BYTES}\r\n".encode() + payload + b"\r\n"
    with _busy(publisher, lambda: publisher.sendall(message)):
        clients.listen(WARM_UP_S)
        before = list(clients.received_bytes)
        clients.listen(SCENE_S)
        least_bytes = min(clients.received_bytes[host] - before[host] for host in stage.others)
    return {"stream_share": round(8 * least_bytes / SCENE_S / stage.lab.uplinks_bps[stage.source], 2)}


def shared(stage: Stage) -> Figures:
    lab, sink = stage.lab, (stage.source + 1) % len(stage.lab.hosts)
    lab.set_queue(30)
    lab.set_rtt(stage.source, sink, 30)
    with lab.inside(sink), socket.create_server((lab.address(sink), 0)) as server:
        upload = lab.socket(stage.source)
        upload.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        upload.connect(server.getsockname())
        download, _ = server.accept()
    block, chunks = bytes(1 << 16), list[int]()

    def upload_rate_during(action: Callable[[], object]) -> float:
        began, first = time.monotonic(), len(chunks)
        action()
        return sum(chunks[first:]) / (time.monotonic() - began)

    figures: Figures = {}
    with (
        _busy(download, lambda: chunks.append(len(download.recv(1 << 20)))),
        _busy(upload, lambda: upload.sendall(block)),
    ):
        stage.clients.listen(WARM_UP_S)
        alone = upload_rate_during(lambda: stage.clients.listen(6))
        beside = upload_rate_during(lambda: figures.update(flood(stage)))
    return figures | {"tcp_share": round(beside / alone, 2)}


@contextmanager
def _busy(connection: socket.socket, step: Callable[[], object]) -> Iterator[None]:
    """Repeats a blocking use of a connection in a thread, and closes the connection at the end."""
    is_over = threading.Event()

    def repeat() -> None:
        with suppress(OSError):
            while not is_over.is_set():
                step()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
        thread.join()
        connection.close()


SCENES: dict[str, Callable[[Stage], Figures]] = {
    scene.__name__: scene for scene in (ticks, mixed, lanes, cold, everyone, sparse, flood, shared)
}
HEAVY = ("mixed", "lanes", "flood", "shared")  # these may leave a backlog, so each gets a fresh mesh


def perform(system: str, seed: int, names: list[str], options: argparse.Namespace) -> None:
    rng = random.Random(seed)
    lab = Lab(sample_hosts(options.matrix, options.hosts, seed), [options.uplink_mbit * 1e6] * options.hosts)
    source = rng.choice(lab.hosts)
    with running(system, lab, [source]) as fleet:
        stage = Stage(fleet, source, rng)
        for place, name in enumerate(names):
            wait_until_quiet(fleet, 2 if place else 8)
            emit(system=system, seed=seed, scene=name, **SCENES[name](stage))


def main() -> None:
    parser = parser_for(__doc__, hosts=20, systems=("overlayd", "overlayd-untold", "nats"))
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    parser.add_argument("--uplink-mbit", type=float, default=20, help="of every host (default: 20)")
    options = parser.parse_args()
    for seed, system in runs(parser, options):
        if light := [name for name in options.scenes if name not in HEAVY]:
            perform(system, seed, light, options)
        for name in options.scenes:
            if name in HEAVY:
                perform(system, seed, [name], options)


if __name__ == "__main__":
    main()

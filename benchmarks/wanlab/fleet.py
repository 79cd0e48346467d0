"""What the benchmarks share: their flags, and one system running on every host, with its mesh formed."""

import argparse
import itertools
import json
import random
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from clients import Clients
from systems import SYSTEMS, check_installed
from wanlab import Lab

from overlayd.lab.geography import world
from overlayd.lab.latency import read_latencies

QUIET_BYTES_PER_SECOND = 12_500
QUIET_WINDOW_S = 2
PATIENCE_S = 120


class Fleet(NamedTuple):
    lab: Lab
    servers: list[subprocess.Popen[bytes]]
    clients: Clients
    ready_s: float  # from the first server's start until events reached every host


def parser_for(description: str | None, hosts: int, systems: Sequence[str] = tuple(SYSTEMS)) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="+", choices=systems)
    parser.add_argument("--matrix", type=Path, help="a latency file (default: the built-in model of the world)")
    parser.add_argument("--hosts", type=int, default=hosts, help="from 2 to 250 (default: %(default)s)")
    parser.add_argument(
        "--seed", type=int, nargs="+", default=[1], dest="seeds", help="picks hosts and sources; each gives a run"
    )
    return parser


def runs(parser: argparse.ArgumentParser, options: argparse.Namespace) -> Iterator[tuple[int, str]]:
    """Each seed with each system. The systems take turns, so that a drift of the machine's speed touches all alike."""
    if not 2 <= options.hosts <= 250:
        parser.error("--hosts is from 2 to 250")
    check_installed(options.systems)
    return itertools.product(options.seeds, options.systems)


def emit(**row: object) -> None:
    print(json.dumps(row), flush=True)


def sample_hosts(matrix: Path | None, count: int, seed: int) -> list[list[float]]:
    """Round trips among `count` hosts drawn from a latency file, or from the built-in model of the world."""
    rows = (read_latencies(matrix).completed() if matrix else world(count, seed)).one_way_ms
    picks = random.Random(seed).sample(range(len(rows)), count)
    return [[2 * rows[i][j] for j in picks] for i in picks]


def favour_tcp(lab: Lab) -> None:
    """Keep congestion windows open between messages, as a tuned deployment of a TCP system would."""
    for host in lab.hosts:
        with lab.inside(host):
            Path("/proc/sys/net/ipv4/tcp_slow_start_after_idle").write_text("0")


@contextmanager
def running(system: str, lab: Lab, sources: Sequence[int]) -> Iterator[Fleet]:
    """Sets the lab up, and waits until an event from each source reaches all the other hosts."""
    with lab:
        favour_tcp(lab)
        began = time.monotonic()
        servers = [SYSTEMS[system](lab, host) for host in lab.hosts]
        clients = Clients(lab)
        deadline = time.monotonic() + PATIENCE_S
        for source in sources:
            while not clients.complete(number := clients.publish_and_wait(source, 64, 1.5)):
                if time.monotonic() > deadline:
                    raise SystemExit(f"after {PATIENCE_S} s an event reaches only {len(clients.delays[number])} hosts")
        yield Fleet(lab, servers, clients, round(time.monotonic() - began, 1))


def wait_until_quiet(fleet: Fleet, at_least_s: float) -> float:
    """Lets earlier traffic die down, and gives the bytes that a host then sends in a second."""
    lab, deadline = fleet.lab, time.monotonic() + PATIENCE_S
    fleet.clients.listen(at_least_s)
    while True:
        before = sum(lab.bytes_sent())
        fleet.clients.listen(QUIET_WINDOW_S)
        rate = (sum(lab.bytes_sent()) - before) / QUIET_WINDOW_S / len(lab.hosts)
        if rate < QUIET_BYTES_PER_SECOND or time.monotonic() > deadline:
            return rate

"""Holds the mesh to direct copies on random networks: `python -m tests.node.planning.campaign FIRST COUNT`."""

import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from overlayd.lab.bottlenecks import Policer, Processor, Shaper
from overlayd.lab.simulator import Simulator
from overlayd.node.api import Delivery, Event, Gap
from tests.meshes import is_whole, subscribe
from tests.node.planning.networks import SECONDS, Network

SETTLING_S = 10
FACTOR, SLACK_MS = 1.25, 50
QUEUE_US = 250_000


class Outcome(NamedTuple):
    seed: int
    p99_ms: float  # infinite if an event never came
    direct_ms: float
    network: str

    @property
    def holds(self):
        return self.p99_ms <= FACTOR * self.direct_ms + SLACK_MS

    def __str__(self):
        verdict = "ok" if self.holds else "FAILS"
        return f"{self.seed} {verdict}: p99 {self.p99_ms:.0f} ms, direct {self.direct_ms:.0f}; {self.network}"


def mesh_on(network, seed):
    simulator = Simulator(lambda a, b: network.delays_ms[a][b], seed)
    simulator.flaws = {pair: flaws for pair, flaws in network.flaws.items() if flaws.loss or flaws.late_share}
    for site in network.sites:
        told = {"uplink_bps": site.uplink_bps if site.is_told else None}
        line_bps = 1e9 if site.policer_bytes else site.uplink_bps
        host = simulator.add(uplink_bps=line_bps, joins=simulator.hosts[:1], config=told)
        host.uplink_queue_us = QUEUE_US
        host.policer = Policer(site.uplink_bps, site.policer_bytes) if site.policer_bytes else None
        host.downlink = Shaper(site.downlink_bps, QUEUE_US) if site.downlink_bps < math.inf else None
        host.processor = Processor(site.datagram_us) if site.datagram_us else None
    simulator.run_until(lambda: is_whole(simulator), step_s=0.2)
    subscribe(simulator, simulator.hosts)
    simulator.run(10)
    return simulator


def play(network, simulator, seconds=SECONDS):
    """Gives when each event was published and its delay in ms, for each receiver."""
    events = [event for event in network.events if event[0] < seconds]
    began_us, delays, published, taken = simulator.now_us, [], Counter(), Counter()

    def on_notice(host, notice):
        if isinstance(notice, Gap):  # the run fails, since these never come
            taken[int(notice.source[1:]), host] += notice.missed
        for event in notice.events if isinstance(notice, Delivery) and notice.source != host.name else ():
            at_s, source = events[int.from_bytes(event.data[:4])]
            assert int.from_bytes(event.data[4:8]) == taken[source, host], "events come once and in order"
            taken[source, host] += 1
            delays.append((at_s, (simulator.now_us - began_us) / 1000 - 1000 * at_s))

    simulator.on_notice = on_notice
    for number, (at_s, source) in enumerate(events):
        simulator.run(max(0, at_s - (simulator.now_us - began_us) / 1e6))
        data = (number.to_bytes(4) + published[source].to_bytes(4)).ljust(network.size)
        published[source] += 1
        simulator.publish(simulator.hosts[source], Event(b"news", data))
    expected = len(events) * (len(network.sites) - 1)
    for _ in range(30):
        if len(delays) < expected:
            simulator.run(1)
    return delays if len(delays) == expected else [(seconds, math.inf)]


def p99(values):
    return sorted(values)[math.ceil(0.99 * len(values)) - 1]


def run(seed):
    network = Network(seed)
    delays_ms = [delay_ms for at_s, delay_ms in play(network, mesh_on(network, seed)) if at_s >= SETTLING_S]
    return Outcome(seed, p99(delays_ms), p99(network.direct_delays_ms(SETTLING_S)), str(network))


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    failures = 0
    with ProcessPoolExecutor() as pool:
        for outcome in pool.map(run, range(first, first + count)):
            failures += not outcome.holds
            print(outcome, flush=True)
    print(f"{count - failures} of {count} seeds hold")
    sys.exit(failures > 0)

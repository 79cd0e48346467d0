"""Random networks with their traffic, and what direct copies would make of them."""

import math
from dataclasses import dataclass
from itertools import permutations
from random import Random

from overlayd.lab.bottlenecks import Flaws
from overlayd.lab.geography import world

SECONDS = 120
MAX_SHARE = 0.8  # of any line, that direct copies fill
MAX_PACKETS_PER_S = 1500  # in the whole network, which keeps a run to some seconds
SEGMENT_BYTES, HEADER_BYTES = 1448, 52  # TCP's, with timestamps


@dataclass
class Site:
    uplink_bps: float
    is_told: bool = True
    policer_bytes: int = 0  # if so, the uplink is a token bucket of this size on a gigabit line
    downlink_bps: float = math.inf
    datagram_us: float = 0  # of the processor


class Network:
    """Each kind of trouble is in about a third of the networks."""

    def __init__(self, seed):
        rng = self.rng = Random(seed)
        count = round(6 * (40 / 6) ** rng.random())
        self.delays_ms = world(count, seed).one_way_ms
        self.sources = rng.sample(range(count), rng.choice([1, count, rng.randint(1, count), rng.randint(1, count)]))
        self.size = rng.choice([200, 2000, 16_000, 60_000])
        usual_bps, spread = rng.choice([2e6, 2e6, 5e6, 10e6, 50e6]), rng.choice([1, 1, 4, 10])
        self.sites = [Site(usual_bps * spread ** rng.random()) for _ in range(count)]
        for site in self._some(self.sites, 0.6, [0.5, 1]):
            site.is_told = False
        for site in self._some(self.sites, 0.3, [0.2, 1]):
            site.policer_bytes = rng.choice([32_000, 64_000, 256_000])
        for site in self._some(self.sites, 0.3, [0.2, 1]):
            site.downlink_bps = site.uplink_bps * rng.choice([0.5, 1, 4])
        for site in self._some(self.sites, 0.3, [0.1, 0.3]):
            site.datagram_us = rng.choice([100, 300, 1000])
        pairs = list(permutations(range(count), 2))
        self.flaws = {pair: Flaws() for pair in pairs}
        for pair in self._some(pairs, 0.3, [0.05, 0.3]):
            self.flaws[pair].loss = rng.choice([0.002, 0.01, 0.03, 0.1])
        for pair in self._some(pairs, 0.3, [0.1, 1]):
            self.flaws[pair].late_share = rng.choice([0.02, 0.25])
        self.packets = -(-self.size // SEGMENT_BYTES)
        self.wire_bits = 8 * (self.size + self.packets * HEADER_BYTES)
        most_per_s = MAX_PACKETS_PER_S / (self.packets * len(self.sources) * (count - 1))
        self.per_second = min(most_per_s, rng.choice([MAX_SHARE, rng.uniform(0.1, MAX_SHARE)]) / self.busiest_s())
        self.events = self._draw_events(is_regular=rng.random() < 0.5)

    def _some(self, things, chance, shares):
        share = self.rng.choice(shares) if self.rng.random() < chance else 0
        return [thing for thing in things if self.rng.random() < share]

    def busiest_s(self):
        """For how long the busiest line or processor works, if each source sends one event directly."""
        times_s = []
        for number, site in enumerate(self.sites):
            sent = (len(self.sites) - 1) * (number in self.sources)
            taken = len(self.sources) - (number in self.sources)
            times_s += [sent * self.wire_bits / site.uplink_bps, taken * self.wire_bits / site.downlink_bps]
            times_s.append((sent + taken) * self.packets * site.datagram_us / 1e6)
        return max(times_s)

    def _draw_events(self, is_regular):
        """The time in seconds and the source of each."""
        events = []
        for source in self.sources:
            at_s = self.rng.random() / self.per_second
            while at_s < SECONDS:
                events.append((at_s, source))
                at_s += (1 if is_regular else self.rng.uniform(0.2, 1.8)) / self.per_second
        return sorted(events)

    def direct_delays_ms(self, since_s):
        """A plain model of a TCP connection to each receiver, whose window never holds it back.

        A copy queues at the source's uplink or processor, travels, and queues at the receiver's. A policer counts as a
        line of its rate. A lost packet costs a round trip, or two if it is an event's last, and holds up later events.
        """
        rng, sites = Random(0), self.sites
        sent_s, arrivals = [0.0] * len(sites), []
        for at_s, source in self.events:
            for receiver in rng.sample(range(len(sites)), len(sites)):
                if receiver != source:
                    sent_s[source] = max(sent_s[source], at_s) + self._copy_s(sites[source], sites[source].uplink_bps)
                    arrivals.append((sent_s[source] + self.delays_ms[source][receiver] / 1000, at_s, source, receiver))
        taken_s, delivered_s, delays_ms = [0.0] * len(sites), {}, []
        for arrives_s, at_s, source, receiver in sorted(arrivals):
            began_s = arrives_s - self._copy_s(sites[source], sites[source].uplink_bps)
            taking_s = self._copy_s(sites[receiver], sites[receiver].downlink_bps)
            taken_s[receiver] = max(taken_s[receiver], began_s) + taking_s
            whole_s = max(arrives_s, taken_s[receiver]) + self._mishaps_s(source, receiver, rng)
            whole_s = delivered_s[source, receiver] = max(whole_s, delivered_s.get((source, receiver), 0))
            if at_s >= since_s:
                delays_ms.append(1000 * (whole_s - at_s))
        return delays_ms

    def _copy_s(self, site, line_bps):
        return max(self.wire_bits / line_bps, self.packets * site.datagram_us / 1e6)

    def _mishaps_s(self, source, receiver, rng):
        flaws, round_trip_s = self.flaws[source, receiver], 2 * self.delays_ms[source][receiver] / 1000
        worst_s = flaws.late_us / 1e6 if rng.random() < flaws.late_share else 0
        for packet in range(self.packets if flaws.loss else 0):
            lost_s = 0
            while rng.random() < flaws.loss:
                lost_s += round_trip_s * (2 if lost_s or packet == self.packets - 1 else 1)
            worst_s = max(worst_s, lost_s)
        return worst_s

    def __str__(self):
        sites, flaws = self.sites, self.flaws.values()
        uplinks = sorted(site.uplink_bps / 1e6 for site in sites)
        troubles = {
            "untold": sum(not site.is_told for site in sites),
            "policed": sum(site.policer_bytes > 0 for site in sites),
            "downlinks": sum(site.downlink_bps < math.inf for site in sites),
            "slow": sum(site.datagram_us > 0 for site in sites),
            "lossy": sum(each.loss > 0 for each in flaws),
            "reordering": sum(each.late_share > 0 for each in flaws),
        }
        return (
            f"{len(self.sources)} of {len(sites)} send {self.size} B {self.per_second:.1f}/s, "
            f"{self.per_second * self.busiest_s():.0%} of {uplinks[0]:.0f}-{uplinks[-1]:.0f} Mbit"
        ) + "".join(f", {count} {name}" for name, count in troubles.items() if count)

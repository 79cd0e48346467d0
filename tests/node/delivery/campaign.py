"""Random faults under random traffic, checking that events come once and in order, or that the receiver is told.

python -m tests.node.delivery.campaign FIRST_SEED COUNT
"""

import sys
from collections import Counter, defaultdict
from random import Random

from overlayd.lab.simulator import SimulationError, Simulator
from overlayd.node.api import Delivery, Event, Gap, Options, PublishError, Receipt
from tests.meshes import is_whole, subscribe

SUBJECTS = [b"a", b"b", b"c"]
SIZES = [0, 0, 10, 100, 1000, 1100, 3000, 9000]
ALGORITHMS = ["auto", "auto", "auto", "spt", "msdom-e", "mmdom-f"]
FAULTS = ["weather", "cut", "one-way", "partition", "pause", "restart", "leave", "heal", "heal"]


class Trial:
    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.count = count = rng.randint(3, 6)
        # With the long retention no outage here outlasts it, so nothing may be missed between survivors.
        self.patient = rng.random() < 0.5
        config = {"choose_links": False, "alone_after_us": 300_000}
        if not self.patient:
            config |= {"retention_us": 2_000_000, "retention_bytes": rng.choice([20_000, 1 << 20])}
        delays_ms = [[rng.uniform(1, 60) for _ in range(count)] for _ in range(count)]
        self.simulator = simulator = Simulator(lambda a, b: delays_ms[min(a, b)][max(a, b)], seed)
        self.links = {(site, rng.randrange(site)) for site in range(1, count)}
        self.links |= {tuple(rng.sample(range(count), 2)) for _ in range(rng.randint(0, count))}
        self.hosts = [simulator.add(uplink_bps=rng.choice([2e6, 50e6]), config=config) for _ in range(count)]
        self.wants = [rng.sample(SUBJECTS, rng.randint(1, 3)) for _ in range(count)]
        for site in range(count):
            self.prepare(site)
        simulator.run_until(lambda: is_whole(simulator))
        for subject in SUBJECTS:
            subscribe(simulator, [host for host in self.hosts if subject in self.wants[host.site]], subject)

        self.events = []  # source, data
        self.due = defaultdict(list)  # (source, receiver): numbers of the events that it should get
        self.acquainted = set()  # (source, receiver, subject): the source has known of that interest
        self.place = Counter()  # how far into `due` each pair is
        self.told = defaultdict(list)  # (source's name, receiver): gaps since the last delivery
        self.tickets = {}
        self.got = set()
        self.totals = Counter()
        simulator.on_notice = self.on_notice

    def prepare(self, site):
        host = self.hosts[site]
        self.simulator.aim(host, peers=[self.hosts[b] for a, b in sorted(self.links) if a == site])
        for subject in self.wants[site]:
            self.simulator.subscribe(host, subject)

    def publish(self):
        rng, source = self.rng, self.rng.choice(self.hosts)
        if not source.running or source.socket_buffer is not None or not source.node.ready:
            return
        subject, to = rng.choice(SUBJECTS), None
        if rng.random() < 0.4:
            to = frozenset(host.name for host in rng.sample(self.hosts, rng.randint(0, self.count)))
        encoding = "bloom" if rng.random() < 0.2 else "list"
        options = Options(to, algorithm=rng.choice(ALGORITHMS), encoding=encoding, receipt=rng.random() < 0.1)
        for _ in range(rng.choice([1, 1, 1, 4])):
            number = len(self.events)
            event = Event(subject, rng.randbytes(rng.choice(SIZES)), headers=b"%d" % number)
            try:
                published = source.node.publish(event, options, self.simulator.clock_us(source))
            except PublishError:
                assert not to <= source.node.members.by_name.keys()
                break
            self.events.append((source, event))
            if published.ticket:
                self.tickets[source, published.ticket] = number
            for host in self.simulator.hosts:
                member = source.node.members.by_id.get(host.node.context.id)
                if member is not None and (subject, b"") in member.interests:
                    self.acquainted.add((source, host, subject))
                if (
                    host is not source
                    and (source, host, subject) in self.acquainted
                    and (to is None or host.name in to)
                ):
                    self.due[source, host].append(number)
        self.simulator.touch(source)

    def on_notice(self, host, notice):
        if isinstance(notice, Gap):
            self.told[notice.source, host].append(notice)
            self.totals["gaps"] += 1
        elif isinstance(notice, Receipt):
            number = self.tickets.pop((host, notice.ticket))
            assert all((number, name) in self.got for name in notice.reached), "a receipt names a node that lacks it"
            self.totals["receipts"] += 1
        elif isinstance(notice, Delivery):
            for event in notice.events:
                number = int(event.headers)
                source, original = self.events[number]
                assert (notice.source, event) == (source.name, original), "an event was changed"
                ahead = self.due[source, host][self.place[source, host] :]
                assert number in ahead, f"event {number} came twice, late or to the wrong node"
                self.account_for(source, host, ahead.index(number))
                self.place[source, host] += ahead.index(number) + 1
                self.got.add((number, host.name))
                self.totals["deliveries"] += 1

    def account_for(self, source, host, missed):
        restarted = sum(other.name == source.name for other in self.simulator.hosts) > 1
        gaps = self.told[source.name, host] if restarted else self.told.pop((source.name, host), [])
        assert gaps or not missed, f"{host.name} missed {missed} events of {source.name} and was not told"
        if not restarted:
            counted = sum(gap.missed for gap in gaps)
            assert counted == missed if all(gap.exact for gap in gaps) else counted <= missed, f"{gaps} for {missed}"
        assert not (missed and self.patient), f"{host.name} missed {missed} events of {source.name} within retention"
        self.totals["missed"] += missed

    def strike(self):
        rng, simulator = self.rng, self.simulator
        fault, site = rng.choice(FAULTS), rng.randrange(self.count)
        a, b = rng.choice(sorted(self.links))
        if fault == "weather":
            simulator.loss = rng.choice([0, 0.02, 0.1, 0.3])
            simulator.jitter, simulator.duplication = rng.choice([0, 0.5]), rng.choice([0, 0.2])
        elif fault == "cut":
            simulator.cuts |= {(a, b), (b, a)}
        elif fault == "one-way":
            simulator.cuts.add(rng.choice([(a, b), (b, a)]))
        elif fault == "partition":
            side = rng.sample(range(self.count), self.count // 2)
            sites = range(self.count)
            simulator.cuts |= {(x, y) for x in sites for y in sites if (x in side) != (y in side)}
        elif fault == "pause":
            simulator.pause(self.hosts[site])
        elif fault == "restart":
            self.restart(site)
        elif fault == "leave" and self.hosts[site].socket_buffer is None:
            simulator.leave(self.hosts[site])
        elif fault == "heal":
            self.heal()

    def restart(self, site):
        self.hosts[site] = self.simulator.restart(self.hosts[site])
        self.prepare(site)

    def heal(self):
        self.simulator.cuts.clear()
        for site, host in enumerate(self.hosts):
            self.simulator.resume(host)
            if host.node.departure.begun:
                self.restart(site)

    def run(self):
        simulator = self.simulator
        for _ in range(40):
            self.publish()
            if self.rng.random() < 0.2:
                self.strike()
            simulator.run(self.rng.expovariate(5))
        self.heal()
        simulator.loss = simulator.jitter = simulator.duplication = 0
        simulator.run_until(self.is_settled, 25, 0.2)
        for (source, host), numbers in self.due.items():
            if source.running and host.running:
                self.account_for(source, host, len(numbers) - self.place[source, host])
        return self.totals

    def is_settled(self):
        ids = {host.node.context.id for host in self.hosts}
        return is_whole(self.simulator) and not any(
            account.owed or account.confirmed < account.closed
            for host in self.hosts
            for account in host.node.retransmit_buffer.receivers()
            if account.member.id in ids
        )


def main(first, count):
    totals, failures = Counter(), 0
    for seed in range(first, first + count):
        try:
            totals += Trial(seed).run()
        except (AssertionError, SimulationError) as error:
            failures += 1
            print(f"seed {seed}: {error}", flush=True)
    print(f"{failures} of {count} seeds failed; {dict(totals)}")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

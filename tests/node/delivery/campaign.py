"""Random faults under random traffic, with a referee that checks the guarantees at every delivery and at the end.

python -m tests.node.delivery.campaign FIRST_SEED COUNT
"""

import sys
from collections import Counter
from itertools import pairwise
from random import Random

from overlayd.lab.bottlenecks import Shaper
from overlayd.lab.simulator import Simulator
from overlayd.node.api import Options, PublishError
from overlayd.node.core import Node
from overlayd.wire import paths
from tests.earlier_releases import FirstReleaseNode
from tests.meshes import is_whole, subscribe
from tests.node.delivery.referee import Referee

SUBJECTS = [b"a", b"b", b"c"]
JOBS, WORKERS = b"c", b"workers"  # this subject has a queue group as well
SIZES = [0, 0, 10, 10, 100, 100, 1000, 1100, 3000, 9000]
STRIPED_BYTES = 70_000
ALGORITHMS = ["auto"] * 6 + ["spt", "msdom-e", "mmdom-f"]
PRIORITIES = ["normal", "normal", "urgent", "bulk"]
FAULTS = ["weather", "cut", "one-way", "partition", "pause", "restart", "leave", "slow", "drain", "heal", "heal"]
STEPS = 30
# These allow for a tree to move off a slow relay. Those that stay behind one fall 6 to 14 s behind.
HELD_UP_US = 2_500_000
HELD_UP_WITHOUT_KNOWN_WAY_US = 5_000_000  # routing has to find a way round it first


class Trial:
    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.count = count = rng.randint(3, 6)
        patient = rng.random() < 0.5
        config = {"choose_links": False, "alone_after_us": 300_000, "drain_us": rng.choice([200_000, 10_000_000])}
        if not patient:
            config |= {"retention_us": 2_000_000, "retention_bytes": rng.choice([20_000, 1 << 20])}
        delays_ms = [[rng.uniform(1, 60) for _ in range(count)] for _ in range(count)]
        self.simulator = simulator = Simulator(lambda a, b: delays_ms[min(a, b)][max(a, b)], seed)
        self.referee = Referee(simulator, patient)
        self.links = {(site, rng.randrange(site)) for site in range(1, count)}
        self.links |= {tuple(rng.sample(range(count), 2)) for _ in range(rng.randint(0, count))}
        self.old_site = rng.randrange(count) if rng.random() < 0.15 else None  # relays and receives
        self.worker_sites = [site for site in range(count) if site != self.old_site and rng.random() < 0.5]
        self.uplinks_bps = [rng.choice([2e6, 50e6]) for _ in range(count)]
        self.wants = [rng.sample(SUBJECTS, rng.randint(1, 3)) for _ in range(count)]
        self.hosts = [
            simulator.add(uplink_bps=bps, config=config, node_type=FirstReleaseNode if site == self.old_site else Node)
            for site, bps in enumerate(self.uplinks_bps)
        ]
        for site in range(count):
            self.prepare(site)
        simulator.run_until(lambda: is_whole(simulator), step_s=0.1)
        for subject in SUBJECTS:
            subscribe(simulator, [host for host in self.hosts if subject in self.wants[host.site]], subject)
        self.met = {host: {other.name for other in self.hosts} for host in self.hosts}  # the names that each has known

    def prepare(self, site):
        host, referee = self.hosts[site], self.referee
        self.simulator.aim(host, peers=[self.hosts[b] for a, b in sorted(self.links) if a == site])
        referee.subjects[host] = self.wants[site]
        for subject in self.wants[site]:
            self.simulator.subscribe(host, subject)
        if site == self.old_site:
            referee.old_hosts.add(host)
        self.start_worker(host)

    def start_worker(self, host):
        if host.site in self.worker_sites and host not in self.referee.working:
            self.referee.working.add(host)
            self.referee.worker_hosts.add(host)
            self.simulator.subscribe(host, JOBS, WORKERS)

    def draw_options(self):
        rng, to = self.rng, None
        if rng.random() < 0.4:
            to = frozenset(host.name for host in rng.sample(self.hosts, rng.randint(0, self.count)))
        reliable = rng.random() < 0.9
        return Options(
            to,
            algorithm=rng.choice(ALGORITHMS),
            encoding="bloom" if rng.random() < 0.15 else "list",
            reliable=reliable,
            receipt=reliable and rng.random() < 0.1,
            priority=rng.choice(PRIORITIES),
            paths=2 if rng.random() < 0.15 else 1,
        )

    def publish(self):
        rng, source = self.rng, self.rng.choice(self.hosts)
        if source.site == self.old_site or not source.running or source.socket_buffer is not None:
            return
        if not source.node.ready:
            return
        met = self.met.setdefault(source, set())
        met.update(source.node.members.by_name)
        options, is_varied = self.draw_options(), rng.random() < 0.3
        subject = rng.choice(SUBJECTS)
        for _ in range(rng.choice([1, 1, 1, 4, 8] if is_varied else [1, 1, 1, 4])):
            size = STRIPED_BYTES if rng.random() < 0.01 else rng.choice(SIZES[:6] if is_varied else SIZES)
            try:
                self.referee.publish(source, subject, rng.randbytes(size), options)
            except PublishError:
                assert not options.to <= met, "a name that the source has known was refused"
                break
            subject = rng.choice(SUBJECTS) if is_varied else subject
        self.simulator.touch(source)

    def strike(self):
        rng, simulator = self.rng, self.simulator
        fault, host = rng.choice(FAULTS), rng.choice(self.hosts)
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
            simulator.pause(host)
        elif fault == "restart":
            self.restart(host.site)
        elif fault == "leave" and host.socket_buffer is None:
            simulator.leave(host)
        elif fault == "slow" and rng.random() < 0.5:
            host.uplink_bps = rng.choice([100e3, 400e3])
        elif fault == "slow":
            host.downlink = Shaper(rng.choice([100e3, 400e3]))
        elif fault == "drain" and host in self.referee.working:
            self.referee.working.remove(host)
            host.node.unsubscribe(JOBS, WORKERS)
            simulator.touch(host)
        elif fault == "heal":
            self.heal()

    def restart(self, site):
        if site == self.old_site:
            self.old_site = None  # it is upgraded
        self.hosts[site] = self.simulator.restart(self.hosts[site])
        self.prepare(site)

    def heal(self):
        self.simulator.cuts.clear()
        for site, host in enumerate(self.hosts):
            self.simulator.resume(host)
            host.uplink_bps, host.downlink = self.uplinks_bps[site], None
            if not host.running:
                self.restart(site)
            self.start_worker(self.hosts[site])

    def run(self):
        simulator = self.simulator
        for _ in range(STEPS):
            self.publish()
            if self.rng.random() < 0.25:
                self.strike()
            simulator.run(self.rng.expovariate(5))
        self.heal()
        simulator.loss = simulator.jitter = simulator.duplication = 0
        simulator.run_until(lambda: not any(each.node.departure.begun for each in simulator.live()), 15, 0.1)
        self.heal()
        simulator.run_until(self.is_settled, 25, 0.2)
        self.referee.check_the_end()
        if self.referee.patient and self.old_site is None and self.rng.random() < 0.4:
            self.slow_one_down()
        return self.referee.totals

    def is_settled(self):
        ids = {host.node.context.id for host in self.hosts}
        nodes = [host.node for host in self.hosts if host.site != self.old_site]
        return is_whole(self.simulator) and not any(
            (node.jobs.waiting_jobs and self.referee.patient)
            or any(
                (each.owed or each.confirmed < each.closed)
                if each.member.id in ids
                else any((each.member.id, WORKERS) in batch.recipients.queues for batch in each.owed)
                for each in node.retransmit_buffer.receivers()
            )
            for node in nodes
        )

    def slow_one_down(self):
        """One receiver takes a third of a stream, and has a backlog of its own. The others must not notice for long."""
        simulator, referee = self.simulator, self.referee
        source, slow = self.rng.sample(self.hosts, 2)
        sites = self.reachable(self.links, source.site, without=slow.site)
        healthy = [self.hosts[site] for site in sites - {source.site}]
        if not healthy:
            return
        for host in slow, *healthy:
            referee.subjects[host] = [*self.wants[host.site], b"feed"]
        subscribe(simulator, [slow, *healthy], b"feed")
        knows_a_way = self.reachable(self.links_known_to(source), source.site, without=slow.site) == sites
        slow.downlink = Shaper(60e3)
        referee.publish(source, b"feed", bytes(20_000), Options(to=frozenset([slow.name])))
        first = len(referee.sent)
        for _ in range(60):
            flow = referee.publish(source, b"feed", bytes(1000), Options()).flow
            simulator.touch(source)
            simulator.run(0.05)
            assert not flow.full and source.node.can_publish_at("normal"), f"{slow.name} holds up the publisher"
        expected = [(number, host.name) for number in range(first, len(referee.sent)) for host in healthy]
        simulator.run_until(lambda: all(each in referee.arrived_us for each in expected), 15, 0.1)
        late_us, name = max((referee.arrived_us[each] - referee.sent[each[0]].at_us, each[1]) for each in expected)
        limit_us = HELD_UP_US if knows_a_way else HELD_UP_WITHOUT_KNOWN_WAY_US
        assert late_us < limit_us, f"{slow.name} made {name} wait for {late_us // 1000} ms"
        referee.totals["slow receivers"] += 1

    def links_known_to(self, host):
        sites = {each.node.context.id: each.site for each in self.simulator.hosts}
        offers = [offer for column in host.node.table.columns.values() for offer in column.offers.values()]
        return {link for offer in offers for link in pairwise([host.site, *map(sites.get, paths.nodes(offer))])}

    def reachable(self, links, start, without):
        found = {start}
        for _ in range(self.count):
            found |= {site for link in links if found.intersection(link) for site in link} - {without}
        return found


def main(first, count):
    totals, failures = Counter(), 0
    for seed in range(first, first + count):
        try:
            totals += Trial(seed).run()
        except Exception as error:  # a crash of a node is one seed's failure too
            failures += 1
            print(f"seed {seed}: {error!r}", flush=True)
    print(f"{failures} of {count} seeds failed; {dict(totals)}")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

"""Streams and overload: fan-out bounds, congestion, and pressure on the publisher."""

from collections import Counter, defaultdict
from statistics import fmean

from overlayd.node.api import Delivery, Event, Gap, Options
from tests.meshes import chain, joined, pinned, subscribe


class Traffic:
    """Publishers that wait when their flow is full, as a daemon's clients are made to."""

    def __init__(self, simulator):
        self.simulator = simulator
        self.published = Counter()
        self.delays_ms = defaultdict(list)  # by subject and receiver
        self.missed = Counter()
        self.flows = {}
        simulator.on_notice = self.on_notice

    def on_notice(self, host, notice):
        if isinstance(notice, Gap):
            self.missed[host] += notice.missed
        elif isinstance(notice, Delivery):
            for event in notice.events:
                self.delays_ms[event.subject, host].append((self.simulator.now_us - int(event.headers)) / 1000)

    def run(self, seconds, per_second, *publishers, options=None):
        for _ in range(int(seconds * per_second)):
            for host, subject in publishers:
                flow = self.flows.get((host, subject))
                if flow is None or not flow.full:
                    event = Event(subject, bytes(1000), headers=b"%d" % self.simulator.now_us)
                    self.flows[host, subject] = self.simulator.publish(host, event, options).flow
                    self.published[subject] += 1
            self.simulator.run(1 / per_second)

    def latest_mean_ms(self, count):
        return fmean(delay for delays in self.delays_ms.values() for delay in delays[-count:])


def total(simulator, counter):
    return sum(host.node.context.counters[counter] for host in simulator.hosts)


def test_a_stream_gets_a_tree_that_its_senders_can_keep_up():
    simulator = joined(14, uplink_bps=2.5e6)
    source = simulator.hosts[3]
    subscribe(simulator, simulator.hosts)
    lone = source.node.plan_status(b"news", 1000, Options(), simulator.clock_us(source))
    assert max(map(len, lone.children.values())) > 4  # 4 copies of the stream fill an uplink
    traffic = Traffic(simulator)
    traffic.run(6, 62, (source, b"news"))
    simulator.run(1)
    assert {len(delays) for delays in traffic.delays_ms.values()} == {traffic.published[b"news"]} == {372}
    assert traffic.latest_mean_ms(100) < 1.5 * lone.mean_ms


def test_several_publishers_settle():
    simulator = joined(12, uplink_bps=1e6)
    subscribe(simulator, simulator.hosts, b"*")
    publishers = [(host, host.name.encode()) for host in simulator.hosts[1:4]]
    traffic = Traffic(simulator)
    traffic.run(30, 16, *publishers)
    trees = set()
    for _ in range(8):
        traffic.run(2, 16, *publishers)
        for host, subject in publishers:
            plan = host.node.plan_status(subject, 1000, Options(), simulator.clock_us(host))
            trees.add(frozenset((parent, child) for parent, below in plan.children.items() for child in below))
    assert len(trees) == len(publishers)
    assert traffic.latest_mean_ms(50) < 250
    assert max(host.node.uplink.load_bps for host in simulator.hosts) < 0.95e6


def test_overload_slows_the_publisher_and_loses_nothing():
    simulator = chain(3, uplink_bps=4e6)
    source, *others = simulator.hosts
    subscribe(simulator, others)
    traffic = Traffic(simulator)
    traffic.run(8, 1000, (source, b"news"))
    assert source.node.retransmit_buffer.kept_bytes < 1 << 20
    simulator.run(3)
    published = traffic.published[b"news"]
    assert 3000 < published < 4200  # the uplink carries 450 a second
    assert [len(delays) for delays in traffic.delays_ms.values()] == [published, published]
    assert total(simulator, "links_failed") == total(simulator, "fragments_repaired") == 0


def test_an_overstated_uplink_is_found_out():
    simulator = chain(2, uplink_bps=2e6, config={"uplink_bps": 100e6})
    source, other = simulator.hosts
    subscribe(simulator, [other])
    traffic = Traffic(simulator)
    traffic.run(5, 400, (source, b"news"))
    queues_us, before = [], traffic.published[b"news"]
    for _ in range(20):
        traffic.run(0.5, 400, (source, b"news"))
        queues_us.append(source.busy_until_us - simulator.now_us)
    assert max(queues_us) < 150_000
    assert traffic.published[b"news"] - before > 0.85 * 2200  # of what the real uplink carries
    assert total(simulator, "links_failed") == 0


def test_random_loss_does_not_throttle_a_stream():
    simulator = chain(2, 50, uplink_bps=10e6)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    simulator.loss = 0.05
    traffic = Traffic(simulator)
    traffic.run(5, 600, (source, b"news"))
    assert traffic.published[b"news"] == 3000
    assert traffic.latest_mean_ms(1000) < 200


def test_a_slow_link_delays_nobody_else():
    # Node 4 lies behind node 3, whose uplink carries a tenth of the stream.
    simulator = pinned({(0, 1): 10, (0, 2): 10, (0, 3): 10, (3, 4): 10}, configs={3: {"uplink_bps": 200e3}})
    source, first, second, _, slow = simulator.hosts
    subscribe(simulator, [first, second, slow])
    subscribe(simulator, [slow], b"private")
    traffic = Traffic(simulator)
    traffic.run(8, 200, (source, b"news"), (source, b"private"))
    assert traffic.published[b"news"] == 1600
    assert max(traffic.delays_ms[b"news", first] + traffic.delays_ms[b"news", second]) < 20
    assert len(traffic.delays_ms[b"news", slow]) < 200
    assert total(simulator, "links_failed") == 0


def test_a_best_effort_flood_is_slowed_too():
    simulator = chain(2, uplink_bps=2e6)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    traffic = Traffic(simulator)
    traffic.run(4, 1000, (source, b"news"), options=Options(reliable=False))
    simulator.run(2)
    assert len(traffic.delays_ms[b"news", other]) == traffic.published[b"news"] < 1300


def test_a_receiver_that_returns_to_an_overload_catches_up():
    simulator = chain(3, uplink_bps=4e6)
    source, _, far = simulator.hosts
    subscribe(simulator, [far])
    traffic = Traffic(simulator)
    traffic.run(2, 700, (source, b"news"))
    simulator.pause(far)
    traffic.run(5, 700, (source, b"news"))
    simulator.resume(far)
    traffic.run(12, 700, (source, b"news"))
    assert source.node.retransmit_buffer.kept_bytes < 1 << 20
    simulator.run(3)
    assert len(traffic.delays_ms[b"news", far]) == traffic.published[b"news"] > 5000
    assert far.node.context.drops["duplicate"] < 0.1 * traffic.published[b"news"]


def test_a_limit_lasts_as_long_as_its_bottleneck():
    simulator = chain(2, 50, uplink_bps=300e3, config={"uplink_bps": 10e6})
    source, other = simulator.hosts
    subscribe(simulator, [other])
    Traffic(simulator).run(6, 60, (source, b"news"))
    (link,) = source.node.links.routed()
    simulator.run_until(link.is_idle)
    simulator.run(8)
    assert 0 < link.controller.pacing_bps < 600e3
    source.uplink_bps = 10e6
    simulator.run_until(lambda: link.controller.pacing_bps == 0, limit_s=140, step_s=1)

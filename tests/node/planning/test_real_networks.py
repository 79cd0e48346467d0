"""Networks that are not as a node was told, or that others use too."""

from itertools import combinations

import pytest

from overlayd.lab.bottlenecks import Flaws, Policer, Processor, Shaper
from overlayd.node.api import Event, Options
from overlayd.node.planning import planner
from tests.meshes import chain, joined, pinned, received, subscribe
from tests.node.planning import campaign
from tests.node.planning.networks import Network
from tests.node.transport.floods import Flood, star
from tests.streams import Stream, total

TRIANGLE = {(0, 1): 50, (0, 2): 26, (1, 2): 26}


@pytest.mark.parametrize("seed", [1, 21, 25])
def test_the_mesh_is_no_worse_than_direct_copies(seed):
    network = Network(seed)
    delays = campaign.play(network, campaign.mesh_on(network, seed), seconds=25)
    p99_ms = campaign.p99([delay_ms for at_s, delay_ms in delays if at_s >= campaign.SETTLING_S])
    assert campaign.Outcome(seed, p99_ms, campaign.p99(network.direct_delays_ms(campaign.SETTLING_S)), "").holds


def test_sources_that_start_together_do_not_pile_onto_the_best_placed_relay():
    simulator = pinned({(a, b): 10 if a == 0 else 25 for a, b in combinations(range(6), 2)}, uplink_bps=2e6)
    hosts = simulator.hosts
    streams = [
        Stream(simulator, host, [each for each in hosts if each is not host], 8000, subject=host.name.encode())
        for host in hosts
    ]
    for _ in range(32):  # direct copies would fill 64% of each uplink, and take up to 200 ms
        for stream in streams:
            stream.publish()
        simulator.run(0.25)
    simulator.run(0.5)
    assert max(stream.worst_ms({*hosts} - {stream.source}, since=16) for stream in streams) < 300


@pytest.mark.parametrize("told_bps", [None, 1e9], ids=["untold", "told the interface's speed"])
def test_a_token_bucket_is_found_before_the_first_event(told_bps):
    simulator = pinned(dict.fromkeys(combinations(range(4), 2), 30), config={"uplink_bps": 10e6})
    newcomer = simulator.add(site=0, uplink_bps=1e9, peers=simulator.hosts[1:], config={"uplink_bps": told_bps})
    newcomer.policer = Policer(8e6)
    simulator.run(3)
    assert newcomer.node.uplink.bps == pytest.approx(8e6, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_slow_neighbours_do_not_hide_an_untold_uplink(seed):
    simulator = pinned({(1, site): 10 for site in range(2, 8)} | {(0, 1): 10}, seed=seed)
    for host in simulator.hosts[2:]:
        host.downlink = Shaper(4e6)
    links = dict.fromkeys(range(8), 10)
    simulator.delay_ms = lambda a, b: links[min(a, b)]
    hub = simulator.add(uplink_bps=50e6, peers=simulator.hosts[1:], config={"uplink_bps": None, "choose_links": False})
    simulator.run(3)
    stream = Stream(simulator, hub, simulator.hosts[1:2], 100_000)
    stream.play(50, 4)
    assert hub.node.uplink.bps > 35e6
    assert stream.delays_ms(simulator.hosts[1])[-1] < 300


def test_reordering_costs_no_throughput():
    simulator = star([20], uplink_bps=10e6)
    simulator.flaws[0, 1] = Flaws(late_share=0.25)
    Flood(simulator, 1)
    assert Flood(simulator, 2).bps > 0.95 * 10e6


def test_a_lossy_link_is_left_for_a_clean_way_and_taken_again_when_it_is_well():
    simulator = pinned(TRIANGLE)
    source, far, _ = simulator.hosts
    stream = Stream(simulator, source, [far], 200)
    simulator.flaws = {(0, 1): Flaws(loss=0.1), (1, 0): Flaws(loss=0.1)}
    stream.play(20, 30)
    simulator.run(0.1)
    assert stream.worst_ms([far], since=200) < 55
    assert "the link from n0 to n1 loses about" in " ".join(far.node.context.problems())
    simulator.flaws.clear()
    simulator.run_until(lambda: not source.node.link_map.troubled, limit_s=150, step_s=2)
    stream.play(20, 4)
    assert stream.delays_ms(far)[-1] < 51


@pytest.mark.parametrize("line", [Policer(300e3, 37_000), Shaper(300e3)], ids=["policed", "queued"])
def test_no_live_event_tries_a_link_that_stays_slow(line):
    simulator = pinned({(0, 1): 10, (0, 2): 20, (1, 2): 20})
    source, far, _ = simulator.hosts
    stream = Stream(simulator, source, [far], 5000)
    simulator.bottlenecks[0, 1] = line
    stream.play(25, 30)
    simulator.run(0.1)
    assert stream.worst_ms([far], since=75) < 50


def test_repairs_do_not_follow_a_burst_into_its_slow_downlink():
    simulator = pinned(dict.fromkeys(combinations(range(3), 2), 20))
    source, slow, _ = simulator.hosts
    stream = Stream(simulator, source, [slow], 10_000)
    slow.downlink = Shaper(1e6)
    stream.play(1000, 0.1)
    assert simulator.run_until(lambda: len(received(slow)) == 100, step_s=0.2) < 1.4 * 8


def test_a_relays_slow_receiver_holds_up_no_other_source_and_gets_no_stale_events():
    simulator = pinned({(0, 2): 10, (1, 2): 10, (2, 3): 10}, uplink_bps=10e6)
    flooder, ticker, _, slow = simulator.hosts
    slow.downlink = Shaper(500e3)
    ticks = Stream(simulator, ticker, [slow], 100, subject=b"tick", options=Options(reliable=False))
    subscribe(simulator, [slow], b"video")
    for _ in range(100):
        simulator.publish(flooder, Event(b"video", b"%-20000d" % simulator.now_us), Options(reliable=False))
        ticks.play(10, 0.1)
    simulator.run(0.2)
    assert max(ticks.delays_ms(slow)[20:]) < 150
    newest_us = max(int(data) for data in received(slow) if len(data) == 20_000)
    assert simulator.now_us - newest_us < 3_000_000


def test_a_node_under_a_processor_quota_stops_being_a_relay():
    simulator = pinned({(0, 1): 10, (1, 3): 10, (0, 2): 15, (2, 3): 15})
    source, slow, _, far = simulator.hosts
    slow.processor = Processor(200, quota_us=3000)
    stream = Stream(simulator, source, [slow, far], 1000)
    stream.play(100, 12)
    simulator.run(0.2)
    assert stream.worst_ms([far], since=800) < 35
    assert "short of processor time" in " ".join(slow.node.context.problems())


def test_a_closed_link_keeps_no_data_for_a_flow_that_remembers_it():
    simulator = chain(2, uplink_bps=1e6)
    stream = Stream(simulator, simulator.hosts[0], simulator.hosts[1:], 500_000)
    flow = stream.publish().flow
    simulator.kill(simulator.hosts[1])
    simulator.run(3)
    assert [link.send_queue.size() < 1000 and not link.recovery.packets for link in flow.first_hops] == [True]


def test_events_go_round_a_dead_relay_though_the_topology_is_slow_to_read(monkeypatch):
    monkeypatch.setattr(planner, "LOAD_SLICES_AT_ONCE", 0)
    monkeypatch.setattr(planner, "MAX_PRELOADED_NODES", 0)
    simulator = joined(24, uplink_bps=10e6)
    source, *others = simulator.hosts
    stream = Stream(simulator, source, others, 4000)
    stream.play(10, 2)
    relay = max(others, key=lambda host: host.node.context.counters["fragments_forwarded"])
    simulator.kill(relay)
    stream.play(10, 3)
    simulator.run(0.5)
    assert stream.worst_ms({*others} - {relay}) < 1000
    assert total(simulator, "fragments_repaired") > 0

"""Congestion control, on links that always have something to send."""

import pytest

from overlayd.lab.bottlenecks import Policer, Shaper
from overlayd.node.api import Event
from tests.meshes import chain, pinned, received, subscribe
from tests.node.transport.floods import FILLER, Flood, Upload, star

DELAYS_MS = [10, 30, 60, 100]


def settled(simulator, seconds=4, **options):
    Flood(simulator, 3, **options)
    return Flood(simulator, seconds, **options)


def test_a_large_event_on_a_quiet_long_link_waits_for_no_round_trip():
    simulator = chain(2, 100, uplink_bps=200e6)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    simulator.publish(source, Event(b"news", bytes(1_000_000)))
    assert simulator.run_until(lambda: received(other), step_s=0.005) < 0.16  # 100 ms on the way, 44 ms to send


def test_the_queue_that_a_stalled_sender_leaves_is_not_taken_for_a_slow_link():
    simulator = star(DELAYS_MS, uplink_bps=10e6)
    source = simulator.hosts[0]
    source.busy_until_us = simulator.now_us + 40_000
    Flood(simulator, 0.15, to=simulator.hosts[1:2])
    assert not any(link.controller.pacing_bps for link in source.node.links.routed())


def test_short_bursts_above_the_uplinks_rate_show_that_rate_and_no_slow_link():
    simulator = star([10, 30, 150, 200], uplink_bps=8e6, config={"uplink_bps": 16e6})
    source = simulator.hosts[0]
    for _ in range(4):
        for link in source.node.links.routed():
            for _ in range(50):
                link.send_frame(FILLER)
        simulator.touch(source)
        simulator.run(0.7)
    assert source.node.uplink.bps == pytest.approx(8e6, rel=0.05)
    assert not source.node.link_map.troubled


def test_light_traffic_is_not_limited_when_all_paths_become_a_little_longer():
    delays_ms = {(0, 1): 20, (0, 2): 30}
    simulator = pinned(delays_ms, uplink_bps=10e6)
    source = simulator.hosts[0]
    delays_ms.update({ends: delay_ms + 30 for ends, delay_ms in delays_ms.items()})
    for _ in range(100):
        for link in source.node.links.routed():
            link.send_frame(FILLER)
        simulator.touch(source)
        simulator.run(0.02)
        assert not source.node.links.uplink.shared.limit.pacing_bps


def test_a_long_fast_link_is_filled():
    simulator = star([100], uplink_bps=100e6)
    Flood(simulator, 0.3)
    assert Flood(simulator, 0.5).bps > 95e6


def test_random_loss_costs_only_what_is_lost():
    simulator = star([50], uplink_bps=4e6)
    simulator.loss = 0.08
    assert settled(simulator).bps > 0.87 * 4e6


def test_heavy_random_loss_does_not_stop_a_link():
    simulator = star([30], uplink_bps=4e6)
    simulator.loss = 0.3
    assert settled(simulator).bps > 300e3


@pytest.mark.parametrize("delay_ms", [5, 80])
def test_a_slow_downlink_is_filled_with_a_short_queue(delay_ms):
    simulator = star([delay_ms], uplink_bps=20e6)
    downlink = simulator.hosts[1].downlink = Shaper(3e6)
    flood = settled(simulator, queue=downlink)
    assert flood.bps > 0.93 * 3e6
    assert flood.mean_queue_ms < 20
    assert flood.lost_share == 0


def test_a_bottleneck_is_followed_down_and_up():
    simulator = star([20], uplink_bps=8e6)
    downlink = simulator.hosts[1].downlink = Shaper(4e6)
    Flood(simulator, 2)
    downlink.bps = 1e6
    Flood(simulator, 1.5)
    assert Flood(simulator, 2, queue=downlink).mean_queue_ms < 40
    simulator.hosts[1].downlink = None
    Flood(simulator, 3)
    assert Flood(simulator, 1).bps > 0.95 * 8e6


def test_one_slow_link_leaves_the_rest_of_the_uplink_to_the_others():
    simulator = star(DELAYS_MS, uplink_bps=6e6)
    simulator.hosts[1].downlink = Shaper(500e3, queue_us=40_000)
    assert settled(simulator, 2).bps > 0.95 * 6e6


def test_a_slow_link_is_not_taken_for_the_uplink_because_the_only_other_has_a_short_queue():
    simulator = star([20, 20], uplink_bps=10e6)
    simulator.hosts[1].downlink, simulator.hosts[2].downlink = Shaper(60e3, queue_us=400_000), Shaper(3e6)
    assert settled(simulator, 2).each_bps[1] > 0.85 * 3e6


@pytest.mark.parametrize("stated_bps", [12e6, 40e6])
def test_links_behind_an_overstated_uplink_keep_its_queue_short_together(stated_bps):
    simulator = star(DELAYS_MS, uplink_bps=4e6, config={"uplink_bps": stated_bps})
    Flood(simulator, 2)
    flood = settled(simulator)
    assert flood.bps > 0.85 * 4e6
    assert flood.mean_queue_ms < 40
    assert min(flood.each_bps) > flood.bps / 8


@pytest.mark.parametrize("delays_ms", [[30], DELAYS_MS], ids=["one link", "four links"])
def test_a_policer_is_filled_and_not_overrun(delays_ms):
    simulator = star(delays_ms, uplink_bps=12e6)
    simulator.hosts[0].policer = Policer(4e6)
    flood = settled(simulator)
    assert flood.bps > 0.85 * 4e6
    assert flood.lost_share < 0.15


@pytest.mark.parametrize(("links", "queue_ms"), [(1, 30), (8, 30), (4, 100)])
def test_any_number_of_links_take_one_share_beside_tcp(links, queue_ms):
    simulator = star((DELAYS_MS * 2)[:links], uplink_bps=10e6)
    source = simulator.hosts[0]
    source.uplink_queue_us = 1000 * queue_ms
    flood = settled(simulator, 6, upload=Upload(source, rtt_ms=30))
    assert flood.bps > 0.33 * 10e6
    assert flood.upload_bps > 0.33 * 10e6


def test_a_flood_yields_to_an_upload_that_has_long_kept_the_queue_filled():
    simulator = star(DELAYS_MS, uplink_bps=5e6)
    source = simulator.hosts[0]
    source.uplink_queue_us = 30_000
    upload = Upload(source, rtt_ms=30)
    for _ in range(10_000):
        simulator.run(0.001)
        upload.step(simulator.now_us)
    flood = settled(simulator, upload=upload)
    assert min(flood.bps, flood.upload_bps) > 0.33 * 5e6


def test_a_path_that_has_become_longer_is_not_taken_for_a_full_one():
    links = {(0, 1): 20}
    simulator = pinned(links, uplink_bps=3e6)
    Flood(simulator, 1)
    links[0, 1] = 70
    Flood(simulator, 8)
    assert Flood(simulator, 2).bps > 0.95 * 3e6


def test_a_light_stream_keeps_its_room_to_grow_when_its_path_becomes_longer():
    links = {(0, 1): 20}
    simulator = pinned(links, uplink_bps=10e6)
    source = simulator.hosts[0]
    (link,) = source.node.links.routed()
    links[0, 1] = 50
    for _ in range(60):
        link.send_frame(FILLER)
        simulator.touch(source)
        simulator.run(0.05)
        assert not link.controller.pacing_bps


@pytest.mark.parametrize("slow_s", [6, 7, 8, 9])
def test_a_link_soon_finds_that_a_very_slow_downlink_has_recovered(slow_s):
    simulator = star([30], uplink_bps=2e6)
    simulator.hosts[1].downlink = Shaper(100e3)
    Flood(simulator, slow_s)
    simulator.hosts[1].downlink = None
    Flood(simulator, 5)
    assert Flood(simulator, 1).bps > 1e6

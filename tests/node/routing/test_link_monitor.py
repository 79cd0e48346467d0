"""Fast failover: the traffic shows a quiet link before routing does, and nothing is reported of a healthy one."""

import pytest

from overlayd.node.api import Options
from tests.meshes import pinned
from tests.streams import Stream, total

# The best way from 0 to 3 and 4 leads through 1, and the second best through 2.
LINKS = {(0, 1): 20, (1, 3): 30, (1, 4): 40, (0, 2): 40, (2, 3): 40, (2, 4): 50, (3, 4): 60}

FAULTS = {
    "the relay dies": lambda simulator: simulator.kill(simulator.hosts[1]),
    "the relay stalls": lambda simulator: simulator.pause(simulator.hosts[1]),
    "the first link is cut": lambda simulator: simulator.cuts.update({(0, 1), (1, 0)}),
    "the first link is cut one way": lambda simulator: simulator.cuts.add((0, 1)),
    "a later link is cut": lambda simulator: simulator.cuts.update({(1, 3), (3, 1)}),
}


def streaming(size=2000, options=None, **settings):
    simulator = pinned(LINKS, uplink_bps=10e6, **settings)
    stream = Stream(simulator, simulator.hosts[0], simulator.hosts[1:], size, options=options)
    stream.play(10, 0.5)
    return simulator, stream


@pytest.mark.parametrize("fault", FAULTS)
def test_events_go_around_a_fault_before_routing_knows_of_it(fault):
    simulator, stream = streaming()
    FAULTS[fault](simulator)
    stream.play(10, 0.6)
    simulator.run(0.1)
    assert total(simulator, "links_failed") == 0
    assert stream.worst_ms(simulator.hosts[2:]) < 500


@pytest.mark.parametrize("phase", range(7))
def test_an_idle_link_that_is_cut_one_way_too_fails_no_detour_for_long(phase):
    """Its far end still sends keepalives, which come at some point of the fault."""
    simulator = pinned({(0, 1): 50, (1, 2): 50, (0, 2): 130, (0, 3): 100, (3, 2): 60}, uplink_bps=10e6)
    source, _, far, _ = simulator.hosts
    stream = Stream(simulator, source, [far], 2000)
    stream.play(10, 1 + phase / 10)
    simulator.cuts.update({(0, 1), (0, 2)})
    stream.play(10, 2)
    simulator.run(0.2)
    assert stream.worst_ms([far]) < 1000


def test_best_effort_events_go_around_too():
    simulator, stream = streaming(options=Options(reliable=False))
    simulator.kill(simulator.hosts[1])
    stream.play(10, 0.3)
    before = simulator.hosts[3].node.context.counters["events_delivered"]
    stream.play(10, 0.3)
    assert simulator.hosts[3].node.context.counters["events_delivered"] == before + 3


def test_a_link_that_is_the_only_way_is_still_used():
    simulator = pinned({(0, 1): 20, (1, 2): 20})
    stream = Stream(simulator, simulator.hosts[0], simulator.hosts[1:], 100)
    simulator.pause(simulator.hosts[1])
    stream.play(10, 0.5)
    simulator.resume(simulator.hosts[1])
    stream.play(10, 0.5)
    assert stream.worst_ms(simulator.hosts[1:], since=6) < 50


def test_a_relay_that_wakes_catches_up_and_relays_again():
    simulator, stream = streaming()
    simulator.pause(simulator.hosts[1])
    stream.play(10, 4)
    simulator.resume(simulator.hosts[1])
    stream.play(10, 2.5)
    assert stream.worst_ms(simulator.hosts[1:2]) < 5000
    stream.play(10, 3)
    assert stream.delays_ms(simulator.hosts[3])[-1] < 60


def test_a_dead_relay_costs_only_its_stripes():
    simulator = pinned({(a, b): 20 for a in range(7) for b in range(a)}, uplink_bps=10e6)
    stream = Stream(simulator, simulator.hosts[0], simulator.hosts[1:], 100_000)
    simulator.kill(simulator.hosts[1])
    stream.publish()
    simulator.run(0.8)
    assert stream.worst_ms(simulator.hosts[2:]) < 700
    assert 0 < total(simulator, "fragments_repaired") < 60  # of about 90


@pytest.mark.parametrize(("jitter", "loss"), [(0.3, 0), (0.1, 0.02)])
def test_jitter_and_light_loss_cause_no_detour(jitter, loss):
    simulator, stream = streaming()
    simulator.jitter, simulator.loss = jitter, loss
    stream.play(10, 10)
    assert total(simulator, "links_failed") == total(simulator, "fragments_repaired") == 0


def test_the_loss_of_one_last_packet_on_a_long_link_causes_no_detour():
    simulator = pinned({(0, 1): 120, (0, 2): 100, (1, 2): 100})
    stream = Stream(simulator, simulator.hosts[0], simulator.hosts[1:2], 100)
    simulator.cuts.add((0, 1))
    stream.publish()
    simulator.cuts.clear()
    simulator.run(1)
    assert stream.worst_ms(simulator.hosts[1:2]) < 600
    assert total(simulator, "fragments_repaired") == 0


def test_an_idle_mesh_sends_only_keepalives():
    simulator, _ = streaming()
    simulator.run(6)
    sent = []
    simulator.tap = lambda host, datagram, address: sent.append(datagram)
    simulator.run(7)
    assert len(sent) <= 2 * len(LINKS) * 10


def test_a_source_of_the_first_release_bears_the_reports():
    simulator, stream = streaming(old=[0])
    FAULTS["a later link is cut"](simulator)
    stream.play(10, 3)
    simulator.run(0.2)
    assert stream.worst_ms(simulator.hosts[1:]) < 2500
    assert total(simulator, "links_failed") == 2

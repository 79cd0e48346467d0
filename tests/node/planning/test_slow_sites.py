"""One slow site holds up nobody else, and the source's status names it."""

import pytest

from overlayd.lab.bottlenecks import Policer, Shaper
from overlayd.node.api import Options
from tests.meshes import chain, pinned
from tests.node.transport.floods import Upload
from tests.streams import Stream, total


def problems(host):
    return " ".join(host.node.context.problems())


def relayed_by_the_nearest():
    """A stream of 1 Mbit/s to five sites. The source's uplink makes site 1 the best relay."""
    links = {(a, b): 5 if (b, a) == (0, 1) else 25 if 1 in (a, b) else 30 if b == 0 else 20 for a, b in PAIRS}
    simulator = pinned(links, uplink_bps=50e6, configs={0: {"uplink_bps": 6e6}})
    stream = Stream(simulator, simulator.hosts[0], simulator.hosts[1:], 5000)
    stream.play(25, 1)
    assert simulator.hosts[1].node.context.counters["fragments_forwarded"] > 100
    return simulator, stream


PAIRS = [(a, b) for a in range(6) for b in range(a)]
SLOWDOWNS = {
    "downlink": lambda host: setattr(host, "downlink", Shaper(500e3)),
    "policed downlink": lambda host: setattr(host, "downlink", Policer(500e3, 16_000)),
    "uplink": lambda host: vars(host).update(uplink_bps=1.5e6, uplink_queue_us=250_000),
}


@pytest.mark.parametrize("slowdown", SLOWDOWNS)
def test_trees_leave_a_relay_that_has_become_slow(slowdown):
    simulator, stream = relayed_by_the_nearest()
    source, slow, *healthy = simulator.hosts
    SLOWDOWNS[slowdown](slow)
    stream.play(25, 7)
    if slowdown == "uplink":
        assert problems(slow).startswith("this node's uplink carries only about 1.")
        assert slow.node.status(simulator.clock_us(slow)).uplink_source == "measured"
    else:
        assert problems(source).startswith("n1 falls behind") and problems(slow).startswith("this node falls behind")
    simulator.run(1)
    assert stream.worst_ms(healthy) < 1000
    assert total(simulator, "links_failed") == 0


@pytest.mark.parametrize("slowdown", ["downlink", "uplink"])
def test_stripes_leave_a_relay_that_has_become_slow(slowdown):
    simulator = pinned(dict.fromkeys(PAIRS, 20), uplink_bps=4e6)
    source, slow, *healthy = simulator.hosts
    stream = Stream(simulator, source, simulator.hosts[1:], 16_000)
    stream.play(15, 1.4)
    SLOWDOWNS[slowdown](slow)
    stream.play(15, 4)
    simulator.run(0.4)
    assert stream.worst_ms(healthy) < 1500
    assert max(stream.delays_ms(host)[-1] for host in healthy) < 400


def test_a_node_too_weak_for_one_copy_is_no_relay_from_the_start():
    links = {(a, b): 5 if 1 in (a, b) else 40 for a, b in PAIRS}
    simulator = pinned(links, uplink_bps=20e6, configs={1: {"uplink_bps": 700e3}})
    stream = Stream(simulator, simulator.hosts[0], simulator.hosts[1:], 1000)
    stream.play(100, 3)
    simulator.run(0.1)
    assert stream.worst_ms(simulator.hosts[1:], since=200) < 60


def test_a_slow_site_gets_what_its_line_carries_and_catches_up_when_it_can():
    simulator, stream = relayed_by_the_nearest()
    source, slow = simulator.hosts[:2]
    slow.downlink = Shaper(500e3)
    stream.play(25, 4)
    before, repaired = len(stream.delays_ms(slow)), total(simulator, "fragments_repaired")
    stream.play(25, 5)
    assert 8 * 5000 * (len(stream.delays_ms(slow)) - before) / 5 > 0.7 * 500e3
    assert total(simulator, "fragments_repaired") - repaired < 50
    slow.downlink = None
    simulator.run_until(lambda: len(stream.delays_ms(slow)) == len(stream.sent_us), limit_s=4, step_s=0.2)
    simulator.run_until(lambda: not problems(source), limit_s=10, step_s=0.5)


def test_one_slow_link_is_left_for_another_way_to_the_same_node():
    simulator = pinned({(0, 1): 10, (0, 2): 20, (1, 2): 20})
    source, far, _ = simulator.hosts
    stream = Stream(simulator, source, [far], 5000)
    simulator.bottlenecks[0, 1] = Shaper(300e3)
    stream.play(25, 3)
    simulator.run(0.1)
    assert stream.worst_ms([far], since=50) < 50


def test_ticks_to_a_fast_site_do_not_wait_for_video_to_a_slow_one():
    simulator = pinned({(0, 1): 20, (0, 2): 20, (1, 2): 20})
    source, fast, slow = simulator.hosts
    slow.downlink = Shaper(1e6)
    ticks = Stream(simulator, source, [fast], 100, subject=b"tick")
    video = Stream(simulator, source, [slow], 18_750, subject=b"video")
    for _ in range(80):
        video.publish()
        assert not ticks.publish().flow.full
        simulator.run(0.05)
    assert ticks.worst_ms([fast]) < 50
    assert "n2 falls behind" in problems(source)


def test_many_new_subscriptions_on_a_slow_uplink_stall_no_stream():
    simulator = chain(2, uplink_bps=1e6)
    source, other = simulator.hosts
    stream = Stream(simulator, source, [other], 1000)
    for number in range(50_000):
        source.node.subscribe(b"device.%d.status" % number)
    stream.play(20, 3)
    simulator.run(0.1)
    assert stream.worst_ms([other]) < 100
    known = other.node.members.by_id[source.node.context.id]
    simulator.run_until(lambda: len(known.interests) >= 50_000, step_s=0.5)


@pytest.mark.parametrize(("higher", "lower"), [("urgent", "normal"), ("normal", "bulk"), ("urgent", "bulk")])
def test_a_flood_starves_no_lower_priority(higher, lower):
    simulator = chain(3, uplink_bps=2e6)
    source, _, far = simulator.hosts
    flood = Stream(simulator, source, [far], 8000, subject=b"flood", options=Options(priority=higher))
    trickle = Stream(simulator, source, [far], 500, options=Options(priority=lower))
    for _ in range(10):
        while not flood.publish().flow.full:
            pass
        trickle.play(5, 0.2)
    assert len(trickle.delays_ms(far)) >= 7


def test_a_flood_beside_tcp_is_not_drowned_in_its_own_repairs():
    simulator = pinned({(a, b): 10 + 15 * (a - b) for a, b in PAIRS}, uplink_bps=5e6)
    source, *others = simulator.hosts
    source.uplink_queue_us = 30_000
    stream, upload = Stream(simulator, source, others, 16_000), Upload(source, rtt_ms=30)
    flow = stream.publish().flow
    for _ in range(8000):
        if not flow.full:
            stream.publish()
        simulator.run(0.001)
        upload.step(simulator.now_us)
    assert 8 * 16_000 * min(len(stream.delays_ms(host)) for host in others) / 8 > 0.25 * 5e6
    assert 8 * upload.acked_bytes / 8 > 0.35 * 5e6

"""When a node calls itself ready, and what it finishes before it leaves."""

import pytest

from overlayd.lab.bottlenecks import Shaper
from overlayd.node.api import Event, Gap, Options
from tests.meshes import chain, gaps, received, subscribe, warnings
from tests.node.delivery.ends import Sieve, stream


def test_a_node_is_not_ready_until_it_has_every_subscription_however_long_that_takes():
    simulator = chain(2, config={"alone_after_us": 200_000})
    seed, far = simulator.hosts
    for number in range(2000):
        far.node.subscribe(b"%060d" % number)
    subscribe(simulator, [far])
    simulator.delay_ms = lambda a, b: 10
    newcomer = simulator.add(peers=[seed], config={"alone_after_us": 200_000, "choose_links": False})
    newcomer.downlink = Shaper(200e3)
    assert simulator.run_until(lambda: newcomer.node.ready) > 4
    assert simulator.publish(newcomer, Event(b"news", b"first")).nodes == 1
    assert "subscriptions are still arriving" in warnings(newcomer)[0]
    assert not any("not ready" in problem for problem in newcomer.node.context.problems())


def leaving(payloads, options=None, **config):
    simulator = chain(2, uplink_bps=200e3, config=config)
    source, receiver = simulator.hosts
    subscribe(simulator, [receiver])
    stream(simulator, source, payloads, options=options)
    simulator.leave(source)
    return simulator, source, receiver


def test_a_node_with_nothing_to_send_leaves_at_once():
    simulator, source, _ = leaving([])
    assert simulator.run_until(lambda: source.node.has_left) < 0.5


@pytest.mark.parametrize("options", [Options(), Options(priority="bulk"), Options(reliable=False)])
def test_a_stop_goes_on_while_events_make_progress(options):
    payloads = [b"small", bytes(200_000)]
    simulator, source, receiver = leaving(payloads, options)
    assert simulator.run_until(lambda: source.node.has_left, step_s=0.1) > 8
    assert received(receiver) == payloads
    assert not source.node.departure.abandoned_events and not warnings(source)


def test_at_the_limit_the_rest_is_logged_and_its_receiver_is_told():
    simulator, source, receiver = leaving([b"small", bytes(200_000), b"last"], drain_us=2_000_000)
    assert simulator.run_until(lambda: gaps(receiver)) < 2.5
    assert simulator.run_until(lambda: source.node.has_left) < 3
    assert (received(receiver), gaps(receiver)) == ([b"small"], [Gap("n0", 2, exact=True)])
    assert source.node.departure.abandoned_events == 2
    assert warnings(source) == ["gave up on unconfirmed events, since the time allowed for a stop is over: 2 for n1"]


@pytest.mark.parametrize("is_dead", [False, True])
def test_a_stop_does_not_wait_long_for_a_receiver_that_makes_no_progress(is_dead):
    simulator, source, receiver = leaving([b"event"])
    Sieve(receiver, lambda *_: True)
    if is_dead:
        simulator.kill(receiver)
    assert simulator.run_until(lambda: source.node.has_left) < 6
    assert warnings(source) == ["gave up on unconfirmed events, since they make no progress: 1 for n1"]
    assert gaps(receiver) == [Gap("n0", 1, exact=True)] * (not is_dead)

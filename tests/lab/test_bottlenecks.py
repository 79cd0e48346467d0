import pytest

from overlayd.lab.bottlenecks import Policer, Shaper
from overlayd.lab.simulator import Simulator
from overlayd.wire.datagrams import IP_UDP_BYTES


def arrivals_ms(limit):
    """When each of a burst of 100 datagrams comes in. One takes 1 ms at 10 Mbit/s, and the way takes 10 ms."""
    simulator = Simulator(lambda a, b: 10)
    sender, receiver = simulator.add(uplink_bps=1e10), simulator.add()
    limit(simulator, sender, receiver)
    times = []
    receiver.node = Recorder(receiver.node, lambda: times.append(simulator.now_us / 1000))
    for _ in range(100):
        sender.node.outbox.append(bytes(1250 - IP_UDP_BYTES), receiver.address)
    simulator.touch(sender)
    simulator.run(1)
    return times


class Recorder:
    def __init__(self, node, on_datagram):
        self.receive = lambda *_: on_datagram()
        self.node = node

    def __getattr__(self, name):
        return getattr(self.node, name)


def slow_uplink(simulator, sender, receiver):
    sender.uplink_bps, sender.uplink_queue_us = 10e6, 29_500


def slow_downlink(simulator, sender, receiver):
    receiver.downlink = Shaper(10e6, 29_500)


def slow_path(simulator, sender, receiver):
    simulator.bottlenecks[sender.site, receiver.site] = Shaper(10e6, 29_500)


@pytest.mark.parametrize("limit", [slow_uplink, slow_downlink, slow_path])
def test_a_queue_spaces_what_it_holds_and_drops_the_rest(limit):
    assert arrivals_ms(limit) == pytest.approx(list(range(11, 41)), abs=0.01)


def test_a_policer_passes_its_burst_without_delay():
    times = arrivals_ms(lambda simulator, sender, receiver: setattr(sender, "policer", Policer(10e6, 12_500)))
    assert times == pytest.approx([10] * 10, abs=0.1)


def test_a_policer_refills_at_its_rate():
    policer = Policer(1e6, 1250)
    assert sum(policer.admit(1250, now_us) is not None for now_us in range(0, 1_000_000, 1000)) == 100

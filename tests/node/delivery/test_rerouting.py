"""A slow relay that all the paths known to the source go through."""

from itertools import combinations

import pytest

from overlayd.lab.bottlenecks import Shaper
from overlayd.node.routing.path_vector import MAX_STUB_US
from overlayd.wire import paths
from tests.meshes import pinned
from tests.streams import Stream

# Node 0 reaches 3 through 1 and then 2, which becomes slow. No best path shows it the long link to 3.
BEHIND_THE_NEIGHBOUR = {(0, 1): 10, (1, 2): 10, (2, 3): 10, (1, 3): 40}
BEHIND_ANOTHER_NEIGHBOUR = {(0, 1): 10, (1, 2): 10, (2, 3): 10, (0, 4): 20, (4, 2): 10, (4, 3): 40}


@pytest.mark.parametrize("links", [BEHIND_THE_NEIGHBOUR, BEHIND_ANOTHER_NEIGHBOUR], ids=["one way in", "two ways in"])
def test_routing_brings_out_a_way_round_it_and_later_forgets_that(links):
    simulator = pinned(links, uplink_bps=20e6)
    source, _, slow, far = simulator.hosts[:4]
    stream, table = Stream(simulator, source, [far], 5000), source.node.table
    best = table.path_to(far.node.context.id)
    assert all(slow.node.context.id in paths.nodes(each) for each in table.columns[far.node.context.id].offers.values())
    slow.downlink = Shaper(500e3)
    stream.play(40, 4)
    simulator.run(0.2)
    assert stream.worst_ms([far]) < 2000
    assert stream.worst_ms([far], since=120) < 100
    simulator.run(MAX_STUB_US / 1e6 - 3)
    stream.play(40, 5)  # in the course of which the relay stops being a stub, and has to be asked again
    simulator.run(0.2)
    assert stream.worst_ms([far]) < 2000
    slow.downlink = None
    simulator.run(MAX_STUB_US / 1e6 + 2)
    assert paths.nodes(table.path_to(far.node.context.id)) == paths.nodes(best)


@pytest.mark.parametrize("size", [100, 100_000], ids=["small", "large"])
def test_repair_does_not_wait_for_the_delay_that_stubs_announce(size):
    links = {(0, 1): 10, (1, 2): 10} | dict.fromkeys(combinations(range(2, 6), 2), 10)
    simulator = pinned(links, uplink_bps=10e6)
    source, *others = simulator.hosts
    stream = Stream(simulator, source, others, size)
    for stub in others[:2]:
        stub.node.routing.become_stub(MAX_STUB_US)
        simulator.touch(stub)
    simulator.run(3)
    path = source.node.table.path_to(others[-1].node.context.id)
    assert (round(paths.cost_us(path), -4), round(paths.travel_us(path), -4)) == (2_030_000, 30_000)
    stream.publish()
    simulator.run(0.005)
    [batch] = {receiver.owed[0] for receiver in source.node.retransmit_buffer.receivers()}
    assert 2 * 30_000 < batch.late_us - batch.sent_us < paths.STUB_DELAY_US

"""A slow relay that all the best paths go through."""

import pytest

from overlayd.lab.bottlenecks import Shaper
from overlayd.wire import paths
from tests.meshes import pinned
from tests.streams import Stream

# Node 0 reaches 3 through 1 and then 2, which becomes slow. No best path shows it the long link to 3.
BEHIND_THE_NEIGHBOUR = {(0, 1): 10, (1, 2): 10, (2, 3): 10, (1, 3): 40}
BEHIND_ANOTHER_NEIGHBOUR = {(0, 1): 10, (1, 2): 10, (2, 3): 10, (0, 4): 20, (4, 2): 10, (4, 3): 40}


@pytest.mark.parametrize("links", [BEHIND_THE_NEIGHBOUR, BEHIND_ANOTHER_NEIGHBOUR], ids=["one way in", "two ways in"])
def test_events_go_round_it_until_padding_shows_it_well(links):
    simulator = pinned(links, uplink_bps=20e6)
    source, _, slow, far = simulator.hosts[:4]
    stream, table = Stream(simulator, source, [far], 5000), source.node.table
    assert all(slow.node.context.id in paths.nodes(each) for each in table.columns[far.node.context.id].offers.values())
    slow.downlink = Shaper(500e3)
    stream.play(40, 40)
    simulator.run(0.2)
    assert stream.worst_ms([far]) < 1000
    assert stream.worst_ms([far], since=120) < 100
    slow.downlink = None
    simulator.run_until(lambda: not source.node.link_map.troubled, limit_s=130, step_s=1)
    stream.play(40, 4)
    assert stream.delays_ms(far)[-1] < 40

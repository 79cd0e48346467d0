"""How events get round a relay or link whose record has gone bad."""

import pytest

from overlayd.lab.bottlenecks import Shaper
from overlayd.wire import link_records, paths
from overlayd.wire.link_records import LinkRecord
from overlayd.wire.messages import LinkNews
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


@pytest.mark.parametrize("seed", range(2))
def test_the_backlog_of_a_relay_that_dies_goes_by_another_way(seed):
    simulator = pinned({(0, 1): 10, (1, 2): 10, (0, 3): 15, (3, 2): 15}, seed=seed)
    source, first, far, second = simulator.hosts
    stream = Stream(simulator, source, [far], 10_000)
    far.downlink = Shaper(1e6)
    stream.play(1000, 0.1)
    simulator.run(3)
    simulator.kill(
        max(first, second, key=lambda host: sum(link.send_queue.size() for link in host.node.links.routed()))
    )
    simulator.run_until(lambda: len(stream.delays_ms(far)) == 100, limit_s=20, step_s=0.5)


def test_a_report_of_the_second_release_starts_a_detour_too():
    simulator = pinned({(0, 1): 10, (1, 2): 10, (2, 3): 10, (0, 4): 30, (4, 3): 30}, old={1: 2, 2: 2})
    stream = Stream(simulator, simulator.hosts[0], simulator.hosts[3:4], 1000)
    stream.play(10, 1)
    simulator.kill(simulator.hosts[2])
    stream.play(10, 2)
    assert stream.worst_ms(simulator.hosts[3:4]) < 500


def test_absurd_records_stop_no_publisher_and_do_not_last():
    simulator = pinned({(0, 1): 10, (1, 2): 10})
    source, relay, far = simulator.hosts
    stream, node = Stream(simulator, source, [far], 1000), source.node
    held = node.members.by_id[relay.node.context.id].advertisement
    worst = LinkRecord(far.node.context.id, 1, 1, 0xFFFF_FFFF, 1, 0xFFFF, 0xFFFF)
    twice = link_records.encode([worst, worst])
    node.on_routed_message(LinkNews(held.node, 1 << 60, twice))
    assert not node.link_map.troubled
    node.members.accept(held._replace(base=1, stall_us=1 << 61))
    node.on_routed_message(LinkNews(held.node, held.links_version + 1, twice))
    stream.publish()
    [batch] = node.retransmit_buffer.lanes["normal"].kept.values()
    assert batch.late_us - batch.sent_us < 8_000_000
    node.on_routed_message(LinkNews(held.node, held.links_version + 2, held.links))
    assert not node.link_map.troubled

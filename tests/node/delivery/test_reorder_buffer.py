"""A receiver, fed by hand from the other end of one link."""

from itertools import permutations

import pytest

from overlayd.node.api import Delivery, Event, Gap
from overlayd.wire import batches, list_route
from overlayd.wire.fragments import Fragments
from overlayd.wire.messages import Poll, Progress, Skip
from overlayd.wire.packets import BULK, CONFIRM, LIST_FRAGMENT, RELIABLE, REPAIR, SECOND_PATH, URGENT
from tests.meshes import chain, gaps, notices, received


class Ends:
    def __init__(self, **config):
        self.simulator = chain(2, 1, config=config)
        self.source, self.receiver = self.simulator.hosts
        self.id, self.receiver_id = self.source.node.context.id, self.receiver.node.context.id
        self.reports = []
        self.source.node.on_routed_message = self.reports.append

    def send(self, number, previous, *, count=1, indexes=None, flags=RELIABLE, data=None):
        """Sends fragments of a batch whose one event is its number."""
        data = data or batches.encode("n0", (), [Event(b"news", b"%d" % number, headers=bytes(100))])
        fragments = Fragments(flags, self.id, number, data, count)
        route = list_route.encode({}, self.receiver_id, {self.receiver_id: number - previous})
        link = self.source.node.links.by_peer[self.receiver_id]
        for index in range(count) if indexes is None else indexes:
            self.source.node.forwarding.send(LIST_FRAGMENT, [(link.number, route)], fragments[index])
            self._settle()

    def tell(self, message):
        self.source.node.forwarding.send_message(self.receiver_id, message)
        self._settle()

    def _settle(self):
        self.simulator.touch(self.source)
        self.simulator.run(0.004)

    def got(self):
        return [int(data) for data in received(self.receiver)]


def test_batches_come_out_in_order_whatever_order_they_come_in():
    ends, expected = Ends(), []
    for order in permutations(range(3)):
        last = expected[-1] if expected else 0
        chained = [(last + 1, last), (last + 4, last + 1), (last + 5, last + 4)]  # the others were for other nodes
        for place in order:
            ends.send(*chained[place], count=1 + place, indexes=reversed(range(1 + place)))
        expected += [number for number, _ in chained]
        assert ends.got() == expected
    assert ends.receiver.node.reorder_buffer.held_bytes == 0


def test_duplicates_are_dropped_before_and_after_delivery():
    ends = Ends()
    ends.send(2, 1, count=3, indexes=[0, 0, 1, 2, 2])
    ends.send(1, 0, indexes=[0, 0])
    ends.send(2, 1, count=3, flags=RELIABLE | REPAIR)
    assert ends.got() == [1, 2]
    assert ends.receiver.node.context.drops["duplicate"] == 6


@pytest.mark.parametrize("flags", [SECOND_PATH, SECOND_PATH | RELIABLE], ids=["best effort", "reliable"])
def test_the_first_copy_of_two_paths_wins(flags):
    ends = Ends()
    ends.send(2, 1, count=2, indexes=[1, 1, 0, 0], flags=flags)
    ends.send(1, 0, indexes=[0, 0], flags=flags)
    ends.send(2, 1, count=2, flags=flags)
    assert sorted(ends.got()) == [1, 2]
    node = ends.receiver.node
    assert (node.context.counters["spare_copies"], node.context.drops["duplicate"]) == (5, 0)
    assert node.reorder_buffer.held_bytes == 0


def test_each_priority_has_its_own_order():
    ends = Ends()
    ends.send(2, 1)
    ends.send(1, 0, count=2, indexes=[0], flags=RELIABLE | BULK)
    ends.send(1, 0, flags=RELIABLE | URGENT)
    ends.send(1, 0)
    assert [(each.priority, each.events[0].data) for each in notices(ends.receiver, Delivery)] == [
        ("urgent", b"1"),
        ("normal", b"1"),
        ("normal", b"2"),
    ]


def test_a_full_buffer_has_room_for_another_priority():
    ends = Ends(max_held_bytes=4000)
    for number in range(2, 20):
        ends.send(number, number - 1, flags=RELIABLE | BULK)
    refused = ends.receiver.node.context.drops["inbox_full"]
    ends.send(2, 1, flags=RELIABLE | URGENT)
    ends.send(1, 0, flags=RELIABLE | URGENT)
    assert ends.got() == [1, 2]
    assert ends.receiver.node.context.drops["inbox_full"] == refused > 0


def test_one_report_says_what_is_delivered_whole_and_partial():
    ends = Ends()
    ends.send(1, 0)
    ends.send(2, 1, count=10, indexes=[0, 3, 9])
    ends.send(5, 2)
    assert not ends.reports
    ends.simulator.run(1)
    assert ends.reports == [Progress(ends.receiver_id, 1, (5,), ((2, b"\x09\x02"),), 0, 0)]


def test_a_poll_and_a_wish_for_a_receipt_are_answered_at_once():
    ends = Ends()
    ends.send(1, 0, flags=RELIABLE | CONFIRM)
    ends.tell(Poll(ends.id, 7, (ends.receiver.node.links.by_peer[ends.id].number,), BULK))
    assert [(each.delivered, each.poll, each.priority) for each in ends.reports] == [(1, 0, 0), (0, 7, BULK)]


def test_a_gap_stands_where_the_events_would_have_and_is_told_once():
    ends = Ends()
    ends.send(1, 0)
    ends.send(2, 1, count=2, indexes=[0])
    ends.send(4, 3)
    for _ in range(2):
        ends.tell(Skip(ends.id, "n0", 3, 3, True))
    ends.send(2, 1, count=2)
    assert [type(each) for each in notices(ends.receiver, Delivery | Gap)] == [Delivery, Gap, Delivery]
    assert (ends.got(), gaps(ends.receiver)) == ([1, 4], [Gap("n0", 2, exact=True)])
    assert ends.receiver.node.reorder_buffer.held_bytes == 0


def test_an_unreadable_batch_is_a_gap_and_blocks_nothing():
    ends = Ends()
    ends.send(1, 0, data=b"\xc1")
    ends.send(2, 1)
    assert (ends.got(), gaps(ends.receiver)) == ([2], [Gap("n0", 1, exact=False)])


def test_a_best_effort_batch_is_waited_for_while_its_fragments_come():
    ends = Ends()
    ends.send(1, 0, count=4, indexes=[0], flags=0)
    for index in range(4):
        ends.send(2, 1, count=4, indexes=[index], flags=0)
        ends.simulator.run(4)
    assert ends.got() == [2]
    assert ends.receiver.node.context.drops["incomplete"] == 1

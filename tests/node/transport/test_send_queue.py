"""What leaves first, on one link and across the links of an uplink of 10 Mbit/s, where a packet takes 1 ms."""

import pytest

from overlayd.node.transport.tuning import MIN_LEVEL_BYTES, SHORT_BURST_US
from overlayd.wire import packets
from overlayd.wire.packets import BUDGET, BULK, DEADLINE, RELIABLE, REPAIR, URGENT
from tests.node.transport.ends import Ends, labelled

NORMAL = 0


def fill(link, label, flags, count):
    for _ in range(count):
        link.send_frame(labelled(label), flags)


def labels(end):
    return [frame[packets.FRAME_BYTES :].split()[0] for _, frame in end.frames]


def test_priorities_leave_in_order_and_a_repair_goes_first_only_within_its_own():
    ends = Ends()
    order = [URGENT | REPAIR, URGENT, NORMAL | REPAIR, NORMAL, BULK | REPAIR, BULK]
    for flags in reversed(order):
        fill(ends.link, b"%d" % flags, RELIABLE | flags, 1)
    ends.run(100_000)
    assert labels(ends.far) == [b"%d" % flags for flags in order]


def test_small_frames_share_a_packet():
    ends = Ends()
    ends.link.send_control(b"news")
    for flags in (URGENT, NORMAL, NORMAL):
        ends.link.send_frame(labelled(b"small", 100), RELIABLE | flags)
    ends.run(50_000)
    assert (ends.near.uplink.sent_datagrams, len(ends.far.frames), len(ends.far.messages)) == (1, 3, 1)


@pytest.mark.parametrize("far_ends", [1, 2])
@pytest.mark.parametrize(("high", "low"), [(URGENT, NORMAL), (NORMAL, BULK), (URGENT, BULK)])
def test_a_lower_priority_gets_a_small_share_and_no_more(far_ends, high, low):
    ends = Ends(far_ends)
    fill(ends.links[0], b"high", RELIABLE | high, 1000)
    fill(ends.links[-1], b"low", RELIABLE | low, 1000)
    ends.run(800_000)
    share = len(ends.fars[-1].arrivals_us(b"low")) / len(ends.far.arrivals_us(b"high"))
    assert 0.02 < share < 0.05


@pytest.mark.parametrize("far_ends", [1, 4])
@pytest.mark.parametrize("high", [URGENT, NORMAL])
def test_no_queue_in_the_kernel_makes_a_higher_priority_wait_for_bulk(far_ends, high):
    ends, sent_us = Ends(far_ends), []
    for link in ends.links:
        fill(link, b"bulk", RELIABLE | BULK, 1000 // far_ends)
    for _ in range(40):
        ends.run(17_300)
        sent_us.append(ends.now_us)
        ends.link.send_frame(labelled(b"tick", 200), RELIABLE | high)
    ends.run(50_000)
    waits_us = [came - went - ends.delay_us for came, went in zip(ends.far.arrivals_us(b"tick"), sent_us, strict=True)]
    assert max(waits_us) < SHORT_BURST_US + 1_500
    assert sum(len(far.arrivals_us(b"bulk")) for far in ends.fars) > 650


def test_a_window_full_of_bulk_lets_a_bounded_amount_of_urgent_data_through():
    ends = Ends(uplink_bps=20e6, delay_us=5_000)
    ends.fate = lambda sender, datagram: [0] if sender is ends.near else []
    fill(ends.link, b"bulk", RELIABLE | BULK, 1500)
    ends.run(100_000)
    window_packets = ends.link.recovery.next_number
    assert ends.near.uplink.is_idle() and window_packets < 1500
    fill(ends.link, b"urgent", RELIABLE | URGENT, 1000)
    ends.run(15_000)
    assert 4 <= len(ends.far.arrivals_us(b"urgent")) <= 4 + window_packets // 8


def test_each_priority_has_its_own_limit():
    ends = Ends()
    room = (MIN_LEVEL_BYTES + 2 * ends.near.context.config.max_event_bytes) // packets.BODY_BYTES + 1
    fill(ends.link, b"bulk", RELIABLE | BULK, room + 7)
    fill(ends.link, b"normal", RELIABLE, 5)
    queue = ends.link.send_queue
    assert ends.near.context.drops["queue_full"] == 7
    assert [queue.bytes_ahead(flags) // packets.BODY_BYTES for flags in (URGENT, NORMAL, BULK)] == [0, 5, room + 5]


def test_reliable_and_best_effort_data_take_turns():
    ends = Ends()
    fill(ends.link, b"reliable", RELIABLE, 20)
    fill(ends.link, b"best", 0, 3)
    ends.run(100_000)
    assert labels(ends.far)[:6] == [b"best", b"reliable"] * 3


def test_a_deadline_is_lowered_by_the_wait_and_drops_what_waited_too_long():
    ends = Ends()
    fill(ends.link, b"ahead", 0, 40)
    for label, budget_us in ((b"hasty", 5_000), (b"patient", 100_000)):
        ends.link.send_frame(labelled(label)[: -BUDGET.size] + BUDGET.pack(budget_us), DEADLINE)
    ends.run(200_000)
    assert (labels(ends.far)[40:], ends.near.context.drops["deadline"]) == ([b"patient"], 1)
    assert 60_000 < BUDGET.unpack(ends.far.frames[-1][1][-BUDGET.size :])[0] < 75_000


@pytest.mark.parametrize("version", [1, 2])
def test_a_great_many_subscriptions_stall_no_stream_and_still_arrive(version):
    ends, sent_us = Ends(uplink_bps=2e6, version=version), []
    ends.link.send_advertisement(bytes(300_000))
    for _ in range(250):  # half the uplink
        sent_us.append(ends.now_us)
        fill(ends.link, b"stream", RELIABLE, 1)
        ends.run(10_000)
    ends.run(100_000)
    assert max(came - went for came, went in zip(ends.far.arrivals_us(b"stream"), sent_us, strict=True)) < 45_000
    assert [len(message) for _, message in ends.far.messages] == [300_000]


def test_a_flood_of_data_leaves_subscriptions_a_quarter():
    ends = Ends()
    fill(ends.link, b"flood", RELIABLE, 1000)
    ends.link.send_advertisement(bytes(100_000))
    ends.run(500_000)
    assert 300_000 < ends.far.messages[0][0] < 420_000


def test_routing_news_overtakes_an_advertisement_that_is_under_way():
    ends = Ends(uplink_bps=2e6)
    ends.link.send_advertisement(bytes(300_000))
    ends.run(200_000)
    ends.link.send_control(b"a link is down")
    ends.run(35_000)
    assert [message for _, message in ends.far.messages] == [b"a link is down"]


def test_links_of_one_priority_send_in_the_order_in_which_they_were_given_something():
    ends = Ends(3)
    for place in (2, 0, 1):
        fill(ends.links[place], b"copy", RELIABLE, 1)
    ends.run(50_000)
    assert sorted(range(3), key=lambda place: ends.fars[place].arrivals_us(b"copy")) == [2, 0, 1]

"""Loss recovery between two ends, whose round trip is 40 ms."""

from random import Random

import pytest

from overlayd.node.timers import NEVER
from overlayd.node.transport.tuning import ACK_DELAY_US, TAIL_PACKETS
from overlayd.wire.packets import BULK, MAX_PACKETS_AHEAD, RELIABLE, URGENT
from tests.node.transport.ends import Ends, labelled


def send_numbered(ends, count, flags=RELIABLE):
    frames = [labelled(b"%d " % number) for number in range(count)]
    for frame in frames:
        ends.link.send_frame(frame, flags)
    return frames


def test_without_loss_nothing_goes_twice():
    ends = Ends()
    frames = send_numbered(ends, 300)
    ends.run(1_000_000)
    assert [frame for _, frame in ends.far.frames] == frames
    assert (ends.link.resent_packets, ends.link.recovery.flight_bytes) == (0, 0)
    assert ends.link.is_idle()


def test_an_overtaken_packet_goes_again_after_one_round_trip_and_holds_up_no_other():
    ends = Ends()
    ends.lose(3)
    send_numbered(ends, 10)
    ends.run(30_000)
    assert ends.link.recovery.oldest_first_sent_us() == 1
    ends.run(470_000)
    assert ends.far.arrivals_us(b"9 ")[0] < 31_000
    assert ends.far.arrivals_us(b"3 ")[0] < 75_000
    assert (ends.link.resent_packets, len(ends.far.frames), ends.link.recovery.oldest_first_sent_us()) == (1, 10, NEVER)


def test_a_lost_last_packet_is_found_by_the_probe_timeout():
    ends = Ends()
    ends.lose(9)
    send_numbered(ends, 10)
    ends.run(500_000)
    assert ACK_DELAY_US < ends.far.arrivals_us(b"9 ")[0] < 2 * ACK_DELAY_US + 120_000
    assert ends.link.resent_packets == 1


def test_a_little_reordering_is_not_taken_for_loss():
    ends, delays_us = Ends(), iter([0, 0, 2_500])
    ends.fate = lambda sender, datagram: [next(delays_us, 0)]
    frames = send_numbered(ends, 10)
    ends.run(500_000)
    assert [frame for _, frame in ends.far.frames] != frames
    assert (ends.link.resent_packets, len(ends.far.frames)) == (0, 10)


def test_a_silent_neighbour_gets_only_a_few_probes_and_then_all_the_rest():
    ends = Ends()
    ends.fate = lambda sender, datagram: []
    send_numbered(ends, 40)
    ends.run(2_000_000)
    assert 0 < ends.link.resent_packets <= 4 * TAIL_PACKETS
    ends.lose()
    ends.run(3_000_000)
    assert len(ends.far.frames) == 40


def test_lost_best_effort_data_stays_lost_and_leaves_no_hole():
    ends = Ends()
    ends.lose(3)
    frames = send_numbered(ends, 10, flags=0)
    ends.run(500_000)
    assert [frame for _, frame in ends.far.frames] == frames[:3] + frames[4:]
    assert (ends.link.recovery.expected, ends.link.is_idle()) == (10, True)


def test_no_more_numbers_are_outstanding_than_the_far_end_can_report():
    ends = Ends(uplink_bps=10e9, delay_us=2_000)
    send_numbered(ends, MAX_PACKETS_AHEAD + 500)
    ends.link.send_frame(labelled(b"the first", 120), RELIABLE | URGENT)
    ends.fate = lambda sender, datagram: [] if 150 < len(datagram) < 200 else [0]
    ends.run(500_000)
    assert MAX_PACKETS_AHEAD - 500 < ends.link.recovery.next_number <= MAX_PACKETS_AHEAD
    ends.lose()
    ends.run(3_000_000)
    assert (len(ends.far.frames), ends.far.context.drops["malformed"]) == (MAX_PACKETS_AHEAD + 501, 0)


@pytest.mark.parametrize("seed", range(5))
def test_every_frame_and_message_arrives_once_through_loss_copies_and_reordering(seed):
    ends, rng = Ends(), Random(seed)
    ends.fate = lambda sender, datagram: [rng.randrange(15_000) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
    frames = [labelled(b"%d " % number, rng.choice([20, 500, 1151, 1152, 5000])) for number in range(150)]
    messages = [rng.randbytes(rng.choice([1, 100, 4000])) for _ in frames]
    for frame, message in zip(frames, messages, strict=True):
        ends.link.send_frame(frame, RELIABLE | rng.choice([0, URGENT, BULK]))
        ends.link.send_control(message)
        ends.run(rng.randrange(5_000))
    ends.run(30_000_000)
    assert sorted(frame for _, frame in ends.far.frames) == sorted(frames)
    assert [message for _, message in ends.far.messages] == messages
    assert ends.link.is_idle()


def test_the_window_for_reordering_widens_until_nothing_goes_twice():
    ends, rng = Ends(), Random(0)
    ends.fate = lambda sender, datagram: [15_000 * (sender is ends.near and rng.random() < 0.25)]
    send_numbered(ends, 500)
    ends.run(1_000_000)
    resent = ends.link.resent_packets
    send_numbered(ends, 1000)
    ends.run(1_200_000)
    assert (len(ends.far.frames), ends.link.resent_packets - resent, ends.link.recovery.lost_packets) == (1500, 0, 0)
    assert resent > 0

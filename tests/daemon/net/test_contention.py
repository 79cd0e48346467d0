from overlayd.daemon.net.contention import MAX_PAUSE_US, Contention
from overlayd.wire.packets import PACKET_BYTES
from overlayd.wire.session import OVERHEAD_BYTES


def contended():
    contention = Contention()
    for _ in range(3):
        contention.note_wait(5_000, 1200)
    return contention


def test_a_host_with_a_core_to_spare_never_pauses():
    contention = Contention()
    for waited_us in [50, 9_000, 9_000, 50] * 20:
        contention.note_wait(waited_us, 1200)
        assert contention.pause_us == 0


def test_the_pause_grows_with_contention_up_to_a_limit_and_ends_with_it():
    contention = contended()
    for _ in range(60):
        contention.note_poll(12, 5_000)
    assert contention.pause_us == MAX_PAUSE_US
    for _ in range(150):
        contention.note_poll(12, 500)
    assert contention.pause_us == 0


def test_a_few_very_late_polls_keep_the_pause_long():
    contention = contended()
    for late_us in ([30_000] + [500] * 4) * 20:
        contention.note_poll(12, late_us)
    assert contention.pause_us > 0.8 * MAX_PAUSE_US


def test_polling_ends_when_only_keepalives_are_left():
    contention, polled_us = contended(), 0
    while contention.pause_us and polled_us < 1_000_000:
        polled_us += contention.pause_us
        contention.note_poll(contention.pause_us > 20_000, 5_000)
    assert 100_000 < polled_us < 250_000


def test_late_keepalives_alone_start_no_polling():
    contention = Contention()
    for _ in range(10):
        contention.note_wait(9_000, OVERHEAD_BYTES + PACKET_BYTES)
    assert contention.pause_us == 0


def test_a_long_stream_is_polled_through_a_lull_but_not_for_good():
    contention = contended()
    for datagrams in [12] * 50 + [1] * 10 + [120] + [1] * 10:
        contention.note_poll(datagrams, 5_000)
    assert contention.pause_us == MAX_PAUSE_US
    for _ in range(8):
        contention.note_poll(1, 5_000)
    assert contention.pause_us == 0

"""A batch's rows are written and read by hand, and have to be exactly what the msgpack library makes of them."""

import msgpack
import pytest

from overlayd.wire import batches
from overlayd.wire.batches import Event, Extras, JobTerms
from overlayd.wire.errors import WireError

SIZES = [0, 1, 255, 256, 2047, 2048, 65_535, 65_536]


def rows(events):
    return [(event.subject, event.data, event.reply, event.headers) for event in events]


@pytest.mark.parametrize("name", ["n", "n" * 31, "n" * 32])
@pytest.mark.parametrize(
    "events",
    [
        *[[Event(b"s", b"")] * count for count in (0, 1, 15, 16, 65_535, 65_536)],
        [Event(b"s%d" % (size % 3), b"d" * size, b"r" * (size % 300), b"h" * size) for size in SIZES * 2],
    ],
    ids=len,
)
def test_every_length_is_written_as_msgpack_writes_it(name, events):
    data = batches.encode(name, (), events)
    assert data == msgpack.packb((name, (), rows(events)))
    assert batches.decode(data) == (name, (), events, batches.NO_EXTRAS)


def test_queue_groups_and_extras_stand_around_the_rows():
    queues, events = ((bytes(8), b"q"),), [Event(b"s", bytes(3000), b"r")]
    extras = Extras(b"cluster", True, JobTerms("n", ("a", "b")))
    data = batches.encode("n", queues, events, extras)
    assert data == msgpack.packb(("n", queues, rows(events), *extras))
    assert batches.decode(data) == ("n", queues, events, extras)


def test_a_later_release_may_add_fields_to_a_row():
    assert batches.decode(msgpack.packb(("n", (), [(b"s", b"d", b"", b"", 7)])))[2] == [Event(b"s", b"d")]


def test_a_batch_that_is_cut_short_or_too_long_is_refused():
    data = batches.encode("n", (), [Event(b"s", bytes(300), b"r", b"h")] * 2)
    for wrong in [data + b"\0", *[data[:end] for end in range(len(data))]]:
        with pytest.raises(WireError):
            batches.decode(wrong)


def test_as_many_events_fit_as_there_is_room_for():
    events = [Event(b"s", bytes(87))] * 5
    assert [batches.fitting(events, 1, room) for room in (-5, 99, 200, 9999)] == [(1, 0), (1, 0), (3, 200), (5, 400)]

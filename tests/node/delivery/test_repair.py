"""What a source sends again, when, and for how long it keeps it."""

from overlayd.lab.bottlenecks import Shaper
from overlayd.node.api import Event, Gap, Options
from overlayd.wire.packets import BULK, REPAIR
from tests.meshes import chain, gaps, received, subscribe
from tests.node.delivery.ends import Sieve, numbered, stream


def two_ends(**settings):
    simulator = chain(2, **settings)
    subscribe(simulator, simulator.hosts[1:])
    return simulator, *simulator.hosts


def repairs(sieve):
    return [(number, index) for flags, number, index in sieve.passed if flags & REPAIR]


def test_only_the_missing_fragments_are_sent_again():
    simulator, source, receiver = two_ends()
    missing = [(2, 0), (2, 3), (4, 1)]
    sieve = Sieve(receiver, lambda flags, *place: place in missing and not flags & REPAIR)
    stream(simulator, source, numbered(5, 5000))
    assert simulator.run_until(lambda: received(receiver) == numbered(5, 5000)) < 1.2
    assert repairs(sieve) == missing
    simulator.run_until(lambda: not source.node.retransmit_buffer.kept_bytes, 1)


def test_a_last_batch_of_which_nothing_came_is_repaired_until_it_has():
    simulator, source, receiver = two_ends()
    sieve = Sieve(receiver, lambda *_: True)
    stream(simulator, source, [b"last"], 3)
    assert 2 <= source.node.context.counters["fragments_repaired"] <= 6
    sieve.loses = lambda *_: False
    assert simulator.run_until(lambda: received(receiver) == [b"last"]) < 1


def test_nothing_is_sent_again_to_a_receiver_that_does_not_answer():
    simulator, source, receiver = two_ends()
    simulator.pause(receiver)
    stream(simulator, source, numbered(5), 1)
    assert source.node.context.counters["fragments_repaired"] == 0


def test_bulk_that_cannot_be_repaired_holds_up_no_other_priority():
    simulator, source, receiver = two_ends(config={"retention_us": 3_000_000})
    sieve = Sieve(receiver, lambda flags, number, index: flags & BULK or (number == 1 and not flags & REPAIR))
    stream(simulator, source, [b"bulk"], options=Options(priority="bulk"))
    stream(simulator, source, numbered(2), options=Options(priority="urgent"))
    assert simulator.run_until(lambda: received(receiver) == numbered(2)) < 1
    assert repairs(sieve) == [(1, 0)]
    simulator.run_until(lambda: gaps(receiver))
    assert gaps(receiver) == [Gap("n0", 1, exact=True, priority="bulk")]
    counters = receiver.node.context.counters
    assert (counters["events_delivered_urgent"], counters["events_missed_bulk"]) == (2, 1)


def test_events_outlive_the_retention_while_their_receiver_makes_progress():
    simulator, source, receiver = two_ends(config={"retention_us": 1_000_000})
    receiver.downlink = Shaper(400e3)
    payloads = [bytes(200_000), b"behind it"]
    stream(simulator, source, payloads)
    assert simulator.run_until(lambda: received(receiver) == payloads) > 3
    assert not gaps(receiver)


def test_a_receiver_that_stalls_is_given_up_on_though_it_answers():
    simulator, source, receiver = two_ends(config={"retention_us": 1_000_000})
    Sieve(receiver, lambda flags, number, index: (number, index) == (1, 1))
    simulator.publish(source, Event(b"news", bytes(3000)))
    stream(simulator, source, numbered(30), 0.1)
    assert sum(gap.missed for gap in gaps(receiver)) + len(received(receiver)) == 31
    assert received(receiver)[-1] == b"29"

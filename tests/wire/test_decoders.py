"""Whatever arrives, a decoder raises nothing but WireError, and a node counts it and goes on."""

from random import Random

import msgpack
import pytest

from overlayd.node.api import Event
from overlayd.wire import messages, packets
from overlayd.wire.errors import WireError
from tests.meshes import chain, received, subscribe
from tests.wire.fuzz_wire import Target, mutate, samples


@pytest.mark.parametrize("seed", range(2))
def test_mutated_input_breaks_nothing(seed):
    rng, inputs, target = Random(seed), samples(), Target()
    for _ in range(600):
        target(mutate(rng, rng.choice(inputs), inputs))
    simulator = target.victim.simulator
    simulator.run(3)
    assert target.victim.host.node.deadline_us > simulator.clock_us(target.victim.host)


def test_a_later_release_may_add_kinds_and_fields():
    known = messages.Known(bytes(8), 3)
    assert messages.decode(msgpack.packb([*msgpack.unpackb(messages.encode(known)), "more"])) == known
    assert messages.decode(msgpack.packb([200, "new"])) is None

    simulator = chain(2)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    link = source.node.links.routed()[0]
    link.send_control(msgpack.packb([200, "new"]))
    link.send_frame(packets.frame(200, b"new"))
    simulator.publish(source, Event(b"news", b"after"))
    simulator.run(0.1)
    assert received(other) == [b"after"]
    assert not any(other.node.context.drops[reason] for reason in ("malformed", "link_down"))


@pytest.mark.parametrize("fields", [[], [bytes(8)], [bytes(7), 1], [bytes(8), -1], [bytes(8), True], ["12345678", 1]])
def test_a_field_of_the_wrong_kind_is_refused(fields):
    kind = msgpack.unpackb(messages.encode(messages.Known(bytes(8), 1)))[0]
    with pytest.raises(WireError, match="Known"):
        messages.decode(msgpack.packb([kind, *fields]))


def test_malformed_replayed_and_foreign_datagrams_are_counted_and_dropped():
    simulator = chain(2)
    source, other = simulator.hosts
    subscribe(simulator, [other])
    sent = []
    simulator.tap = lambda host, datagram, address: sent.append(datagram)
    simulator.publish(source, Event(b"news", b"once"))
    simulator.run(0.1)
    before, elsewhere = dict(other.node.context.drops), simulator.new_address()
    for datagram in (sent[0], b"", b"GET / HTTP/1.1\r\n", bytes(1201), sent[0][:20], b"\3zzz" + sent[0][4:]):
        simulator.inject(other, datagram, elsewhere)
    simulator.add(site=0, peers=[other], config={"keys": (b"k" * 32,)})
    simulator.run(0.1)
    risen = {reason: count - before[reason] for reason, count in other.node.context.drops.items()}
    expected = {"replayed": 1, "malformed": 4, "unknown_session": 1, "wrong_key": 1}
    assert {reason: count for reason, count in risen.items() if count} == expected
    assert received(other) == [b"once"]
    assert [link.address for link in other.node.links.routed()] == [source.address]

"""Bytes as nodes of earlier releases send them. The samples never change: a new version gets a new folder."""

import json
from pathlib import Path
from random import Random

import msgpack
import pytest

from overlayd.node.api import Config, Event, Options
from overlayd.node.context import Context
from overlayd.node.planning.fragments import cut
from overlayd.node.transport.link import Handshake, Link
from overlayd.node.transport.uplink import Uplink
from overlayd.wire import batches, bloom_route, datagrams, link_records, list_route, messages, packets, paths
from overlayd.wire.noise import Initiator, Keys
from overlayd.wire.session import Session

VERSION_1 = Path(__file__).with_name("format-1") / "wire.json"
VERSION_2 = Path(__file__).with_name("format-2") / "wire.json"
VERSION_3 = Path(__file__).with_name("format-3") / "wire.json"
A, B, C, D = (letter * 8 for letter in (b"a", b"b", b"c", b"d"))
KEY, ADDRESS = bytes(range(32)), ("192.0.2.1", 7464)
BRANCHES, SEQ_DISTANCES = {B: [(3, C), (200, D)]}, {C: 1, D: 5}
PATH = paths.extend(paths.origin(B), A, 3, 20_000, 4)
FORMER_NAMES = {
    "LinkDown": "Causes",
    "EndOfRib": "TableEnd",
    "Advertisement": "Record",
    "LinkUtility": "Worth",
    "TraceReport": "Passed",
}
MESSAGES = [
    messages.Greeting(1, A, "paris", b"idx", 2),
    messages.Hello(3, "192.0.2.1"),
    messages.KeyProofs((datagrams.key_proof(KEY, b"transcript", A),)),
    messages.Paths((PATH,), (C,)),
    messages.LinkDown(((A, 3, True),)),
    messages.EndOfRib(True),
    messages.Follow(((A, 2),), (B,)),
    messages.Advertisement(A, 2, 1, "paris", (ADDRESS,), 10**7, 5, 6, 0.5, ((b"a.*", b"q", 4),), ((b"b", b""),)),
    messages.Retire(),
    messages.Pin(),
    messages.TrainReport(1, 2),
    messages.Progress(A, 1, (3,), ((4, b"\x05"),), 6, 7),
    messages.Skip(A, "paris", 1, 2, True),
    messages.AskKnown(A, 1),
    messages.Known(A, 1),
    messages.Poll(A, 1, (2, 3)),
    messages.LinkUtility(1, B),
    messages.TraceReport(A, 1, 2, 3, 4, 5, 6, ((B, 7, 8, 9, 10, 11),)),
    messages.AskState(A),
    messages.State(A, 1, 2, 3, 4, 5, 6, ((B, 7, 8, 9, 10),), ((C, 11, (B,), 12),), (("socket", 13),), ("text",)),
]

ADDED_IN_2 = [
    messages.EndOfRib(True, ("oslo",)),
    messages.Progress(A, 1, (3,), ((4, b"\x05"),), 6, 7, packets.URGENT, 100),
    messages.Skip(A, "paris", 1, 2, True, packets.BULK, ((b"q", 3),)),
    messages.Poll(A, 1, (2, 3), packets.URGENT, ((b"q", 4),)),
    messages.Attributes(2, (b"_INBOX.a.",), 1500),
    messages.LinkReport(A, B, 60_000),
    messages.Reroute(4_000_000),
]

RECORDS = [link_records.LinkRecord(B, 3, 4, 20_000), link_records.LinkRecord(C, 5, 6, 7, 8, 9, 10, True)]
ADDED_IN_3 = [
    MESSAGES[7]._replace(
        demand_bps=7, stall_us=8, downlink_bps=10, links_version=9, links=link_records.encode(RECORDS)
    ),
    MESSAGES[17]._replace(trials=((B, 12, 13, 14),), nominal_bps=15),
    messages.LinkNews(A, 2, link_records.encode(RECORDS)),
]


def new_link(version):
    context = Context(Config("paris", (KEY,)), Random(0), 1000)
    uplink = Uplink(context)
    session = Session(Keys(KEY, KEY, b""), b"idx")
    handshake = Handshake(B, "tokyo", ADDRESS, b"own", session, KEY, True, 0, version)
    return context, uplink, Link(context, uplink, handshake, 1)


def sealed_datagram():
    """A control message, and a best-effort event with a deadline."""
    context, uplink, link = new_link(1)
    route = list_route.encode(BRANCHES, B, SEQ_DISTANCES)
    batch = batches.encode("paris", [(B, b"q")], [Event(b"a.b", b"data", b"inbox", b"NATS/1.0\r\n\r\n")])
    [payload] = cut(batch, A, 7, [(1, route)], Options(reliable=False, deadline_us=50_000))
    link.send_control(messages.encode(MESSAGES[1]))
    link.send_frame(packets.routed_frame(packets.LIST_FRAGMENT, route, payload))
    uplink.transmit()
    [(datagram, _)] = context.outbox
    return datagram


def sealed_datagram_of_version_2():
    """An advertisement in the second control stream, and an urgent job from a leaf that takes two paths."""
    context, uplink, link = new_link(2)
    route = list_route.encode({B: [(3, C), (packets.SECOND_COPIES, b""), (200, D)]}, B, SEQ_DISTANCES | {b"": 1})
    extras = batches.Extras(b"origin", True, batches.JobTerms("oslo", ("tokyo",), True, 2, True))
    batch = batches.encode("paris", [(B, b"q")], [Event(b"a.b", b"data")], extras)
    [payload] = cut(batch, A, 7, [(1, route)], Options(), packets.URGENT | packets.SECOND_PATH)
    link.send_advertisement(messages.encode(MESSAGES[7]))
    link.send_frame(packets.routed_frame(packets.LIST_FRAGMENT, route, payload))
    uplink.transmit()
    [(datagram, _)] = context.outbox
    return datagram


def name_of(message):
    """As the samples have it."""
    name = type(message).__name__
    return FORMER_NAMES.get(name, name)


def present():
    return {name_of(message): messages.encode(message) for message in MESSAGES} | {
        "initiation": Initiator(KEY, datagrams.PROLOGUE, KEY[::-1], b"payload").message,
        "echo": datagrams.probe(datagrams.ECHO, KEY, b"12345678", A, 300),
        "sealed datagram": sealed_datagram(),
        "Bloom route": bloom_route.encode(
            BRANCHES, B, SEQ_DISTANCES, degree=4, neighbours=lambda _: [], known=[A, B, C, D]
        ),
    }


def present_additions():
    return {name_of(message): messages.encode(message) for message in ADDED_IN_2} | {
        "attributes pattern": messages.ATTRIBUTES_PATTERN,
        "sealed datagram": sealed_datagram_of_version_2(),
    }


def samples(path):
    return {name: bytes.fromhex(text) for name, text in json.loads(path.read_text()).items()}


@pytest.fixture(scope="module")
def recorded():
    return samples(VERSION_1)


def test_what_version_2_added_stays_as_it_was():
    added = samples(VERSION_2)
    assert present_additions() == added
    assert [messages.decode(added[name_of(message)]) for message in ADDED_IN_2] == ADDED_IN_2


def test_what_version_3_added_stays_as_it_was():
    added = samples(VERSION_3)
    assert {name_of(message): messages.encode(message) for message in ADDED_IN_3} == added
    assert [messages.decode(added[name_of(message)]) for message in ADDED_IN_3] == ADDED_IN_3
    assert link_records.decode(messages.decode(added["LinkNews"]).links) == RECORDS


def test_link_records_of_a_later_release_may_be_longer():
    size = link_records.encode([])[0]
    longer = bytes([size + 3]) + b"".join(link_records.encode([record])[1:] + b"new" for record in RECORDS)
    assert link_records.is_records(longer) and link_records.decode(longer) == RECORDS
    assert not link_records.is_records(longer[:-1])


def test_every_field_of_every_message_has_a_sample():
    sampled = {
        type(message): len(msgpack.unpackb(messages.encode(message))) - 1
        for message in MESSAGES + ADDED_IN_2 + ADDED_IN_3
    }
    assert sampled == {kind: len(set(kind._fields) - {"unknown"}) for kind in messages._KINDS}


def test_we_write_what_earlier_nodes_read(recorded):
    assert present() == recorded


def test_we_read_what_earlier_nodes_write(recorded):
    for message in MESSAGES:
        decoded = messages.decode(recorded[name_of(message)])
        assert (type(decoded), decoded) == (type(message), message)
    reader = bloom_route.Reader(B)
    reader.set_neighbours([A, C, D])
    assert reader.read(recorded["Bloom route"]) == (0, [C, D])


def test_earlier_nodes_pass_over_what_later_ones_add(recorded):
    assert messages.decode(b"\x94" + recorded["Known"][1:] + b"\xc0") == messages.Known(A, 1)
    assert messages.decode(b"\x91\x7f") is None

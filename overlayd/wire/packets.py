"""What a sealed datagram holds: a packet header, then frames."""

from struct import Struct
from typing import Final

from overlayd.wire.datagrams import ID_BYTES, IP_UDP_BYTES, MAX_DATAGRAM_BYTES, OVERHEAD_BYTES
from overlayd.wire.errors import WireError

# flags, stamp, sequence number, next number expected, echoed stamp, how long the echo was held. Times are in
# microseconds of the writer's own clock, and all five numbers wrap at 2**32.
PACKET: Final = Struct("!BIIIII")
WRAP: Final = 0xFFFF_FFFF
SEQUENCED: Final = 1  # has a sequence number and frames, and is acknowledged
SACK: Final = 2  # some packets came ahead of the one expected; if not SEQUENCED, the body is their bitmap
ACK_NOW: Final = 4  # acknowledge at once
ECHOES: Final = 8  # the echo fields are set
CLOSE: Final = 16
TRAIN: Final = 32  # one of a burst that measures the uplink; the sequence field counts those still to come

PACKET_BYTES: Final = PACKET.size
BODY_BYTES: Final = MAX_DATAGRAM_BYTES - OVERHEAD_BYTES - PACKET_BYTES
MAX_PACKET_BYTES: Final = PACKET_BYTES + BODY_BYTES
MAX_PACKETS_AHEAD: Final = 8192  # the bitmap of that many fits one body

FRAME: Final = Struct("!BH")  # kind, length of what follows. A frame of an unknown kind is skipped.
FRAME_BYTES: Final = FRAME.size
MAX_FRAME_BYTES: Final = 0xFFFF
CONTROL: Final = 1
SEGMENT: Final = 2
LIST_FRAGMENT: Final = 3
BLOOM_FRAGMENT: Final = 4
ROUTED_MESSAGE: Final = 5
TRACE: Final = 6  # laid out like a LIST_FRAGMENT, with the trace's number as the batch's; it is never delivered
MEMBERSHIP: Final = 7  # protocol 2: like CONTROL, of a second stream that carries the advertisements
PADDING: Final = 8  # protocol 3: fills a packet that only measures its link

CHUNK: Final = Struct("!I")  # a CONTROL frame's place in the link's control stream
CHUNK_BYTES: Final = CHUNK.size
SEGMENT_HEADER: Final = Struct("!IBB")  # which oversized frame, index, count

ROUTED: Final = Struct("!BHH")  # a frame's kind and length, then the length of its route; the payload follows that
ROUTED_BYTES: Final = ROUTED.size
FRAGMENT: Final = Struct("!B8sQHH")  # the payload's flags, source, batch number, index, count
FRAGMENT_BYTES: Final = FRAGMENT.size
FRAGMENT_INDEX_AT: Final = FRAGMENT_BYTES - 4
RELIABLE: Final = 1
CONFIRM: Final = 2  # the source waits to hear: report at once
DEADLINE: Final = 4  # the payload ends with the microseconds that it may still spend in queues
REPAIR: Final = 8  # sent again by the source: goes ahead of new data
URGENT: Final = 16  # the priority; with neither this nor BULK it is normal
BULK: Final = 32
SECOND_PATH: Final = 64  # the batch travels by two paths or with parity, so a fragment may be there already
PARITY: Final = 128  # holds parity instead of data; the index and the count are then those within its stripe
BUDGET: Final = Struct("!I")
BUDGET_BYTES: Final = BUDGET.size
SECOND_COPIES: Final = 0  # in a list route, no link's number: the children after it get second copies

FRAGMENT_ROOM: Final = BODY_BYTES - ROUTED_BYTES - FRAGMENT_BYTES  # for the route and the data together
FRAGMENT_OVERHEAD_BYTES: Final = IP_UDP_BYTES + MAX_DATAGRAM_BYTES - FRAGMENT_ROOM
MAX_ROUTE_BYTES: Final = MAX_FRAME_BYTES - BODY_BYTES


def frame(kind: int, body: bytes) -> bytes:
    return FRAME.pack(kind, len(body)) + body


def routed_frame(kind: int, route: bytes, payload: bytes) -> bytes:
    return ROUTED.pack(kind, 2 + len(route) + len(payload), len(route)) + route + payload


def sources(body: bytes) -> list[bytes]:
    """The source of each fragment among frames that this node has made."""
    found, at = [], 0
    while at + ROUTED_BYTES <= len(body):
        kind, size, route_size = ROUTED.unpack_from(body, at)
        if kind in (LIST_FRAGMENT, BLOOM_FRAGMENT):
            source_at = at + ROUTED_BYTES + route_size + 1
            found.append(body[source_at : source_at + ID_BYTES])
        at += FRAME_BYTES + size
    return found


def route_and_payload(body: bytes) -> tuple[bytes, bytes]:
    if len(body) < 2:
        raise WireError("a routed frame has no route")
    end = 2 + (body[0] << 8 | body[1])
    if end > len(body):
        raise WireError("a route is cut short")
    return body[2:end], body[end:]


def check_fragment(payload: bytes) -> None:
    if len(payload) < FRAGMENT_BYTES + (BUDGET.size if payload and payload[0] & DEADLINE else 0):
        raise WireError("a fragment is cut short")


def segments(whole: bytes, number: int) -> list[bytes]:
    """SEGMENT frames that carry, over one link, a frame too large for a packet."""
    room = BODY_BYTES - FRAME_BYTES - SEGMENT_HEADER.size
    count = -(-len(whole) // room)
    return [
        frame(SEGMENT, SEGMENT_HEADER.pack(number & WRAP, index, count) + whole[index * room : (index + 1) * room])
        for index in range(count)
    ]


def unwrap(low: int, near: int) -> int:
    """The number closest to `near` whose low 32 bits are `low`."""
    return near + ((low - near + 0x8000_0000) & WRAP) - 0x8000_0000

"""The msgpack messages: on a link's control stream, in handshakes, and routed from one node to another.

A message is an array of its kind's number and then its fields. Unknown kinds and further fields are ignored, which is
how later releases add to the protocol. A field with a default was added in that way: it may be missing, and is left
out when it and all after it have their defaults.
"""

import math
import typing
from collections.abc import Callable
from typing import Annotated, Any, Final, NamedTuple

import msgpack

from overlayd.wire.batches import unpack
from overlayd.wire.datagrams import ID_BYTES, INDEX_BYTES
from overlayd.wire.errors import WireError
from overlayd.wire.link_records import is_records
from overlayd.wire.names import is_node_name
from overlayd.wire.subjects import is_pattern

MAX_MESSAGE_BYTES: Final = 16 << 20
MAX_UNKNOWN_BYTES: Final = 64 << 10
MAX_FORMER_NAMES: Final = 1024
MAX_INBOX_PREFIXES: Final = 16
MAX_INBOX_PREFIX_BYTES: Final = 128
ATTRIBUTES_PATTERN: Final = b"$OVERLAY.ATTRIBUTES"  # no client can publish or subscribe to the mesh under this
TRIAL_PACKETS: Final = 100
INDISPENSABLE: Final = 1 << 48  # as the utility of a link: it is needed, or there is no room for it at any price

Id = Annotated[bytes, lambda value: len(value) == ID_BYTES]
Name = Annotated[str, is_node_name]
Short = Annotated[int, lambda value: value <= 0xFFFF]
Host = Annotated[str, lambda value: 0 < len(value) <= 64 and value.isascii() and value.isprintable()]
Pattern = Annotated[bytes, is_pattern]
LinkRecords = Annotated[bytes, is_records]
InboxPrefix = Annotated[bytes, lambda value: 0 < len(value) <= MAX_INBOX_PREFIX_BYTES]


class Greeting(NamedTuple):
    """The payload of both handshake messages."""

    version: int  # the newest that the sender speaks; a link uses the lower of the two
    node: Id
    name: Name
    session: Annotated[bytes, lambda value: len(value) == INDEX_BYTES]
    utility_us: int  # from the dialler, the delay that the link would save it; in the answer, the least that will do


class Hello(NamedTuple):
    """Opens each direction of a control stream."""

    number: Annotated[int, lambda value: 0 < value <= 0xFFFF]
    seen_host: Host


class KeyProofs(NamedTuple):
    """Shows which mesh keys the sender holds. A link closes when its ends share none."""

    proofs: tuple[bytes, ...]


class Paths(NamedTuple):
    """Changes to the sender's best paths, like a BGP UPDATE."""

    announced: tuple[bytes, ...]
    withdrawn: tuple[Id, ...]


class LinkDown(NamedTuple):
    """Links that are gone for good: a node, its number for the link, and whether the link failed without notice."""

    links: tuple[tuple[Id, Short, bool], ...]


class EndOfRib(NamedTuple):
    """All of the sender's paths have been sent. It comes again when the sender becomes ready."""

    ready: bool
    former_names: Annotated[tuple[Name, ...], lambda value: len(value) <= MAX_FORMER_NAMES] = ()  # of nodes now gone


class Follow(NamedTuple):
    """Asks for some nodes' advertisements whenever they are newer than these versions, and cancels others."""

    versions: tuple[tuple[Id, int], ...]
    dropped: tuple[Id, ...]


class Advertisement(NamedTuple):
    """What a node says of itself. Its interests are given as changes since version `base`; with 0, all of them."""

    node: Id
    version: int
    base: int
    name: Name
    addresses: Annotated[tuple[tuple[Host, Short], ...], lambda value: len(value) <= 8]
    uplink_bps: Annotated[int, lambda value: value > 0]
    load_bps: int
    max_fanout: Short
    price: float
    added: tuple[tuple[Pattern, bytes, int], ...]  # pattern, queue group, about how many subscribers
    removed: tuple[tuple[bytes, bytes], ...]
    demand_bps: int = 0  # what the node publishes, times the number of receivers
    stall_us: int = 0  # how long datagrams wait for its processor
    downlink_bps: int = 0  # the most that has lately come in, while several links to the node are slow
    links_version: int = 0
    links: LinkRecords = b""  # left out if they are as in version `base`
    unknown: tuple[object, ...] = ()  # the further fields of a later release, which a relay passes on


class Retire(NamedTuple):
    """The sender takes this link out of routing, and closes it a little later."""


class Pin(NamedTuple):
    """The sender's operator asked for this link."""


class LinkUtility(NamedTuple):
    """How much delay, summed over all destinations, this link saves the sender."""

    loss_us: int
    via: bytes  # the receiver's neighbour through which the sender would reach it otherwise; empty if there is none


class TrainReport(NamedTuple):
    """So many bytes of a packet train came in so long a time, counted from its first packet."""

    size: int
    span_us: int


class Progress(NamedTuple):
    """A receiver's report to a source: the last batch that it delivered, and what it holds beyond that."""

    node: Id
    delivered: int
    whole: tuple[int, ...]
    partial: tuple[tuple[int, bytes], ...]  # with a bitmap of the fragments at hand
    overtaken: int  # fragments, ever, that came after their own repair
    poll: int  # the one that this answers, or 0
    priority: int = 0  # of the stream, as its flag in a fragment
    loss_ppm: int = 0  # of the packets that this node's links have sent lately


class Skip(NamedTuple):
    """Tells a receiver that the source no longer has the batches up to `through`."""

    node: Id
    name: Name
    through: int
    events: int  # that it addressed to the receiver up to there
    exact: bool
    priority: int = 0
    revoked: tuple[tuple[bytes, int], ...] = ()  # as in `Poll`


class AskKnown(NamedTuple):
    """Asks for a `Known` as soon as this version of the sender's advertisement has come."""

    node: Id
    version: int


class Known(NamedTuple):
    """Answers an `AskKnown`."""

    node: Id
    version: int


class Poll(NamedTuple):
    """Asks a receiver for a `Progress` at once, back over the links that it came by."""

    node: Id
    number: int
    way_back: Annotated[tuple[Short, ...], lambda value: 0 < len(value) <= 64]
    priority: int = 0
    revoked: tuple[tuple[bytes, int], ...] = ()  # queue groups whose jobs, up to a batch, have gone to another node


class TraceReport(NamedTuple):
    """Routed to the source of a trace, from each node of its tree. Times are of that node's clock, and wrap."""

    node: Id
    trace: int
    fragments: int  # how many came
    latest_us: int  # when the last did
    train_bytes: int  # the best packet train that the node sent afterwards, as in `TrainReport`; 0 if none got through
    train_us: int
    load_bps: int
    # To its parent and children: the peer, the least lag and round trip, the bytes queued and the congestion window
    # when the probe came, and the packets sent again since.
    links: tuple[tuple[Id, int, int, int, int, int], ...]
    # To each child: the peer, its best train, and how many of `TRIAL_PACKETS` small packets were lost.
    trials: tuple[tuple[Id, int, int, int], ...] = ()
    nominal_bps: int = 0  # its uplink as told or first estimated, whatever it has learnt since


class AskState(NamedTuple):
    """Asks a distant node for a `State`. A node that is asked too often stays silent."""

    node: Id


class State(NamedTuple):
    """What the dashboard shows of a distant node."""

    node: Id
    uptime_us: int
    sent_bytes: int
    queued_bytes: int
    retained_bytes: int
    link_count: int  # `links` and `paths` may hold only the nearest
    path_count: int
    links: tuple[tuple[Id, int, int, int, int], ...]  # peer, delay, bytes queued, bytes sent, packets sent again
    paths: tuple[tuple[Id, int, tuple[Id, ...], int], ...]  # destination, delay, first relays, other offers
    drops: tuple[tuple[str, int], ...]
    problems: tuple[str, ...]


class Attributes(NamedTuple):
    """What a node can do. The defaults describe a node that advertises none, as those of version 1 do.

    Version 1 relays strip new fields from an advertisement but pass its interests on unread, so this travels as one:
    `ATTRIBUTES_PATTERN`, with the encoded message in place of a queue group.
    """

    version: int = 1  # the newest version of the protocol that the node speaks
    # The node may have subscriptions to inboxes that begin with these, which it has not advertised.
    inbox_prefixes: Annotated[tuple[InboxPrefix, ...], lambda value: len(value) <= MAX_INBOX_PREFIXES] = ()
    datagram_ns: int = 0  # the processor time that sending one takes the node; 0 if it has not said


class LinkReport(NamedTuple):
    """To or from a node of version 2: the link from `node` to `peer` carries only `bps`, or with 0 has gone quiet."""

    node: Id
    peer: Id
    bps: int


class Reroute(NamedTuple):
    """A source of version 2 asks a relay to announce its paths as long ones. Later versions ignore it."""

    lasts_us: int


class LinkNews(NamedTuple):
    """A node's link records, sent ahead of its advertisement to a source whose fragments wait at a bad link."""

    node: Id
    version: int
    links: LinkRecords


# A kind's number is its place here, so new ones go at the end.
_KINDS: Final[tuple[type[Any], ...]] = (
    Greeting,
    Hello,
    KeyProofs,
    Paths,
    LinkDown,
    EndOfRib,
    Follow,
    Advertisement,
    Retire,
    Pin,
    TrainReport,
    Progress,
    Skip,
    AskKnown,
    Known,
    Poll,
    LinkUtility,
    TraceReport,
    AskState,
    State,
    Attributes,
    LinkReport,
    Reroute,
    LinkNews,
)
_NUMBERS: Final = {kind: number for number, kind in enumerate(_KINDS)}

_Check = Callable[[Any], bool]


def _check_for(shape: Any) -> _Check:
    parts = typing.get_args(shape)
    if typing.get_origin(shape) is Annotated:
        plain, narrow = _check_for(parts[0]), parts[1]
        return lambda value: plain(value) and narrow(value)
    if parts[-1:] == (...,):
        each = _check_for(parts[0])
        return lambda value: type(value) is tuple and all(map(each, value))
    if parts:
        checks = [_check_for(part) for part in parts]
        return lambda value: type(value) is tuple and len(value) == len(checks) and _all_hold(checks, value)
    if shape is int:
        return lambda value: type(value) is int and 0 <= value < 1 << 62
    if shape is float:
        return lambda value: type(value) is float and 0 <= value < math.inf
    return lambda value: type(value) is shape


def _all_hold(checks: list[_Check], values: tuple[Any, ...]) -> bool:
    return all(check(value) for check, value in zip(checks, values, strict=True))


_CHECKS: Final = [
    [_check_for(shape) for name, shape in kind.__annotations__.items() if name != "unknown"] for kind in _KINDS
]
_DEFAULTS: Final = [tuple(kind._field_defaults.values()) for kind in _KINDS]
_REQUIRED: Final = [len(kind._fields) - len(kind._field_defaults) for kind in _KINDS]


def encode(message: tuple[Any, ...]) -> bytes:
    number = _NUMBERS[type(message)]
    fields = message
    while len(fields) > _REQUIRED[number] and fields[-1] == _DEFAULTS[number][len(fields) - _REQUIRED[number] - 1]:
        fields = fields[:-1]
    if isinstance(message, Advertisement) and message.unknown:
        fields = message[:-1] + message.unknown
    encoded: bytes = msgpack.packb((number, *fields))
    return encoded


def decode(data: bytes) -> object:
    """The message, with every field checked; or None for a kind that this release does not know."""
    array = unpack(data)
    if type(array) is not tuple or not array or type(array[0]) is not int or array[0] < 0:
        raise WireError("a message has no kind")
    if array[0] >= len(_KINDS):
        return None
    kind, checks = _KINDS[array[0]], _CHECKS[array[0]]
    fields = array[1 : 1 + len(checks)]
    if len(fields) < _REQUIRED[array[0]] or not _all_hold(checks[: len(fields)], fields):
        raise WireError(f"a {kind.__name__} message has a wrong field")
    if kind is Advertisement:
        fields += (_relayable(array[1 + len(checks) :]),) * (len(fields) == len(checks))
    return kind(*fields)


def _relayable(unknown: tuple[object, ...]) -> tuple[object, ...]:
    """A relay keeps these fields and encodes them again, so they have to be small and within msgpack's depth."""
    try:
        if not unknown or len(msgpack.packb(unknown)) <= MAX_UNKNOWN_BYTES:
            return unknown
    except ValueError:
        pass
    raise WireError("an advertisement has further fields that are too large")

"""What a driver hands to a `Node`, and what it gets back."""

from dataclasses import dataclass, field
from typing import Final, Literal, NamedTuple, Protocol

from overlayd.errors import OverlaydError
from overlayd.wire.batches import Event as Event
from overlayd.wire.batches import JobTerms

# A numeric host and a port. IPv4 hosts are written plainly, never mapped into IPv6.
Address = tuple[str, int]
Objective = Literal["min-sum", "min-max"]
Priority = Literal["urgent", "normal", "bulk"]
PRIORITIES: Final[tuple[Priority, ...]] = ("urgent", "normal", "bulk")  # highest first


def show_address(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class PublishError(OverlaydError):
    """The event was refused, and nothing was sent."""


@dataclass(frozen=True)
class Config:
    """A node's settings. They are fixed for its run, but for the keys."""

    name: str
    keys: tuple[bytes, ...]  # 32 bytes each; any of them admits a node
    addresses: tuple[Address, ...] = ()  # where others may dial; a wildcard host is filled in from what they see
    uplink_bps: float | None = None  # estimated when not given
    max_fanout: int | None = None  # most copies of another node's event that this one sends; 0 refuses to relay
    price: float = 0.0  # of each copy that this node relays, for sources that plan within a delay bound
    choose_links: bool = True  # False leaves the node with its pinned links and those that others make to it
    max_event_bytes: int = 1 << 20
    retention_us: int = 30_000_000  # how long a source keeps an event for a receiver that makes no progress
    retention_bytes: int = 64 << 20
    max_held_bytes: int = 64 << 20  # of fragments that wait for the rest of their batch, or for earlier batches
    # How long a starting node waits to hear from a running mesh before it takes itself for a new one.
    alone_after_us: int = 1_500_000
    drain_us: int = 25_000_000  # the longest that a leaving node goes on sending its own events
    # Other nodes' subscriptions to patterns that begin with this are told as `InterestChange` notices.
    watched_prefix: bytes | None = None


@dataclass(frozen=True)
class Options:
    """How to send an event. Make one for many events: a node looks plans up by it."""

    to: frozenset[str] | None = None
    objective: Objective = "min-sum"
    algorithm: str = "auto"
    encoding: Literal["list", "bloom"] = "list"
    reliable: bool = True
    deadline_us: int | None = None  # best effort only: drop the event once it has waited this long in queues
    delay_bound_us: int | None = None  # reach everyone this soon, with the fewest paid copies
    receipt: bool = False
    priority: Priority = "normal"  # order holds within a priority, not between them
    paths: int = 1  # with 2, each receiver gets the event by two ways that share no relay
    not_here: frozenset[bytes] = frozenset()  # queue groups that this node cannot serve, as for a no-echo publisher
    only_queues: frozenset[bytes] | None = None  # serve no other queue groups, since the publisher has seen to those
    origin: bytes = b""  # names the NATS cluster that the event came from, which must not get it back

    def but(self, **changes: object) -> "Options":
        """As `dataclasses.replace`, but quicker, since each event may have options of its own."""
        changed = object.__new__(Options)
        vars(changed).update(vars(self), **changes)
        return changed


class Backpressure(Protocol):
    """Tells a driver whether the receivers of one flow can take more."""

    @property
    def full(self) -> bool:
        """Whether these receivers are too far behind to be sent more. Hold their publisher until it is False."""


class Addressees(NamedTuple):
    """The nodes that an event could go to if it were published now, this one included."""

    names: frozenset[str]
    has_groups: bool  # whether some of them are only candidates, since a queue group gets one copy
    flow: Backpressure | None


class Published(NamedTuple):
    """The outcome of a publish. Delivery to the source's own subscribers is left to the driver."""

    nodes: int  # other nodes that the event is addressed to
    local: bool  # whether this node's plain subscribers are to get it
    local_queues: tuple[bytes, ...]  # the queue groups that are to be served here
    ticket: int  # names the `Receipt` to come, or 0
    flow: Backpressure | None = None
    absent: tuple[str, ...] = ()  # the nodes named in `Options.to` that cannot be reached


class Delivery(NamedTuple):
    """Events of one source, in order, for the plain subscribers here and for one member of each of `queues`."""

    source: str
    events: list[Event]
    queues: tuple[bytes, ...] = ()
    priority: Priority = "normal"
    origin: bytes = b""  # as in `Options`
    reliable: bool = True
    terms: JobTerms | None = None  # for `Node.hand_on`

    @property
    def plain(self) -> bool:
        """False for jobs that another node handed on: those are for `queues` alone."""
        return self.terms is None or not self.terms.hand_ons

    @property
    def redelivered(self) -> bool:
        """Whether a worker at another node may have had these jobs already."""
        return self.terms is not None and self.terms.redelivered


@dataclass(frozen=True, slots=True)
class Gap:
    """Reliable events of a source that this node will never get. It stands where they would have."""

    source: str
    missed: int
    exact: bool  # False after an absence beyond the retention, when `missed` is a lower bound
    priority: Priority = "normal"


@dataclass(frozen=True, slots=True)
class Receipt:
    """Says which receivers have confirmed an event that asked for it, and which never will."""

    ticket: int
    reached: tuple[str, ...]
    unreached: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Synced:
    """Every reachable node knows the interests that this one had at `Node.sync`."""

    ticket: int


@dataclass(frozen=True, slots=True)
class Report:
    """Something for the log. `kind` is one of a small fixed set, by which a driver can limit the rate."""

    level: Literal["debug", "info", "warning"]
    kind: str
    text: str


class InterestChange(NamedTuple):
    """Another node has about `weight` subscribers to a pattern, or with 0 has none left. See `Config`."""

    node: bytes  # its id
    pattern: bytes
    queue: bytes
    weight: int


class OtherNode(NamedTuple):
    """A member of the mesh, which may be unreachable for up to the retention."""

    name: str
    is_reachable: bool
    version: int  # of the protocol


Notice = Delivery | Gap | InterestChange | Receipt | Synced | Report


@dataclass(frozen=True)
class LinkStatus:
    """One row of `overlayd peers`."""

    name: str
    address: Address
    delay_ms: float
    pinned: bool
    age_s: float
    queued_bytes: int
    window_bytes: int
    sent_bytes: int
    received_bytes: int
    resent_packets: int


@dataclass(frozen=True)
class PathStatus:
    """One row of `overlayd routes`."""

    name: str
    delay_ms: float
    hops: list[str]  # from the first neighbour to the node itself
    alternatives: int  # other neighbours that offer a path
    uplink_bps: float
    load_bps: float


@dataclass(frozen=True)
class Status:
    """The node's own part of `overlayd status`."""

    name: str
    id: str
    ready: bool
    uptime_s: float
    nodes: int  # reachable ones, this one among them
    absent: list[str]  # unreachable nodes for which events are still kept
    links: int
    uplink_bps: float
    uplink_source: Literal["configured", "measured", "assumed"]
    load_bps: float
    interests: int
    queued_bytes: int
    retained_bytes: int
    counters: dict[str, int]  # these only rise, and their names are a fixed set
    drops: dict[str, int]  # by reason, also a fixed set
    problems: list[str]  # what is wrong now, and what to do about it


@dataclass(frozen=True)
class StripesStatus:
    """How an event is cut into stripes, and what that gains."""

    stripes: int  # equal parts of an event, which take the trees in turn
    trees: list[dict[str, list[str]]]  # each in the form of `PlanStatus.children`
    copies: dict[str, float]  # how many times the event's size each sender sends
    one_tree: "PlanStatus"  # what the event would take without stripes


@dataclass(frozen=True)
class PlanStatus:
    """The tree that an event would take now, and when the model has it arrive."""

    children: dict[str, list[str]]  # the best single tree, which carries the event unless that is `striped`
    arrival_ms: dict[str, float]  # of each receiver
    mean_ms: float
    max_ms: float
    settled: bool  # False while the search for a better tree goes on
    # With two paths: each receiver's other way, from the source to itself, and the receivers that have none.
    second_ways: dict[str, list[str]] = field(default_factory=dict)
    no_second_way: list[str] = field(default_factory=list)
    striped: StripesStatus | None = None

    def as_dict(self) -> dict[str, object]:
        """Unlike `dataclasses.asdict`, this copies no tree, which for many stripes would hold the node up."""
        if self.striped is None:
            return dict(vars(self))
        one_tree = {key: getattr(self.striped.one_tree, key) for key in ("arrival_ms", "mean_ms", "max_ms")}
        return vars(self) | {"striped": vars(self.striped) | {"one_tree": one_tree}}

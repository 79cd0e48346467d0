"""What a node says about itself and the mesh: dicts, as the commands print them, whose keys are typed attributes too.

They are deliberately not validated. Nodes are upgraded one at a time, so a key that a newer node adds is kept, and a
key that an older node lacks reads as None.
"""

from dataclasses import dataclass, field, fields
from types import UnionType
from typing import TYPE_CHECKING, Any, Self, get_args, get_origin


class Report(dict[str, Any]):
    """A dict whose annotated keys can also be read as attributes."""

    @classmethod
    def _of(cls, content: dict[str, Any]) -> Self:
        return cls({key: _typed(value, cls.__annotations__.get(key)) for key, value in content.items()})

    if not TYPE_CHECKING:  # or a type checker would accept any misspelt attribute

        def __getattr__(self, name):
            if name not in type(self).__annotations__:
                raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
            return self.get(name)


def _typed(value: Any, annotation: Any) -> Any:
    """Turns the dicts inside a value into the reports that its annotation names."""
    if isinstance(annotation, UnionType):
        annotation = get_args(annotation)[0]
    if isinstance(value, list) and get_origin(annotation) is list:
        return [_typed(each, get_args(annotation)[0]) for each in value]
    if isinstance(value, dict) and isinstance(annotation, type) and issubclass(annotation, Report):
        return annotation._of(value)
    return value


class Addresses(Report):
    """Where a node listens, as HOST:PORT. A port that is turned off is None."""

    listen: str
    clients: str
    http: str | None
    leafnodes: str | None


class Clients(Report):
    """The applications connected to a node."""

    connected: int
    held: int  # those whose publishes wait for room in the mesh
    held_bytes: dict[str, int]  # by priority
    subscriptions: int
    counters: dict[str, int]


class Leaf(Report):
    """A nats-server that is attached to this node."""

    name: str
    cluster: str  # empty for a server that stands alone
    version: str
    host: str
    age_s: float
    subscriptions: int
    received_events: int
    sent_events: int
    held_bytes: int  # from the leaf, and waiting for room in the mesh
    pending_bytes: int  # for the leaf, and not yet written


class LeafInMesh(Report):
    """A nats-server that is attached anywhere in the mesh, and the node that has it."""

    name: str
    node: str


class Status(Report):
    """A node's state, as `overlayd status --json` prints it."""

    name: str
    id: str
    version: str
    ready: bool
    uptime_s: float
    addresses: Addresses
    nodes: int  # the reachable ones, this one among them
    absent: list[str]  # unreachable nodes for which events are still kept
    links: int
    uplink_bps: float
    uplink_source: str  # "configured", "measured" or "assumed"
    load_bps: float
    interests: int
    queued_bytes: int
    retained_bytes: int
    counters: dict[str, int]
    drops: dict[str, int]
    problems: list[str]
    clients: Clients
    leaves: list[Leaf]
    leaves_in_mesh: list[LeafInMesh]


class Peer(Report):
    """A link to a neighbour, as `overlayd peers --json` prints it."""

    name: str
    address: str
    delay_ms: float  # one way
    pinned: bool  # asked for with --peer, and not chosen by the node
    age_s: float
    queued_bytes: int
    window_bytes: int
    sent_bytes: int
    received_bytes: int
    resent_packets: int


class Route(Report):
    """The best path to another node, as `overlayd routes --json` prints it."""

    name: str
    delay_ms: float
    hops: list[str]  # from the first neighbour to the node itself
    alternatives: int  # other neighbours that offer a path
    uplink_bps: float
    load_bps: float


class Delays(Report):
    """One hop's time on the link and in queues, and the time since the source began to send."""

    link_ms: float
    queue_ms: float
    arrival_ms: float | None  # unknown below a node that did not report


class Hop(Report):
    """How a trace's probe came to one node. The source has no parent."""

    node: str
    parent: str | None
    receiver: bool
    state: str  # "reached", "incomplete" or "silent"
    planned: Delays
    measured: Delays | None
    ahead_bytes: int
    window_bytes: int
    resent_packets: int
    announced_bps: int
    slow_uplink_bps: float | None
    slow_link_bps: float | None = None
    loss: float = 0.0


class Summary(Report):
    """The delay to the average receiver, and to the last."""

    mean_ms: float
    max_ms: float


class Finding(Report):
    """A cause of delay that a trace found."""

    kind: str
    node: str
    late_ms: float
    text: str


class Totals(Report):
    """What was planned for a probe, and what was measured."""

    planned: Summary | None
    measured: Summary | None


class Arrival(Report):
    """What one node did for a striped probe. Only receivers get all the stripes, so only they have times."""

    node: str
    receiver: bool
    copies: float  # how many times the probe's size the plan has it send
    planned_ms: float | None
    measured_ms: float | None


class StripedTrace(Report):
    """The second probe that an event gets if it would be sent in stripes."""

    stripes: int
    tree_count: int
    one_tree: Totals  # of the first probe, whose way `Trace.hops` shows
    nodes: list[Arrival]


class Trace(Report):
    """A probe's way down a tree, as `overlayd trace --json` prints it."""

    source: str
    subject: str | None
    size: int
    fragments: int
    priority: str
    paths: int
    second_ways: dict[str, list[str]]  # as in `Plan`
    no_second_way: list[str]
    planned: Summary | None
    measured: Summary | None
    slowest_path: list[str]
    silent: list[str]
    findings: list[Finding]
    hops: list[Hop]  # depth first, down the best single tree
    striped: StripedTrace | None


class Arrivals(Report):
    """When the model has an event arrive."""

    arrival_ms: dict[str, float]
    mean_ms: float
    max_ms: float


class Stripes(Report):
    """How an event is cut into stripes, and what that gains."""

    stripes: int  # equal parts of an event, which take the trees in turn
    trees: list[dict[str, list[str]]]  # each in the form of `Plan.children`
    copies: dict[str, float]  # how many times the event's size each sender sends
    one_tree: Arrivals  # if the event took `Plan.children` instead


@dataclass(frozen=True, slots=True, eq=False)
class Plan(dict[str, Any]):
    """The tree that an event would take now, and when the model has it arrive. It is a dataclass, and a dict too."""

    children: dict[str, list[str]]  # in send order: the best single tree, which carries an event that is not `striped`
    arrival_ms: dict[str, float]
    mean_ms: float
    max_ms: float
    settled: bool  # False while the search for a better tree goes on
    # With two paths: each receiver's other way, from the source to itself, and the receivers that have none.
    second_ways: dict[str, list[str]] = field(default_factory=dict)
    no_second_way: list[str] = field(default_factory=list)
    striped: Stripes | None = None

    def __post_init__(self) -> None:
        self.update({key.name: getattr(self, key.name) for key in fields(self)})

    @classmethod
    def _of(cls, content: dict[str, Any]) -> Self:
        content = content | {"striped": _typed(content.get("striped"), Stripes)}
        plan = cls(**{key.name: content[key.name] for key in fields(cls) if key.name in content})
        plan.update(content)
        return plan

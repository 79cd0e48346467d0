"""Who is in the mesh, and what each node wants."""

from collections.abc import Iterable
from typing import Final, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.api import InterestChange, PublishError
from overlayd.node.context import Context
from overlayd.node.membership.interests import MAX_INTERESTS, Interest, OwnInterests
from overlayd.node.membership.rate_meter import RateMeter
from overlayd.node.pattern_index import PatternIndex
from overlayd.node.transport.link import Link
from overlayd.text import quoted
from overlayd.wire import messages
from overlayd.wire.datagrams import FULL_DATAGRAM_BYTES, NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.messages import ATTRIBUTES_PATTERN, MAX_FORMER_NAMES, Advertisement, Attributes

UNBOUNDED: Final = 0xFFFF  # as a fan-out
NAMESAKE_GRACE_US: Final = 6_000_000  # a restarted node and its former self overlap for less than this
QUEUE_BYTES: Final = 24_000  # a datagram for each of many children
MAX_QUEUEING_US: Final = 50_000
SHARP_FALL: Final = 0.6  # of an uplink's rate
STALE_PATH_LASTS_US: Final = 3_000_000  # the longest that routing keeps a path to a dead node


class Member:
    """A node of the mesh, as its latest advertisement describes it."""

    __slots__ = ("absent_us", "advertisement", "alarm", "attributes", "id", "interests", "known_us", "name")

    def __init__(self, advertisement: Advertisement, now_us: int) -> None:
        self.id = advertisement.node
        self.name = advertisement.name
        self.advertisement = advertisement  # its `added` and `removed` are empty: `interests` has them all
        self.attributes = Attributes()
        self.interests: dict[Interest, int] = {}
        self.known_us = now_us
        self.absent_us: int | None = None  # since when there has been no path
        self.alarm = 0  # the number of the latest that named it

    @property
    def uplink_bps(self) -> int:
        """The rate that trees are planned on. It is no more than the node's processor can keep up."""
        bps, datagram_ns = self.advertisement.uplink_bps, self.attributes.datagram_ns
        return min(bps, max(1, 8_000_000_000 * FULL_DATAGRAM_BYTES // datagram_ns)) if datagram_ns else bps


class MembersListener(Protocol):
    """Hears of changes to members."""

    def on_presence(self, member: Member) -> None:
        """The member has lost its last path, or has one again."""

    def on_forget(self, member: Member) -> None:
        """The member has left or restarted, or has been absent for longer than the retention."""


class Members:
    """Every node's advertisement, this one's among them, and whether the node can be reached."""

    def __init__(self, context: Context, listener: MembersListener) -> None:
        self.by_id: dict[NodeId, Member] = {}
        self.by_name: dict[str, list[Member]] = {}
        self.wanted: PatternIndex[tuple[Member, Interest]] = PatternIndex()
        self.own_interests = OwnInterests(context)
        self.absent: dict[NodeId, Member] = {}
        self.outdated: set[Member] = set()  # those of protocol 1
        self.inbox_holders: dict[bytes, list[Member]] = {}  # other nodes, by the prefix of their unadvertised inboxes
        self.former_names: BoundedCache[str, bool] = BoundedCache(MAX_FORMER_NAMES)
        self.first_hops: dict[NodeId, Link] = {}  # of every reachable node, with an advertisement or not
        self.version = 0  # rises when some event's receivers may have changed
        self.traits_version = 0  # rises when an input of planning, such as a node's uplink, changes
        self.conditions_version = 0  # likewise for the costs of links and processors
        self.alarms = 0
        self.demand_rose_us = 0  # when another node last announced more
        self.stalling: dict[Member, None] = {}  # those whose processors keep datagrams waiting
        self.own_demand = RateMeter()  # what this node publishes, times the number of receivers
        self._listener = listener
        self._context = context
        # The advertiser fills this in.
        self.own = self._enrol(Advertisement(context.id, 0, 0, context.config.name, (), 1, 0, 0, 0.0, (), ()))

    def name_of(self, node: NodeId) -> str:
        member = self.by_id.get(node)
        return member.name if member is not None else node.hex()

    def speaks(self, node: NodeId, version: int) -> bool:
        """Whether a node, however far away, is known to speak this version of the protocol."""
        member = self.by_id.get(node)
        return member is not None and member.attributes.version >= version

    def raise_alarm(self, *nodes: NodeId) -> None:
        """Something has gone badly wrong at these nodes, so plans in which they send are to be made anew at once."""
        self.alarms += 1
        for node in nodes:
            if node in self.by_id:
                self.by_id[node].alarm = self.alarms

    def knows_everyone(self) -> bool:
        return self.first_hops.keys() <= self.by_id.keys()

    def absent_among(self, names: Iterable[str]) -> tuple[str, ...]:
        """Those of the names that no reachable node has, which the status then shows. Unknown ones are an error."""
        absent = sorted([name for name in names if not self._is_reachable(name)])
        if unknown := [name for name in absent if name not in self.by_name and not self.former_names.get(name)]:
            raise PublishError(f"no node of this mesh is named {', '.join(map(quoted, unknown[:5]))}")
        for name in absent:
            if name not in self.by_name:
                self.former_names.put(name, True)  # a name that is in use is the last to be forgotten
            text = f"events are addressed to {name}, which cannot be reached; the other nodes named get them"
            self._context.raise_problem("absent-receiver", name, text)
        return tuple(absent)

    def _is_reachable(self, name: str) -> bool:
        return any(member.absent_us is None for member in self.by_name.get(name, ()))

    def learn_former_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.by_name:
                self.former_names.put(name, True)

    def wants_here(self, subject: bytes) -> bool:
        if (subject, b"") in self.own_interests.counts:
            return True
        return any(member is self.own for member, _ in self.wanted.match(subject))

    def queueing_us(self, peer: NodeId) -> int:
        """What the traffic of this node and of a neighbour may add to the delay between them."""
        longest_us = 0
        for member in self.own, self.by_id.get(peer):
            if member is not None and member.advertisement.load_bps:
                longest_us = max(longest_us, 8_000_000 * QUEUE_BYTES // member.advertisement.uplink_bps)
        return min(MAX_QUEUEING_US, longest_us)

    def on_first_hop(self, node: NodeId, link: Link | None) -> None:
        if link is None:
            self.first_hops.pop(node, None)
        else:
            self.first_hops[node] = link
        if (member := self.by_id.get(node)) is not None:
            self._note_presence(member)

    def _note_presence(self, member: Member) -> None:
        present = member.id in self.first_hops
        if present == (member.absent_us is None):
            return
        if present:
            member.absent_us = None
            del self.absent[member.id]
            self._context.clear_problem("absent-receiver", member.name)
        else:
            member.absent_us = self._context.now_us
            self.absent[member.id] = member
        self.version += 1
        self._listener.on_presence(member)

    def accept(self, advertisement: Advertisement) -> Member:
        """Take a whole advertisement, or the changes to the version that is held."""
        member = self.by_id.get(advertisement.node) or self._enrol(advertisement)
        removed: list[Interest] = list(advertisement.removed)
        if not advertisement.base:
            kept = {(pattern, queue) for pattern, queue, _ in advertisement.added}
            removed = [interest for interest in member.interests if interest not in kept]
        attributes = member.attributes
        for interest in removed:
            self._remove_interest(member, interest)
        for pattern, queue, weight in advertisement.added:
            self._add_interest(member, (pattern, queue), weight)
        self._file_attributes(member, attributes)
        self.traits_version += (_traits(advertisement), attributes) != (
            _traits(member.advertisement),
            member.attributes,
        )
        former = member.advertisement
        if advertisement.uplink_bps < SHARP_FALL * former.uplink_bps:
            self.raise_alarm(member.id)
        if advertisement.demand_bps > former.demand_bps and member is not self.own:
            self.demand_rose_us = self._context.now_us
        self.conditions_version += advertisement.stall_us != former.stall_us
        self.stalling.pop(member, None)
        if advertisement.stall_us:
            self.stalling[member] = None
        links = advertisement.links or (former.links if advertisement.links_version == former.links_version else b"")
        member.advertisement = advertisement._replace(base=0, added=(), removed=(), links=links)
        return member

    def _file_attributes(self, member: Member, former: Attributes) -> None:
        if member.attributes.version < 2:
            self.outdated.add(member)
        else:
            self.outdated.discard(member)
        if member is not self.own and former.inbox_prefixes != member.attributes.inbox_prefixes:
            self._unfile_inboxes(member, former)
            for prefix in set(member.attributes.inbox_prefixes):
                self.inbox_holders.setdefault(prefix, []).append(member)

    def _unfile_inboxes(self, member: Member, attributes: Attributes) -> None:
        for prefix in set(attributes.inbox_prefixes):
            self.inbox_holders[prefix].remove(member)
            if not self.inbox_holders[prefix]:
                del self.inbox_holders[prefix]

    def _add_interest(self, member: Member, interest: Interest, weight: int) -> None:
        if interest not in member.interests and len(member.interests) > MAX_INTERESTS:  # one more holds the attributes
            return
        member.interests[interest] = weight
        if interest[0] == ATTRIBUTES_PATTERN:
            member.attributes = _as_attributes(interest)
        else:
            self.wanted.add(interest[0], (member, interest))
            self.version += 1
            self._tell_driver(member, interest, weight)

    def _remove_interest(self, member: Member, interest: Interest) -> None:
        if member.interests.pop(interest, None) is not None and interest[0] != ATTRIBUTES_PATTERN:
            self.wanted.discard(interest[0], (member, interest))
            self.version += 1
            self._tell_driver(member, interest, 0)

    def _tell_driver(self, member: Member, interest: Interest, weight: int) -> None:
        prefix = self._context.config.watched_prefix
        if prefix is not None and member is not self.own and interest[0].startswith(prefix):
            self._context.notices.append(InterestChange(member.id, *interest, weight))

    def _enrol(self, advertisement: Advertisement) -> Member:
        member = self.by_id[advertisement.node] = Member(advertisement, self._context.now_us)
        self.by_name.setdefault(member.name, []).append(member)
        self.former_names.pop(member.name)
        self._context.clear_problem("absent-receiver", member.name)
        self.version += 1
        self.traits_version += 1
        return member

    def forget(self, node: NodeId) -> None:
        member = self.by_id.pop(node, None)
        if member is None:
            return
        self.absent.pop(node, None)
        self.outdated.discard(member)
        self.stalling.pop(member, None)
        self._unfile_inboxes(member, member.attributes)
        self.by_name[member.name].remove(member)
        if not self.by_name[member.name]:
            del self.by_name[member.name]
            self.former_names.put(member.name, True)
        for interest in member.interests:
            if interest[0] != ATTRIBUTES_PATTERN:
                self.wanted.discard(interest[0], (member, interest))
                self._tell_driver(member, interest, 0)
        self.version += 1
        self._listener.on_forget(member)

    def review(self) -> None:
        """Forget those who are gone, and speak up about two nodes of one name."""
        context = self._context
        for member in list(self.absent.values()):
            restarted = any(self._succeeds(other, member) for other in self.by_name[member.name])
            if restarted or context.now_us - (member.absent_us or 0) > context.config.retention_us:
                self.forget(member.id)
        if len(self.by_name) == len(self.by_id):
            return
        for name, namesakes in self.by_name.items():
            old = [m for m in namesakes if m.absent_us is None and context.now_us - m.known_us > NAMESAKE_GRACE_US]
            if len(old) > 1:
                text = f"{len(old)} live nodes are named {name}; events sent to that name go to each: rename one"
                context.raise_problem("duplicate-name", name, text)

    def _succeeds(self, other: Member, absent: Member) -> bool:
        """Whether `other` is `absent` after a restart, and not a second node that had the same name all along."""
        # A node that restarts quickly hears of its former self, and so has known itself for longer.
        newer = other is self.own or other.known_us > absent.known_us
        went_us = absent.absent_us or 0
        # A stale path can bring the dead node's advertisement after its successor's, so only one that stays counts.
        stayed = other.absent_us is None and self._context.now_us - max(went_us, other.known_us) > STALE_PATH_LASTS_US
        return stayed and newer and other.known_us > went_us - NAMESAKE_GRACE_US


def _as_attributes(interest: Interest) -> Attributes:
    """Relays of version 1 do not check these, so bad ones are no fault of the link that brought them."""
    try:
        attributes = messages.decode(interest[1])
    except WireError:
        return Attributes()
    return attributes if isinstance(attributes, Attributes) else Attributes()


def _traits(advertisement: Advertisement) -> tuple[int, int, float]:
    return advertisement.uplink_bps, advertisement.max_fanout, advertisement.price

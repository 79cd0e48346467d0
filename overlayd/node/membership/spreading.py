"""How advertisements get to every node.

They spread by reverse path forwarding (Dalal and Metcalfe, 1978): each node follows another's advertisement at its
first hop toward that node. So a change costs one message for each node, not for each link, and comes soonest.
"""

from itertools import islice
from typing import Final, Protocol

from overlayd.node.context import Context
from overlayd.node.membership.members import Member, Members
from overlayd.node.routing.table import MAX_DESTINATIONS
from overlayd.node.transport.link import Link
from overlayd.node.work_queue import Task, WorkQueue
from overlayd.wire import messages
from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.messages import Advertisement, Follow

FOLLOW_BATCH_US: Final = 50_000
FOLLOWS_PER_STEP: Final = 512


class SpreadingListener(Protocol):
    """Hears of each new version of an advertisement, this node's own included."""

    def on_advertisement(self, member: Member) -> None: ...


class Spreading:
    """Asks neighbours for the advertisements that this node needs, and passes on those that they have asked for."""

    def __init__(self, context: Context, members: Members, listener: SpreadingListener) -> None:
        self._context = context
        self._members = members
        self._listener = listener
        self._followers: dict[NodeId, dict[Link, int]] = {}  # and the version that each has
        self._following: dict[NodeId, Link] = {}
        self._to_follow: dict[NodeId, None] = {}
        self._followed_us = 0
        self._follow_timer = context.timer("move followed advertisements", self.follow)
        self._follows = WorkQueue(context, "follow advertisements")

    def on_first_hop(self, node: NodeId, link: Link | None) -> None:
        self._to_follow[node] = None
        old = self._following.get(node)
        # While the former first hop still passes the advertisement on, moving can wait for routing's next round.
        if link is not None and (node not in self._members.by_id or old is None or not old.routed):
            self._follow_timer.by(self._followed_us + FOLLOW_BATCH_US)

    def follow(self) -> None:
        if self._to_follow and not self._follows.is_busy:
            self._follows.add(self._follow_all())
            self._follows.run_slice()

    def _follow_all(self) -> Task:
        self._follow_some()
        while self._to_follow:
            yield
            self._follow_some()

    def _follow_some(self) -> None:
        self._followed_us = self._context.now_us
        orders: dict[Link, tuple[list[tuple[NodeId, int]], list[NodeId]]] = {}
        for node in list(islice(self._to_follow, FOLLOWS_PER_STEP)):
            del self._to_follow[node]
            old, new = self._following.pop(node, None), self._members.first_hops.get(node)
            if old is not None and old is not new and old.routed:
                orders.setdefault(old, ([], []))[1].append(node)
            if new is not None:
                self._following[node] = new
                member = self._members.by_id.get(node)
                orders.setdefault(new, ([], []))[0].append((node, member.advertisement.version if member else 0))
        for link, (versions, dropped) in orders.items():
            for start in range(0, max(len(versions), len(dropped)), 128):
                part = slice(start, start + 128)
                link.send_control(messages.encode(Follow(tuple(versions[part]), tuple(dropped[part]))))

    def on_follow(self, link: Link, message: Follow) -> None:
        for node in message.dropped:
            self._unfollow(node, link)
        for node, version in message.versions:
            if len(self._followers) > 2 * MAX_DESTINATIONS:
                raise WireError("a request for too many advertisements")
            member = self._members.by_id.get(node)
            if member is not None and member.advertisement.version > version:
                link.send_advertisement(_whole(member))
                version = member.advertisement.version
            self._followers.setdefault(node, {})[link] = version

    def remove_link(self, link: Link) -> None:
        for node in [node for node, followers in self._followers.items() if link in followers]:
            self._unfollow(node, link)

    def _unfollow(self, node: NodeId, link: Link) -> None:
        followers = self._followers.get(node, {})
        followers.pop(link, None)
        if not followers:
            self._followers.pop(node, None)

    def take_advertisement(self, advertisement: Advertisement) -> None:
        member = self._members.by_id.get(advertisement.node)
        held = member.advertisement.version if member is not None else 0
        if (
            member is self._members.own
            or advertisement.version <= held
            or (member is None and advertisement.node not in self._members.first_hops)
        ):
            return
        if advertisement.base not in (0, held):
            # Changes to a version that never came here: following anew brings the whole advertisement.
            self._to_follow[advertisement.node] = None
            self._follow_timer.by(self._followed_us + FOLLOW_BATCH_US)
            return
        self.spread(advertisement)

    def spread(self, advertisement: Advertisement) -> None:
        """Take a new version, and pass it on to its followers."""
        former = self._members.by_id.get(advertisement.node)
        only_load = former is not None and _changes_only_the_load(advertisement, former.advertisement)
        member = self._members.accept(advertisement)
        changes = whole = b""
        followers = self._followers.get(member.id, {})
        for link, version in followers.items():
            if version >= advertisement.version:
                continue
            if advertisement.base in (0, version):
                link.send_advertisement(changes := changes or messages.encode(advertisement), can_wait=only_load)
            else:
                link.send_advertisement(whole := whole or _whole(member))
            followers[link] = advertisement.version
        self._listener.on_advertisement(member)


def _changes_only_the_load(advertisement: Advertisement, former: Advertisement) -> bool:
    rest = advertisement._replace(version=former.version, base=0, links=former.links, load_bps=former.load_bps)
    return bool(advertisement.base) and rest == former


def _whole(member: Member) -> bytes:
    added = tuple((*interest, weight) for interest, weight in member.interests.items())
    return messages.encode(member.advertisement._replace(added=added))

"""Finds out when every reachable node has learnt this node's interests."""

from typing import Final

from overlayd.cache import BoundedCache
from overlayd.errors import OverlaydError
from overlayd.node.api import Synced
from overlayd.node.context import Context
from overlayd.node.membership.advertiser import Advertiser
from overlayd.node.membership.members import Member, Members
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.table import MAX_DESTINATIONS
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import AskKnown, Known

ASK_AGAIN_US: Final = 1_000_000
MAX_WAITING: Final = 1 << 17


class Barrier:
    """Asks every reachable node to say when it has the current advertisement, and then issues `Synced` notices."""

    def __init__(self, context: Context, members: Members, advertiser: Advertiser, forwarding: Forwarding) -> None:
        self._context = context
        self._members = members
        self._advertiser = advertiser
        self._forwarding = forwarding
        self._tickets = 0
        self._unnumbered: list[int] = []
        self._waiting: list[tuple[int, int]] = []  # the version of the advertisement, and the ticket
        self._known: dict[NodeId, int] = {}
        self._asked: tuple[int, int] = 0, 0  # which version, and when
        self._askers: BoundedCache[NodeId, int] = BoundedCache(MAX_DESTINATIONS)
        self._timer = context.timer("sync interests", self._step)
        self._is_open = False  # before the node is ready it does not know whom to ask

    def request(self) -> int:
        if len(self._unnumbered) + len(self._waiting) >= MAX_WAITING:
            raise OverlaydError(f"{MAX_WAITING} subscriptions are waiting for the mesh already")
        self._tickets += 1
        self._unnumbered.append(self._tickets)
        self.recheck()
        return self._tickets

    def open(self) -> None:
        self._is_open = True
        self.recheck()

    def recheck(self) -> None:
        if self._unnumbered or self._waiting:
            self._timer.by(self._context.now_us)

    def _step(self) -> None:
        context, members = self._context, self._members
        if not self._is_open:
            return
        if self._unnumbered:
            members.own_interests.disclose_inboxes(context.now_us)
            self._advertiser.issue()
            self._waiting += [(members.own.advertisement.version, ticket) for ticket in self._unnumbered]
            self._unnumbered.clear()
        self._known = {node: self._known.get(node, 0) for node in members.first_hops}
        everywhere = min(self._known.values(), default=members.own.advertisement.version)
        context.notices += [Synced(ticket) for version, ticket in self._waiting if version <= everywhere]
        self._waiting = [waiting for waiting in self._waiting if waiting[0] > everywhere]
        if not self._waiting:
            return
        newest = self._waiting[-1][0]
        # One question is out at a time, however many subscriptions wait.
        if everywhere >= self._asked[0] or context.now_us >= self._asked[1] + ASK_AGAIN_US:
            self._asked = newest, context.now_us
            for node, version in self._known.items():
                if version < newest:
                    self._forwarding.send_message(node, AskKnown(context.id, newest))
        self._timer.by(self._asked[1] + ASK_AGAIN_US)

    def on_known(self, known: Known) -> None:
        if known.node in self._known:
            self._known[known.node] = max(self._known[known.node], known.version)
            self.recheck()

    def on_ask(self, ask: AskKnown) -> None:
        self._askers.put(ask.node, ask.version)
        if (member := self._members.by_id.get(ask.node)) is not None:
            self.on_advertisement(member)

    def on_advertisement(self, member: Member) -> None:
        version = self._askers.get(member.id)
        if version is not None and version <= member.advertisement.version:
            self._askers.pop(member.id)
            self._forwarding.send_message(member.id, Known(self._context.id, member.advertisement.version))

"""Dials, with back-off, whom the node should reach and does not: pinned peers, seed nodes and lost members."""

from collections.abc import Sequence
from typing import Final

from overlayd.cache import BoundedCache
from overlayd.node.api import Address, show_address
from overlayd.node.context import Context
from overlayd.node.membership.members import NAMESAKE_GRACE_US, Member, Members
from overlayd.node.timers import NEVER
from overlayd.node.transport.handshakes import DialResult
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.wire.datagrams import NodeId

FIRST_PAUSE_US: Final = 400_000
# Shorter than a starting node waits to be dialled, so that a restarted one learns of its mesh in time.
USUAL_PAUSE_US: Final = 1_000_000
DIALLERS_AT_ONCE: Final = 4  # that dial a long-silent seed node each second: in a large mesh they take turns
SILENCES_PER_PAUSE: Final = 20  # the pause grows with the time that the address has been silent, divided by this
SILENT_ATTEMPTS: Final = 8  # before the log says that an address does not answer
# Former neighbours redial often, which heals any partition. Other nodes do so seldom, in case those have died too.
STRANGER_PAUSE_US: Final = 60_000_000
LONGEST_PAUSE_US: Final = 300_000_000
NEIGHBOUR_LASTS_US: Final = 10_000_000
MAX_LOST_NEIGHBOURS: Final = 64
MAX_LOST_STRANGERS: Final = 8


class _Target:
    def __init__(self, pinned: bool) -> None:
        self.pinned = pinned
        self.peer: NodeId | None = None  # who answered last
        self.attempts = 0
        self.first_attempt_us = 0
        self.due_us = 0


class _Lost:
    def __init__(self, member: Member, now_us: int, least_pause_us: int, due_us: int) -> None:
        self.node = member.id
        self.name = member.name
        self.since_us = now_us
        self.least_pause_us = least_pause_us
        self.due_us = due_us


class Dialler:
    """Joins the mesh, keeps pinned links up, and heals partitions."""

    def __init__(self, context: Context, links: Links, members: Members) -> None:
        self._is_active = True
        self._has_unresolved = False
        self._context = context
        self._links = links
        self._members = members
        self._targets: dict[Address, _Target] = {}
        self._unlinked_us: BoundedCache[NodeId, int] = BoundedCache(MAX_LOST_NEIGHBOURS)
        self._lost_neighbours: BoundedCache[Address, _Lost] = BoundedCache(MAX_LOST_NEIGHBOURS)
        self._lost_strangers: BoundedCache[Address, _Lost] = BoundedCache(MAX_LOST_STRANGERS)
        self._timer = context.timer("dial", self._dial)

    def set_targets(self, joins: Sequence[Address], peers: Sequence[Address], has_unresolved: bool) -> None:
        """`has_unresolved` says that further names were given, whose addresses are not known yet."""
        self._has_unresolved = has_unresolved
        former, self._targets = self._targets, {}
        for address in [*joins, *peers]:
            target = self._targets[address] = former.get(address) or _Target(False)
            target.pinned = address in peers
        self._timer.by(self._context.now_us)

    def stop(self) -> None:
        self._is_active = False

    def has_seed_nodes(self) -> bool:
        """Whether the node was told of a mesh other than itself."""
        return self._has_unresolved or any(target.peer != self._context.id for target in self._targets.values())

    def on_link_down(self, link: Link) -> None:
        self._unlinked_us.put(link.peer, self._context.now_us)
        self._timer.by(self._context.now_us)

    def on_presence(self, member: Member) -> None:
        if member.absent_us is None:
            return
        context, now_us = self._context, self._context.now_us
        self._timer.by(now_us)
        if not context.config.choose_links:
            return
        unlinked_us = self._unlinked_us.get(member.id)
        for address in member.advertisement.addresses:
            if unlinked_us is not None and now_us - unlinked_us < NEIGHBOUR_LASTS_US:
                self._lost_neighbours.put(address, _Lost(member, now_us, USUAL_PAUSE_US, now_us))
            else:
                self._lost_strangers.put(
                    address, _Lost(member, now_us, STRANGER_PAUSE_US, context.jittered_us(STRANGER_PAUSE_US))
                )

    def on_answer(self, answer: DialResult) -> None:
        handshake = answer.handshake
        target = self._targets.get(handshake.address)
        lost = self._lost_neighbours.pop(handshake.address) or self._lost_strangers.pop(handshake.address)
        wanted = answer.offered_us >= answer.required_us or handshake.peer not in self._members.first_hops
        # A node of another mesh may have taken over a dead node's address, and have the same key, as keyless nodes do.
        is_foreign = lost is not None and lost.name != handshake.name and handshake.peer not in self._members.by_id
        if (wanted and not is_foreign) if target is None else (wanted or target.pinned):
            self._links.open(handshake)
        else:
            self._links.decline(handshake)
        if target is not None:
            target.peer, target.attempts = handshake.peer, 0
            self._context.clear_problem("no-answer", handshake.address)
            self._timer.by(self._context.now_us)

    def tick(self) -> None:
        self._dial()  # nothing else notices a seed node that has left in good order

    def _dial(self) -> None:
        if not self._is_active:
            return
        for address, target in self._targets.items():
            if not self._is_met(target):
                if target.due_us <= self._context.now_us:
                    self._dial_target(address, target)
                self._timer.by(target.due_us)
        for kind in self._lost_neighbours, self._lost_strangers:
            for address, lost in list(kind.entries.items()):
                if self._is_back(lost):
                    kind.pop(address)
                elif lost.due_us <= self._context.now_us and address not in self._targets:
                    self._dial_lost(address, lost)

    def _is_met(self, target: _Target) -> bool:
        if target.peer is None:
            return False
        link = self._links.by_peer.get(target.peer)
        if target.peer == self._context.id or (not target.pinned and target.peer in self._members.first_hops):
            target.attempts = 0
            return True
        if link is None or link.closes_us != NEVER:
            return False
        if target.pinned:
            self._links.pin(link)
        return True

    def _dial_target(self, address: Address, target: _Target) -> None:
        context = self._context
        if not target.attempts:
            target.first_attempt_us = context.now_us
        pause_us = min(USUAL_PAUSE_US, FIRST_PAUSE_US << min(target.attempts, 4))
        if not target.pinned:
            turn_us = USUAL_PAUSE_US * len(self._members.first_hops) // DIALLERS_AT_ONCE
            pause_us = max(pause_us, min(turn_us, (context.now_us - target.first_attempt_us) // SILENCES_PER_PAUSE))
        self._links.handshakes.dial(address)
        target.due_us = context.jittered_us(pause_us)
        target.attempts += 1
        if target.attempts > SILENT_ATTEMPTS and (target.pinned or not self._links.by_peer):
            text = (
                f"{show_address(address)} does not answer: check that a node listens there and that its UDP port is "
                "open; if so, its log tells whether the mesh keys differ"
            )
            context.raise_problem("no-answer", address, text)

    def _is_back(self, lost: _Lost) -> bool:
        """Whether the node can be reached again, or a restarted one of its name."""
        return any(
            member.absent_us is None and (member.id == lost.node or member.known_us > lost.since_us - NAMESAKE_GRACE_US)
            for member in self._members.by_name.get(lost.name, ())
        )

    def _dial_lost(self, address: Address, lost: _Lost) -> None:
        """The pauses grow, but the dialling never ends: a partition may last any time."""
        pause_us = (self._context.now_us - lost.since_us) // SILENCES_PER_PAUSE
        lost.due_us = self._context.jittered_us(min(LONGEST_PAUSE_US, max(lost.least_pause_us, pause_us)))
        self._links.handshakes.dial(address)

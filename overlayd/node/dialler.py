"""Keeps calling the addresses that the node should be linked to and is not: pinned peers, ways in, and lost members."""

from collections.abc import Sequence
from typing import Final

from overlayd.node.api import Address
from overlayd.node.context import Context, show
from overlayd.node.handshakes import Answer
from overlayd.node.links import Links
from overlayd.node.members import Member, Members
from overlayd.node.recent import Recent
from overlayd.wire.datagrams import NodeId

FIRST_PAUSE_US: Final = 400_000
# Shorter than a starting node waits to be called, so that a restarted one learns of its mesh in time.
LONGEST_PAUSE_US: Final = 1_000_000
SILENT_CALLS: Final = 8  # before the log says that an address does not answer
MAX_LOST: Final = 64
LOST_CALLS_PER_TICK: Final = 2


class _Target:
    def __init__(self, pinned: bool) -> None:
        self.pinned = pinned
        self.peer: NodeId | None = None  # who answered last
        self.calls = 0
        self.due_us = 0


class Dialler:
    def __init__(self, context: Context, links: Links, members: Members) -> None:
        self.active = True
        self.unresolved = False
        self._context = context
        self._links = links
        self._members = members
        self._targets: dict[Address, _Target] = {}
        self._lost: Recent[Address, str] = Recent(MAX_LOST)  # where members were last, and their names
        self._timer = context.timer("dial", self._dial)

    def set_targets(self, joins: Sequence[Address], peers: Sequence[Address]) -> None:
        former, self._targets = self._targets, {}
        for address in [*joins, *peers]:
            target = self._targets[address] = former.get(address) or _Target(False)
            target.pinned = address in peers
        self.recheck()

    def expects_company(self) -> bool:
        """Whether the node was told of a mesh other than itself."""
        return self.unresolved or any(target.peer != self._context.id for target in self._targets.values())

    def recheck(self) -> None:
        self._timer.by(self._context.now_us)

    def on_answer(self, answer: Answer) -> None:
        handshake = answer.handshake
        target = self._targets.get(handshake.address)
        reachable = handshake.peer in self._members.first_hops
        self._lost.pop(handshake.address)
        if answer.bid_us >= answer.price_us or not reachable or (target is not None and target.pinned):
            self._links.open(handshake)
        else:
            self._links.decline(handshake)
        if target is None:
            return
        target.peer, target.calls = handshake.peer, 0
        self._context.settle("no-answer", handshake.address)
        if target.pinned and (link := self._links.by_peer.get(handshake.peer)) is not None:
            self._links.pin(link)

    def _is_met(self, target: _Target) -> bool:
        if target.peer is None:
            return False
        if target.peer == self._context.id:
            return True
        link = self._links.by_peer.get(target.peer)
        if link is not None and target.pinned:
            self._links.pin(link)
        return link is not None or (not target.pinned and target.peer in self._members.first_hops)

    def _dial(self) -> None:
        context = self._context
        for address, target in self._targets.items():
            if not self.active or self._is_met(target):
                continue
            if target.due_us <= context.now_us:
                self._links.handshakes.dial(address)
                target.due_us = context.about(min(LONGEST_PAUSE_US, FIRST_PAUSE_US << min(target.calls, 4)))
                target.calls += 1
                if target.calls > SILENT_CALLS and (target.pinned or not self._links.by_peer):
                    text = (
                        f"{show(address)} does not answer: check that a node listens there and that its UDP port is "
                        "open; if so, its log tells whether the mesh keys differ"
                    )
                    context.complain("no-answer", address, text)
            self._timer.by(target.due_us)

    def on_presence(self, member: Member) -> None:
        if member.absent_us is None:
            return
        self.recheck()
        if self._context.config.choose_links:
            for address in member.record.addresses:
                self._lost.put(address, member.name)

    def call_lost(self) -> None:
        """Try a few of those who vanished, in turn and for good: this is what joins a split mesh again."""
        self._dial()
        calls = 0
        for address, name in list(self._lost.entries.items()):
            if any(member.absent_us is None for member in self._members.by_name.get(name, ())):
                self._lost.pop(address)
            elif self.active and calls < LOST_CALLS_PER_TICK and address not in self._targets:
                calls += 1
                self._lost.put(address, name)
                self._links.handshakes.dial(address)

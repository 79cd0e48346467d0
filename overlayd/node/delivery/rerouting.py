"""Finds a way round a slow or quiet node for receivers to which the source knows none.

A source sees only the best paths of its neighbours. If all of those to some receiver pass that node, other ways may
still exist. So the source asks the node to announce its paths as long ones, and routing then brings those ways out.
"""

from typing import Final, NamedTuple

from overlayd.cache import BoundedCache
from overlayd.node.context import Context
from overlayd.node.delivery.itinerary import Crossing
from overlayd.node.delivery.repair import Repair
from overlayd.node.delivery.retransmit_buffer import RetransmitBuffer
from overlayd.node.planning.impairments import FIRST_LASTS_US, MAX_LASTS_US, MAX_REMEMBERED, Detour, Impairments
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.table import Table
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import Reroute

LOOK_US: Final = 200_000
WAIT_US: Final = 4_000_000  # for routing to pass new paths on over a few hops


class _Stranded(NamedTuple):
    is_quiet: bool
    receivers: set[NodeId]
    until_us: int


class Rerouting:
    """Starts each detour, and tries it again for the receivers that it could not help."""

    def __init__(
        self,
        context: Context,
        table: Table,
        forwarding: Forwarding,
        impairments: Impairments,
        retransmit_buffer: RetransmitBuffer,
        repair: Repair,
    ) -> None:
        self._context = context
        self._table = table
        self._forwarding = forwarding
        self._impairments = impairments
        self._retransmit_buffer = retransmit_buffer
        self._repair = repair
        self._stranded: BoundedCache[NodeId, _Stranded] = BoundedCache(MAX_REMEMBERED)  # by the node in the way
        self._avoided: BoundedCache[NodeId, bool] = BoundedCache(MAX_REMEMBERED)  # with whether each is quiet
        self._tried_version = 0  # of the table
        self._timer = context.timer("look for a detour", self._look)

    def on_detour(self, detour: Detour) -> None:
        self._add(detour.far, detour.is_quiet, self._repair.on_detour(detour))
        if detour.near != detour.far:
            self._avoided.put(detour.far, detour.is_quiet)
            self._timer.by(self._context.now_us + LOOK_US)

    def _look(self) -> None:
        """A way round that was known at the report may be withdrawn later, and events then pass the node again."""
        self._try_again()
        for node, is_quiet in list(self._avoided.entries.items()):
            if not self._impairments.avoids(node):
                self._avoided.pop(node)
                continue
            self._timer.by(self._context.now_us + LOOK_US)
            known = self._stranded.get(node)
            if behind := self._held_up_by(node).difference(known.receivers if known else ()):
                self._add(node, is_quiet, self._repair.on_detour(Detour(node, node, False, False), behind))

    def _held_up_by(self, node: NodeId) -> set[NodeId]:
        """The receivers whose oldest batch is overdue, went through the node, and has had no detour."""
        crossing = Crossing(node, node, self._impairments.avoids)
        return {
            receiver.member.id
            for receiver in self._retransmit_buffer.receivers()
            if receiver.owed
            and (oldest := receiver.owed[0]).due_us < self._context.now_us
            and oldest.sent_us > receiver.cut_off_us
            and crossing.fragments(oldest.itinerary, receiver.member.id)
        }

    def _add(self, node: NodeId, is_quiet: bool, receivers: set[NodeId]) -> None:
        if not receivers:
            return
        if not self._stranded.entries:
            self._tried_version = self._table.version
        elif earlier := self._stranded.get(node):
            receivers |= earlier.receivers
        self._ask(node, _Stranded(is_quiet, receivers, self._context.now_us + WAIT_US))

    def _ask(self, node: NodeId, stranded: _Stranded) -> None:
        """The request is repeated at every look, since it has to cross the link that is in trouble."""
        self._stranded.put(node, stranded)
        self._forwarding.send_message(node, Reroute(FIRST_LASTS_US if stranded.is_quiet else MAX_LASTS_US))
        self._timer.by(self._context.now_us + LOOK_US)

    def _try_again(self) -> None:
        if not self._stranded.entries:
            return
        if has_news := self._table.version != self._tried_version:
            self._table.outdate_trees()
            self._tried_version = self._table.version
        waiting = list(self._stranded.entries.items())
        self._stranded.clear()
        for node, (is_quiet, receivers, until_us) in waiting:
            left = self._repair.on_detour(Detour(node, node, False, False), receivers) if has_news else receivers
            if left and self._context.now_us < until_us:
                self._ask(node, _Stranded(is_quiet, left, until_us))

"""Hands the stripes of batches to the links one after another, at the pace of the uplink.

The links take turns at the uplink. If all stripes were queued at once, each would trickle out for as long as the whole
batch does, and no relay would have much to pass on until near the end.
"""

from collections import deque
from typing import Final, NamedTuple

from overlayd.node.context import Context
from overlayd.node.delivery.parity import ParityEncoder
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import wire_bytes
from overlayd.node.planning.striped_trees import Routing, StripedTrees
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.transport.uplink import Uplink
from overlayd.wire.fragments import Fragments

LEAD_US: Final = 8_000  # a stripe is queued this long before the uplink is free for it, which bridges a late timer
MAX_WAITING_BYTES: Final = 64 << 20  # beyond this, stripes go to the links at once, and fall under their limits
RECEIVERS_PER_TURN: Final = 1_000  # summed over stripes, whose routes may have to be encoded first


class Parity(NamedTuple):
    """The parity that follows a batch's data."""

    rows: int
    routing: Routing


class _Stripe(NamedTuple):
    flow: Flow
    striped: StripedTrees
    tree: int
    routing: Routing
    fragments: Fragments
    part: range
    size: int
    encoder: ParityEncoder | None = None  # if so, `part` counts rows of parity


class StripeSender:
    """The queue of stripes of one priority."""

    def __init__(self, context: Context, uplink: Uplink, forwarding: Forwarding) -> None:
        self.waiting_bytes = 0
        self._context = context
        self._uplink = uplink
        self._forwarding = forwarding
        self._waiting: deque[_Stripe] = deque()
        self._free_us = 0.0  # when the uplink will have sent the stripes that it was given
        self._timer = context.timer("send stripes", self._send_due)

    def add(
        self, flow: Flow, striped: StripedTrees, routing: Routing, fragments: Fragments, parity: Parity | None = None
    ) -> list[tuple[int, range]]:
        """Returns how the fragments were dealt to the trees. Parity is dealt as if it were the end of the data."""
        count, encoder, stripes = len(fragments), ParityEncoder(fragments), []
        for tree, both in striped.deal(count + (parity.rows if parity else 0)):
            if part := range(both.start, min(both.stop, count)):
                stripes.append(_Stripe(flow, striped, tree, routing, fragments, part, len(part) * fragments.step))
            if parity and (rows := range(max(0, both.start - count), both.stop - count)):
                size = len(rows) * fragments.step
                stripes.append(_Stripe(flow, striped, tree, parity.routing, fragments, rows, size, encoder))
        # Only the links' queues count a batch's wait against its deadline.
        at_once = flow.options.deadline_us is not None or self.waiting_bytes > MAX_WAITING_BYTES
        for stripe in stripes:
            if at_once:
                self._send(stripe)
            else:
                self._waiting.append(stripe)
                self.waiting_bytes += stripe.size
                flow.waiting_bytes += stripe.size
        self._send_due()
        return [(stripe.tree, stripe.part) for stripe in stripes if stripe.encoder is None]

    def _send_due(self) -> None:
        now_us, uplink = self._context.now_us, self._uplink
        pace_bps = uplink.shared.limit.pacing_bps or uplink.shared.limit.model.line_bps
        self._free_us = max(self._free_us, now_us)
        allowance = RECEIVERS_PER_TURN
        while self._waiting and self._free_us <= now_us + LEAD_US and allowance > 0:
            stripe = self._waiting.popleft()
            self.waiting_bytes -= stripe.size
            stripe.flow.waiting_bytes -= stripe.size
            allowance -= RECEIVERS_PER_TURN if stripe.encoder else len(stripe.striped.receivers)
            self._free_us += 8e6 * self._send(stripe) / pace_bps
        if self._waiting:
            self._timer.by(max(now_us, int(self._free_us) - LEAD_US + 1))

    def _send(self, stripe: _Stripe) -> int:
        """Returns about how many bytes this puts on the uplink."""
        kind, routes = stripe.routing(stripe.striped.tree(stripe.tree))
        fragments, part = stripe.fragments, stripe.part
        if stripe.encoder is not None:
            fragments, part = stripe.encoder.encode(part), range(len(part))
        self._forwarding.send_fragments(kind, routes, fragments, part.start, part.stop)
        return len(part) * sum([wire_bytes(fragments.step, len(route)) for _, route in routes])

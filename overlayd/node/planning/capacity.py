"""What each node can do for a flow: how long a copy takes it, and how many it can keep sending."""

import math
from typing import Final

from overlayd.node.membership.members import UNBOUNDED, Members
from overlayd.node.planning.fragments import Shape
from overlayd.node.planning.plan import Plan
from overlayd.node.planning.sharing import HEAVY_FANOUT, PLANNED_SHARE
from overlayd.node.transport.uplink import ASSUMED_BPS
from overlayd.wire.datagrams import FULL_DATAGRAM_BYTES, NodeId

ASSUMED_DATAGRAM_NS: Final = 10_000  # of the processor, at a node that has not said
MIN_SPARE_SHARE: Final = 0.1
MIN_STREAM_FANOUT: Final = 2  # with less the tree is a chain, and slowing the publisher is the better cure
LOOSE_FANOUT: Final = 24  # no good tree comes near a bound above this


def send_ms(members: Members, node: NodeId, wire_bytes: int, others_bps: float) -> float:
    """The paper's Δ: the time that one copy takes on what other traffic leaves of the uplink, or of the processor.

    The processor makes the next datagram while the uplink sends the last, so the slower of the two counts.
    """
    member = members.by_id.get(node)
    datagram_ns = (member is not None and member.attributes.datagram_ns) or ASSUMED_DATAGRAM_NS
    datagrams = -(-wire_bytes // FULL_DATAGRAM_BYTES)
    return max(8000 * wire_bytes / _spare_bps(members, node, others_bps), datagrams * datagram_ns / 1e6)


def _spare_bps(members: Members, node: NodeId, others_bps: float) -> float:
    member = members.by_id.get(node)
    uplink_bps = member.uplink_bps if member is not None else ASSUMED_BPS
    return max(uplink_bps - others_bps, MIN_SPARE_SHARE * uplink_bps)


def max_fanouts(members: Members, nodes: list[NodeId], rate_bps: float, *, sparing: bool) -> list[int]:
    """For each node, if it had no other flow. With `sparing`, one of a few weak nodes is not asked to relay at all."""
    spares_weak = sparing and rate_bps > 0 and not is_heavy(members, rate_bps)
    return [_max_fanout(members, node, rate_bps, spares_weak) for node in nodes]


def _max_fanout(members: Members, node: NodeId, rate_bps: float, spares_weak: bool) -> int:
    member = members.by_id.get(node)
    if member is None:
        return UNBOUNDED
    cap = UNBOUNDED if member is members.own else member.advertisement.max_fanout
    usable_bps = PLANNED_SHARE * member.uplink_bps
    if not rate_bps or usable_bps > LOOSE_FANOUT * rate_bps:
        return cap
    least = 0 if spares_weak and member is not members.own else MIN_STREAM_FANOUT
    return min(cap, max(int(usable_bps / rate_bps), least))


def keeps_up(members: Members, plan: Plan, rate_bps: float) -> bool:
    """Whether the plan bears this rate, as will any that its search may find, or else no other would do better."""
    if plan.stripe_search is not None:
        max_bps = max_rate_bps(members, plan)
        if max_bps < plan.problem_bps:
            return True  # it was planned to carry as much as it can
        if max_bps < rate_bps:
            return False
        if plan.striped is not None:
            return True
    elif is_heavy(members, rate_bps) and not is_heavy(members, plan.problem_bps):
        return False
    spares_weak = not is_heavy(members, rate_bps)
    return (plan.search.done or not is_stream(members, rate_bps)) and all(
        len(children) <= _max_fanout(members, node, rate_bps, spares_weak)
        for node, children in plan.routed.branches.items()
    )


def interval_ms(shape: Shape, rate_bps: float) -> float:
    """The time between batches that a plan must sustain to leave its senders some room, or 0 without a rate."""
    return PLANNED_SHARE * 8000 * shape.fragments * shape.wire_bytes / rate_bps if rate_bps else 0.0


def max_rate_bps(members: Members, plan: Plan) -> float:
    """The rate of the flow at which the plan fills its first uplink."""
    return PLANNED_SHARE * min(
        [
            _spare_bps(members, node, plan.claims.others_bps.get(node, 0.0)) / copies
            for node, copies in plan.copies.items()
        ],
        default=math.inf,
    )


def is_stream(members: Members, rate_bps: float) -> bool:
    """Whether a flow of this rate is a burden to any node."""
    return any(PLANNED_SHARE * m.uplink_bps < LOOSE_FANOUT * rate_bps for m in members.by_id.values())


def is_heavy(members: Members, rate_bps: float) -> bool:
    """Whether a flow of this rate leaves most nodes room for so few children that one tree may be too slow for it."""
    strained = [m for m in members.by_id.values() if m.uplink_bps < HEAVY_FANOUT * rate_bps]
    return 2 * len(strained) >= len(members.by_id)

"""What each node can do for a flow: how long a copy takes it, and how many it can keep sending."""

from typing import Final

from overlayd.node.membership.members import UNBOUNDED, Members
from overlayd.node.planning.plan import Plan
from overlayd.node.transport.uplink import ASSUMED_BPS
from overlayd.wire.datagrams import NodeId

SEND_CALL_MS: Final = 0.01  # the least that a copy costs, however fast the uplink
MIN_SPARE_SHARE: Final = 0.1
PLANNED_SHARE: Final = 0.9  # of an uplink; queues build up above that
OVERLOADED_SHARE: Final = 0.9
MIN_STREAM_FANOUT: Final = 2  # with less the tree is a chain, and slowing the publisher is the better cure
LOOSE_FANOUT: Final = 24  # no good tree comes near a bound above this
LOAD_LAG_US: Final = 7_000_000  # announced loads show a tree for this long after it has changed


def send_ms(members: Members, node: NodeId, wire_bytes: int, others_bps: float) -> float:
    """The paper's Δ: the time that one copy takes on what other traffic leaves of the uplink."""
    member = members.by_id.get(node)
    uplink_bps = member.advertisement.uplink_bps if member is not None else ASSUMED_BPS
    return 8000 * wire_bytes / max(uplink_bps - others_bps, MIN_SPARE_SHARE * uplink_bps) + SEND_CALL_MS


def max_fanout(members: Members, node: NodeId, rate_bps: float, others_bps: float, sparing: bool) -> int:
    """With `sparing`, a node that other flows have filled is not asked to relay at all."""
    member = members.by_id.get(node)
    if member is None:
        return UNBOUNDED
    cap = UNBOUNDED if member is members.own else member.advertisement.max_fanout
    spare_bps = PLANNED_SHARE * member.advertisement.uplink_bps - others_bps
    if not rate_bps or spare_bps > LOOSE_FANOUT * rate_bps:
        return cap
    if sparing and others_bps > PLANNED_SHARE * member.advertisement.uplink_bps / 2 and spare_bps < rate_bps:
        return 0
    too_fast = PLANNED_SHARE * member.advertisement.uplink_bps < MIN_STREAM_FANOUT * rate_bps
    return min(cap, max(int(spare_bps / rate_bps), MIN_STREAM_FANOUT if too_fast else 1))


def keeps_up(members: Members, plan: Plan, rate_bps: float) -> bool:
    """Whether the plan's tree, and any that its search may still find, bears this rate."""
    return (plan.search.done or not is_stream(members, rate_bps)) and all(
        len(children) <= max_fanout(members, node, rate_bps, plan.others_bps.get(node, 0.0), False)
        for node, children in plan.routed.branches.items()
    )


def is_stream(members: Members, rate_bps: float) -> bool:
    """Whether a flow of this rate is a burden to any node."""
    return any(PLANNED_SHARE * m.advertisement.uplink_bps < LOOSE_FANOUT * rate_bps for m in members.by_id.values())


def loads_of_others(members: Members, plan: Plan | None, rate_bps: float) -> dict[NodeId, float]:
    """Announced loads without the flow's own part, or the flow would flee from itself."""
    copies = plan.copies if plan is not None else {}
    return {
        node: others_bps
        for node, member in members.by_id.items()
        if member.advertisement.load_bps
        and (others_bps := member.advertisement.load_bps - copies.get(node, (0, 0))[0] * rate_bps) > 0
    }


def is_still_loaded(members: Members, others_bps: dict[NodeId, float]) -> bool:
    """Whether the other traffic that a tree was planned around still seems to be there."""
    now_bps = sum([members.by_id[node].advertisement.load_bps for node in others_bps if node in members.by_id])
    return 2 * now_bps > sum(others_bps.values())


def note_copies(plan: Plan, now_us: int) -> None:
    copies = {node: noted for node, noted in plan.copies.items() if now_us - noted[1] < LOAD_LAG_US}
    for node, children in plan.routed.branches.items():
        if len(children) >= copies.get(node, (0, 0))[0]:
            copies[node] = len(children), now_us
    plan.copies = copies


def is_overloaded(members: Members, plan: Plan) -> bool:
    senders = [members.by_id[node].advertisement for node in plan.routed.branches if node in members.by_id]
    return any(advertisement.load_bps > OVERLOADED_SHARE * advertisement.uplink_bps for advertisement in senders)

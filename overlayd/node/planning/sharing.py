"""How much of each node's uplink one flow may claim, while other flows use the mesh too.

Loads are known only seconds late. If every source took all that looked spare, all would pile onto the idlest relay and
then all leave it, as under the ARPANET's delay metric (Khanna and Zinky, 1989). So, as in TeXCP (Kandula et al., 2005),
a flow keeps what it has at a node and adds only its share of what is spare there. At a node that is too full, each flow
gives up its part of the excess. A source's own uplink is its own first.
"""

from random import Random
from typing import Final, NamedTuple

from overlayd.node.membership.members import Member, Members
from overlayd.wire.datagrams import NodeId

# All of these were set by measurement.
PLANNED_SHARE: Final = 0.9  # of an uplink; queues build up above that
HEAVY_FANOUT: Final = 4  # a stream of which an uplink carries fewer copies is heavy
MIN_TARGET_SHARE: Final = 0.7  # of an uplink, up to which flows fill it; in a fuller mesh, somewhat above the mean
TARGET_MARGIN: Final = 0.1
SPARE_GAIN: Final = 2  # on a flow's share of what is spare, since few flows move at a time
LEEWAY: Final = 1.3  # a flow's claims add up to at least so many times its need
MINOR_SHARE: Final = 0.1  # of a flow's own demand: less from other flows is noise
NEWS_SHARE: Final = 0.2  # of an uplink: a smaller change in the load from other flows is not planned for


class Claims(NamedTuple):
    """By node. A node that is in neither has room for whatever its uplink could carry."""

    others_bps: dict[NodeId, float]
    max_copies: dict[NodeId, float]  # how many times its size the node may send of each batch
    rate_bps: float = 0.0  # the mean that these were reckoned on, in place of a rate with room for bursts


UNSHARED: Final = Claims({}, {})


def claim(
    members: Members,
    rate_bps: float,
    receivers: int,
    links: int,
    copies: dict[NodeId, float],
    past_copies: dict[NodeId, float],
    now_us: int,
) -> Claims:
    """For a flow whose plan has each node send `copies`, while advertised loads still show its `past_copies`."""
    demand_bps, own = rate_bps * receivers, members.own
    own_demand_bps = max(demand_bps, members.own_demand.bps(now_us))
    other_demand_bps = (
        own_demand_bps - demand_bps + sum([_demand_bps(each) for each in members.by_id.values() if each is not own])
    )
    if other_demand_bps <= MINOR_SHARE * demand_bps:
        return UNSHARED
    present = {node: member for node, member in members.by_id.items() if member.absent_us is None}
    others = {
        node: others_bps
        for node, member in present.items()
        if (others_bps := member.advertisement.load_bps - past_copies.get(node, 0) * rate_bps) > 0
    }
    if not demand_bps:
        return Claims(others, {})
    shown_bps, gain = sum(others.values()), SPARE_GAIN
    if shown_bps > LEEWAY * other_demand_bps:
        # More than the other flows could cause is this flow's own load, from before its last move.
        others = {node: bps * LEEWAY * other_demand_bps / shown_bps for node, bps in others.items()}
    elif (unseen_bps := other_demand_bps - LEEWAY * shown_bps) > 0:
        # Streams that no load shows yet are likely to favour the same relays as this one.
        gain = 1
        for node, held in copies.items():
            others[node] = others.get(node, 0) + unseen_bps * held / sum(copies.values())
    mean_share = (other_demand_bps + demand_bps) / sum([member.uplink_bps for member in present.values()])
    own_copies = own.uplink_bps / rate_bps * demand_bps / own_demand_bps
    # A source that could send every copy itself has no claim on a node, or a mesh, that is nearly full.
    needs_relays = min(own_copies, links) < receivers
    target_share = max(MIN_TARGET_SHARE, (mean_share + TARGET_MARGIN) * needs_relays)
    share = min(1.0, gain * demand_bps / (demand_bps + other_demand_bps))
    most: dict[NodeId, float] = {}
    for node, member in present.items():
        held, target_bps = copies.get(node, 0), target_share * member.uplink_bps
        load_bps = others.get(node, 0) + held * rate_bps
        spare = (target_bps - load_bps) / rate_bps
        most[node] = held + share * spare if spare > 0 else held * target_bps / load_bps
        most[node] *= mean_share < target_share
    most[own.id] = max(most[own.id], own_copies)
    if own.id in others:
        others[own.id] *= (own_demand_bps - demand_bps) / other_demand_bps
    if needs_relays and (lacking := LEEWAY * receivers - sum(most.values())) > 0:
        most = {node: each + lacking / len(most) for node, each in most.items()}
    return Claims(others, {node: each for node, each in most.items() if each < receivers}, rate_bps * PLANNED_SHARE)


def _demand_bps(member: Member) -> int:
    """An older node does not say, and its load stands in."""
    advertisement = member.advertisement
    return (
        0 if member.absent_us else advertisement.demand_bps if advertisement.links_version else advertisement.load_bps
    )


def slack(is_one_tree: bool, rng: Random) -> float:
    """By how many copies a plan may exceed a claim."""
    return rng.random() if is_one_tree else 0.1


def whole_copies(claims: Claims, rng: Random) -> dict[NodeId, int]:
    """One tree sends whole copies. Rounding at random keeps the sum over many flows right."""
    return {node: int(copies + rng.random()) for node, copies in claims.max_copies.items()}


def is_outdated(members: Members, planned: Claims, now: Claims) -> bool:
    """Whether the load from other flows has changed enough for a plan to be worth making anew."""
    return any(
        abs(now.others_bps.get(node, 0) - planned.others_bps.get(node, 0)) > NEWS_SHARE * member.uplink_bps
        for node in now.others_bps.keys() | planned.others_bps.keys()
        if (member := members.by_id.get(node)) is not None
    )

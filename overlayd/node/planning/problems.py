"""Puts a flow, the nodes' capacities and the links' costs into the terms of the tree algorithms."""

import math
from array import array
from collections.abc import Mapping
from functools import partial

from overlayd import trees
from overlayd.node.membership.members import UNBOUNDED, Members
from overlayd.node.planning import capacity
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import Shape, striped_shapes
from overlayd.node.planning.link_costs import Costs
from overlayd.node.planning.sharing import Claims
from overlayd.node.routing.topology import TopologyGraph
from overlayd.wire.datagrams import NodeId


def tree_problem(
    members: Members,
    topology: TopologyGraph,
    costs: Costs,
    flow: Flow,
    shape: Shape,
    claims: Claims,
    max_children: Mapping[NodeId, int],
    *,
    bounded: bool = True,
) -> trees.Problem:
    nodes, receivers, weights = topology.nodes, [], [1.0] * len(topology.nodes)
    for member, weight in zip(flow.receivers, flow.weights, strict=True):
        if member.absent_us is None and member.id in topology.index:
            receivers.append(topology.index[member.id])
            weights[receivers[-1]] = weight
    # Claims are made on the mean rate, and take the place of bounds with room for bursts.
    fanouts = capacity.max_fanouts(members, nodes, 0 if max_children else flow.planned_bps, sparing=True)
    for place, node in enumerate(nodes):
        is_barred = place in costs.barred or (flow.relays is not None and node not in flow.relays)
        fanouts[place] = 0 if is_barred else min(fanouts[place], max_children.get(node, UNBOUNDED))
    if 0 in fanouts[1:] and costs.graph.first_unreachable(0, receivers, array("i", [1, *fanouts[1:]])) >= 0:
        willing = capacity.max_fanouts(members, nodes, flow.planned_bps, sparing=False)
        fanouts = [
            fanout or (place not in costs.barred) * min(1, willing[place]) for place, fanout in enumerate(fanouts)
        ]
    send_ms = [capacity.send_ms(members, node, shape.wire_bytes, claims.others_bps.get(node, 0.0)) for node in nodes]
    for place, downlink_bps in costs.downlinks_bps.items():  # no node passes data on faster than it gets it
        send_ms[place] = max(send_ms[place], 8000 * shape.wire_bytes / downlink_bps)
    bound_us = flow.options.delay_bound_us
    prices = [members.by_id[node].advertisement.price if node in members.by_id else 0.0 for node in nodes]
    return trees.Problem(
        costs.graph,
        0,
        receivers,
        send_ms,
        max_fanout=fanouts if bounded and min(fanouts) < UNBOUNDED else None,
        weights=weights if max(weights) > 1 else None,
        fragments=shape.fragments,
        paths=partial(topology.offered_paths, costs.graph),
        prices=None if bound_us is None else prices,
        delay_bound_ms=None if bound_us is None else bound_us / 1000,
    )


def stripe_problem(
    members: Members, topology: TopologyGraph, costs: Costs, flow: Flow, size: int, claims: Claims
) -> trees.Problem:
    """Stripes spread a stream's load themselves, so its rate sets no fan-out bounds for them."""
    at_source, at_relays = striped_shapes(size, len(flow.receivers), flow.options)
    unrated = Flow(flow.receivers, flow.weights, flow.options)
    problem = tree_problem(members, topology, costs, unrated, at_relays, claims, {})
    return problem.with_send_ms(0, problem.send_ms[0] * at_source.wire_bytes / at_relays.wire_bytes)


def max_copies(members: Members, topology: TopologyGraph, flow: Flow, claims: Claims) -> list[float] | None:
    """For stripes. Further copies from the source only save time, so a bulk stream leaves that room to other events."""
    most = [claims.max_copies.get(node, math.inf) for node in topology.nodes]
    if flow.options.priority == "bulk" and flow.planned_bps:
        relayed = sum(capacity.max_fanouts(members, topology.nodes[1:], flow.planned_bps, sparing=False))
        most[0] = min(most[0], max(1, len(flow.receivers) - relayed))
    return most if min(most) < math.inf else None

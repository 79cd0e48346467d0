"""Looks into a simulated mesh from outside, and compares its tables with paths worked out apart from them."""

import heapq
import math
from collections.abc import Iterator, Sequence

from overlayd.lab.simulator import Host
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId


def is_whole(hosts: Sequence[Host]) -> bool:
    """Whether each of these nodes is ready, and reaches and knows exactly the others."""
    if any(not host.node.ready or len(host.node.members.first_hops) != len(hosts) - 1 for host in hosts):
        return False
    ids = {host.node.context.id for host in hosts}
    return all(host.node.members.first_hops.keys() <= ids and host.node.members.knows_everyone() for host in hosts)


def shortest_delays_us(hosts: Sequence[Host], source: Host) -> dict[NodeId, int]:
    """Dijkstra's algorithm over the links that the nodes have, at the delays that they have measured."""
    by_id = {host.node.context.id: host for host in hosts}
    reached: dict[NodeId, int] = {}
    frontier = [(0, source.node.context.id)]
    while frontier:
        delay_us, node = heapq.heappop(frontier)
        if node in reached or node not in by_id:
            continue
        reached[node] = delay_us
        if by_id[node] is source or by_id[node].node.context.config.max_fanout != 0:
            for link in by_id[node].node.links.routed():
                heapq.heappush(frontier, (delay_us + link.rtt.delay_us, link.peer))
    del reached[source.node.context.id]
    return reached


def wrong_paths(hosts: Sequence[Host]) -> Iterator[str]:
    """Nothing once routing has converged: each best path is a shortest one, and every path on offer exists."""
    by_id = {host.node.context.id: host for host in hosts}
    for host in hosts:
        columns, right = host.node.table.columns, shortest_delays_us(hosts, host)
        for node in {**columns, **right}:
            best = host.node.table.path_to(node)
            held_us, right_us = paths.cost_us(best) if best else math.inf, right.get(node, math.inf)
            if held_us != right_us or node not in right:
                name = by_id[node].name if node in by_id else "a dead node"
                yield f"{host.name} reaches {name} in {held_us} µs, and should in {right_us}"
            elif not all(
                _exists(hop, by_id) for path in (best, *columns[node].offers.values()) for hop in paths.hops(path)
            ):
                yield f"{host.name} holds a path to {by_id[node].name} over a link that is gone or has changed"


def _exists(hop: bytes, by_id: dict[NodeId, Host]) -> bool:
    near, number, delay_us, far_number, far = paths.HOP.unpack(hop)
    link = by_id[near].node.links.by_number.get(number) if near in by_id else None
    held = link is not None and link.routed and (link.peer, link.peer_number, link.rtt.delay_us)
    return held == (far, far_number, delay_us)


def unsafe_paths(hosts: Sequence[Host], everyone: Sequence[Host]) -> Iterator[str]:
    """Nothing at any moment: a best path has no loop, adds up, and passes only nodes of this mesh that relay."""
    relays = {host.node.context.id: host.node.context.config.max_fanout != 0 for host in everyone}
    for host in hosts:
        for node, column in host.node.table.columns.items():
            if not column.best:
                continue
            nodes = paths.nodes(column.best)
            if len(set(nodes)) < len(nodes) or (nodes[0], nodes[-1]) != (host.node.context.id, node):
                yield f"{host.name} has a path that loops or leads elsewhere"
            elif node not in relays or not all(relays.get(between) for between in nodes[1:-1]):
                yield f"{host.name} has a path through a stranger, or a node that refuses to relay"
            elif paths.cost_us(column.best) != sum(paths.HOP.unpack(hop)[2] for hop in paths.hops(column.best)):
                yield f"{host.name} has a path whose delays do not add up"

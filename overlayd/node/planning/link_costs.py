"""The one cost of a link for a batch: its delay, plus size over rate, plus loss times the time of a repair.

A link that is quiet, or too slow for the flow, has no cost that would do. It is left out, unless some receiver has no
other way. Its sender cannot tell whether the link or the node at its far end is at fault, so that node relays only if
it must, too.
"""

from array import array
from collections.abc import Sequence
from typing import Final, NamedTuple

from overlayd import trees
from overlayd.node.membership.link_map import LinkMap
from overlayd.node.membership.members import UNBOUNDED, Members
from overlayd.node.planning.sharing import HEAVY_FANOUT
from overlayd.node.routing.topology import TopologyGraph
from overlayd.node.transport.tuning import ACK_DELAY_US
from overlayd.wire.link_records import LinkRecord
from overlayd.wire.packets import FRAGMENT_ROOM

# Guesses.
TAIL_WEIGHT: Final = 2  # a loss also holds up the events behind it
MAX_EXPOSED_FRAGMENTS: Final = 8  # a larger batch is striped over several links, and repairs overlap
MAX_WAIT_MS: Final = 1000  # any other way is better by then, and a plan's times are also those of repair
# These rank the last resorts, and never enter a plan's predicted delays.
SUSPECT_MS, SLOW_MS, QUIET_MS = 1e4, 1e6, 1e8


class Costs(NamedTuple):
    """In a topology's numbers."""

    graph: trees.Graph
    barred: set[int]  # nodes that are not to relay
    downlinks_bps: dict[int, int]


def costs_for(
    topology: TopologyGraph, members: Members, links: LinkMap, receivers: Sequence[int], size: int, rate_bps: float
) -> Costs:
    index, known_downlinks = topology.index, links.downlinks_bps()
    extra_ms: dict[tuple[int, int], float] = {}
    unfit_ms: dict[tuple[int, int], float] = {}
    suspects = {index[node] for node in members.absent if node in index}
    quiet: set[int] = set()
    slow: set[int] = set()
    may_stripe = HEAVY_FANOUT * rate_bps > members.own.uplink_bps  # so that no one link has to carry it all
    for (near, far), record in links.troubled.items():
        a, b = index.get(near), index.get(far)
        if a is None or not b or b not in topology.numbers[a]:
            continue
        ends, is_too_slow = (min(a, b), max(a, b)), 0 < known_downlinks.get(far, 1000 * record.rate_kbps) < rate_bps
        if record.is_quiet:
            quiet.add(b)
        elif record.wait_ms or (is_too_slow and (far in known_downlinks or not may_stripe)):
            slow.add(b)
        if far in known_downlinks:
            # No other link to that node would do better.
            record, is_too_slow = record._replace(rate_kbps=0, wait_ms=0), False
        if record.is_quiet or is_too_slow:
            unfit_ms[ends] = max(unfit_ms.get(ends, 0), QUIET_MS if record.is_quiet else SLOW_MS)
        extra_ms[ends] = max(extra_ms.get(ends, 0), _extra_ms(record, size))
    # If most nodes are slow or late, somebody has to relay all the same, and the publisher is slowed instead.
    for troubled in quiet, slow:
        suspects |= troubled if 2 * len(troubled) < len(index) else set()
    for far in known_downlinks.keys() & index.keys():
        # A node that this flow has put behind stays with one parent.
        # Queues at several would deliver its events out of order.
        waits = [(each.wait_ms, index[a]) for (a, b), each in links.troubled.items() if b == far and a in index]
        (wait_ms, parent), b = max(waits, default=(0, 0)), index[far]
        for a in (
            topology.numbers[b].keys() - {parent}
            if wait_ms and b in suspects and 2 * rate_bps > known_downlinks[far]
            else ()
        ):
            unfit_ms.setdefault((min(a, b), max(a, b)), SUSPECT_MS)
    for member in members.stalling:
        # Passing a node takes two of its links.
        for b in topology.numbers[a] if (a := index.get(member.id, 0)) else ():
            ends = min(a, b), max(a, b)
            extra_ms[ends] = extra_ms.get(ends, 0) + min(MAX_WAIT_MS, member.advertisement.stall_us / 1000) / 2
    downlinks_bps = {index[node]: bps for node, bps in known_downlinks.items() if index.get(node)}
    if not suspects and not unfit_ms:
        return Costs(topology.graph_with(extra_ms, ()) if extra_ms else topology.graph, suspects, downlinks_bps)
    at_suspects = {(min(a, b), max(a, b)) for a in suspects for b in topology.numbers[a]}
    ranks_ms = {
        ends: SUSPECT_MS * (ends in at_suspects) + unfit_ms.get(ends, 0) + extra_ms.get(ends, 0)
        for ends in {*at_suspects, *unfit_ms, *extra_ms}
    }
    needed = _shortest_paths(topology, members, topology.graph_with(ranks_ms, ()), receivers)
    dropped = {*unfit_ms, *[ends for ends in at_suspects if any(end in suspects and end in needed for end in ends)]}
    dropped -= {(min(a, b), max(a, b)) for a, children in needed.items() for b in children}
    return Costs(topology.graph_with(extra_ms, dropped), suspects - needed.keys(), downlinks_bps)


def _extra_ms(record: LinkRecord, size: int) -> float:
    """Beyond the link's delay. The loss of a batch's only packet takes longer to notice."""
    fragments = min(MAX_EXPOSED_FRAGMENTS, -(-size // FRAGMENT_ROOM) or 1)
    repair_ms = (2 * record.delay_us + ACK_DELAY_US / fragments) / 1000
    risk = min(1.0, TAIL_WEIGHT * fragments * record.loss_permille / 1000)
    return (
        min(MAX_WAIT_MS, record.wait_ms) + (8 * size / record.rate_kbps if record.rate_kbps else 0) + risk * repair_ms
    )


def _shortest_paths(
    topology: TopologyGraph, members: Members, graph: trees.Graph, receivers: Sequence[int]
) -> dict[int, Sequence[int]]:
    """Each sender's children, on the way to those receivers that can be reached through willing relays."""
    refuses = [node in members.by_id and not members.by_id[node].advertisement.max_fanout for node in topology.nodes]
    fanouts = array("i", [UNBOUNDED, *[0 if refusal else UNBOUNDED for refusal in refuses[1:]]])
    reached = list(receivers)
    while (lost := graph.first_unreachable(0, reached, fanouts)) >= 0:
        reached.remove(lost)
    problem = trees.Problem(graph, 0, reached, [0.0] * graph.node_count, max_fanout=fanouts)
    return dict(trees.build(problem, "spt", "min-sum").children)

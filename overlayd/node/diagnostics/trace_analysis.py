"""Turns the reports of a trace, each in its own node's clock, into the delay of every hop.

A link's lag is the time at which a packet came less the stamp that its sender gave it: the one-way delay plus the
unknown difference of the two clocks. In the sum of both ends' lags that difference cancels, which leaves the round trip
and, as in NTP, relates the clocks.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Final, NamedTuple

from overlayd import trees
from overlayd.node.diagnostics.forecast import Forecast
from overlayd.node.diagnostics.trace_relay import is_slow, train_bps
from overlayd.node.membership.members import Members
from overlayd.node.transport.uplink import ASSUMED_BPS
from overlayd.trees.stripes import Prediction
from overlayd.wire import packets
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import TRIAL_PACKETS, TraceReport
from overlayd.wire.packets import WRAP

BUSY_SHARE: Final = 0.5  # of its real speed: an uplink with less load than this keeps no standing queue


class Delays(NamedTuple):
    """From when the parent had the whole event to when the child had it, and the time since the source began."""

    link_ms: float
    queue_ms: float  # sending and waiting to send, in the parent's process or outside it
    arrival_ms: float | None  # unknown below a node that did not report


class Hop(NamedTuple):
    """How the probe came to one node. The source stands for itself, with no parent."""

    node: str
    parent: str | None
    receiver: bool
    state: str  # "reached", "incomplete" or "silent"
    planned: Delays
    measured: Delays | None
    ahead_bytes: int  # in the parent's queue for this link when the probe came
    window_bytes: int  # that link's congestion window then
    resent_packets: int
    announced_bps: int
    slow_uplink_bps: float | None  # what the node's uplink carried, if that was far less than it announces
    slow_link_bps: float | None  # what came through from its parent, if that was far less than the parent's uplink
    loss: float  # the share of small packets from its parent that were lost


class Arrival(NamedTuple):
    """What one node did for a striped probe, and when it had all the stripes. Only receivers get them all."""

    node: str
    receiver: bool
    copies: float  # how many times the probe's size the plan has it send
    planned_ms: float | None
    measured_ms: float | None


class _End(NamedTuple):
    lag_us: int
    min_rtt_us: int
    ahead_bytes: int
    window_bytes: int
    resent_packets: int


def measure(forecast: Forecast, tree: trees.Tree, reports: Mapping[NodeId, TraceReport], members: Members) -> list[Hop]:
    """Depth first, with each node's children in send order."""
    problem, ids = forecast.problem, forecast.plan.topology.nodes
    planned_ms, receivers = trees.arrivals(problem, tree), set(problem.receivers)
    fragments = reports[ids[0]].fragments if ids[0] in reports else 1
    whole = {node: passed for node, passed in reports.items() if passed.fragments >= fragments}
    names = _told_apart(forecast.names, ids)
    arrivals_ms = {0: 0.0}
    hops = []
    waiting: list[tuple[int, int | None]] = [(0, None)]
    while waiting:
        node, parent = waiting.pop()
        waiting += [(child, node) for child in reversed(tree.children.get(node, ()))]
        passed, member = reports.get(ids[node]), members.by_id.get(ids[node])
        announced_bps = member.advertisement.uplink_bps if member is not None else int(ASSUMED_BPS)
        announced_bps = (passed and passed.nominal_bps) or announced_bps
        slow_link_bps, loss = _trial(None if parent is None else reports.get(ids[parent]), ids[node])
        slow = passed is not None and is_slow(passed.train_bytes, passed.train_us, announced_bps)
        planned = Delays(0.0, 0.0, 0.0)
        measured, sending = (planned if parent is None else None), None
        if parent is not None:
            link_ms = problem.graph.delay_ms(parent, node) or 0.0
            planned = Delays(link_ms, planned_ms[node] - planned_ms[parent] - link_ms, planned_ms[node])
            sending = _end(reports.get(ids[parent]), ids[node])
            if split := _split_ms(whole.get(ids[parent]), whole.get(ids[node])):
                if parent in arrivals_ms:
                    arrivals_ms[node] = arrivals_ms[parent] + sum(split)
                measured = Delays(*split, arrivals_ms.get(node))
        hop = Hop(
            node=names[node],
            parent=None if parent is None else names[parent],
            receiver=node in receivers,
            state="reached" if ids[node] in whole else "silent" if passed is None else "incomplete",
            planned=planned,
            measured=measured,
            ahead_bytes=sending.ahead_bytes if sending else 0,
            window_bytes=sending.window_bytes if sending else 0,
            resent_packets=sending.resent_packets if sending else 0,
            announced_bps=announced_bps,
            slow_uplink_bps=_real_bps(passed) if passed and slow else None,
            slow_link_bps=slow_link_bps,
            loss=loss,
        )
        hops.append(hop)
    return hops


def measure_stripes(
    forecast: Forecast, prediction: Prediction, tree: trees.Tree, reports: Mapping[NodeId, TraceReport]
) -> list[Arrival]:
    """In the order of the planned arrivals. The links of `tree` relate the clocks, whichever ways the stripes took."""
    ids, names = forecast.plan.topology.nodes, _told_apart(forecast.names, forecast.plan.topology.nodes)
    latest_ms, downward = {0: 0.0}, [0]
    for parent in downward:
        for child in tree.children.get(parent, ()):
            if hop := _hop_us(reports.get(ids[parent]), reports.get(ids[child])):
                latest_ms[child] = latest_ms[parent] + hop[1] / 1000
                downward.append(child)
    planned_ms = prediction.arrival_ms
    measured_ms = {
        node: latest_ms[node]
        for node in downward
        if node in planned_ms and reports[ids[node]].fragments >= reports[ids[0]].fragments
    }
    return [
        Arrival(
            names[node], node in planned_ms, prediction.copies.get(node, 0), planned_ms.get(node), measured_ms.get(node)
        )
        for node in sorted({*prediction.copies, *planned_ms}, key=lambda node: (planned_ms.get(node, 0.0), node))
    ]


def _told_apart(names: list[str], ids: list[NodeId]) -> list[str]:
    """Hops refer to each other by name, so two live nodes of one name get their ids added."""
    uses = Counter(names)
    return [f"{name} ({node.hex()})" if uses[name] > 1 else name for name, node in zip(names, ids, strict=True)]


def _end(passed: TraceReport | None, peer: NodeId) -> _End | None:
    return next((_End(*link[1:]) for link in passed.links if link[0] == peer), None) if passed else None


def _trial(parent: TraceReport | None, child: NodeId) -> tuple[float | None, float]:
    for peer, size, span_us, lost in parent.trials if parent else ():
        if peer == child and parent is not None:
            is_narrow = parent.train_bytes > 0 and is_slow(size, span_us, _real_bps(parent))
            return train_bps((size, span_us)) if is_narrow else None, min(1.0, lost / TRIAL_PACKETS)
    return None, 0.0


def _real_bps(passed: TraceReport) -> float:
    return train_bps((passed.train_bytes, passed.train_us))


def _busy_share(passed: TraceReport) -> float:
    return passed.load_bps / _real_bps(passed) if passed.train_bytes else 0.0


def _split_ms(parent: TraceReport | None, child: TraceReport | None) -> tuple[float, float] | None:
    """A hop's time on the link, and in queues."""
    if (hop := _hop_us(parent, child)) is None:
        return None
    link_us, hop_us = hop[0], max(0, hop[1])
    return min(link_us, hop_us) / 1000, max(0, hop_us - link_us) / 1000


def _hop_us(parent: TraceReport | None, child: TraceReport | None) -> tuple[int, int] | None:
    """The link's delay, and how long after the parent's last fragment the child's came."""
    if parent is None or child is None:
        return None
    sending, receiving = _end(parent, child.node), _end(child, parent.node)
    if sending is None or receiving is None:
        return None
    round_trip_us = max(0, packets.unwrap((sending.lag_us + receiving.lag_us) & WRAP, 0))
    link_us = back_us = round_trip_us // 2
    if max(_busy_share(parent), _busy_share(child)) > BUSY_SHARE:
        # Even the best sample stood in a queue, which was the busier end's.
        link_us = min(round_trip_us, sending.min_rtt_us, receiving.min_rtt_us) // 2
        back_us = link_us if _busy_share(parent) >= _busy_share(child) else round_trip_us - link_us
    return link_us, packets.unwrap((child.latest_us - parent.latest_us + sending.lag_us - back_us) & WRAP, 0)

"""Runs a trace on the node, and puts its outcome in the form of `overlayd trace --json`."""

import asyncio
from collections.abc import Callable
from typing import Any

from overlayd.daemon.admin.diagnosis import findings
from overlayd.daemon.net.driver import now_us
from overlayd.errors import OverlaydError
from overlayd.node.api import Options
from overlayd.node.core import Node
from overlayd.node.diagnostics import trace_source
from overlayd.node.diagnostics.trace_analysis import Delays, Hop
from overlayd.text import quoted

SETTLE_US = 2_000_000  # for the search to end, so that the tree traced is the one that a stream would get
_POLL_S = 0.02


async def trace(
    node: Node, turn_soon: Callable[[], None], subject: bytes | None, size: int, options: Options
) -> dict[str, Any]:
    until_us = now_us() + SETTLE_US
    while not (made := node.forecast(subject, size, options, now_us())).is_settled and now_us() < until_us:
        turn_soon()
        await asyncio.sleep(_POLL_S)
    if not made.flow.receivers:
        among = "other node" if options.to is None else "other node of those named"
        raise OverlaydError(
            f"no {among} subscribes to {quoted(subject)}" if subject else f"there is no {among} to trace"
        )
    absent = sorted(member.name for member in made.flow.receivers if member.absent_us is not None)
    running: trace_source.Trace = node.inspector.trace_source.start(made, now_us())
    turn_soon()
    while not running.is_over:
        await asyncio.sleep(_POLL_S)
    about = {"source": node.context.config.name, "subject": subject and subject.decode(), "size": size}
    sending = {"fragments": made.problem.fragments, "priority": options.priority, "paths": options.paths}
    ways = {"second_ways": made.second_ways, "no_second_way": made.no_second_way}
    return about | sending | ways | summary(running, absent, size)


def summary(finished: trace_source.Trace, absent: list[str], size: int) -> dict[str, Any]:
    """`planned` and `measured` are for the event as it would be sent, and `hops` for its best single tree."""
    of_tree, striped = _of_tree(finished.hops, absent, size), finished.forecast.striped
    if striped is None:
        return of_tree | {"striped": None}
    arrivals = finished.arrivals
    return of_tree | {
        "planned": _mean_and_max([each.planned_ms for each in arrivals if each.planned_ms is not None]),
        "measured": _mean_and_max([each.measured_ms for each in arrivals if each.measured_ms is not None]),
        "striped": {
            "stripes": striped.stripes,
            "tree_count": len(striped.trees.striping.trees),
            "one_tree": {key: of_tree[key] for key in ("planned", "measured")},
            "nodes": [_rounded(each._asdict()) for each in arrivals],
        },
    }


def _of_tree(hops: list[Hop], absent: list[str], size: int) -> dict[str, Any]:
    receivers = [hop for hop in hops if hop.receiver]
    timed = [(hop.measured.arrival_ms, hop.node) for hop in receivers if hop.measured and hop.measured.arrival_ms]
    path = [max(timed)[1]] if timed else []
    for hop in reversed(hops):
        if path and hop.node == path[0] and hop.parent is not None:
            path.insert(0, hop.parent)
    return {
        "planned": _mean_and_max([hop.planned.arrival_ms or 0.0 for hop in receivers]),
        "measured": _mean_and_max([arrival_ms for arrival_ms, _ in timed]),
        "slowest_path": path,
        "silent": [hop.node for hop in hops if hop.state == "silent"] + absent,
        "findings": [finding._asdict() for finding in findings(hops, absent, size)],
        "hops": [hop._asdict() | {"planned": _plain(hop.planned), "measured": _plain(hop.measured)} for hop in hops],
    }


def _mean_and_max(times_ms: list[float]) -> dict[str, float] | None:
    return {"mean_ms": round(sum(times_ms) / len(times_ms), 3), "max_ms": round(max(times_ms), 3)} if times_ms else None


def _plain(delays: Delays | None) -> dict[str, float | None] | None:
    return delays and _rounded(delays._asdict())


def _rounded(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: round(value, 3) if isinstance(value, float) else value for name, value in fields.items()}

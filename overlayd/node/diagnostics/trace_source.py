"""The source's part in a trace: it sends a probe down an event's tree, and gathers what the nodes report."""

from collections.abc import Callable
from functools import partial
from typing import Final

from overlayd import trees
from overlayd.errors import OverlaydError
from overlayd.node.api import Options
from overlayd.node.context import Context
from overlayd.node.diagnostics.forecast import Forecast
from overlayd.node.diagnostics.trace_analysis import Hop, measure
from overlayd.node.diagnostics.trace_relay import LASTS_US, STALL_US, TraceRelay
from overlayd.node.membership.members import Members
from overlayd.node.planning.fragments import cut
from overlayd.node.priorities import FLAG
from overlayd.wire import list_route
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import TraceReport
from overlayd.wire.packets import FRAGMENT, REPAIR

MAX_TRACES: Final = 4
SETUP_LEAD_US: Final = 200_000
PATIENCE_US: Final = STALL_US + 1_500_000
SLOWEST_UPLINK: Final = 15  # the source waits long enough for an uplink that is overstated this many times


class Trace:
    """One trace: the tree that it runs down, the reports so far, and in the end what they show."""

    def __init__(self, forecast: Forecast) -> None:
        self.forecast = forecast
        # The plan's search may go on, and this is the tree that was traced.
        self.branches = forecast.plan.routed.branches
        self.tree = trees.Tree(forecast.plan.tree.children)  # a probe keeps to the order, even where events need not
        self.nodes = list_route.downward(self.branches, forecast.plan.topology.nodes[0])
        self.reports: dict[NodeId, TraceReport] = {}
        self.hops: list[Hop] | None = None  # once it is over


class TraceSource:
    """Starts traces, and ends each when all its nodes have reported or its time is up."""

    def __init__(self, context: Context, members: Members, relay: TraceRelay) -> None:
        self._context = context
        self._members = members
        self._relay = relay
        self._traces: dict[int, tuple[Trace, Callable[[], None]]] = {}
        self._number = 0

    def start(self, forecast: Forecast, now_us: int) -> Trace:
        if len(self._traces) >= MAX_TRACES:
            raise OverlaydError(f"{MAX_TRACES} traces from this node are under way already")
        context = self._context
        context.now_us = now_us
        self._number += 1
        trace, number = Trace(forecast), self._number
        routes = forecast.plan.routed.routes("list", None, None)
        self._relay.take(None, routes, FRAGMENT.pack(REPAIR, context.id, number, 0, 0))
        send = partial(self._send_probe, number, routes, forecast.batch_bytes, forecast.flow.options)
        context.timer("send probe", send).by(now_us + SETUP_LEAD_US)
        give_up = context.timer("end trace", partial(self._finish, number))
        give_up.by(now_us + _patience_us(trace))
        self._traces[number] = trace, give_up.cancel
        return trace

    def on_report(self, report: TraceReport) -> None:
        trace, _ = self._traces.get(report.trace, (None, None))
        if trace is not None and report.node in trace.nodes:
            trace.reports[report.node] = report
            if len(trace.reports) == len(trace.nodes):
                self._finish(report.trace)

    def _send_probe(self, number: int, routes: list[tuple[int, bytes]], size: int, options: Options) -> None:
        for payload in cut(bytes(size), self._context.id, number, routes, options, FLAG[options.priority]):
            self._relay.take(None, routes, payload)

    def _finish(self, number: int) -> None:
        trace, cancel_timer = self._traces.pop(number)
        cancel_timer()
        trace.hops = measure(trace.forecast, trace.tree, trace.reports, self._members)


def _patience_us(trace: Trace) -> int:
    problem = trace.forecast.problem
    latest_ms = max(trees.arrivals(problem, trace.tree).values())
    copies_ms = [len(children) * problem.send_ms[node] for node, children in trace.tree.children.items()]
    sending_ms = problem.fragments * max(copies_ms, default=0)
    return min(LASTS_US, PATIENCE_US + int(1000 * (3 * latest_ms + SLOWEST_UPLINK * sending_ms)))

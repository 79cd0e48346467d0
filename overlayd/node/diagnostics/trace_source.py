"""The source's part in a trace: it sends a probe down an event's tree, and gathers what the nodes report.

Stripes share uplinks, so their delays cannot be laid at the door of single hops. An event that would be striped thus
gets two probes: one down its best single tree, which finds faults, and then one in stripes, which times the whole.
"""

from collections.abc import Callable
from functools import partial
from typing import Final

from overlayd import trees
from overlayd.errors import OverlaydError
from overlayd.node.context import Context
from overlayd.node.delivery.stripe_sender import StripeSender
from overlayd.node.diagnostics.forecast import Forecast
from overlayd.node.diagnostics.trace_analysis import Arrival, Hop, measure, measure_stripes
from overlayd.node.diagnostics.trace_relay import LASTS_US, STALL_US, TraceRelay
from overlayd.node.membership.members import Members
from overlayd.node.planning.fragments import cut
from overlayd.node.planning.routed_tree import Route, RoutedTree
from overlayd.node.planning.striped_trees import StripedTrees, longest_route
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.transport.links import Links
from overlayd.wire import list_route
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import TraceReport
from overlayd.wire.packets import FRAGMENT, REPAIR, TRACE

MAX_TRACES: Final = 4
SETUP_LEAD_US: Final = 200_000
PATIENCE_US: Final = STALL_US + 1_500_000
SLOWEST_UPLINK: Final = 15  # the source waits long enough for an uplink that is overstated this many times


class Trace:
    """One trace: the tree that it runs down, the reports so far, and in the end what they show."""

    def __init__(self, forecast: Forecast, now_us: int) -> None:
        self.forecast = forecast
        self.began_us = now_us
        # The plan's search may go on, and this is the tree that was traced.
        self.branches = forecast.plan.routed.branches
        self.routes = forecast.plan.routed.routes("list", None, None)
        self.tree = trees.Tree(forecast.plan.tree.children)  # a probe keeps to the order, even where events need not
        self.nodes = list_route.downward(self.branches, forecast.plan.topology.nodes[0])
        self.reports: dict[NodeId, TraceReport] = {}
        self.hops: list[Hop] = []  # of the probe down the tree
        self.arrivals: list[Arrival] = []  # of the striped one
        self.is_over = False


class TraceSource:
    """Starts traces, and ends each probe when all its nodes have reported or its time is up."""

    def __init__(
        self, context: Context, links: Links, forwarding: Forwarding, members: Members, relay: TraceRelay
    ) -> None:
        self._context = context
        self._members = members
        self._relay = relay
        self._stripes = StripeSender(context, links.uplink, forwarding)
        self._traces: dict[int, tuple[Trace, Callable[[], None]]] = {}  # by the number of the probe under way
        self._number = 0

    def start(self, forecast: Forecast, now_us: int) -> Trace:
        if len(self._traces) >= MAX_TRACES:
            raise OverlaydError(f"{MAX_TRACES} traces from this node are under way already")
        self._context.now_us = now_us
        trace = Trace(forecast, now_us)
        self._start_probe(trace, self._send_down_tree, SETUP_LEAD_US)
        return trace

    def on_report(self, report: TraceReport) -> None:
        trace, _ = self._traces.get(report.trace, (None, None))
        if trace is not None and report.node in trace.nodes:
            trace.reports[report.node] = report
            if len(trace.reports) == len(trace.nodes):
                self._finish(report.trace)

    def _start_probe(self, trace: Trace, send: Callable[[Trace, int], None], lead_us: int) -> None:
        context = self._context
        self._number += 1
        trace.reports = {}
        self._relay.take(None, trace.routes, FRAGMENT.pack(REPAIR, context.id, self._number, 0, 0))
        context.timer("send probe", partial(send, trace, self._number)).by(context.now_us + lead_us)
        give_up = context.timer("end trace", partial(self._finish, self._number))
        give_up.by(min(context.now_us + lead_us + _patience_us(trace), trace.began_us + LASTS_US))
        self._traces[self._number] = trace, give_up.cancel

    def _send_down_tree(self, trace: Trace, number: int) -> None:
        size, options = trace.forecast.batch_bytes, trace.forecast.flow.options
        for payload in cut(bytes(size), self._context.id, number, trace.routes, options):
            self._relay.take(None, trace.routes, payload)

    def _send_in_stripes(self, striped: StripedTrees, trace: Trace, number: int) -> None:
        size, flow = trace.forecast.batch_bytes, trace.forecast.flow
        fragments = cut(bytes(size), self._context.id, number, longest_route(_routing, striped.largest), flow.options)
        self._stripes.add(flow, striped, _routing, fragments)
        for payload in fragments:
            self._relay.take(None, [], payload)

    def _finish(self, number: int) -> None:
        trace, cancel_timer = self._traces.pop(number)
        cancel_timer()
        forecast, striped, was_striped = trace.forecast, trace.forecast.striped, bool(trace.hops)
        if not was_striped:
            trace.hops = measure(forecast, trace.tree, trace.reports, self._members)
            # Stripes pass through nearly every node, so one that is silent would keep them from all the others.
            if striped is not None and all(hop.state == "reached" for hop in trace.hops):
                # Stripes take shorter ways than the setup frame, which must still be first everywhere.
                lead_us = SETUP_LEAD_US + _longest_way_us(trace.hops)
                self._start_probe(trace, partial(self._send_in_stripes, striped.trees), lead_us)
                return
        if striped is not None:
            reports = trace.reports if was_striped else {}
            trace.arrivals = measure_stripes(forecast, striped.prediction, trace.tree, reports)
        trace.is_over = True


def _routing(tree: RoutedTree) -> tuple[int, list[Route]]:
    return TRACE, tree.routes("list", None, None)


def _longest_way_us(hops: list[Hop]) -> int:
    ways_ms: dict[str | None, float] = {None: 0.0}
    for hop in hops:
        ways_ms[hop.node] = ways_ms[hop.parent] + hop.planned.link_ms
    return int(1000 * max(ways_ms.values()))


def _patience_us(trace: Trace) -> int:
    problem = trace.forecast.problem
    latest_ms = max(trees.arrivals(problem, trace.tree).values())
    copies_ms = [len(children) * problem.send_ms[node] for node, children in trace.tree.children.items()]
    sending_ms = problem.fragments * max(copies_ms, default=0)
    return min(LASTS_US, PATIENCE_US + int(1000 * (3 * latest_ms + SLOWEST_UPLINK * sending_ms)))

"""The diagnostics that a node loads only once somebody looks at the mesh."""

from overlayd.node.context import Context
from overlayd.node.diagnostics.forecast import Forecaster
from overlayd.node.diagnostics.remote_state import RemoteState
from overlayd.node.diagnostics.status import StatusReader
from overlayd.node.diagnostics.trace_relay import TraceRelay
from overlayd.node.diagnostics.trace_source import TraceSource
from overlayd.node.membership.members import Members
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.recipients import RecipientResolver
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.table import Table
from overlayd.node.transport.links import Links
from overlayd.wire.messages import TraceReport


class Inspector:
    """Holds the parts behind plan requests, traces and the dashboard."""

    def __init__(
        self,
        context: Context,
        links: Links,
        table: Table,
        forwarding: Forwarding,
        members: Members,
        resolver: RecipientResolver,
        planner: Planner,
        status: StatusReader,
    ) -> None:
        self.forecaster = Forecaster(context, table, members, resolver, planner)
        self.trace_relay = TraceRelay(context, links, forwarding, self)
        self.trace_source = TraceSource(context, links, forwarding, members, self.trace_relay)
        self.remote_state = RemoteState(context, links, table, forwarding, status)

    def on_trace_report(self, report: TraceReport) -> None:
        self.trace_source.on_report(report)

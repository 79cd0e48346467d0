"""The tree that an imagined event would take now, and what the model expects of it."""

from dataclasses import replace
from typing import NamedTuple

from overlayd import trees
from overlayd.node.api import Event, Options, PlanStatus, PublishError
from overlayd.node.context import Context
from overlayd.node.membership.members import Members
from overlayd.node.planning import capacity
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import shape_of
from overlayd.node.planning.plan import Plan
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.recipients import RecipientResolver
from overlayd.node.planning.two_paths import two_path_tree
from overlayd.node.routing.table import Table
from overlayd.wire import batches, paths


class Forecast(NamedTuple):
    """The plan for an imagined event, with the problem by which its delays are predicted."""

    flow: Flow
    plan: Plan
    problem: trees.Problem  # the plan serves a whole class of sizes; this is for the event's own
    names: list[str]  # by the problem's numbers
    batch_bytes: int
    second_ways: dict[str, list[str]]  # as in `PlanStatus`
    no_second_way: list[str]

    @property
    def is_settled(self) -> bool:
        """A plan made on the best paths alone gives way to one on the full topology."""
        return self.plan.is_done and self.plan.topology.version >= 0

    def of_tree(self) -> PlanStatus:
        described = _describe(self.problem, self.plan.tree, self.names, self.is_settled)
        return replace(described, second_ways=self.second_ways, no_second_way=self.no_second_way)


class Forecaster:
    """Answers plan requests and the dashboard from the planner that real events use."""

    def __init__(
        self, context: Context, table: Table, members: Members, resolver: RecipientResolver, planner: Planner
    ) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._resolver = resolver
        self._planner = planner

    def forecast(self, subject: bytes | None, size: int, options: Options) -> Forecast:
        """Without a subject the event is for every node, or for all in `options.to`. Asking starts the search."""
        config, options = self._context.config, replace(options, receipt=False)
        if not 0 <= size <= config.max_event_bytes:
            raise PublishError(f"an event has 0 to {config.max_event_bytes} bytes on this node, not {size}")
        recipients = None if subject is None else self._resolver.find(subject, options)
        flow, queues = (
            (self._resolver.everyone(options), ()) if recipients is None else (recipients.flow, recipients.queues)
        )
        size = len(batches.encode(config.name, queues, [Event(subject or b"", bytes(size))]))
        plan = self._planner.plan(flow, size)
        longest = max((len(route) for _, route in plan.routed.routes("list", None, None)), default=0)
        problem = self._planner.problem(plan.topology, flow, shape_of(size, longest), plan.others_bps)
        names = [self._members.name_of(known) for known in plan.topology.nodes]
        return Forecast(flow, plan, problem, names, size, *self._second_ways(plan, options))

    def _second_ways(self, plan: Plan, options: Options) -> tuple[dict[str, list[str]], list[str]]:
        if options.paths == 1:
            return {}, []
        tree, name_of = two_path_tree(plan, self._members), self._members.name_of
        ways = {name_of(receiver): list(map(name_of, way)) for receiver, way in tree.second_ways.items()}
        return ways, sorted(map(name_of, tree.unprotected))

    def direct_unicast(self, forecast: Forecast) -> PlanStatus:
        """One whole copy after another, as a broker sends them. The best path stands in for a missing link."""
        problem, ids = forecast.problem, forecast.plan.topology.nodes
        links = [
            (0, receiver, problem.graph.delay_ms(0, receiver) or paths.cost_us(path) / 1000)
            for receiver in problem.receivers
            if (path := self._table.path_to(ids[receiver]))
        ]
        receivers = [receiver for _, receiver, _ in links]
        shape, others_bps = shape_of(forecast.batch_bytes, route_bytes=0), forecast.plan.others_bps.get(ids[0], 0.0)
        copy_ms = shape.fragments * capacity.send_ms(self._members, ids[0], shape.wire_bytes, others_bps)
        star = trees.Problem(trees.Graph(len(ids), links), 0, receivers, [copy_ms] * len(ids))
        return _describe(star, trees.search(star, "direct", forecast.flow.options.objective).tree, forecast.names, True)


def _describe(problem: trees.Problem, tree: trees.Tree, names: list[str], settled: bool) -> PlanStatus:
    arrivals = trees.arrivals(problem, tree)
    times = [arrivals[receiver] for receiver in problem.receivers]
    return PlanStatus(
        children={names[parent]: [names[child] for child in below] for parent, below in tree.children.items()},
        arrival_ms={names[receiver]: arrivals[receiver] for receiver in problem.receivers},
        mean_ms=sum(times) / max(1, len(times)),
        max_ms=max(times, default=0.0),
        settled=settled,
    )

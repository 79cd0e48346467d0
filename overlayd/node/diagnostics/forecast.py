"""The tree that an imagined event would take now, and what the model expects of it."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from overlayd import trees
from overlayd.node.api import Event, Options, PlanStatus, PublishError
from overlayd.node.planning import capacity
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import shape_of
from overlayd.node.planning.plan import Plan
from overlayd.wire import batches, paths

if TYPE_CHECKING:
    from overlayd.node.core import Node


class Forecast(NamedTuple):
    flow: Flow
    plan: Plan
    problem: trees.Problem  # the plan serves a whole class of sizes; this is for the event's own
    names: list[str]  # by the problem's numbers
    batch_bytes: int

    @property
    def is_settled(self) -> bool:
        """A plan made on a glance at the best paths gives way to one on the full view."""
        return self.plan.search.done and self.plan.topology.version >= 0

    def of_tree(self) -> PlanStatus:
        return _describe(self.problem, self.plan.tree, self.names, self.is_settled)

    def of_direct_unicast(self, node: "Node") -> PlanStatus:
        """One whole copy after another, as a broker sends them. The best path stands in for a missing link."""
        problem, ids = self.problem, self.plan.topology.nodes
        links = [
            (0, receiver, problem.graph.delay_ms(0, receiver) or paths.cost_us(path) / 1000)
            for receiver in problem.receivers
            if (path := node.table.path_to(ids[receiver]))
        ]
        receivers = [receiver for _, receiver, _ in links]
        shape, others_bps = shape_of(self.batch_bytes, route_bytes=0), self.plan.others_bps.get(ids[0], 0.0)
        copy_ms = shape.fragments * capacity.send_ms(node.members, ids[0], shape.wire_bytes, others_bps)
        star = trees.Problem(trees.Graph(len(ids), links), 0, receivers, [copy_ms] * len(ids))
        return _describe(star, trees.search(star, "direct", self.flow.options.objective).tree, self.names, True)


def forecast(node: "Node", subject: bytes | None, size: int, options: Options) -> Forecast:
    """Without a subject the event is for every node, or for all in `options.to`. Asking starts the search."""
    config, options = node.context.config, replace(options, receipt=False)
    if not 0 <= size <= config.max_event_bytes:
        raise PublishError(f"an event has 0 to {config.max_event_bytes} bytes on this node, not {size}")
    recipients = None if subject is None else node.resolver.find(subject, options)
    flow, queues = (node.resolver.everyone(options), ()) if recipients is None else (recipients.flow, recipients.queues)
    size = len(batches.encode(config.name, queues, [Event(subject or b"", bytes(size))]))
    plan = node.planner.plan(flow, size)
    node.planner.improve(plan)
    longest = max((len(route) for _, route in plan.routes("list", None, None)), default=0)
    problem = node.planner.problem(plan.topology, flow, shape_of(size, longest), plan.others_bps)
    return Forecast(flow, plan, problem, [node.members.name_of(known) for known in plan.topology.nodes], size)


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

"""The tree or the stripes that an imagined event would take now, and what the model expects of it."""

from dataclasses import replace
from typing import NamedTuple

from overlayd import trees
from overlayd.node.api import Event, Options, PlanStatus, PublishError, StripesStatus
from overlayd.node.context import Context
from overlayd.node.membership.members import Members
from overlayd.node.planning import capacity
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import shape_of
from overlayd.node.planning.plan import Plan
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.problems import stripe_problem, tree_problem
from overlayd.node.planning.recipients import RecipientResolver
from overlayd.node.planning.striped_trees import StripedTrees
from overlayd.node.planning.two_paths import two_path_tree
from overlayd.node.routing.table import Table
from overlayd.trees.stripes import Prediction, predict
from overlayd.wire import batches, paths


class StripesForecast(NamedTuple):
    """The stripes that a plan had when it was asked, with what the model expects of them."""

    trees: StripedTrees
    prediction: Prediction
    stripes: int


class Forecast(NamedTuple):
    """The plan for an imagined event, with the problem by which its delays are predicted."""

    flow: Flow
    plan: Plan
    problem: trees.Problem  # the plan serves a whole class of sizes; this is for the event's own
    names: list[str]  # by the problem's numbers
    batch_bytes: int
    second_ways: dict[str, list[str]]  # as in `PlanStatus`
    no_second_way: list[str]
    striped: StripesForecast | None

    @property
    def is_settled(self) -> bool:
        """A plan made on the best paths alone gives way to one on the full topology."""
        return self.plan.is_done and self.plan.topology.version >= 0

    def status(self) -> PlanStatus:
        names = self.names
        one_tree = _describe(self.problem, self.plan.tree, names, self.is_settled)
        if self.striped is None:
            return replace(one_tree, second_ways=self.second_ways, no_second_way=self.no_second_way)
        striped_trees, prediction, stripes = self.striped
        named_trees = [_named(tree, names) for tree in striped_trees.striping.trees]
        copies = {names[node]: copies for node, copies in prediction.copies.items()}
        status = _status(one_tree.children, prediction.arrival_ms, names, self.is_settled)
        return replace(status, striped=StripesStatus(stripes, named_trees, copies, one_tree))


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
        while not plan.is_usable:  # an event would wait for this too
            plan.polish()
        longest = max((len(route) for _, route in plan.routed.routes("list", None, None)), default=0)
        problem = tree_problem(self._members, plan.topology, plan.costs, flow, shape_of(size, longest), plan.claims, {})
        names = [self._members.name_of(known) for known in plan.topology.nodes]
        second_ways, no_second_way = self._second_ways(plan, options)
        return Forecast(flow, plan, problem, names, size, second_ways, no_second_way, self._stripes(flow, plan, size))

    def _stripes(self, flow: Flow, plan: Plan, size: int) -> StripesForecast | None:
        if plan.striped is None or plan.stripe_search is None:
            return None
        striping, problem = plan.striped.striping, plan.stripe_search.problem
        sized = stripe_problem(self._members, plan.topology, plan.costs, flow, size, plan.claims)
        # A plan outlives a change of its nodes' settings by a moment, and then only its own problem allows its trees.
        if (sized.max_fanout, sized.receivers) == (problem.max_fanout, problem.receivers):
            problem = sized
        prediction = predict(problem, striping, plan.stripe_search.interval_ms)
        return StripesForecast(plan.striped, prediction, min(striping.stripes, problem.fragments))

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
        shape, others_bps = (
            shape_of(forecast.batch_bytes, route_bytes=0),
            forecast.plan.claims.others_bps.get(ids[0], 0.0),
        )
        copy_ms = shape.fragments * capacity.send_ms(self._members, ids[0], shape.wire_bytes, others_bps)
        star = trees.Problem(trees.Graph(len(ids), links), 0, receivers, [copy_ms] * len(ids))
        return _describe(star, trees.search(star, "direct", forecast.flow.options.objective).tree, forecast.names, True)


def _describe(problem: trees.Problem, tree: trees.Tree, names: list[str], settled: bool) -> PlanStatus:
    arrivals_ms = trees.arrivals(problem, tree)
    return _status(_named(tree, names), {node: arrivals_ms[node] for node in problem.receivers}, names, settled)


def _status(
    children: dict[str, list[str]], arrivals_ms: dict[int, float], names: list[str], settled: bool
) -> PlanStatus:
    return PlanStatus(
        children=children,
        arrival_ms={names[receiver]: time_ms for receiver, time_ms in arrivals_ms.items()},
        mean_ms=sum(arrivals_ms.values()) / max(1, len(arrivals_ms)),
        max_ms=max(arrivals_ms.values(), default=0.0),
        settled=settled,
    )


def _named(tree: trees.Tree, names: list[str]) -> dict[str, list[str]]:
    return {names[parent]: [names[child] for child in below] for parent, below in tree.children.items()}

"""Finds each batch a tree at once, and a better one for the next.

Searches, and reading the topology from a large table, run in slices between datagrams, so no publish waits on them.
"""

from array import array
from collections.abc import Container, Sequence
from typing import Final

from overlayd import trees
from overlayd.cache import BoundedCache
from overlayd.node.api import Objective, Options
from overlayd.node.context import Context
from overlayd.node.membership.members import UNBOUNDED, Member, Members
from overlayd.node.planning import capacity
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import MIN_STRIPED_BYTES, Shape, shape_of, striped_shapes
from overlayd.node.planning.impairments import Impairments
from overlayd.node.planning.plan import WORK_PER_SLICE, Plan, size_class
from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.planning.striped_trees import StripedTrees
from overlayd.node.planning.two_paths import with_second_ways
from overlayd.node.routing.table import Table
from overlayd.node.routing.topology import TopologyGraph
from overlayd.node.timers import NEVER
from overlayd.node.work_queue import Task, WorkQueue
from overlayd.trees.stripes import MAX_TREES, StripeSearch
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import FRAGMENT_ROOM

SLICES_PER_ADOPTION: Final = 64  # a long search lets batches use what it has so far
MINOR_SHARE: Final = 0.02  # of a flow's rate
MAX_BLOOM_TREES: Final = 12  # a filter takes milliseconds to build
MAX_SEARCHES: Final = 8
MAX_SIZE_CLASSES: Final = 16
LOAD_SLICES_AT_ONCE: Final = 4
MAX_PRELOADED_NODES: Final = 256  # the topology of a larger mesh is read only when a plan needs it
# A tree outlives a change that breaks none of its links by this long. A retired link forwards for longer.
STALE_US: Final = 2_500_000
TOPOLOGY_LASTS_US: Final = 1_500_000  # likewise
BEST_PATHS_LAST_US: Final = 300_000  # a tree that was planned on the best paths alone
# A stream looks at its senders' loads this often, at a random moment so that two streams do not dodge together...
REVIEW_US: Final = 10_000_000
# ...but moves only for an overload, or after this long.
LOADS_LAST_US: Final = 60_000_000
# Plans for light flows of small batches are rationed by a token bucket, which keeps them to a few percent of a core.
RATION_US_PER_NODE: Final = 5_000  # the time in which one plan is earned, for each node of the mesh
RATION_BURST: Final = 16
SMALL_BATCH_BYTES: Final = 16 << 10  # a larger one takes longer to send than to plan


class Planner:
    """Makes each flow's plans, keeps them while they hold, and improves them in the background."""

    def __init__(self, context: Context, table: Table, members: Members, impairments: Impairments) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._impairments = impairments
        self._topology: TopologyGraph | None = None
        self._latest: BoundedCache[tuple[str, str, int], Plan] = BoundedCache(64)
        self._searching: BoundedCache[Plan, bool] = BoundedCache(MAX_SEARCHES)  # a search that falls out of this pauses
        self._everyone: dict[str, tuple[int, Flow]] = {}  # by objective, with the members' version
        self._ration_spent_us = -NEVER
        self._ticked_version = -1  # of the table
        self._searches = WorkQueue(context, "improve trees", take_turns=True)
        self._loading = WorkQueue(context, "load topology")

    def tree_for(self, flow: Flow, size: int) -> RoutedTree | StripedTrees:
        """A tree, or several for stripes, to those of the flow's receivers that can be reached.

        Receivers may be chosen anew for each event. Planning is limited in rate, and sets beyond that limit take their
        branches of one tree to all nodes, which for small batches is nearly as good.
        """
        if flow.options.paths > 1:
            return with_second_ways(self._context, self._members, self.plan(flow, size))
        kind = size_class(size)
        plan = flow.plans.get(kind)
        if plan is not None and self._holds(plan, flow):
            self.improve(plan)
            plan.sent_bytes += size
            return plan.chosen
        if not self._may_share(flow, size) or self._take_ration():
            return self._replan(flow, size).chosen
        flow.plans.pop(kind, None)
        everyone = self._flow_to_everyone(flow.options.objective)
        everyone.count(size * len(flow.receivers) // max(1, len(everyone.receivers)), self._context.now_us)
        shared = self.plan(everyone, size).routed
        return shared.pruned([member.id for member in flow.receivers if member.absent_us is None])

    def plan(self, flow: Flow, size: int) -> Plan:
        """The flow's own plan, whatever it costs."""
        plan = flow.plans.get(size_class(size))
        if plan is None or not self._holds(plan, flow):
            plan = self._replan(flow, size)
        self.improve(plan)
        return plan

    def _replan(self, flow: Flow, size: int) -> Plan:
        kind = size_class(size)
        former = flow.plans.get(kind)
        if former is None and len(flow.plans) >= MAX_SIZE_CLASSES:
            del flow.plans[next(iter(flow.plans))]
        plan = flow.plans[kind] = self._make(flow, size, former)
        # A set of receivers that has had one small event may never have another, and is not yet worth a search.
        if former is not None or flow.options.algorithm != "auto" or size > FRAGMENT_ROOM:
            self.improve(plan)
        return plan

    def _may_share(self, flow: Flow, size: int) -> bool:
        options = flow.options
        is_light = capacity.LOOSE_FANOUT * flow.planned_bps < self._members.own.uplink_bps
        return is_light and size <= SMALL_BATCH_BYTES and options.algorithm == "auto" and options.delay_bound_us is None

    def _take_ration(self) -> bool:
        now_us, cost_us = self._context.now_us, RATION_US_PER_NODE * len(self._members.by_id)
        if self._ration_spent_us + cost_us > now_us:
            return False
        self._ration_spent_us = max(self._ration_spent_us, now_us - RATION_BURST * cost_us) + cost_us
        return True

    def _flow_to_everyone(self, objective: Objective) -> Flow:
        members = self._members
        version, flow = self._everyone.get(objective, (-1, None))
        if flow is None or version != members.version:
            others = tuple([member for member in members.by_id.values() if member is not members.own])
            if flow is None or flow.receivers != others:
                flow = Flow(others, (1,) * len(others), Options(objective=objective))
            self._everyone[objective] = members.version, flow
        return flow

    def tick(self) -> None:
        """Reads the topology once the table has settled, so that the next plan finds it ready."""
        version, self._ticked_version = self._ticked_version, self._table.version
        if version == self._table.version and len(self._members.by_id) <= MAX_PRELOADED_NODES:
            self._begin_loading()

    def improve(self, plan: Plan) -> None:
        if not plan.is_done and not self._searching.get(plan):
            self._searching.put(plan, True)
            self._searches.add(self._improve(plan))

    def plan_repair(self, receivers: Sequence[Member], size: int, alive: Container[NodeId]) -> RoutedTree:
        """A quick tree that relays through `alive` alone, where it can."""
        flow = Flow(tuple(receivers), (1,) * len(receivers), Options(), alive)
        return self._make(flow, size, None, remember=False).routed

    def _holds(self, plan: Plan, flow: Flow) -> bool:
        table, members, now_us = self._table, self._members, self._context.now_us
        if plan.topology.failures != table.failures:
            return False
        if plan.members_version != members.version:
            if plan.receivers != [member.id for member in flow.receivers if member.absent_us is None]:
                return False
            plan.members_version = members.version
        if plan.planned_bps != flow.planned_bps:
            if flow.planned_bps > plan.planned_bps:
                if not capacity.keeps_up(members, plan, flow.planned_bps):
                    return False
            elif plan.problem_bps and capacity.is_stream(members, plan.problem_bps):
                return False
            plan.planned_bps = flow.planned_bps
        outdated = plan.topology.version != table.version or plan.traits_version != members.traits_version
        if outdated and now_us - plan.made_us > (STALE_US if plan.topology.version >= 0 else BEST_PATHS_LAST_US):
            return False
        if plan.others_bps and not capacity.is_still_loaded(members, plan.others_bps):
            plan.others_bps = capacity.loads_of_others(members, plan, flow.planned_bps)
            return False
        if now_us >= plan.review_us:
            plan.review_us = self._context.jittered_us(REVIEW_US)
            capacity.note_copies(plan, now_us)
            old = now_us - plan.loads_us > LOADS_LAST_US
            if old or capacity.is_overloaded(members, plan):
                plan.loads_us = now_us
                others_bps = capacity.loads_of_others(members, plan, flow.planned_bps)
                if others_bps != plan.others_bps:
                    plan.others_bps = others_bps
                    return False
            return flow.options.algorithm != "omni"  # which adapts from round to round
        return True

    def _make(self, flow: Flow, size: int, former: Plan | None, *, remember: bool = True) -> Plan:
        context, members, options = self._context, self._members, flow.options
        context.counters["plans"] += 1
        receivers = [member.id for member in flow.receivers if member.absent_us is None]
        topology = self._current_topology()
        if topology is None or not all(node in topology.index for node in receivers):
            topology = self._best_paths(receivers)
        key = options.algorithm, options.objective, size_class(size)
        like = former or (self._latest.get(key) if remember else None)
        if former is not None:
            capacity.note_copies(former, context.now_us)
            others_bps = former.others_bps
        else:
            others_bps = capacity.loads_of_others(members, like, flow.planned_bps)
        if like is not None and len(set(like.receivers).symmetric_difference(receivers)) > 2 + len(receivers) // 8:
            like = None
        try:
            striped = remember and self._may_stripe(topology, flow, size, former)
            plan = self._search(topology, flow, size, others_bps, like, striped=striped)
        except trees.TreeError:
            # The topology can be in pieces while routes change; the table's own paths never are.
            plain = Flow(flow.receivers, flow.weights, Options())
            plan = self._search(self._best_paths(receivers), plain, size, {}, None, bounded=False)
            if options.algorithm != "auto":
                text = (
                    f"{options.algorithm} cannot reach every receiver over the present links, so another tree is used"
                )
                context.raise_problem("algorithm", options.algorithm, text)
        # A receiver whose path is being withdrawn just now is left to repair, and to the next plan.
        plan.members_version = members.version if plan.receivers == receivers else -1
        plan.traits_version = members.traits_version
        plan.planned_bps = plan.problem_bps = flow.planned_bps
        plan.others_bps = others_bps
        plan.review_us = context.jittered_us(REVIEW_US)
        if former is not None:
            plan.recent_copies, plan.review_us, plan.loads_us = former.recent_copies, former.review_us, former.loads_us
            self._searching.pop(former)
        if remember:
            self._latest.put(key, plan)
        self._check_bound(plan)
        return plan

    def _search(
        self,
        topology: TopologyGraph,
        flow: Flow,
        size: int,
        others_bps: dict[NodeId, float],
        like: Plan | None,
        *,
        striped: bool = False,
        bounded: bool = True,
    ) -> Plan:
        shape = shape_of(size)
        problem = self.problem(topology, flow, shape, others_bps, bounded=bounded)
        options = flow.options
        algorithm = "min-cost" if options.delay_bound_us is not None else options.algorithm
        search = trees.search(problem, algorithm, options.objective, like.tree_in(topology) if like else None)
        if algorithm != "auto" and not search.done:
            search.advance(WORK_PER_SLICE)  # on a small mesh the first event already gets the tree that was asked for
        stripe_search = None
        if striped:
            stripe_search = StripeSearch(
                self.stripe_problem(topology, flow, size, others_bps),
                options.objective,
                search.tree,
                interval_ms=capacity.interval_ms(shape, flow.planned_bps),
                max_trees=MAX_BLOOM_TREES if options.encoding == "bloom" else MAX_TREES,
                previous=like.striping_in(topology) if like else None,
            )
        return Plan(topology, problem, search, stripe_search, self._context.now_us)

    def _may_stripe(self, topology: TopologyGraph, flow: Flow, size: int, former: Plan | None) -> bool:
        options = flow.options
        if options.algorithm != "auto" or options.paths > 1 or topology.version < 0:
            return False
        if size >= MIN_STRIPED_BYTES:
            return True
        # Small batches between a flow's large ones add little to its rate, and keep the quickest tree.
        age_us = self._context.now_us - former.made_us if former is not None else 0
        is_minor = former is not None and 8e6 * (former.sent_bytes + size) < MINOR_SHARE * flow.planned_bps * age_us
        return not is_minor and capacity.is_heavy(self._members, flow.planned_bps)

    def stripe_problem(
        self, topology: TopologyGraph, flow: Flow, size: int, others_bps: dict[NodeId, float]
    ) -> trees.Problem:
        """Stripes spread a stream's load themselves, so its rate sets no fan-out bounds for them."""
        at_source, at_relays = striped_shapes(size, len(flow.receivers), flow.options)
        unrated = Flow(flow.receivers, flow.weights, flow.options)
        problem = self.problem(topology, unrated, at_relays, others_bps)
        return problem.with_send_ms(0, problem.send_ms[0] * at_source.wire_bytes / at_relays.wire_bytes)

    def problem(
        self,
        topology: TopologyGraph,
        flow: Flow,
        shape: Shape,
        others_bps: dict[NodeId, float],
        *,
        bounded: bool = True,
    ) -> trees.Problem:
        members = self._members
        receivers, weights = [], [1.0] * len(topology.nodes)
        for member, weight in zip(flow.receivers, flow.weights, strict=True):
            if member.absent_us is None and member.id in topology.index:
                receivers.append(topology.index[member.id])
                weights[receivers[-1]] = weight
        loads = [(node, others_bps.get(node, 0.0)) for node in topology.nodes]
        fanouts = capacity.max_fanouts(members, loads, flow.planned_bps, sparing=True)
        if flow.relays is not None:
            fanouts = [
                fanout if node in flow.relays else 0 for fanout, node in zip(fanouts, topology.nodes, strict=True)
            ]
        if 0 in fanouts[1:] and topology.graph.first_unreachable(0, receivers, array("i", [1, *fanouts[1:]])) >= 0:
            fanouts = capacity.max_fanouts(members, loads, flow.planned_bps, sparing=False)
        bound_us = flow.options.delay_bound_us
        prices = [members.by_id[node].advertisement.price if node in members.by_id else 0.0 for node in topology.nodes]
        return trees.Problem(
            topology.graph,
            0,
            receivers,
            [capacity.send_ms(members, node, shape.wire_bytes, load) for node, load in loads],
            max_fanout=fanouts if bounded and min(fanouts) < UNBOUNDED else None,
            weights=weights if max(weights) > 1 else None,
            fragments=shape.fragments,
            paths=topology.offered_paths,
            prices=None if bound_us is None else prices,
            delay_bound_ms=None if bound_us is None else bound_us / 1000,
        )

    def _check_bound(self, plan: Plan) -> None:
        bound_ms = plan.problem.delay_bound_ms
        if bound_ms is not None and plan.is_done and plan.chosen.latest_us > 1000 * bound_ms:
            text = (
                f"a delay bound of {bound_ms:g} ms is out of reach: the fastest tree found takes "
                f"{plan.chosen.latest_us / 1000:.1f} ms, and is used"
            )
            self._context.raise_problem("delay-bound", bound_ms, text)

    def _best_paths(self, receivers: list[NodeId]) -> TopologyGraph:
        topology = TopologyGraph(self._table, self._context.now_us)
        topology.load_best_paths(receivers)
        topology.version = -1  # outdated from the start, so that its plans move to the full topology
        return topology

    def _current_topology(self) -> TopologyGraph | None:
        """The newest full topology in which no link is known to have failed, unless it is old."""
        table = self._table
        if self._begin_loading():
            for _ in range(LOAD_SLICES_AT_ONCE):
                self._loading.run_slice()
        newest = self._topology
        if newest is None or newest.failures != table.failures:
            return None
        return (
            newest
            if newest.version == table.version or self._context.now_us - newest.made_us < TOPOLOGY_LASTS_US
            else None
        )

    def _begin_loading(self) -> bool:
        """Says whether there was need to."""
        if self._loading.is_busy or (self._topology is not None and self._topology.version == self._table.version):
            return False
        self._loading.add(self._load_topology())
        return True

    def _load_topology(self) -> Task:
        topology = TopologyGraph(self._table, self._context.now_us)
        yield from topology.load_table()
        self._impairments.restrict(topology)
        self._topology = topology

    def _improve(self, plan: Plan) -> Task:
        yield  # the turn that made the plan has been long enough, and its datagrams should leave
        while not plan.is_usable and self._searching.get(plan):
            plan.polish()
            yield
        slices = 0
        while self._searching.get(plan):
            try:
                (plan.stripe_search if plan.search.done and plan.stripe_search else plan.search).advance(WORK_PER_SLICE)
            except trees.TreeError as error:
                plan.search.done = True
                self._context.raise_problem("algorithm", None, f"an algorithm failed, so another tree is used: {error}")
            slices += 1
            if plan.is_done:
                self._searching.pop(plan)
                plan.adopt()
                self._check_bound(plan)
            elif plan.search.done and slices >= SLICES_PER_ADOPTION:
                slices = 0
                plan.adopt()
            yield

"""Finds each batch a tree at once, and a better one for the next.

Searches, and reading the topology from a large table, run in slices between datagrams, so no publish waits on them.
"""

from collections.abc import Container, Sequence
from typing import Final

from overlayd import trees
from overlayd.cache import BoundedCache
from overlayd.node.api import Objective, Options
from overlayd.node.context import Context
from overlayd.node.membership.link_map import LinkMap
from overlayd.node.membership.members import Member, Members
from overlayd.node.planning import capacity, sharing
from overlayd.node.planning.flows import Flow
from overlayd.node.planning.fragments import MIN_STRIPED_BYTES, shape_of
from overlayd.node.planning.link_costs import Costs, costs_for
from overlayd.node.planning.plan import WORK_PER_SLICE, Plan, size_class
from overlayd.node.planning.problems import max_copies, stripe_problem, tree_problem
from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.planning.sharing import UNSHARED, Claims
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
MAX_PRELOADED_NODES: Final = 256  # the topology of a larger mesh is read only by nodes that publish
# A tree outlives a change that breaks none of its links by this long. A retired link forwards for longer.
STALE_US: Final = 2_500_000
TOPOLOGY_LASTS_US: Final = 1_500_000  # likewise
STRIPES_LAST_US: Final = 10_000_000  # after a mere change of costs, since their search is dear
BEST_PATHS_LAST_US: Final = 300_000  # a tree that was planned on the best paths alone
# A flow looks at its senders' loads this often, at a random moment so that two flows do not move together.
REVIEW_US: Final = 2_500_000
MIN_REVIEW_US: Final = 200_000  # when other streams begin
LOAD_LAG_US: Final = 2_500_000  # advertised loads show a plan for this long after it has changed
OMNI_ROUND_US: Final = 8_000_000
# Plans for light flows of small batches are rationed by a token bucket, which keeps them to a few percent of a core.
RATION_US_PER_NODE: Final = 5_000  # the time in which one plan is earned, for each node of the mesh
RATION_BURST: Final = 16
SMALL_BATCH_BYTES: Final = 16 << 10  # a larger one takes longer to send than to plan


class Planner:
    """Makes each flow's plans, keeps them while they hold, and improves them in the background."""

    def __init__(self, context: Context, table: Table, members: Members, links: LinkMap) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._links = links
        self._topology: TopologyGraph | None = None
        self._latest: BoundedCache[tuple[str, str, int], Plan] = BoundedCache(64)
        self._searching: BoundedCache[Plan, bool] = BoundedCache(MAX_SEARCHES)  # a search that falls out of this pauses
        self._everyone: dict[str, tuple[int, Flow]] = {}  # by objective, with the members' version
        self._ration_spent_us = -NEVER
        self._ticked_version = -1  # of the table
        self._current_us = -NEVER  # when the topology was last known to be current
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
        """Reads the topology ahead, so that the next plan finds it ready. An idle node waits for it to settle."""
        version, self._ticked_version = self._ticked_version, self._table.version
        is_small = len(self._members.by_id) <= MAX_PRELOADED_NODES
        if self._members.own_demand.bps(self._context.now_us) or (is_small and version == self._table.version):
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
        if plan.topology.failures != table.failures and not (plan.topology is self._topology and self._loading.is_busy):
            return False
        if plan.alarms != members.alarms:
            if any(members.by_id[node].alarm > plan.alarms for node in plan.copies if node in members.by_id):
                return False
            plan.alarms = members.alarms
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
        lasts_us = STALE_US if plan.striped is None else STRIPES_LAST_US
        if plan.conditions_version != members.conditions_version and now_us - plan.made_us > lasts_us:
            return False
        if flow.options.algorithm == "omni" and now_us - plan.made_us > OMNI_ROUND_US:
            return False  # it adapts from round to round
        return not self._review(flow, plan) or self._is_within_claims(plan, flow.claims)

    def _is_within_claims(self, plan: Plan, claims: Claims) -> bool:
        rng, is_one_tree = self._context.rng, plan.striped is None
        return not sharing.is_outdated(self._members, plan.claims, claims) and all(
            copies <= claims.max_copies.get(node, copies) + sharing.slack(is_one_tree, rng)
            for node, copies in plan.copies.items()
        )

    def _review(self, flow: Flow, plan: Plan | None) -> bool:
        """Renews the flow's claims if that is due, and says whether it was."""
        members, now_us, copies = self._members, self._context.now_us, plan.copies if plan else {}
        if now_us < flow.review_us and flow.reviewed_us >= min(members.demand_rose_us, now_us - MIN_REVIEW_US):
            return False
        shown = min(1.0, (now_us - flow.reviewed_us) / LOAD_LAG_US)
        flow.past_copies = {
            node: past
            for node in copies.keys() | flow.past_copies.keys()
            if (past := shown * copies.get(node, 0) + (1 - shown) * flow.past_copies.get(node, 0)) > 0.01
        }
        flow.reviewed_us, flow.review_us = now_us, self._context.jittered_us(REVIEW_US)
        rate_bps = flow.mean.bps(now_us)
        flow.claims = sharing.claim(
            members, rate_bps, len(flow.receivers), len(self._table.rows), copies, flow.past_copies, now_us
        )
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
        self._review(flow, former or like)
        if like is not None and len(set(like.receivers).symmetric_difference(receivers)) > 2 + len(receivers) // 8:
            like = None
        try:
            striped = remember and self._may_stripe(topology, flow, size, former)
            plan = self._search(topology, flow, size, flow.claims, like, striped=striped)
        except trees.TreeError:
            # The topology can be in pieces while routes change; the table's own paths never are.
            plain = Flow(flow.receivers, flow.weights, Options())
            plan = self._search(self._best_paths(receivers), plain, size, UNSHARED, None, bounded=False)
            if options.algorithm != "auto":
                text = (
                    f"{options.algorithm} cannot reach every receiver over the present links, so another tree is used"
                )
                context.raise_problem("algorithm", options.algorithm, text)
        # A receiver whose path is being withdrawn just now is left to repair, and to the next plan.
        plan.members_version = members.version if plan.receivers == receivers else -1
        plan.traits_version, plan.alarms = members.traits_version, members.alarms
        plan.conditions_version = members.conditions_version
        plan.planned_bps = plan.problem_bps = flow.planned_bps
        if former is not None:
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
        claims: Claims,
        like: Plan | None,
        *,
        striped: bool = False,
        bounded: bool = True,
    ) -> Plan:
        members, options, shape = self._members, flow.options, shape_of(size)
        wanted = [
            topology.index[each.id] for each in flow.receivers if each.id in topology.index and each.absent_us is None
        ]
        costs = Costs(topology.graph, set(), {})
        if bounded:
            costs = costs_for(topology, members, self._links, wanted, size, flow.planned_bps)
        whole_copies = sharing.whole_copies(claims, self._context.rng)
        problem = tree_problem(members, topology, costs, flow, shape, claims, whole_copies, bounded=bounded)
        algorithm = "min-cost" if options.delay_bound_us is not None else options.algorithm
        search = trees.search(problem, algorithm, options.objective, like.tree_in(topology) if like else None)
        if algorithm != "auto" and not search.done:
            search.advance(WORK_PER_SLICE)  # on a small mesh the first event already gets the tree that was asked for
        stripe_search = None
        if striped:
            stripe_search = StripeSearch(
                stripe_problem(members, topology, costs, flow, size, claims),
                options.objective,
                search.tree,
                interval_ms=capacity.interval_ms(shape, min(flow.planned_bps, claims.rate_bps or flow.planned_bps)),
                max_copies=max_copies(members, topology, flow, claims),
                max_trees=MAX_BLOOM_TREES if options.encoding == "bloom" else MAX_TREES,
                previous=like.striping_in(topology) if like else None,
            )
        return Plan(topology, costs, claims, problem, search, stripe_search, self._context.now_us)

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
        """The newest full topology, unless it has long been outdated. The link costs know of the latest failures."""
        if self._begin_loading():
            for _ in range(LOAD_SLICES_AT_ONCE):
                self._loading.run_slice()
        return self._topology if self._context.now_us - self._current_us < TOPOLOGY_LASTS_US else None

    def _begin_loading(self) -> bool:
        """Says whether there was need to."""
        if self._topology is not None and self._topology.version == self._table.version:
            self._current_us = self._context.now_us
        elif not self._loading.is_busy:
            self._loading.add(self._load_topology())
            return True
        return False

    def _load_topology(self) -> Task:
        topology = TopologyGraph(self._table, self._context.now_us)
        yield from topology.load(self._links.records)
        self._topology, self._current_us = topology, self._context.now_us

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

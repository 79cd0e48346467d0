"""Turns a subject and its options into the nodes that an event is addressed to."""

from typing import Final, NamedTuple

from overlayd.cache import BoundedCache
from overlayd.node.api import Options, Published, PublishError
from overlayd.node.context import Context
from overlayd.node.membership.members import Member, Members
from overlayd.node.planning.flows import Flow
from overlayd.node.routing.table import Table
from overlayd.text import quoted
from overlayd.trees.algorithms import ALGORITHMS
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId

MAX_AUDIENCES: Final = 4096
MAX_FLOWS: Final = 256
MAX_REPLY_SUBJECTS: Final = 16_384
REPLY_LASTS_US: Final = 10_000_000  # by then the requester's own subscription has spread
# A queue group's members share the work if they are about as near as the nearest.
NEAR_FACTOR: Final = 1.25
NEAR_US: Final = 2_000
NEARNESS_LASTS_US: Final = 5_000_000
MIN_WINDOW_BYTES: Final = 256 << 10
MAX_WINDOW_BYTES: Final = 3 << 20  # less than a relay's queue holds
WINDOW_S: Final = 0.75  # of the source's uplink: an intercontinental round trip and the wait for reports


class Recipients(NamedTuple):
    flow: Flow
    queues: tuple[tuple[NodeId, bytes], ...]
    by_name: bool  # some subscribed node may be left out, so a route has to be exact about who is in
    published: Published


class _Choices(NamedTuple):
    plain: dict[Member, int]  # with about how many subscribers
    queues: dict[bytes, list[Member]]
    made_us: int


class RecipientResolver:
    def __init__(self, context: Context, table: Table, members: Members) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._version = -1
        self._fixed: dict[bytes, tuple[Options, Recipients]] = {}
        self._choices: dict[tuple[bytes, frozenset[str] | None, frozenset[bytes]], _Choices] = {}
        self._flows: BoundedCache[tuple[tuple[Member, ...], tuple[int, ...], Options], Flow] = BoundedCache(MAX_FLOWS)
        self._requesters: BoundedCache[bytes, tuple[NodeId, int]] = BoundedCache(MAX_REPLY_SUBJECTS)

    def note_request(self, reply: bytes, source: NodeId) -> None:
        """Lets a reply find its way before the requester's subscription has come."""
        self._requesters.put(reply, (source, self._context.now_us + REPLY_LASTS_US))
        self._fixed.pop(reply, None)

    def find(self, subject: bytes, options: Options) -> Recipients:
        members = self._members
        if members.own_interests.changes:
            members.issue()
        version = members.version + members.traits_version
        if self._version != version or len(self._fixed) + len(self._choices) > MAX_AUDIENCES:
            self._version = version
            self._fixed.clear()
            self._choices.clear()
        fixed = self._fixed.get(subject)
        if fixed is not None and (fixed[0] is options or fixed[0] == options):
            return fixed[1]

        _check(options)
        key = subject, options.to, options.not_here
        choices = self._choices.get(key)
        if choices is None or self._context.now_us - choices.made_us > NEARNESS_LASTS_US:
            choices = self._choices[key] = self._look_up(*key)
        weights = dict(choices.plain)
        requester = self._requester(subject, options)
        if requester is not None and not choices.queues:
            weights.setdefault(requester, 1)
        served = [(self._context.rng.choice(near), queue) for queue, near in choices.queues.items()]
        if options.only_queues is not None:
            served = [(member, queue) for member, queue in served if queue in options.only_queues]
        for member, _ in served:
            weights.setdefault(member, 1)
        weights.pop(members.own, None)

        flow = self._flow(weights, options)
        queues = tuple((member.id, queue) for member, queue in served if member is not members.own)
        local_queues = tuple(queue for member, queue in served if member is members.own)
        local = options.to is None or members.own.name in options.to
        published = Published(len(weights), local, local_queues, 0, flow)
        recipients = Recipients(flow, queues, options.to is not None or bool(served), published)
        if not served and requester is None:
            self._fixed[subject] = options, recipients
        return recipients

    def everyone(self, options: Options) -> Flow:
        """To all other nodes, or all in `options.to`, whatever they subscribe to."""
        members = self._members
        self.find(b"", options)  # which judges the options
        chosen = [member for member in members.by_id.values() if options.to is None or member.name in options.to]
        return self._flow({member: 1 for member in chosen if member is not members.own}, options)

    def _requester(self, subject: bytes, options: Options) -> Member | None:
        noted = self._requesters.get(subject)
        if noted is None or noted[1] < self._context.now_us:
            return None
        member = self._members.by_id.get(noted[0])
        return member if member is not None and (options.to is None or member.name in options.to) else None

    def _look_up(self, subject: bytes, to: frozenset[str] | None, not_here: frozenset[bytes]) -> _Choices:
        members = self._members
        if to is not None and (unknown := sorted(name for name in to if name not in members.by_name)):
            raise PublishError(f"no node of this mesh is named {', '.join(map(quoted, unknown[:5]))}")
        plain: dict[Member, int] = {}
        groups: dict[bytes, dict[Member, int]] = {}
        for member, interest in members.wanted.match(subject):
            if (to is not None and member.name not in to) or (member is members.own and interest[1] in not_here):
                continue
            if interest[1]:
                groups.setdefault(interest[1], {})[member] = self._distance_us(member)
            else:
                plain[member] = plain.get(member, 0) + member.interests[interest]
        queues = {}
        for queue, distances in groups.items():
            reach_us = NEAR_FACTOR * min(distances.values()) + NEAR_US
            queues[queue] = [member for member, distance_us in distances.items() if distance_us <= reach_us]
        return _Choices(plain, queues, self._context.now_us)

    def _distance_us(self, member: Member) -> int:
        if member is self._members.own:
            return 0
        path = self._table.path_to(member.id)
        return paths.cost_us(path) if path else 1 << 40

    def _flow(self, weights: dict[Member, int], options: Options) -> Flow:
        receivers = tuple(sorted(weights, key=lambda member: member.id))
        key = receivers, tuple(weights[member] for member in receivers), options
        flow = self._flows.get(key) or Flow(*key)
        self._flows.put(key, flow)
        window_bytes = int(WINDOW_S * self._members.own.advertisement.uplink_bps / 8)
        flow.window_bytes = min(MAX_WINDOW_BYTES, max(MIN_WINDOW_BYTES, window_bytes))
        return flow


def _check(options: Options) -> None:
    algorithm = ALGORITHMS.get(options.algorithm)
    if algorithm is None or not algorithm.in_daemon:
        usable = ", ".join(name for name, known in ALGORITHMS.items() if known.in_daemon)
        raise PublishError(f"{quoted(options.algorithm)} is no algorithm that a node runs; choose from {usable}")
    if options.reliable and options.deadline_us is not None:
        raise PublishError("a deadline needs best-effort delivery")
    if options.receipt and not options.reliable:
        raise PublishError("a receipt needs reliable delivery")
    if options.algorithm == "min-cost" and options.delay_bound_us is None:
        raise PublishError("min-cost needs a delay bound")
    if options.delay_bound_us is not None and options.algorithm not in ("auto", "min-cost"):
        raise PublishError(f"a delay bound is met by min-cost, and cannot go with {options.algorithm}")

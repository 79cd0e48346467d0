"""Turns a subject and its options into the nodes that an event is addressed to."""

from bisect import bisect
from collections.abc import Iterable, Mapping, Set
from itertools import accumulate
from typing import Final, NamedTuple

from overlayd.cache import BoundedCache
from overlayd.node.api import Options, Priority, Published, PublishError
from overlayd.node.context import Context
from overlayd.node.membership.advertiser import Advertiser
from overlayd.node.membership.interests import Interest, inbox_prefix
from overlayd.node.membership.members import Member, Members
from overlayd.node.planning.flows import Flow
from overlayd.node.routing.table import Table
from overlayd.node.timers import NEVER
from overlayd.text import quoted
from overlayd.trees.algorithms import ALGORITHMS
from overlayd.wire import paths
from overlayd.wire.batches import NO_EXTRAS, Extras, JobTerms
from overlayd.wire.datagrams import NodeId

MAX_SUBJECTS: Final = 4096
MAX_CHOICES: Final = 4096
MAX_PICKS: Final = 64  # combinations of workers, for one choice
MAX_FLOWS: Final = 256
MAX_REPLY_SUBJECTS: Final = 16_384
REPLY_LASTS_US: Final = 10_000_000  # by then the requester's own subscription has spread
# A queue group's nodes share the work if they are about as near as the nearest.
NEAR_FACTOR: Final = 1.25
NEAR_US: Final = 2_000
NEARNESS_LASTS_US: Final = 5_000_000

_Matches = tuple[tuple[Member, Interest], ...]


class Recipients(NamedTuple):
    """Whom an event goes to. Events whose first four fields are equal can share a batch."""

    flow: Flow
    queues: tuple[tuple[NodeId, bytes], ...]  # the node that is to serve each queue group
    by_name: bool  # some subscribed node may be left out, so a route has to be exact about who is in
    extras: Extras
    can_regroup: bool  # nothing was asked for that a copy sent straight to each receiver would not give
    published: Published

    def unaddressed(self) -> tuple[str, ...]:
        """The nodes that were named and are absent, and for which the event is not kept either."""
        absent = self.published.absent
        return tuple(sorted(set(absent).difference([member.name for member in self.flow.receivers]))) if absent else ()


class Workers(NamedTuple):
    """The nodes that share a queue group's work, with the running total of their workers."""

    members: list[Member]
    totals: list[int]


class _Choice:
    """What is known of an event's recipients before a node is picked for each queue group."""

    __slots__ = ("absent", "expires_us", "fixed", "groups", "options", "picks", "plain")

    def __init__(self, options: Options, absent: tuple[str, ...]) -> None:
        self.options = options
        self.absent = absent
        self.plain: dict[Member, int] = {}  # with about how many subscribers
        self.groups: dict[bytes, Workers] = {}
        self.fixed: Recipients | None = None  # if there are no groups
        self.picks: BoundedCache[tuple[Member, ...], Recipients] | None = None
        self.expires_us = NEVER


class _Request(NamedTuple):
    source: NodeId
    is_foreign: bool  # its source only passed it on
    expires_us: int


class RecipientResolver:
    """Finds an event's recipients. It remembers them by subject, and for subjects that never repeat by subscribers."""

    def __init__(
        self,
        context: Context,
        table: Table,
        members: Members,
        advertiser: Advertiser,
        lagging: Mapping[Priority, Set[Member]],
    ) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._advertiser = advertiser
        self._lagging = lagging
        self._version = -1
        self._by_subject: BoundedCache[bytes, _Choice] = BoundedCache(MAX_SUBJECTS)
        self._choices: BoundedCache[tuple[_Matches, tuple[Member, ...], Options], _Choice] = BoundedCache(MAX_CHOICES)
        self._flows: BoundedCache[tuple[tuple[Member, ...], tuple[int, ...], Options, bool], Flow]
        self._flows = BoundedCache(MAX_FLOWS)
        self._alone: BoundedCache[tuple[Member, Priority, bool], Recipients] = BoundedCache(MAX_CHOICES)
        self._requests: BoundedCache[bytes, _Request] = BoundedCache(MAX_REPLY_SUBJECTS)

    def note_request(self, reply: bytes, source: NodeId, is_foreign: bool) -> None:
        """Lets a reply find its way without the requester's subscription."""
        self._requests.put(reply, _Request(source, is_foreign, self._context.now_us + REPLY_LASTS_US))
        self._by_subject.pop(reply)

    def find(self, subject: bytes, options: Options, reply: bytes = b"") -> Recipients:
        members = self._members
        if reply:
            self._advertiser.on_own_request(reply)
        if members.own_interests.is_pressing or self._version != members.version + members.traits_version:
            self._refresh()
        choice = self._by_subject.get(subject)
        if (
            choice is None
            or choice.expires_us < self._context.now_us
            or not (choice.options is options or choice.options == options)
        ):
            choice = self._look_up(subject, options)
        recipients = choice.fixed or self._pick(choice)
        if reply and inbox_prefix(reply) and not members.wants_here(reply):
            return recipients._replace(extras=recipients.extras._replace(foreign_replies=True), can_regroup=False)
        return recipients

    def is_out_of_reach(self, subject: bytes, options: Options) -> bool:
        """Whether other nodes want this event, and none of them can be reached."""
        if not self._members.absent:
            return False
        receivers = self.find(subject, options).flow.receivers
        return bool(receivers) and all(member.absent_us is not None for member in receivers)

    def everyone(self, options: Options) -> Flow:
        """To all other nodes, or all in `options.to`, whatever they subscribe to."""
        members = self._members
        self.find(b"", options)  # which judges the options
        chosen = [member for member in members.by_id.values() if options.to is None or member.name in options.to]
        return self._flow({member: 1 for member in chosen if member is not members.own}, options)

    def alone(self, member: Member, priority: Priority, reliable: bool) -> Recipients:
        """For events that go to the plain subscribers of one node."""
        key = member, priority, reliable
        recipients = self._alone.get(key)
        if recipients is None:
            flow = self._flow({member: 1}, Options(priority=priority, reliable=reliable))
            recipients = Recipients(flow, (), True, NO_EXTRAS, False, Published(1, False, (), 0, flow))
            self._alone.put(key, recipients)
        return recipients

    def workers(self, subject: bytes, queue: bytes, terms: JobTerms, avoided: NodeId | None) -> Workers | None:
        """The reachable nodes that a job may be handed on to, if there are any."""
        self._refresh()
        matches = self._members.wanted.match(subject)
        # A node of protocol 1 would give the job to its plain subscribers too, who have had it.
        unfit = {member for member, (_, group) in matches if not group and member in self._members.outdated}
        weights = _weights(
            (member, interest)
            for member, interest in matches
            if interest[1] == queue
            and member.absent_us is None
            and member.id != avoided
            and member not in unfit
            and (not terms.to or member.name in terms.to)
            and not (terms.not_at_publisher and member.name == terms.publisher)
        )
        return self._nearest(weights) if weights else None

    def pick(self, workers: Workers) -> Member:
        """A node, as likely as its share of the workers."""
        if len(workers.members) == 1:
            return workers.members[0]
        return workers.members[bisect(workers.totals, self._context.rng.randrange(workers.totals[-1]))]

    def for_job(self, member: Member, queue: bytes, options: Options, terms: JobTerms) -> Recipients:
        flow = self._flow({member: 1}, options)
        extras = Extras(options.origin, True, terms)
        return Recipients(flow, ((member.id, queue),), True, extras, False, Published(1, False, (), 0, flow))

    def _refresh(self) -> None:
        members = self._members
        if members.own_interests.is_pressing:
            self._advertiser.issue()  # a subscription has to be on its way before an event that may be answered on it
        if self._version != members.version + members.traits_version:
            self._version = members.version + members.traits_version
            self._by_subject.clear()
            self._choices.clear()
            self._alone.clear()

    def _look_up(self, subject: bytes, options: Options) -> _Choice:
        members, now_us = self._members, self._context.now_us
        matches = tuple(members.wanted.match(subject))
        request = self._requests.get(subject)
        if request is not None and request.expires_us < now_us:
            request = None
        askers = self._askers(subject, matches, request) if request is not None or members.inbox_holders else ()
        key = matches, askers, options
        choice = self._choices.get(key)
        if choice is None or choice.expires_us < now_us:
            choice = self._choices.put(key, self._choose(matches, askers, options))
        if request is None:
            self._by_subject.put(subject, choice)
        return choice

    def _askers(self, subject: bytes, matches: _Matches, request: _Request | None) -> tuple[Member, ...]:
        """The nodes that may be waiting for a reply on this subject without having advertised it."""
        members = self._members
        requester = None if request is None else members.by_id.get(request.source)
        askers = () if requester is None else (requester,)
        holders = members.inbox_holders.get(inbox_prefix(subject))
        if holders is None or (request is not None and not request.is_foreign):
            return askers
        is_owned = (subject, b"") in members.own_interests.counts or any(each[0] == subject for _, each in matches)
        return askers if is_owned else (*askers, *holders)

    def _choose(self, matches: _Matches, askers: tuple[Member, ...], options: Options) -> _Choice:
        _check(options)
        to, own = options.to, self._members.own
        choice = _Choice(options, () if to is None else self._members.absent_among(to))
        groups: dict[bytes, list[tuple[Member, Interest]]] = {}
        for member, interest in matches:
            queue = interest[1]
            if to is not None and member.name not in to:
                continue
            if not queue:
                choice.plain[member] = choice.plain.get(member, 0) + member.interests[interest]
            elif member is not own or queue not in options.not_here:
                groups.setdefault(queue, []).append((member, interest))
        for member in () if groups else askers:
            if to is None or member.name in to:
                choice.plain.setdefault(member, 1)
        for queue, group in groups.items():
            if options.only_queues is None or queue in options.only_queues:
                choice.groups[queue] = self._nearest(_weights(group))
        if choice.groups or choice.absent:
            choice.expires_us = self._context.now_us + NEARNESS_LASTS_US
        if not choice.groups:
            choice.fixed = self._recipients(choice, (), by_name=to is not None or bool(groups))
        return choice

    def _nearest(self, weights: dict[Member, int]) -> Workers:
        distances_us = {member: self._distance_us(member) for member in weights}
        reach_us = NEAR_FACTOR * min(distances_us.values()) + NEAR_US
        near = [member for member, distance_us in distances_us.items() if distance_us <= reach_us]
        return Workers(near, list(accumulate([weights[member] for member in near])))

    def _distance_us(self, member: Member) -> int:
        if member is self._members.own:
            return 0
        path = self._table.path_to(member.id)
        return paths.cost_us(path) if path and member.absent_us is None else NEVER

    def _pick(self, choice: _Choice) -> Recipients:
        picked = tuple([self.pick(workers) for workers in choice.groups.values()])
        if choice.picks is None:
            choice.picks = BoundedCache(MAX_PICKS)
        return choice.picks.get(picked) or choice.picks.put(picked, self._recipients(choice, picked, by_name=True))

    def _recipients(self, choice: _Choice, picked: tuple[Member, ...], *, by_name: bool) -> Recipients:
        own, options = self._members.own, choice.options
        weights = dict.fromkeys(picked, 1) | choice.plain
        weights.pop(own, None)
        flow = self._flow(weights, options)
        served = list(zip(picked, choice.groups, strict=True))
        queues = tuple([(member.id, queue) for member, queue in served if member is not own])
        local_queues = tuple([queue for member, queue in served if member is own])
        local = options.to is None or own.name in options.to
        terms = job_terms(own.name, options) if queues else None
        extras = Extras(options.origin, False, terms) if terms or options.origin else NO_EXTRAS
        can_regroup = extras is NO_EXTRAS and _leaves_the_way_open(options)
        published = Published(len(weights), local, local_queues, 0, flow, choice.absent)
        return Recipients(flow, queues, by_name, extras, can_regroup, published)

    def _flow(self, weights: dict[Member, int], options: Options) -> Flow:
        members = self._members
        receivers = tuple(sorted(weights, key=_id_of))
        # A relay of protocol 1 has one queue for all priorities, so urgent events go round such nodes while that is
        # no great detour.
        shuns_outdated = options.priority == "urgent" and 0 < 2 * len(members.outdated) <= len(members.by_id)
        key = receivers, tuple([weights[member] for member in receivers]), options, shuns_outdated
        flow = self._flows.get(key)
        if flow is None:
            relays = _UpToDate(members) if shuns_outdated else None
            flow = Flow(receivers, key[1], options, relays, self._lagging[options.priority])
        return self._flows.put(key, flow)


class _UpToDate:
    def __init__(self, members: Members) -> None:
        self._members = members

    def __contains__(self, node: object) -> bool:
        return isinstance(node, bytes) and self._members.speaks(node, 2)


def job_terms(publisher: str, options: Options) -> JobTerms:
    return JobTerms(publisher, tuple(sorted(options.to or ())), bool(options.not_here))


def _id_of(member: Member) -> NodeId:
    return member.id


def _weights(matches: Iterable[tuple[Member, Interest]]) -> dict[Member, int]:
    weights: dict[Member, int] = {}
    for member, interest in matches:
        weights[member] = weights.get(member, 0) + max(1, member.interests[interest])
    return weights


def _leaves_the_way_open(options: Options) -> bool:
    is_unbounded = options.deadline_us is None and options.delay_bound_us is None
    return is_unbounded and options.algorithm == "auto" and options.encoding == "list" and options.paths == 1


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

"""Finds another worker for a job: an event that a node was to give to one member of a queue group.

A node that gets a job and has no worker left hands it on. A source takes back the jobs that a node has not confirmed
when that node falls out of reach. It cannot know whether a worker had those, so it marks them as redelivered.
"""

from collections import deque
from typing import Final, NamedTuple

from overlayd.node.api import Delivery, Event, Options
from overlayd.node.context import Context
from overlayd.node.delivery.batcher import Batcher
from overlayd.node.delivery.retransmit_buffer import ReceiverState, RetainedBatch, RetransmitBuffer
from overlayd.node.membership.members import Member, Members
from overlayd.node.planning.recipients import RecipientResolver, job_terms
from overlayd.node.work_queue import Task, WorkQueue
from overlayd.text import quoted
from overlayd.wire.batches import JobTerms
from overlayd.wire.datagrams import NodeId

MAX_HAND_ONS: Final = 16  # a hop limit, for nodes that advertise a worker and no longer have one
WAITING_SHARE: Final = 2  # waiting jobs may take one part in so many of the retention bytes, on top of those
JOB_BOOKKEEPING_BYTES: Final = 400
STEPS_PER_SLICE: Final = 64
RETRY_US: Final = 50_000
OWN_NODE_AVOIDED_US: Final = 500_000  # a closing client's subscription can outlast its taking jobs


class _Kind(NamedTuple):
    """Jobs that the same nodes may serve."""

    subject: bytes
    queue: bytes
    options: Options
    terms: JobTerms
    avoided: NodeId | None


class _Waiting(NamedTuple):
    event: Event
    since_us: int


class JobDispatcher:
    """Holds jobs that have lost their worker, for up to the retention, and sends each to another once there is one."""

    def __init__(
        self,
        context: Context,
        members: Members,
        resolver: RecipientResolver,
        retransmit_buffer: RetransmitBuffer,
        batcher: Batcher,
    ) -> None:
        self.waiting_jobs = 0
        self._context = context
        self._members = members
        self._resolver = resolver
        self._retransmit_buffer = retransmit_buffer
        self._batcher = batcher
        self._waiting: dict[_Kind, deque[_Waiting]] = {}
        self._waiting_bytes = 0
        self._reviewed_version = 0
        self._dispatching = WorkQueue(context, "dispatch jobs")
        self._timer = context.timer("retry jobs", self._start)

    def hand_on(self, event: Event, queue: bytes, came_with: Delivery | Options) -> bool:
        """No worker here took the event."""
        terms = came_with.terms if isinstance(came_with, Delivery) else job_terms(self._members.own.name, came_with)
        if terms is not None:  # a source of protocol 1 does not say which nodes may serve its job
            options = Options(priority=came_with.priority, reliable=came_with.reliable, origin=came_with.origin)
            self._add(event, queue, options, terms, self._context.id)
        return terms is not None

    def take_back_unreached(self, batch: RetainedBatch, receiver: ReceiverState) -> None:
        for queue in _queues_of(batch, receiver):
            self._take_back(batch, queue, receiver.member.id)

    def on_presence(self, member: Member) -> None:
        if member.absent_us is not None:
            self._take_back_from(member)
        self.retry()

    def retry(self) -> None:
        """Some queue group may have a new worker."""
        if self._waiting:
            self._timer.by(self._context.now_us + RETRY_US)

    def tick(self) -> None:
        self.retry()
        if self._reviewed_version != self._members.version:
            self._reviewed_version = self._members.version
            for member in list(self._members.absent.values()):
                self._take_back_from(member)

    def _take_back_from(self, member: Member) -> None:
        """Jobs that no other node could serve stay, so that they are served only once if their node comes back."""
        if member in self._members.outdated:
            return  # it cannot be told to leave them, so they stay until it is forgotten
        for receiver in self._retransmit_buffer.receivers_at(member.id):
            by_queue: dict[bytes, list[RetainedBatch]] = {}
            for batch in receiver.owed:
                for queue in _queues_of(batch, receiver) if batch.jobs else ():
                    by_queue.setdefault(queue, []).append(batch)
            for queue, batches in by_queue.items():
                kinds = dict.fromkeys((event.subject, _terms_of(batch)) for batch in batches for event in batch.jobs)
                if any(self._resolver.workers(subject, queue, terms, None) for subject, terms in kinds):
                    receiver.revoked[queue] = batches[-1].number
                    for batch in batches:
                        self._take_back(batch, queue, None)

    def _take_back(self, batch: RetainedBatch, queue: bytes, avoided: NodeId | None) -> None:
        options = Options(priority=batch.lane.priority, origin=batch.flow.options.origin)
        terms = _terms_of(batch)._replace(redelivered=True)
        for event in batch.jobs:
            self._add(event, queue, options, terms, avoided)

    def _add(self, event: Event, queue: bytes, options: Options, terms: JobTerms, avoided: NodeId | None) -> None:
        context = self._context
        if terms.hand_ons >= MAX_HAND_ONS:
            self._drop(queue, f"{MAX_HAND_ONS} nodes in turn had no worker for it")
        elif self._waiting_bytes > context.config.retention_bytes // WAITING_SHARE:
            self._drop(queue, "too many jobs are waiting for a worker; see --retention-size")
        else:
            kind = _Kind(event.subject, queue, options, terms._replace(hand_ons=terms.hand_ons + 1), avoided)
            self._waiting.setdefault(kind, deque()).append(_Waiting(event, context.now_us))
            self._waiting_bytes += _size(event)
            self.waiting_jobs += 1
            self._timer.by(context.now_us)

    def _drop(self, queue: bytes, why: str) -> None:
        self._context.drops["no_worker"] += 1
        self._context.raise_problem("no-worker", queue, f"a job of the queue group {quoted(queue)} was dropped: {why}")

    def _start(self) -> None:
        if self._dispatching.is_busy:
            self.retry()
        else:
            self._dispatching.add(self._dispatch())
            self._dispatching.run_slice()

    def _dispatch(self) -> Task:
        steps = 0
        for kind, jobs in list(self._waiting.items()):
            goes_on = True
            while jobs and goes_on:
                goes_on = self._dispatch_first(kind, jobs)
                steps += 1
                if not steps % STEPS_PER_SLICE:
                    self._batcher.flush()
                    yield
            if not jobs:
                del self._waiting[kind]
        self._batcher.flush()

    def _dispatch_first(self, kind: _Kind, jobs: deque[_Waiting]) -> bool:
        """Says whether the job has stopped waiting."""
        context, resolver, options, terms = self._context, self._resolver, kind.options, kind.terms
        event, since_us = jobs[0]
        waited_us = context.now_us - since_us
        avoided = None if kind.avoided == context.id and waited_us > OWN_NODE_AVOIDED_US else kind.avoided
        workers = resolver.workers(kind.subject, kind.queue, terms, avoided)
        if workers is None:
            if waited_us < context.config.retention_us:
                return False
            self._drop(kind.queue, "no worker turned up within the retention")
        elif (member := resolver.pick(workers)) is self._members.own:
            context.counters["jobs_handed_on"] += 1
            context.notices.append(
                Delivery(
                    terms.publisher, [event], (kind.queue,), options.priority, options.origin, options.reliable, terms
                )
            )
        else:
            recipients = resolver.for_job(member, kind.queue, options, terms)
            if recipients.flow.full:
                self.retry()
                return False
            context.counters["jobs_handed_on"] += 1
            self._batcher.add(event, recipients)
        jobs.popleft()
        self._waiting_bytes -= _size(event)
        self.waiting_jobs -= 1
        return True


def _queues_of(batch: RetainedBatch, receiver: ReceiverState) -> list[bytes]:
    """The queue groups that the receiver is still to serve."""
    return [
        queue
        for node, queue in batch.recipients.queues
        if node == receiver.member.id and receiver.revoked.get(queue, 0) < batch.number
    ]


def _terms_of(batch: RetainedBatch) -> JobTerms:
    terms = batch.recipients.extras.terms
    assert terms is not None, "every batch with jobs has terms"
    return terms


def _size(event: Event) -> int:
    return event.batch_bytes() + JOB_BOOKKEEPING_BYTES

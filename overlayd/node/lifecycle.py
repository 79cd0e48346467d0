"""A node's coming and going: when it knows enough to publish, and how it leaves without losing anything."""

from collections import Counter
from collections.abc import Iterator
from typing import Final, Protocol

from overlayd.node.context import Context
from overlayd.node.delivery.jobs import JobDispatcher
from overlayd.node.delivery.reorder_buffer import ReorderBuffer, report_delay_us
from overlayd.node.delivery.repair import Repair
from overlayd.node.delivery.retransmit_buffer import RetransmitBuffer
from overlayd.node.delivery.source import Source
from overlayd.node.membership.advertiser import Advertiser
from overlayd.node.membership.members import Members
from overlayd.node.peering.dialler import Dialler
from overlayd.node.routing.path_vector import PathVector
from overlayd.node.routing.table import Table
from overlayd.node.timers import NEVER
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.wire import messages, paths
from overlayd.wire.messages import EndOfRib

# A node that was told of a mesh and finds nobody waits this many times as long as one that was told of none.
UNANSWERED_FACTOR: Final = 6
LOOK_US: Final = 25_000
STALL_US: Final = 5_000_000  # a drain ends after this long without progress, which allows for repair round a dead relay
ABSENCE_US: Final = 3_000_000  # it waits for a receiver that has been out of reach for less than this
TELL_US: Final = 1_500_000  # at most, for receivers to confirm that they know of their gaps
HAND_OVER_US: Final = 600_000  # at most, for the others to learn that it has gone
FLUSH_US: Final = 1_500_000  # at most, for what is queued to be sent after that
MAX_NAMED: Final = 8  # in a line of the log


class ReadinessListener(Protocol):
    """Hears that the node may publish."""

    def on_ready(self) -> None: ...


class Readiness:
    """A node is ready once a ready neighbour has told it of everyone, and it has everyone's advertisement."""

    def __init__(
        self, context: Context, links: Links, members: Members, dialler: Dialler, listener: ReadinessListener
    ) -> None:
        self.ready = False
        self._listener = listener
        self._context = context
        self._links = links
        self._members = members
        self._dialler = dialler
        self._informed = False
        self._briefed_us: int | None = None  # when a neighbour, ready or not, first sent its whole table
        self._timer = context.timer("get ready", self._check)
        self._timer.by(context.now_us + context.config.alone_after_us)

    def greet(self, link: Link) -> None:
        link.send_control(messages.encode(EndOfRib(self.ready, tuple(self._members.former_names.entries))))

    def on_end_of_rib(self, message: EndOfRib) -> None:
        self._informed |= message.ready
        self._members.learn_former_names(message.former_names)
        if self._briefed_us is None:
            self._briefed_us = self._context.now_us
        self.recheck()

    def recheck(self) -> None:
        if not self.ready:
            self._timer.by(self._context.now_us)

    def _check(self) -> None:
        context = self._context
        patience_us = context.config.alone_after_us
        gives_up_us = context.started_us + UNANSWERED_FACTOR * patience_us
        if self._briefed_us is not None:
            # Nobody is ready in a mesh that starts all at once.
            new_mesh_us = self._briefed_us + patience_us
            if not self._dialler.has_seed_nodes():
                new_mesh_us = context.started_us + patience_us
        elif self._links.by_peer:
            new_mesh_us = NEVER  # a neighbour's table is on its way
        elif self._dialler.has_seed_nodes():
            new_mesh_us = gives_up_us
        else:
            new_mesh_us = context.started_us + patience_us
        settled = self._informed or context.now_us >= new_mesh_us
        if not settled or not self._members.knows_everyone():
            if context.now_us >= gives_up_us + patience_us:
                text = "this node is not ready, since the other nodes' subscriptions are still arriving"
                context.raise_problem("not-ready", None, f"{text}: check its links, and the uplinks of its neighbours")
            self._timer.by(context.now_us + 4 * LOOK_US)
            return
        self.ready = True
        context.clear_problem("not-ready", None)
        for link in self._links.routed():
            self.greet(link)
        self._listener.on_ready()


class Drain:
    """Waits for a leaving node's own events to arrive, for as long as they make progress."""

    def __init__(
        self,
        context: Context,
        links: Links,
        table: Table,
        members: Members,
        source: Source,
        retransmit_buffer: RetransmitBuffer,
        repair: Repair,
        reorder_buffer: ReorderBuffer,
    ) -> None:
        self._context = context
        self._links = links
        self._table = table
        self._members = members
        self._source = source
        self._retransmit_buffer = retransmit_buffer
        self._repair = repair
        self._reorder_buffer = reorder_buffer
        self._began_us = 0
        self._limit_us = 0
        self._had_workers = False
        self._least_queued_bytes = NEVER
        self._queues_shrank_us = 0

    def begin(self, limit_us: int) -> None:
        self._began_us, self._limit_us = self._context.now_us, limit_us
        self._had_workers = self._members.own_interests.stop_taking_jobs()

    def goes_on(self) -> bool:
        now_us, receivers = self._context.now_us, list(self._retransmit_buffer.receivers())
        # Best-effort events are never confirmed: they are gone once the queues have been empty.
        queued_bytes = sum(link.send_queue.data_bytes for link in self._links.by_peer.values())
        queued_bytes += self._source.waiting_bytes
        if queued_bytes < self._least_queued_bytes:
            self._least_queued_bytes, self._queues_shrank_us = queued_bytes, now_us
        progressed_us = max([self._queues_shrank_us, *[receiver.progressed_us for receiver in receivers]])
        if now_us - progressed_us >= STALL_US or self._is_out_of_time():
            return False
        is_owing = any(each.owed and now_us - (each.member.absent_us or now_us) < ABSENCE_US for each in receivers)
        return is_owing or bool(self._least_queued_bytes) or self._expects_jobs()

    def _is_out_of_time(self) -> bool:
        return self._context.now_us - self._began_us >= self._limit_us

    def _expects_jobs(self) -> bool:
        """Whether jobs may be on their way here, or their confirmations not yet at their sources.

        Those would be sent to a second worker if this node said goodbye.
        """
        since_us = max(self._began_us if self._had_workers else -NEVER, self._reorder_buffer.last_job_us)
        waited_us = self._context.now_us - since_us - report_delay_us(len(self._members.by_id))
        if waited_us > STALL_US:
            return False
        best_paths = [column.best for column in self._table.columns.values() if column.best]
        return bool(best_paths) and waited_us < 2 * max(map(paths.cost_us, best_paths)) + 2 * LOOK_US

    def give_up(self) -> int:
        """Drop what has not been confirmed, and tell its receivers. Gives the events, counted for each receiver."""
        lost: Counter[str] = Counter()
        for receiver in self._retransmit_buffer.receivers():
            if receiver.owed:
                lost[receiver.member.name] += self._repair.give_up(receiver)
        if lost:
            listed = ", ".join(f"{count} for {name}" for name, count in lost.most_common(MAX_NAMED))
            more = f" and some for {len(lost) - MAX_NAMED} more nodes" if len(lost) > MAX_NAMED else ""
            why = "the time allowed for a stop is over" if self._is_out_of_time() else "they make no progress"
            self._context.report("warning", "stop", f"gave up on unconfirmed events, since {why}: {listed}{more}")
        return lost.total()

    def has_told_everyone(self) -> bool:
        return not any(
            receiver.member.absent_us is None and (receiver.owed or receiver.confirmed < receiver.closed)
            for receiver in self._retransmit_buffer.receivers()
        )


class Departure:
    """Stops relaying and drains; tells receivers what they will miss; says goodbye; passes on what is under way."""

    def __init__(
        self,
        context: Context,
        links: Links,
        routing: PathVector,
        advertiser: Advertiser,
        drain: Drain,
        jobs: JobDispatcher,
    ) -> None:
        self.begun = False
        self.over = False
        self.abandoned_events = 0  # given up for some receiver, counted once for each
        self._context = context
        self._links = links
        self._routing = routing
        self._advertiser = advertiser
        self._drain = drain
        self._jobs = jobs
        self._steps = self._leave()
        self._timer = context.timer("leave", self._step)

    def begin(self, drain_us: int) -> None:
        if not self.begun:
            self.begun = True
            self._drain.begin(drain_us)
            self._advertiser.stop_relaying()
            self._timer.by(self._context.now_us)

    def _step(self) -> None:
        self._timer.by(self._context.now_us + LOOK_US)
        self.over = next(self._steps, True)

    def _leave(self) -> Iterator[bool]:
        """Yields False each time that it has to wait."""
        context = self._context
        while self._drain.goes_on():
            yield False
        self.abandoned_events = self._drain.give_up()
        began_us = context.now_us
        while not self._drain.has_told_everyone() and context.now_us - began_us < TELL_US:
            yield False
        self._routing.depart()
        began_us = context.now_us
        yield False
        while not self._has_handed_over(context.now_us - began_us):
            yield False
        self.abandoned_events += self._drain.give_up()  # jobs that were handed on since
        if jobs := self._jobs.waiting_jobs:
            self.abandoned_events += jobs
            context.report("warning", "stop", f"gave up on {jobs} jobs of queue groups, for which there is no worker")
        self._links.close_all()

    def _has_handed_over(self, waited_us: int) -> bool:
        links = list(self._links.by_peer.values())
        slowest_us = max((link.rtt.srtt_us for link in links), default=0)
        is_known = waited_us >= min(HAND_OVER_US, 4 * slowest_us + 4 * LOOK_US)
        return not links or waited_us >= FLUSH_US or (is_known and all(link.is_idle() for link in links))

# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The receiving end of delivery: fragments in; each source's events out, once and in order, or word of a gap.

A stream is the reliable batches of one source and one priority. Each batch names the one before it for this node, and
the receiver follows that chain. Its reports are a cumulative and a selective acknowledgement, as in TCP (RFC 2018).
"""

from __future__ import annotations

from array import array
from typing import Any, Final, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.api import PRIORITIES, Delivery, Gap, Priority
from overlayd.node.context import Context
from overlayd.node.delivery.loss_meter import LossMeter
from overlayd.node.delivery.parity import ParityDecoder, total_of
from overlayd.node.membership.members import Members
from overlayd.node.priorities import DELIVERED, FLAG, MISSED, priority_of
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.timers import NEVER
from overlayd.wire import batches
from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.fragments import Assembly, FragmentRun
from overlayd.wire.messages import Poll, Progress, Skip
from overlayd.wire.names import is_node_name
from overlayd.wire.packets import BULK, CONFIRM, PARITY, RELIABLE, REPAIR, SECOND_PATH, URGENT

# Limits.
MAX_STREAMS: Final = 65_536
MAX_BATCH_BYTES: Final = 17 << 20
MAX_FAVOURED_BYTES: Final = 4 * MAX_BATCH_BYTES
RESERVED_SHARE: Final = 8  # a priority that holds less than one part in so many of the limit is never turned away
BOOKKEEPING_BYTES: Final = 256  # counted for each held fragment, so that empty ones are bounded too
MAX_REPORTED_WHOLE: Final = 128
MAX_REPORTED_PARTIAL: Final = 4
RECENT_BATCHES: Final = 4096  # best-effort ones of a stream, among which a second copy is told from a first
MAX_TWO_PATH_STREAMS: Final = 1024

# Tuning.
FAVOUR_LASTS_US: Final = 3_000_000
FRAGMENT_PATIENCE_US: Final = 5_000_000  # for the next fragment of a best-effort batch
REPORT_EVERY_BYTES: Final = 128 << 10
MIN_REPORT_GAP_US: Final = 5_000  # between those reports, each of which costs as much as fifty datagrams of data
REPAIR_REPORT_US: Final = 50_000  # sooner than usual, since the source waits with its next round of repair

_new_tuple: Final[Any] = tuple.__new__  # far quicker than a NamedTuple's own constructor


def report_delay_us(nodes: int) -> int:
    """How long a receiver gathers progress before it reports. The more receivers, the less each may ask of a source."""
    return max(200_000, min(500_000, 16_000 * nodes), 1000 * nodes)


class _Held(Assembly):
    """The fragments at hand of one batch."""

    def __init__(self, number: int, total: int, priority: Priority) -> None:
        Assembly.__init__(self, total)
        self.number = number
        self.priority = priority
        self.heard_us = 0
        self.size = 0
        self.parity: ParityDecoder | None = None

    def known(self, run: FragmentRun) -> int:
        if run.flags & PARITY:
            return run.length if self.is_whole() else 0
        return Assembly.known(self, run)


class _Stream:
    def __init__(self, source: NodeId, priority: Priority) -> None:
        self.source = source
        self.priority = priority
        self.name = ""
        self.delivered = 0  # the number of the last batch
        self.events = 0  # delivered, or told to be missed
        self.held: dict[int, _Held] = {}  # by the number of the batch that comes before each
        self.revoked: dict[bytes, int] = {}  # queue groups whose jobs, up to a batch, the source has taken back
        self.overtaken = 0  # fragments that came after their own repair
        self.unreported_bytes = 0
        self.heard_us = 0


class RequestListener(Protocol):
    """Hears which node each request came from, so that the reply can be sent there."""

    def note_request(self, reply: bytes, source: NodeId, is_foreign: bool) -> None: ...


class ReorderBuffer:
    """Joins fragments into batches, delivers each stream's batches in order, and reports progress to the source."""

    def __init__(
        self, context: Context, members: Members, forwarding: Forwarding, loss: LossMeter, listener: RequestListener
    ) -> None:
        self.held_bytes = 0
        self.last_job_us = -NEVER  # when an event for a queue group was last delivered
        self._listener = listener
        self._context = self._clock = context
        self._members = members
        self._forwarding = forwarding
        self._loss = loss
        self._streams: BoundedCache[tuple[NodeId, int], _Stream] = BoundedCache(MAX_STREAMS)  # by source and flag
        self._waiting: dict[_Stream, None] = {}  # those that hold something
        self._unreported: dict[_Stream, None] = {}
        self._unordered: dict[tuple[NodeId, int], _Held] = {}
        self._recent: BoundedCache[tuple[NodeId, Priority], array[int]] = BoundedCache(MAX_TWO_PATH_STREAMS)
        self._held_bytes_of = dict.fromkeys(PRIORITIES, 0)
        self._max_held_bytes = context.config.max_held_bytes
        self._favourite: _Stream | None = None
        self._last_name = context.config.name
        self._reported_us = -NEVER
        self._timer = context.timer("report progress", self._report)

    def on_fragments(self, run: FragmentRun) -> None:
        flags, number, length, previous = run.flags, run.number, run.length, run.number - run.seq_distance
        if not flags & RELIABLE:
            self._take_best_effort(run)
            return
        stream, now_us = self._stream(run.source, flags), self._clock.now_us
        stream.heard_us = now_us
        stream.unreported_bytes += len(run.data)
        before = stream.delivered
        held = stream.held.get(previous) if stream.held else None
        known = length if number <= stream.delivered else 0 if held is None else held.known(run)
        if known:
            stream.overtaken += 0 if flags & (REPAIR | SECOND_PATH) else known
            self._count_duplicates(flags, known)
        if not known and run.total == length and held is None and previous == before and not flags & PARITY:
            stream.delivered = number
            self._deliver(stream, run.data)
        elif known < length:
            self._hold(stream, previous, run)
        if stream.held and (held is None or held.count == held.total or stream.delivered != before):
            self._release(stream)
        if stream.delivered == before and stream in self._unreported and not flags & REPAIR:
            return  # a report is due already, and nothing has happened to bring it forward
        self._unreported[stream] = None
        if flags & CONFIRM and stream.delivered != before:
            self._timer.by(now_us)
        elif stream.unreported_bytes >= REPORT_EVERY_BYTES and stream.delivered != before:
            self._timer.by(max(now_us, self._reported_us + MIN_REPORT_GAP_US))
        else:
            self._timer.by(now_us + (REPAIR_REPORT_US if flags & REPAIR else report_delay_us(len(self._members.by_id))))

    def _count_duplicates(self, flags: int, count: int) -> None:
        if flags & (REPAIR | SECOND_PATH) == SECOND_PATH:
            self._context.counters["spare_copies"] += count
        else:
            self._context.drops["duplicate"] += count

    def _stream(self, source: NodeId, flags: int) -> _Stream:
        key = source, flags & (URGENT | BULK)
        stream = self._streams.get(key)
        return self._streams.put(key, _Stream(source, priority_of(flags))) if stream is None else stream

    def _is_full(self, priority: Priority) -> bool:
        limit_bytes = self._max_held_bytes
        return self.held_bytes > limit_bytes and RESERVED_SHARE * self._held_bytes_of[priority] > limit_bytes

    def _hold(self, stream: _Stream, previous: int, run: FragmentRun) -> None:
        if self._is_full(stream.priority) and not (previous == stream.delivered and self._favours(stream)):
            self._context.drops["inbox_full"] += run.length
            return
        held, total = stream.held.get(previous), total_of(run) if run.flags & PARITY else run.total
        if held is None:
            held = stream.held[previous] = _Held(run.number, total, stream.priority)
            self._waiting[stream] = None
        elif held.number != run.number:
            raise WireError("two batches claim one place")
        if run.flags & PARITY:
            self._add_parity(held, total, run)
        else:
            self._add(held, run)
        if held.parity is not None and not held.is_whole() and (data := held.parity.rebuild(held)) is not None:
            self._context.counters["fragments_rebuilt"] += held.total - held.count
            held.complete(data)

    def _add_parity(self, held: _Held, total: int, run: FragmentRun) -> None:
        if total != held.total:
            raise WireError("a parity fragment does not fit its batch")
        held.heard_us, held.parity = self._context.now_us, held.parity or ParityDecoder(run)
        self._account(held, held.parity.add(run) * (run.step + BOOKKEEPING_BYTES))

    def _favours(self, stream: _Stream) -> bool:
        """A full buffer still completes one batch at a time, or parts of many would block each other for good."""
        favourite = self._favourite
        if (
            favourite is None
            or favourite.delivered not in favourite.held
            or self._context.now_us - favourite.heard_us > FAVOUR_LASTS_US
        ):
            self._favourite = stream
        return self._favourite is stream and self.held_bytes < self._max_held_bytes + MAX_FAVOURED_BYTES

    def _add(self, held: _Held, run: FragmentRun) -> None:
        if run.total != held.total or held.size > MAX_BATCH_BYTES + BOOKKEEPING_BYTES * held.total:
            raise WireError("a fragment does not fit its batch")
        held.heard_us, before = self._clock.now_us, held.count
        size = held.add(run)
        self._account(held, size + BOOKKEEPING_BYTES * (held.count - before))

    def _account(self, held: _Held, change_bytes: int) -> None:
        held.size += change_bytes
        self.held_bytes += change_bytes
        self._held_bytes_of[held.priority] += change_bytes

    def _free(self, held: _Held) -> None:
        self._account(held, -held.size)

    def _release(self, stream: _Stream) -> None:
        while stream.delivered in stream.held:
            held = stream.held[stream.delivered]
            if not held.is_whole():
                break
            self._free(stream.held.pop(stream.delivered))
            stream.delivered = held.number
            self._deliver(stream, held.joined())

    def _take_best_effort(self, run: FragmentRun) -> None:
        flags, source, number, total, length, data = run.flags, run.source, run.number, run.total, run.length, run.data
        if flags & PARITY:
            raise WireError("a best-effort batch has no parity")
        priority = priority_of(flags)
        recent = self._recent_numbers(source, priority) if flags & SECOND_PATH else None
        held = self._unordered.get((source, number)) if total > 1 else None
        is_delivered = recent is not None and recent[number % RECENT_BATCHES] >= number
        known = length if is_delivered else 0 if held is None else held.known(run)
        if known:
            self._count_duplicates(flags, known)
            if known == length:
                return
        if total > 1:
            if self._is_full(priority):
                self._context.drops["inbox_full"] += run.length
                return
            if held is None:
                held = self._unordered[source, number] = _Held(number, total, priority)
            self._add(held, run)
            if not held.is_whole():
                return
            self._free(self._unordered.pop((source, number)))
            data = held.joined()
        if recent is not None:
            recent[number % RECENT_BATCHES] = number
        self._hand_over(source, priority, data, None)

    def _recent_numbers(self, source: NodeId, priority: Priority) -> array[int]:
        """A duplicate window: the highest batch delivered, by number modulo its size. Older ones count as delivered."""
        key = source, priority
        return self._recent.put(key, self._recent.get(key) or array("q", [0]) * RECENT_BATCHES)

    def _deliver(self, stream: _Stream, data: bytes) -> None:
        try:
            self._hand_over(stream.source, stream.priority, data, stream)
        except WireError:
            self._context.drops["malformed"] += 1
            self._tell_of_gap(stream, 1, False)

    def _hand_over(self, source: NodeId, priority: Priority, data: bytes, stream: _Stream | None) -> None:
        context = self._context
        name, served, events, (origin, foreign_replies, terms) = batches.decode(data)
        if name != self._last_name and not is_node_name(name):
            raise WireError("a batch's source has no proper name")
        self._last_name = name
        for reply in batches.reply_subjects(events):
            self._listener.note_request(reply, source, foreign_replies)
        queues = tuple([row[1] for row in served if row[0] == context.id]) if served else ()
        if stream is not None:
            stream.name = name
            stream.events += len(events)
            if stream.revoked:
                queues = tuple([queue for queue in queues if stream.revoked.get(queue, 0) < stream.delivered])
        if queues:
            self.last_job_us = context.now_us
        if terms is not None and terms.hand_ons:
            if not queues:
                return
            name = terms.publisher
        context.counters["events_delivered"] += len(events)
        context.counters[DELIVERED[priority]] += len(events)
        context.notices.append(
            _new_tuple(Delivery, (name, events, queues, priority, origin, stream is not None, terms))
        )

    def on_skip(self, skip: Skip) -> None:
        stream = self._stream(skip.node, skip.priority)
        stream.name, stream.heard_us = skip.name, self._context.now_us
        if skip.revoked:
            stream.revoked = dict(skip.revoked)
        if skip.through > stream.delivered:
            self._discard(stream, [previous for previous in stream.held if previous < skip.through])
            stream.delivered = skip.through
            if skip.events > stream.events or not skip.exact:
                self._tell_of_gap(stream, max(0, skip.events - stream.events), skip.exact)
            self._release(stream)
        self._unreported[stream] = None
        self._timer.by(self._context.now_us)

    def _tell_of_gap(self, stream: _Stream, missed: int, exact: bool) -> None:
        context = self._context
        stream.events += missed
        context.counters["events_missed"] += missed
        context.counters[MISSED[stream.priority]] += missed
        context.notices.append(Gap(stream.name or self._members.name_of(stream.source), missed, exact, stream.priority))

    def _discard(self, stream: _Stream, places: list[int]) -> None:
        for previous in places:
            self._free(stream.held.pop(previous))

    def _report(self) -> None:
        self._reported_us = self._context.now_us
        for stream in self._unreported:
            stream.unreported_bytes = 0
            self._streams.put((stream.source, FLAG[stream.priority]), stream)  # the last to be forgotten
            self._forwarding.send_message(stream.source, self._progress(stream, 0))
        self._unreported.clear()

    def on_poll(self, poll: Poll) -> None:
        stream = self._stream(poll.node, poll.priority)
        if poll.revoked:
            stream.revoked = dict(poll.revoked)
        self._forwarding.send_message_along(poll.way_back, self._progress(stream, poll.number))

    def _progress(self, stream: _Stream, poll: int) -> Progress:
        whole: tuple[int, ...] = ()
        bitmaps: tuple[tuple[int, bytes], ...] = ()
        for previous in sorted(stream.held)[:MAX_REPORTED_WHOLE]:
            held = stream.held[previous]
            if held.is_whole():
                whole += (held.number,)
            elif len(bitmaps) < MAX_REPORTED_PARTIAL:
                bitmaps += ((held.number, held.bitmap()),)
        flag, loss_ppm = FLAG[stream.priority], round(1e6 * self._loss.share(self._context.now_us))
        return Progress(self._context.id, stream.delivered, whole, bitmaps, stream.overtaken, poll, flag, loss_ppm)

    def expire(self) -> None:
        """Give up on what can no longer be completed."""
        now_us = self._context.now_us
        for key, held in list(self._unordered.items()):
            if now_us - held.heard_us >= FRAGMENT_PATIENCE_US:
                self._free(self._unordered.pop(key))
                self._context.drops["incomplete"] += 1
        for stream in list(self._waiting):
            self._discard(stream, [previous for previous in stream.held if previous < stream.delivered])
            if stream.source in self._members.by_id:
                stream.name = self._members.name_of(stream.source)  # for the gap, when the source itself is forgotten
            elif stream.held and self._is_abandoned(stream):
                self._tell_of_gap(stream, len(stream.held), False)
                self._discard(stream, list(stream.held))
            if not stream.held:
                del self._waiting[stream]

    def _is_abandoned(self, stream: _Stream) -> bool:
        # By now the source, if it lives, has dropped these batches too.
        return self._context.now_us - stream.heard_us > self._context.config.retention_us + FRAGMENT_PATIENCE_US

"""The receiving end of delivery: fragments in; each source's events out, once and in order, or word of a gap."""

from typing import Any, Final, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.api import Delivery, Event, Gap
from overlayd.node.context import Context
from overlayd.node.membership.members import Members
from overlayd.node.routing.forwarding import Forwarding
from overlayd.wire import batches
from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.messages import Poll, Progress, Skip
from overlayd.wire.names import is_node_name
from overlayd.wire.packets import BUDGET, CONFIRM, DEADLINE, FRAGMENT, FRAGMENT_BYTES, RELIABLE, REPAIR

MAX_SOURCES: Final = 65_536
MAX_BATCH_BYTES: Final = 17 << 20
MAX_FAVOURED_BYTES: Final = 4 * MAX_BATCH_BYTES
FAVOUR_LASTS_US: Final = 3_000_000
BOOKKEEPING_BYTES: Final = 256  # counted for each held fragment, so that empty ones are bounded too
FRAGMENT_PATIENCE_US: Final = 5_000_000  # for the rest of a best-effort batch
REPORT_EVERY_BYTES: Final = 128 << 10
REPAIR_REPORT_US: Final = 50_000  # the source waits to send the next batch
MAX_REPORTED_WHOLE: Final = 128
MAX_REPORTED_PARTIAL: Final = 4

_new_tuple: Final[Any] = tuple.__new__  # far quicker than a NamedTuple's own constructor


def report_delay_us(nodes: int) -> int:
    """How long a receiver gathers progress before it reports. The more receivers, the less each may ask of a source."""
    return max(200_000, min(500_000, 8000 * nodes), 1000 * nodes)


class _Held:
    __slots__ = ("began_us", "count", "fragments", "number", "size")

    def __init__(self, number: int, count: int, now_us: int) -> None:
        self.number = number
        self.count = count
        self.began_us = now_us
        self.fragments: dict[int, bytes] = {}
        self.size = 0

    def is_whole(self) -> bool:
        return len(self.fragments) == self.count

    def joined(self) -> bytes:
        return b"".join([self.fragments[index] for index in range(self.count)])

    def bitmap(self) -> bytes:
        bits = bytearray((self.count + 7) // 8)
        for index in self.fragments:
            bits[index >> 3] |= 1 << (index & 7)
        return bytes(bits)


class _Stream:
    __slots__ = ("delivered", "events", "heard_us", "held", "name", "overtaken", "source", "unreported_bytes")

    def __init__(self, source: NodeId) -> None:
        self.source = source
        self.name = ""
        self.delivered = 0  # the number of the last batch
        self.events = 0  # delivered, or told to be missed
        self.held: dict[int, _Held] = {}  # by the number of the batch that comes before each
        self.overtaken = 0
        self.unreported_bytes = 0
        self.heard_us = 0


class RequestListener(Protocol):
    """Hears which node each request came from, so that the reply can be sent there."""

    def note_request(self, reply: bytes, source: NodeId) -> None: ...


class ReorderBuffer:
    """Joins fragments into batches, delivers each source's batches in order, and reports progress to the source."""

    def __init__(self, context: Context, members: Members, forwarding: Forwarding, listener: RequestListener) -> None:
        self._listener = listener
        self.held_bytes = 0
        self._context = context
        self._members = members
        self._forwarding = forwarding
        self._streams: BoundedCache[NodeId, _Stream] = BoundedCache(MAX_SOURCES)
        self._waiting: dict[NodeId, _Stream] = {}  # those that hold something
        self._unordered: dict[tuple[NodeId, int], _Held] = {}
        self._unreported: dict[NodeId, _Stream] = {}
        self._max_held_bytes = context.config.max_held_bytes
        self._favourite: _Stream | None = None
        self._last_name = context.config.name
        self._timer = context.timer("report progress", self._report)

    def on_fragment(self, payload: bytes, seq_distance: int) -> None:
        flags, source, number, index, count = FRAGMENT.unpack_from(payload)
        if index >= count or seq_distance > number or number >> 62:
            raise WireError("a fragment is out of place")
        data = payload[FRAGMENT_BYTES : -BUDGET.size] if flags & DEADLINE else payload[FRAGMENT_BYTES:]
        if not flags & RELIABLE:
            self._take_best_effort(source, number, index, count, data)
            return
        stream, now_us = self._stream(source), self._context.now_us
        stream.heard_us = now_us
        stream.unreported_bytes += len(data)
        before = stream.delivered
        held = stream.held.get(number - seq_distance) if stream.held else None
        if number <= stream.delivered or (held is not None and index in held.fragments):
            stream.overtaken += not flags & REPAIR
            self._context.drops["duplicate"] += 1
        elif count == 1 and number - seq_distance == stream.delivered:
            stream.delivered = number
            self._deliver(stream, data)
        else:
            self._hold(stream, number - seq_distance, number, index, count, data)
        if stream.held:
            self._release(stream)
        self._unreported[source] = stream
        if stream.unreported_bytes >= REPORT_EVERY_BYTES or (flags & CONFIRM and stream.delivered != before):
            self._timer.by(now_us)
        else:
            self._timer.by(now_us + (REPAIR_REPORT_US if flags & REPAIR else report_delay_us(len(self._members.by_id))))

    def _stream(self, source: NodeId) -> _Stream:
        stream = self._streams.get(source)
        if stream is None:
            stream = _Stream(source)
            self._streams.put(source, stream)
        return stream

    def _hold(self, stream: _Stream, previous: int, number: int, index: int, count: int, data: bytes) -> None:
        if self.held_bytes > self._max_held_bytes and not (previous == stream.delivered and self._favours(stream)):
            self._context.drops["inbox_full"] += 1
            return
        held = stream.held.get(previous)
        if held is None:
            held = stream.held[previous] = _Held(number, count, self._context.now_us)
            self._waiting[stream.source] = stream
        elif held.number != number:
            raise WireError("two batches claim one place")
        self._add(held, index, count, data)

    def _favours(self, stream: _Stream) -> bool:
        """A full inbox still completes one batch at a time, or parts of many would block each other for good."""
        favourite = self._favourite
        if (
            favourite is None
            or favourite.delivered not in favourite.held
            or self._context.now_us - favourite.heard_us > FAVOUR_LASTS_US
        ):
            self._favourite = stream
        return self._favourite is stream and self.held_bytes < self._max_held_bytes + MAX_FAVOURED_BYTES

    def _add(self, held: _Held, index: int, count: int, data: bytes) -> None:
        if count != held.count or held.size > MAX_BATCH_BYTES + BOOKKEEPING_BYTES * count:
            raise WireError("a fragment does not fit its batch")
        if index in held.fragments:
            self._context.drops["duplicate"] += 1
            return
        held.fragments[index] = data
        held.size += len(data) + BOOKKEEPING_BYTES
        self.held_bytes += len(data) + BOOKKEEPING_BYTES

    def _release(self, stream: _Stream) -> None:
        while (held := stream.held.get(stream.delivered)) is not None and held.is_whole():
            del stream.held[stream.delivered]
            self.held_bytes -= held.size
            stream.delivered = held.number
            self._deliver(stream, held.joined())

    def _take_best_effort(self, source: NodeId, number: int, index: int, count: int, data: bytes) -> None:
        if count == 1:
            self._hand_over(source, data)
        elif self.held_bytes > self._max_held_bytes:
            self._context.drops["inbox_full"] += 1
        else:
            held = self._unordered.get((source, number))
            if held is None:
                held = self._unordered[source, number] = _Held(number, count, self._context.now_us)
            self._add(held, index, count, data)
            if held.is_whole():
                del self._unordered[source, number]
                self.held_bytes -= held.size
                self._hand_over(source, held.joined())

    def _deliver(self, stream: _Stream, data: bytes) -> None:
        try:
            delivery = self._hand_over(stream.source, data)
        except WireError:
            self._context.drops["malformed"] += 1
            self._tell(stream, 1, exact=False)
            return
        stream.name = delivery.source
        stream.events += len(delivery.events)

    def _hand_over(self, source: NodeId, data: bytes) -> Delivery:
        context = self._context
        name, served, rows = batches.decode(data)
        if name != self._last_name and not is_node_name(name):
            raise WireError("a batch's source has no proper name")
        self._last_name = name
        events: list[Any] = []
        for row in rows:
            events.append(_new_tuple(Event, row[:4]))
            if row[2]:
                self._listener.note_request(row[2], source)
        queues = tuple([row[1] for row in served if row[0] == context.id])
        delivery: Delivery = _new_tuple(Delivery, (name, events, queues, "normal"))
        context.counters["events_delivered"] += len(events)
        context.notices.append(delivery)
        return delivery

    def on_skip(self, skip: Skip) -> None:
        stream = self._stream(skip.node)
        stream.name, stream.heard_us = skip.name, self._context.now_us
        if skip.through > stream.delivered:
            self._discard(stream, [previous for previous in stream.held if previous < skip.through])
            stream.delivered = skip.through
            if skip.events > stream.events or not skip.exact:
                self._tell(stream, max(0, skip.events - stream.events), skip.exact)
            self._release(stream)
        self._unreported[skip.node] = stream
        self._timer.by(self._context.now_us)

    def _tell(self, stream: _Stream, missed: int, exact: bool) -> None:
        stream.events += missed
        self._context.counters["events_missed"] += missed
        self._context.notices.append(Gap(stream.name or self._members.name_of(stream.source), missed, exact))

    def _discard(self, stream: _Stream, places: list[int]) -> None:
        for previous in places:
            self.held_bytes -= stream.held.pop(previous).size

    def _report(self) -> None:
        for source, stream in self._unreported.items():
            stream.unreported_bytes = 0
            self._streams.put(source, stream)  # an active source is the last to be forgotten
            self._forwarding.send_message(source, self._progress(stream, 0))
        self._unreported.clear()

    def on_poll(self, poll: Poll) -> None:
        self._forwarding.send_message_along(poll.way_back, self._progress(self._stream(poll.node), poll.number))

    def _progress(self, stream: _Stream, poll: int) -> Progress:
        earliest = [stream.held[previous] for previous in sorted(stream.held)[:MAX_REPORTED_WHOLE]]
        whole = tuple([held.number for held in earliest if held.is_whole()])
        partial = [held for held in earliest if not held.is_whole()][:MAX_REPORTED_PARTIAL]
        bitmaps = tuple([(held.number, held.bitmap()) for held in partial])
        return Progress(self._context.id, stream.delivered, whole, bitmaps, stream.overtaken, poll)

    def expire(self) -> None:
        """Give up on what can no longer be completed."""
        now_us = self._context.now_us
        for key, held in list(self._unordered.items()):
            if now_us - held.began_us < FRAGMENT_PATIENCE_US * (1 + held.count // 1024):
                continue
            self.held_bytes -= self._unordered.pop(key).size
            self._context.drops["incomplete"] += 1
        for source, stream in list(self._waiting.items()):
            self._discard(stream, [previous for previous in stream.held if previous < stream.delivered])
            if source in self._members.by_id:
                stream.name = self._members.name_of(source)  # for the gap, when the source itself is forgotten
            elif stream.held and self._is_abandoned(stream):
                self._tell(stream, len(stream.held), exact=False)
                self._discard(stream, list(stream.held))
            if not stream.held:
                del self._waiting[source]

    def _is_abandoned(self, stream: _Stream) -> bool:
        # By now the source, if it lives, has dropped these batches too.
        return self._context.now_us - stream.heard_us > self._context.config.retention_us + FRAGMENT_PATIENCE_US

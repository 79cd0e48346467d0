"""Gathers the events of one turn into batches. Nothing is held back to fill one."""

from typing import Final

from overlayd.node.api import Event, Options, Priority, Published, PublishError, Receipt
from overlayd.node.context import Context
from overlayd.node.delivery.retransmit_buffer import RetransmitBuffer
from overlayd.node.delivery.source import Source
from overlayd.node.membership.members import Member, Members
from overlayd.node.planning.recipients import RecipientResolver, Recipients
from overlayd.node.priorities import PUBLISHED
from overlayd.wire import batches

# No event of a batch is delivered before all of it has come, so a batch is one datagram or a millisecond's worth.
MIN_GATHERED_BYTES: Final = 1000
MAX_GATHERED_BYTES: Final = 256 << 10
GATHERED_S: Final = 0.001
# A batch is tiny if a copy for each receiver takes one datagram in all, or less of the uplink's time than the batch
# takes of the processor's.
MIN_TINY_BYTES: Final = 1200
TINY_S: Final = 0.0001
MAX_TINY_BATCHES: Final = 1024  # that wait to be regrouped; their copies are limited to so many full batches:
MAX_REGROUPED_BATCHES: Final = 16


class Batcher:
    """Takes published events, and joins those in a row that have the same recipients.

    When the recipients change with every event, that makes a tiny batch of each. A burst of those is regrouped into one
    batch for each receiver, which keeps every receiver's order, and costs the same however many sets there were.
    """

    def __init__(
        self,
        context: Context,
        members: Members,
        resolver: RecipientResolver,
        retransmit_buffer: RetransmitBuffer,
        source: Source,
    ) -> None:
        self.events: list[Event] = []  # of the open batch; empty only when there is nothing to flush
        self._context = context
        self._members = members
        self._resolver = resolver
        self._lanes = retransmit_buffer.lanes
        self._source = source
        self._max_event_bytes = context.config.max_event_bytes
        self._recipients: Recipients | None = None
        self._size = 0
        self._full_bytes = 0
        self._max_tiny_bytes = 0
        self._tiny: list[tuple[Recipients, list[Event]]] = []  # closed, and older than the open batch
        self._tiny_bytes = 0  # with a copy for each receiver
        self._tickets = 0

    def publish(self, event: Event, options: Options, *, is_counted: bool = True) -> Published:
        size = len(event.data) + len(event.headers)
        if size > self._max_event_bytes:
            raise PublishError(f"an event of {size} bytes is over this node's limit of {self._max_event_bytes}")
        recipients = self._resolver.find(event.subject, options, event.reply)
        counters = self._context.counters
        counters["events_published"] += is_counted
        counters[PUBLISHED[options.priority]] += is_counted
        self._lanes[options.priority].events += options.reliable
        if options.receipt:
            return self._publish_with_receipt(event, recipients)
        if recipients.flow.receivers:
            self.add(event, recipients)
        return recipients.published

    def publish_burst(self, events: list[Event], options: Options) -> Published | None:
        """Takes events of one subject and header block, with no reply subject or receipt, for one look-up.

        Gives None, and takes nothing, if they have to be published one by one.
        """
        recipients = self._resolver.find(events[0].subject, options)
        if recipients.queues or recipients.published.local_queues or batches.largest(events) > self._max_event_bytes:
            return None
        counters = self._context.counters
        counters["events_published"] += len(events)
        counters[PUBLISHED[options.priority]] += len(events)
        self._lanes[options.priority].events += options.reliable * len(events)
        start = 0
        while start < len(events) and recipients.flow.receivers:
            self.add(events[start], recipients)  # which opens a batch if need be; then as many more as fit
            end, size = batches.fitting(events, start + 1, self._full_bytes - self._size)
            self.events += events[start + 1 : end]
            self._size += size
            start = end
        return recipients.published

    def _publish_with_receipt(self, event: Event, recipients: Recipients) -> Published:
        self._tickets += 1
        if recipients.flow.receivers:
            self.flush()
            self._source.send(recipients, [event], self._tickets)
        else:
            self._context.notices.append(Receipt(self._tickets, (), recipients.unaddressed()))
        return recipients.published._replace(ticket=self._tickets)

    def add(self, event: Event, recipients: Recipients) -> None:
        size = event.batch_bytes()
        gathering = self._recipients
        joins = gathering is recipients or (
            gathering is not None and gathering.flow is recipients.flow and gathering[:4] == recipients[:4]
        )
        if not joins or self._size + size > self._full_bytes:
            self._close()
            self._recipients = recipients
            if gathering is None:
                self._fit_limits()
        self.events.append(event)
        self._size += size

    def _fit_limits(self) -> None:
        bytes_per_s = self._members.own.advertisement.uplink_bps / 8
        self._full_bytes = min(MAX_GATHERED_BYTES, max(MIN_GATHERED_BYTES, int(GATHERED_S * bytes_per_s)))
        self._max_tiny_bytes = max(MIN_TINY_BYTES, int(TINY_S * bytes_per_s))

    def flush(self) -> None:
        """Send all that has been gathered. The node calls this whenever it has run out of input."""
        self._close()
        if self._tiny:
            self._send_tiny()

    def _close(self) -> None:
        recipients, events = self._recipients, self.events
        if recipients is None:
            return
        copies_bytes = self._size * len(recipients.flow.receivers)
        self.events, self._recipients, self._size = [], None, 0
        if recipients.can_regroup and copies_bytes <= self._max_tiny_bytes:
            self._tiny.append((recipients, events))
            self._tiny_bytes += copies_bytes
            if len(self._tiny) >= MAX_TINY_BATCHES or self._tiny_bytes >= MAX_REGROUPED_BATCHES * self._full_bytes:
                self._send_tiny()
            return
        try:
            if self._tiny:
                self._send_tiny()
        finally:
            self._source.send(recipients, events)

    def _send_tiny(self) -> None:
        tiny, self._tiny, self._tiny_bytes = self._tiny, [], 0
        by_receiver: dict[tuple[Member, Priority, bool], list[Event]] = {}
        for recipients, events in tiny if len(tiny) > 1 else ():
            options = recipients.flow.options
            for member in recipients.flow.receivers:
                by_receiver.setdefault((member, options.priority, options.reliable), []).extend(events)
        regrouped = 0 < len(by_receiver) < len(tiny)
        if regrouped:
            tiny = [(self._resolver.alone(*key), events) for key, events in by_receiver.items()]
        fault: Exception | None = None
        for recipients, events in tiny:
            try:
                self._source.send(recipients, events, regrouped=regrouped)
            except Exception as error:  # that batch is left to repair, and the others still have to go
                fault = error
        if fault is not None:
            raise fault

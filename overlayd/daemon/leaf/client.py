"""What goes to a leaf: events, and the subscriptions for which it is to send its own."""

import asyncio
from collections import OrderedDict
from itertools import islice
from typing import Protocol

from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.broker.client import Client
from overlayd.daemon.broker.write_buffer import WriteBuffer
from overlayd.daemon.leaf.fences import Fence
from overlayd.daemon.leaf.identity import Identity
from overlayd.daemon.leaf.interests import Key, MeshInterests
from overlayd.daemon.leaf.protocol import LOCAL_PREFIXES, encode_interest, encode_message, encode_warning
from overlayd.daemon.net.driver import now_us
from overlayd.node.api import Delivery, Event, Priority
from overlayd.node.pattern_index import PatternIndex
from overlayd.text import quoted
from overlayd.wire.subjects import is_subject

INTERESTS_PER_TURN = 512
MAX_REPLY_SUBJECTS = 16_384
REPLY_LASTS_US = 10_000_000  # by then the requester's own subscription has spread
WARNING_INTERVAL_US = 1_000_000  # each one is a line in the leaf's log

# A subscriber at QoS 1 or 2 passes over a message with one of these, and waits for a copy from its own site's store.
_MQTT_STORED = (b"\r\nNmqtt-Pub:1", b"\r\nNmqtt-Pub:2")
_MQTT_UNSTORED = b"\r\nNmqtt-Pub:0"


class Input(Protocol):
    """The reading side of a leaf's connection."""

    def work(self) -> None:
        """Goes on with the operations that are waiting."""

    def cut_off_as_slow(self) -> None:
        """More waits to be written than the limit allows."""


class Leaf(Client):
    """A nats-server, as a client of the broker that stands for all of its own."""

    def __init__(
        self, label: str, broker: Broker, interests: MeshInterests, write_buffer: WriteBuffer, connection: Input
    ) -> None:
        super().__init__(label)
        self.is_server, self.echo = True, False
        self.takes_headers = False
        self.fence: Fence = set()
        self.sent_events = 0
        self._broker = broker
        self._interests = interests
        self._write_buffer = write_buffer
        self._connection = connection
        self._wants_flush = False
        self._told: dict[Key, int] = {}  # the weights that the leaf has
        self._told_plain: PatternIndex[bytes] = PatternIndex()
        self._stale: OrderedDict[Key, None] = OrderedDict()  # those that may differ from the mesh's
        self._replies: OrderedDict[bytes, int] = OrderedDict()  # subjects that it is told of until a time
        self._next_warning_us = 0

    def introduce(self, identity: Identity) -> None:
        self.label += f" {quoted(identity.name)}"
        self.origin, self.takes_headers = identity.origin, identity.takes_headers
        # Of a cluster, this node does not see every responder.
        self.wants_no_responders = identity.takes_headers and not identity.cluster

    def send(self, data: bytes, priority: Priority = "normal", events: int = 0) -> bool:
        """Says whether there was room."""
        write_buffer = self._write_buffer
        if not self.is_open:
            return False
        if not write_buffer.has_room(priority):
            self._connection.cut_off_as_slow()
            return False
        write_buffer.add(data, priority, events)
        self._flush_soon()
        return True

    def warn(self, text: str) -> None:
        """Puts a line in the leaf's log, unless it has just had one."""
        if now_us() >= self._next_warning_us:
            self._next_warning_us = now_us() + WARNING_INTERVAL_US
            self.send(encode_warning(text))

    # Events

    def is_congested(self) -> bool:
        return self._write_buffer.paused

    def declines(self, delivery: Delivery) -> bool:
        return delivery.origin == self.origin or (delivery.source, delivery.priority) in self.fence

    def forward(self, event: Event, source: bytes, queues: list[bytes], priority: Priority) -> bool:
        if event.subject.startswith(LOCAL_PREFIXES):
            return False
        if event.reply:
            self._expect_reply(event.reply)
        if event.headers:
            event = event.with_headers(_as_unstored(event.headers) if self.takes_headers else b"")
        if not self.send(encode_message(event, queues), priority, 1):
            return False
        self.sent_events += 1
        return True

    def send_answer(self, sid: bytes, subject: bytes, data: bytes) -> None:
        self.send(encode_message(Event(subject, data)))

    def send_no_responders(self, sid: bytes, request: Event) -> None:
        """The leaf sees to this itself, unless it still knows of subscribers at a node that has just gone."""
        if not self._broker.has_subscribers(request.subject):  # its own clients may be answering
            headers = b"NATS/1.0 503\r\nNats-Subject: %b\r\n\r\n" % request.subject
            self.send(encode_message(Event(request.reply, b"", b"", headers)))

    def refuse(self, subject: bytes, cause: str) -> None:
        self.warn(f"overlayd refused a message to {quoted(subject)}: {cause}")

    def refuse_oversized(self) -> None:
        self.warn("overlayd refused a message that is larger than its --max-event")

    def resume(self) -> None:
        self._connection.work()

    def flush(self) -> None:
        for key in list(islice(self._stale, INTERESTS_PER_TURN)):
            self._stale.pop(key, None)
            self._tell(key)
        self._wants_flush = False
        self._write_buffer.flush()
        if self._stale:
            asyncio.get_running_loop().call_soon(self._go_on_telling)

    def _flush_soon(self) -> None:
        if not self._wants_flush:
            self._wants_flush = True
            self._broker.flush_soon(self)

    # Subscriptions

    def start_following(self, loop_probe: bytes) -> None:
        """The probe goes first, so that a loop is found before any event can take it."""
        self.send(encode_interest(loop_probe, b"", 1), "urgent")
        self._interests.followers[self] = None
        self._stale = OrderedDict.fromkeys(self._interests.everything())
        self._flush_soon()

    def stop_following(self) -> None:
        self._interests.followers.pop(self, None)
        self._stale.clear()

    def reconsider(self, key: Key) -> None:
        self._stale[key] = None
        self._flush_soon()

    def expire_replies(self) -> None:
        replies, now = self._replies, now_us()
        while replies and (len(replies) > MAX_REPLY_SUBJECTS or next(iter(replies.values())) < now):
            self.reconsider((replies.popitem(last=False)[0], b""))

    def _expect_reply(self, subject: bytes) -> None:
        """A leaf sends a reply only if it knows of a subscriber, and a request can outrun the news of its inbox."""
        if not self._told_plain.match(subject) and is_subject(subject) and not subject.startswith(LOCAL_PREFIXES):
            self._replies[subject] = now_us() + REPLY_LASTS_US
            self._tell((subject, b""))
            self.expire_replies()

    def _tell(self, key: Key) -> None:
        pattern, queue = key
        weight = self._interests.weight_beyond(self.origin, key)
        if not queue:
            if weight:
                self._replies.pop(pattern, None)
            weight = int(weight > 0 or pattern in self._replies)
        if weight == self._told.get(key, 0):
            return
        self.send(encode_interest(pattern, queue, weight), "urgent")  # ahead of a request that needs it
        if weight:
            self._told[key] = weight
        else:
            del self._told[key]
        if not queue:
            (self._told_plain.add if weight else self._told_plain.discard)(pattern, pattern)

    def _go_on_telling(self) -> None:
        self._flush_soon()
        self._broker.flush()


def _as_unstored(headers: bytes) -> bytes:
    """Makes an MQTT message one of QoS 0, since the store that it went into stays at its own site."""
    for stored in _MQTT_STORED:
        headers = headers.replace(stored, _MQTT_UNSTORED)
    return headers

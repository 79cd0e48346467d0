"""Passes events between this node's clients and the mesh."""

import json
import random
from collections.abc import Callable, Sequence
from dataclasses import replace

from overlayd.daemon.broker.client import Client
from overlayd.daemon.broker.subscriptions import Subscription, Subscriptions
from overlayd.daemon.broker.write_buffer import Counters
from overlayd.daemon.config.publish_policy import PublishPolicies, PublishPolicy, Rule, is_text
from overlayd.daemon.logs import report
from overlayd.daemon.nats.protocol import PAYLOAD_TOO_LARGE
from overlayd.node.api import Delivery, Event, Gap, Options, PublishError, Receipt
from overlayd.node.core import Node
from overlayd.text import printable, quoted
from overlayd.wire.subjects import is_subject

RESERVED_PREFIX = b"$OVERLAY."
EXTRAS_SUBJECT = b"$OVERLAY.EXTRAS"


class Broker:
    def __init__(self, node: Node, name: str, rules: Sequence[Rule], max_event_bytes: int) -> None:
        self.counters = Counters()
        self.policies = PublishPolicies(rules)
        self.unflushed: list[Client] = []
        self.interests_changed = False  # a subscription reached its limit after the node's turn
        self._node = node
        self._name = name
        self._max_event_bytes = max_event_bytes
        self._source = name.encode()
        self._subscriptions = Subscriptions()
        self._wanting_extras: dict[Client, None] = {}
        self._awaiting_receipt: dict[int, Callable[[Receipt], None]] = {}
        self._rng = random.Random()

    def subscribe(self, client: Client, sid: bytes, pattern: bytes, queue: bytes) -> None:
        """Raises OverlaydError when the node can take no more."""
        if not pattern.startswith(RESERVED_PREFIX):
            self._node.subscribe(pattern, queue)
        elif pattern == EXTRAS_SUBJECT and client.takes_headers:
            client.extras_sid = sid
            self._wanting_extras[client] = None
        client.subscriptions[sid] = subscription = Subscription(client, sid, pattern, queue)
        self._subscriptions.add(subscription)

    def unsubscribe(self, subscription: Subscription) -> None:
        client = subscription.client
        if client.subscriptions.get(subscription.sid) is not subscription:
            return
        del client.subscriptions[subscription.sid]
        self._subscriptions.remove(subscription)
        if not subscription.pattern.startswith(RESERVED_PREFIX):
            self._node.unsubscribe(subscription.pattern, subscription.queue)
        elif subscription.sid == client.extras_sid:
            client.extras_sid = None
            del self._wanting_extras[client]

    def publish(self, client: Client, event: Event, now_us: int) -> None:
        subject, data, reply, headers = event
        sending = self.policies.look_up(subject, headers)
        try:
            if sending.refusal:
                raise PublishError(sending.refusal)
            if reply and not is_text(reply):
                raise PublishError(f"{quoted(reply)} is not a subject to reply to")
            if client.pedantic and sending.has_wildcard:
                raise PublishError(f"{quoted(subject)} has a wildcard")
            if headers:
                if len(sending.headers) + len(data) > self._max_event_bytes:
                    client.cut_off(PAYLOAD_TOO_LARGE)
                    return
                event = Event(subject, data, reply, sending.headers)
            options = sending.options if client.echo else self._passing_over(client, subject, sending.options)
            nodes, local, local_queues, ticket, flow = self._node.publish(event, options, now_us)
        except PublishError as error:
            self._refuse(client, subject, sending, str(error))
            return
        self.counters.published += 1
        if flow is not None:
            client.flows[id(flow)] = flow
        served = 0
        if local or local_queues:
            served = self._serve(event, self._source, local, local_queues, None if client.echo else client)
        if sending.confirm_to:
            self.answer(client, sending.confirm_to, {"nodes": nodes + bool(served)})
        if sending.receipt_to:
            self._await_receipt(client, sending.receipt_to, ticket, bool(served))
        if reply and not nodes and not served and client.no_responders:
            self._tell(client, reply, b"", b"NATS/1.0 503\r\nNats-Subject: %b\r\n\r\n" % subject)

    def answer(self, client: Client, subject: bytes, content: object) -> None:
        """Sends JSON to the client's own subscription to `subject`, and to nobody else."""
        self._tell(client, subject, json.dumps(content).encode(), b"")

    def deliver(self, delivery: Delivery) -> None:
        source, queues = delivery.source.encode(), delivery.queues
        self.counters.received += len(delivery.events)
        for event in delivery.events:
            if not self._serve(event, source, True, queues, None):
                self.counters.unclaimed += 1

    def tell_of_gap(self, gap: Gap) -> None:
        self.counters.missed += gap.missed
        missed = f"missed {'' if gap.exact else 'at least '}{gap.missed}" if gap.missed else "may have missed"
        report("warning", "gap", f"{missed} events from {gap.source}, which no longer has them; see --retention")
        # Nobody here knows the subjects of events that never came, so every subscription hears of it.
        for client in list(self._wanting_extras):
            for sid in [sid for sid in client.subscriptions if sid != client.extras_sid]:
                client.send_gap(sid, b"lost", gap.missed, gap.exact, gap.source.encode())

    def hand_over(self, receipt: Receipt) -> None:
        if (send := self._awaiting_receipt.pop(receipt.ticket, None)) is not None:
            send(receipt)

    def flush(self) -> None:
        unflushed = self.unflushed
        while unflushed:
            unflushed.pop().flush()

    def _passing_over(self, client: Client, subject: bytes, options: Options) -> Options:
        """A queue group whose only member here is a publisher that wants no echo must be served elsewhere."""
        queues = self._subscriptions.match(subject).queues
        if not queues:
            return options
        only_its = [queue for queue, members in queues.items() if all(each.client is client for each in members)]
        return replace(options, not_here=frozenset(only_its)) if only_its else options

    def _serve(self, event: Event, source: bytes, plain: bool, queues: tuple[bytes, ...], skip: Client | None) -> int:
        """Returns the number of subscriptions that the event was meant for."""
        matches = self._subscriptions.match(event.subject)
        chosen = matches.plain if plain else []
        for queue in queues:
            members = [
                each for each in matches.queues.get(queue, ()) if each.client is not skip and each.client.is_open
            ]
            if members:
                keeping_up = [member for member in members if not member.client.write_buffer.paused]
                chosen = [*chosen, self._rng.choice(keeping_up or members)]
        served = 0
        for subscription in chosen:
            if subscription.client is not skip:
                served += 1
                if not subscription.client.send_event(subscription.sid, event, source):
                    self.counters.dropped += 1
                    continue
                subscription.count += 1
                if subscription.count == subscription.limit:
                    self.unsubscribe(subscription)
                    self.interests_changed = True
        return served

    def _tell(self, client: Client, subject: bytes, data: bytes, headers: bytes) -> None:
        own = [each for each in self._subscriptions.match(subject).plain if each.client is client]
        if own:
            # Of a client's inbox and its `>`, the inbox is the one that waits for this.
            subscription = max(own, key=lambda each: len(each.pattern))
            client.send_message(subscription.sid, subject, data, headers=headers)
            subscription.count += 1
            if subscription.count == subscription.limit:
                self.unsubscribe(subscription)

    def _refuse(self, client: Client, subject: bytes, sending: PublishPolicy, cause: str) -> None:
        self.counters.refused += 1
        answer_to = sending.confirm_to or sending.receipt_to
        if answer_to and any(each.client is client for each in self._subscriptions.match(answer_to).plain):
            self.answer(client, answer_to, {"error": cause})
            return
        report("warning", "refused", f"refused a publish by {client.label} to {quoted(subject)}: {cause}")
        if client.pedantic and not is_subject(subject):
            client.send_error("Invalid Publish Subject")
        else:
            # This is the one error that client libraries pass on to the application without closing for good.
            client.send_error(f"Permissions Violation for Publish to {quoted(subject)}: {printable(cause)}")

    def _await_receipt(self, client: Client, subject: bytes, ticket: int, served_here: bool) -> None:
        def send(receipt: Receipt) -> None:
            reached = {*receipt.reached, self._name} if served_here else receipt.reached
            self.answer(client, subject, {"reached": sorted(reached), "unreached": sorted(receipt.unreached)})

        if ticket:
            self._awaiting_receipt[ticket] = send
        else:
            send(Receipt(0, (), ()))

"""Passes events between this node's clients and the mesh."""

import asyncio
from collections.abc import Sequence
from typing import Any, Protocol

from overlayd.daemon.broker.client import Client, Subscription
from overlayd.daemon.broker.counters import Counters
from overlayd.daemon.broker.fanout import Fanout
from overlayd.daemon.broker.publishing import Publishing
from overlayd.daemon.broker.subscriptions import Subscriptions
from overlayd.daemon.broker.turns import Turns
from overlayd.daemon.config.publish_policy import PublishPolicies, Rule
from overlayd.daemon.logs import report
from overlayd.node.api import Delivery, Event, Gap, Options, Receipt
from overlayd.node.core import Node

RESERVED_PREFIX = b"$OVERLAY."
REDELIVERED = b"\r\nOverlay-Redelivered: true\r\n"
UNSUBSCRIBES_PER_TURN = 256


class InterestListener(Protocol):
    """Follows the subscriptions of this node's clients."""

    def on_interest(self, subscription: Subscription, change: int) -> None:
        """`change` subscribers have come, or have gone if it is negative."""


class Broker:
    """Keeps the clients' subscriptions, publishes their events, and hands them the events that they want."""

    def __init__(self, node: Node, turns: Turns, rules: Sequence[Rule], read_ahead_bytes: int) -> None:
        self.name = node.context.config.name
        self.turns = turns
        self.counters = Counters()
        self.policies = PublishPolicies(rules)
        self._node = node
        self._subscriptions = Subscriptions()
        self._fanout = Fanout(self._subscriptions, self.counters, self)
        self._publishing = Publishing(node, turns, self._subscriptions, self._fanout, self.counters, read_ahead_bytes)
        self.held = self._publishing.held
        self._interest_listeners: list[InterestListener] = []
        self._gap_watchers: dict[Client, None] = {}
        self._unflushed: list[Client] = []

    # Subscriptions

    def subscribe(self, client: Client, sid: bytes, pattern: bytes, queue: bytes, weight: int = 1) -> None:
        """Raises OverlaydError when the node can take no more."""
        subscription = Subscription(client, sid, pattern, queue, 0)
        self.set_weight(subscription, weight)
        self._subscriptions.add(subscription)

    def set_weight(self, subscription: Subscription, weight: int) -> None:
        """Says how many subscribers a server's subscription stands for."""
        change, pattern = weight - subscription.weight, subscription.pattern
        if change and not pattern.startswith(RESERVED_PREFIX):
            if change > 0:
                self._node.subscribe(pattern, subscription.queue, change)
            else:
                self._node.unsubscribe(pattern, subscription.queue, -change)
            self.held.on_subscriptions_changed()
            for listener in self._interest_listeners:
                listener.on_interest(subscription, change)
        subscription.weight = weight

    def unsubscribe(self, subscription: Subscription) -> None:
        if subscription.client.subscriptions.get(subscription.sid) is subscription:
            self._subscriptions.remove(subscription)
            self.set_weight(subscription, 0)

    def on_limit_reached(self, subscription: Subscription) -> None:
        self.unsubscribe(subscription)
        self.turns.turn_soon()

    def remove(self, client: Client) -> None:
        """Forgets a client whose connection has ended. What it has published is still sent."""
        self._gap_watchers.pop(client, None)
        self.held.on_flush(client)
        self.unsubscribe_all(client)

    def unsubscribe_all(self, client: Client) -> None:
        """Ends a client's subscriptions, over several turns if they are many."""
        self._unsubscribe_all(list(client.subscriptions.values()))

    def has_subscribers(self, subject: bytes) -> bool:
        """Whether any client of this node wants the subject."""
        return self._subscriptions.is_wanted(subject)

    def watch_interest(self, listener: InterestListener) -> None:
        """Tells the listener of every subscription that there is, and from then on of every change."""
        self._interest_listeners.append(listener)
        for client in self._subscriptions.clients:
            for subscription in client.subscriptions.values():
                if not subscription.pattern.startswith(RESERVED_PREFIX):
                    listener.on_interest(subscription, subscription.weight)

    def watch_gaps(self, client: Client) -> None:
        self._gap_watchers[client] = None

    def _unsubscribe_all(self, left: list[Subscription]) -> None:
        for _ in range(min(len(left), UNSUBSCRIBES_PER_TURN)):
            self.unsubscribe(left.pop())
        self.turns.turn_soon()
        if left:
            asyncio.get_running_loop().call_soon(self._unsubscribe_all, left)

    # From clients

    def publish(self, client: Client, event: Event, now_us: int, queues: frozenset[bytes] | None = None) -> None:
        """Takes an event, for all queue groups or only for `queues`. Afterwards the client may be held."""
        self._publishing.publish(client, [event], self.policies, now_us, queues)

    def publish_from(self, client: Client, operations: list[Any], start: int, now_us: int) -> int:
        """Takes the event at `start` and those that follow it, for less than one by one, and says where it stopped.

        It stops when the client is held, and before anything that is no event or whose subject begins with `$`.
        """
        return self._publishing.publish_from(client, operations, start, self.policies, now_us)

    def on_flush(self, client: Client) -> None:
        """Call this before telling a client that its publishes have been read. Later ones then keep behind them."""
        self.held.on_flush(client)

    # From the node

    def deliver(self, delivery: Delivery) -> None:
        events = list(map(_marked_redelivered, delivery.events)) if delivery.redelivered else delivery.events
        skip = {server for server in self._subscriptions.servers if server.declines(delivery)}
        self.counters.received += len(events)
        self.counters.unclaimed += self._fanout.serve(
            events, delivery.source.encode(), delivery.plain, delivery.queues, skip, delivery
        )

    def hand_on(self, event: Event, queue: bytes, came_with: Delivery | Options) -> bool:
        self.turns.turn_soon()
        return self._node.hand_on(event, queue, came_with)

    def tell_of_gap(self, gap: Gap) -> None:
        self.counters.missed += gap.missed
        missed = f"missed {'' if gap.exact else 'at least '}{gap.missed}" if gap.missed else "may have missed"
        report("warning", "gap", f"{missed} events from {gap.source}, which no longer has them; see --retention")
        for client in list(self._gap_watchers):
            client.send_gap(gap)

    def hand_over(self, receipt: Receipt) -> None:
        self._publishing.on_receipt(receipt)

    def end_turn(self) -> None:
        """Writes the turn's output, and lets held publishes go on if they can."""
        self.flush()
        if self.held.events:
            self.held.release_soon()

    # To clients

    def answer(self, client: Client, subject: bytes, content: object) -> bool:
        """Sends JSON to the client's own subscription to `subject`, and to nobody else. Says whether it has one."""
        return self._fanout.answer(client, subject, content)

    def flush_soon(self, client: Client) -> None:
        """Has `client.flush` called at the end of this turn."""
        self._unflushed.append(client)

    def flush(self) -> None:
        unflushed = self._unflushed
        while unflushed:
            unflushed.pop().flush()


def _marked_redelivered(event: Event) -> Event:
    if REDELIVERED in event.headers:
        return event
    return event.with_headers((event.headers[:-4] or b"NATS/1.0") + REDELIVERED + b"\r\n")

# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""Gives events and answers to the subscriptions of this node's clients."""

import json
import random
from collections.abc import Collection
from typing import Protocol

from overlayd.daemon.broker.client import Client, Subscription
from overlayd.daemon.broker.counters import Counters
from overlayd.daemon.broker.subscriptions import Subscriptions
from overlayd.node.api import Delivery, Options, Priority
from overlayd.wire.batches import Event


class FanoutListener(Protocol):
    """Hears of what serving an event leaves to be done."""

    def on_limit_reached(self, subscription: Subscription) -> None:
        """The subscription has had as many messages as its client asked for."""

    def hand_on(self, event: Event, queue: bytes, came_with: Delivery | Options) -> bool:
        """No member of the queue group here took the event. Says whether another will be looked for."""


class Fanout:
    """Makes the copies of an event: one for each plain subscription, each queue group and each server."""

    def __init__(self, subscriptions: Subscriptions, counters: Counters, listener: FanoutListener) -> None:
        self._subscriptions = subscriptions
        self._counters = counters
        self._listener = listener
        self._rng = random.Random()

    def serve(
        self,
        events: list[Event],
        source: bytes,
        plain: bool,
        queues: tuple[bytes, ...],
        skip: Collection[Client],
        came_with: Delivery | Options,
    ) -> int:
        """Serves the plain subscribers if `plain`, and one member of each of `queues`, but no client in `skip`.

        Gives the number of events that were meant for nobody.
        """
        priority, unclaimed = came_with.priority, 0
        for event in events:
            matches = self._subscriptions.match(event.subject)
            chosen, claimed = matches.plain if plain else [], False
            for queue in queues:
                member = self._pick(matches.queues.get(queue, []), skip if plain else self._served(matches.plain, skip))
                if member is not None:
                    chosen = [*chosen, member]
                elif self._listener.hand_on(event, queue, came_with):
                    claimed = True
            if chosen and self._send(event, source, priority, chosen, skip, came_with):
                claimed = True
            if not claimed:
                unclaimed += 1
        return unclaimed

    def answer(self, client: Client, subject: bytes, content: object) -> bool:
        """Sends JSON to the client's own subscription to `subject`, and to nobody else. Says whether it has one."""
        subscription = self.inbox(client, subject)
        if subscription is None:
            return False
        client.send_answer(subscription.sid, subject, json.dumps(content).encode())
        self._count(subscription)
        return True

    def tell_no_responders(self, client: Client, request: Event) -> None:
        subscription = self.inbox(client, request.reply)
        if subscription is not None:
            client.send_no_responders(subscription.sid, request)
            self._count(subscription)

    def inbox(self, client: Client, subject: bytes) -> Subscription | None:
        """The subscription that waits for an answer. Of a client's inbox and its `>`, that is the inbox."""
        longest = None
        for each in self._subscriptions.match(subject).plain:
            if each.client is client and (longest is None or len(each.pattern) > len(longest.pattern)):
                longest = each
        return longest

    def _send(
        self,
        event: Event,
        source: bytes,
        priority: Priority,
        chosen: list[Subscription],
        skip: Collection[Client],
        came_with: Delivery | Options,
    ) -> bool:
        """Says whether any of the subscriptions was not skipped."""
        claimed = False
        servers: dict[Client, list[bytes]] | None = None  # with the queue groups that each is to serve
        for subscription in chosen:
            client = subscription.client
            if skip and client in skip:
                continue
            claimed = True
            if client.is_server:
                servers = servers or {}
                its_queues = servers.setdefault(client, [])
                if subscription.queue:
                    its_queues.append(subscription.queue)
            elif client.send_event(subscription.sid, event, source, priority):
                self._count(subscription)
            else:
                self._drop(event, [subscription.queue] if subscription.queue else [], came_with)
        if servers is not None:
            for client, its_queues in servers.items():
                if not client.forward(event, source, its_queues, priority):
                    self._drop(event, its_queues, came_with)
        return claimed

    def _served(self, subscribers: list[Subscription], skip: Collection[Client]) -> Collection[Client]:
        """A server would give a handed-on job to its plain subscribers as well, and they have had their copy."""
        return {*skip, *[each.client for each in subscribers if each.client.is_server]}

    def _pick(self, group: list[Subscription], skip: Collection[Client]) -> Subscription | None:
        """One member of a queue group, at random by weight, among those that keep up if any does."""
        members = [each for each in group if each.client not in skip and each.client.is_open]
        if len(members) <= 1:
            return members[0] if members else None
        members = [each for each in members if not each.client.is_congested()] or members
        return self._rng.choices(members, [each.weight for each in members])[0]

    def _drop(self, event: Event, queues: list[bytes], came_with: Delivery | Options) -> None:
        self._counters.dropped += 1
        for queue in queues:
            self._listener.hand_on(event, queue, came_with)

    def _count(self, subscription: Subscription) -> None:
        subscription.count += 1
        if subscription.count == subscription.limit:
            self._listener.on_limit_reached(subscription)

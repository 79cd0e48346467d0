"""Passes events between this node's clients and the mesh."""

import asyncio
import json
import random
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Protocol

from overlayd.cache import BoundedCache
from overlayd.daemon.broker.client import Client, Subscription
from overlayd.daemon.broker.counters import Counters
from overlayd.daemon.broker.subscriptions import Subscriptions
from overlayd.daemon.config.publish_policy import MAX_CACHED, PublishPolicies, PublishPolicy, Rule, is_text
from overlayd.daemon.logs import report
from overlayd.daemon.net.driver import now_us
from overlayd.node.api import Backpressure, Delivery, Event, Gap, Options, PublishError, Receipt
from overlayd.node.core import Node
from overlayd.text import quoted

RESERVED_PREFIX = b"$OVERLAY."
UNSUBSCRIBES_PER_TURN = 256


class Turns(Protocol):
    """Runs the node. In a turn it acts on all that it has been given, and then the clients' output is written."""

    def turn(self) -> None:
        """Takes a turn at once. Not for callers that may be inside one."""

    def turn_soon(self) -> None:
        """Asks for a turn."""


class InterestListener(Protocol):
    """Follows the subscriptions of this node's clients."""

    def on_interest(self, subscription: Subscription, change: int) -> None:
        """`change` subscribers have come, or have gone if it is negative."""


class Broker:
    """Keeps the clients' subscriptions, publishes their events, and hands them the events that they want."""

    def __init__(self, node: Node, turns: Turns, rules: Sequence[Rule]) -> None:
        self.name = node.context.config.name
        self.turns = turns
        self.counters = Counters()
        self.policies = PublishPolicies(rules)
        self.takes_publishes = True  # until the node leaves the mesh
        # The publish at which each held client stands, longest wait first.
        self.held: dict[Client, tuple[Event, frozenset[bytes] | None]] = {}
        self._node = node
        self._max_event_bytes = node.context.config.max_event_bytes
        self._source = self.name.encode()
        self._subscriptions = Subscriptions()
        self._subscribers: dict[Client, None] = {}
        self._servers: dict[Client, None] = {}  # those among them
        self._interest_listeners: list[InterestListener] = []
        self._gap_watchers: dict[Client, None] = {}
        self._unflushed: list[Client] = []
        self._flows: dict[Client, Backpressure] = {}  # of each client's latest publish
        self._server_options: BoundedCache[tuple[Options, bytes, frozenset[bytes]], Options] = BoundedCache(MAX_CACHED)
        self._is_releasing = False
        self._awaiting_receipt: dict[int, Callable[[Receipt], None]] = {}
        self._rng = random.Random()

    # Subscriptions

    def subscribe(self, client: Client, sid: bytes, pattern: bytes, queue: bytes, weight: int = 1) -> None:
        """Raises OverlaydError when the node can take no more."""
        subscription = Subscription(client, sid, pattern, queue, 0)
        self.set_weight(subscription, weight)
        client.subscriptions[sid] = subscription
        self._subscribers[client] = None
        if client.is_server:
            self._servers[client] = None
        self._subscriptions.add(subscription)

    def set_weight(self, subscription: Subscription, weight: int) -> None:
        """Says how many subscribers a server's subscription stands for."""
        change, pattern = weight - subscription.weight, subscription.pattern
        if change and not pattern.startswith(RESERVED_PREFIX):
            if change > 0:
                self._node.subscribe(pattern, subscription.queue, change)
            else:
                self._node.unsubscribe(pattern, subscription.queue, -change)
            for listener in self._interest_listeners:
                listener.on_interest(subscription, change)
        subscription.weight = weight

    def unsubscribe(self, subscription: Subscription) -> None:
        client = subscription.client
        if client.subscriptions.get(subscription.sid) is subscription:
            del client.subscriptions[subscription.sid]
            self._subscriptions.remove(subscription)
            self.set_weight(subscription, 0)
            if not client.subscriptions:
                del self._subscribers[client]
                self._servers.pop(client, None)

    def remove(self, client: Client) -> None:
        """Forgets a client whose connection has ended."""
        self._gap_watchers.pop(client, None)
        self._flows.pop(client, None)
        self.held.pop(client, None)
        self.unsubscribe_all(client)

    def unsubscribe_all(self, client: Client) -> None:
        """Ends a client's subscriptions, over several turns if they are many."""
        self._unsubscribe_all(list(client.subscriptions.values()))

    def has_subscribers(self, subject: bytes) -> bool:
        """Whether any client of this node wants the subject."""
        return any(self._subscriptions.match(subject))

    def watch_interest(self, listener: InterestListener) -> None:
        """Tells the listener of every subscription that there is, and from then on of every change."""
        self._interest_listeners.append(listener)
        for client in self._subscribers:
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
        if self._must_wait(client):
            client.is_held = True
            self.held[client] = event, queues
            return
        subject, data, reply, headers = event
        policy = self.policies.look_up(subject, headers)
        try:
            if policy.refusal:
                raise PublishError(policy.refusal)
            if reply and not is_text(reply):
                raise PublishError(f"{quoted(reply)} is not a subject to reply to")
            if client.refuses_wildcards and policy.has_wildcard:
                raise PublishError(f"{quoted(subject)} has a wildcard")
            if headers:
                if len(policy.headers) + len(data) > self._max_event_bytes:
                    client.refuse_oversized()
                    return
                event = Event(subject, data, reply, policy.headers)
            skip = () if client.echo else self._having_a_copy(client)
            options = self._passing_over(skip, subject, policy.options) if skip else policy.options
            if queues is not None:
                options = self._from_server(options, client.origin, queues)
            published = self._node.publish(event, options, now_us)
        except PublishError as error:
            self._refuse(client, subject, policy, str(error))
            return
        self.counters.published += 1
        if published.flow is not None:
            self._flows[client] = published.flow
        served = 0
        if published.local or published.local_queues:
            served = self._serve(event, self._source, published.local, published.local_queues, skip)
        if policy.confirm_to:
            self.answer(client, policy.confirm_to, {"nodes": published.nodes + bool(served)})
        if policy.receipt_to:
            self._await_receipt(client, policy.receipt_to, published.ticket, bool(served))
        if reply and not published.nodes and not served and client.wants_no_responders:
            self._tell_no_responders(client, event)

    def _must_wait(self, client: Client) -> bool:
        flow = self._flows.get(client)
        return not self.takes_publishes or not self._node.can_publish or (flow is not None and flow.full)

    def _release(self) -> None:
        self._is_releasing = False
        for client in list(self.held):
            if client in self.held and not self._must_wait(client):
                event, queues = self.held.pop(client)
                client.is_held = False
                self.publish(client, event, now_us(), queues)
                client.resume()
        self.turns.turn()

    def _having_a_copy(self, client: Client) -> Collection[Client]:
        """A publisher that wants no echo, and the other servers of its cluster."""
        if not client.is_server:
            return (client,)
        return [server for server in self._servers if server.origin == client.origin]

    def _from_server(self, options: Options, origin: bytes, queues: frozenset[bytes]) -> Options:
        key = options, origin, queues
        return self._server_options.get(key) or self._server_options.put(
            key, replace(options, origin=origin, only_queues=queues)
        )

    def _passing_over(self, skip: Collection[Client], subject: bytes, options: Options) -> Options:
        """A queue group whose only member here is a publisher that wants no echo must be served elsewhere."""
        queues = self._subscriptions.match(subject).queues
        if not queues:
            return options
        only_its = [queue for queue, members in queues.items() if all(each.client in skip for each in members)]
        return replace(options, not_here=frozenset(only_its)) if only_its else options

    def _refuse(self, client: Client, subject: bytes, policy: PublishPolicy, cause: str) -> None:
        self.counters.refused += 1
        answer_to = policy.confirm_to or policy.receipt_to
        if not answer_to or not self.answer(client, answer_to, {"error": cause}):
            report("warning", "refused", f"refused a publish by {client.label} to {quoted(subject)}: {cause}")
            client.refuse(subject, cause)

    def _await_receipt(self, client: Client, subject: bytes, ticket: int, served_here: bool) -> None:
        def send(receipt: Receipt) -> None:
            reached = {*receipt.reached, self.name} if served_here else receipt.reached
            self.answer(client, subject, {"reached": sorted(reached), "unreached": sorted(receipt.unreached)})

        if ticket:
            self._awaiting_receipt[ticket] = send
        else:
            send(Receipt(0, (), ()))

    # From the node

    def deliver(self, delivery: Delivery) -> None:
        source, queues = delivery.source.encode(), delivery.queues
        self.counters.received += len(delivery.events)
        skip = {server for server in self._servers if server.declines(delivery)}
        for event in delivery.events:
            if not self._serve(event, source, True, queues, skip):
                self.counters.unclaimed += 1

    def tell_of_gap(self, gap: Gap) -> None:
        self.counters.missed += gap.missed
        missed = f"missed {'' if gap.exact else 'at least '}{gap.missed}" if gap.missed else "may have missed"
        report("warning", "gap", f"{missed} events from {gap.source}, which no longer has them; see --retention")
        for client in list(self._gap_watchers):
            client.send_gap(gap)

    def hand_over(self, receipt: Receipt) -> None:
        if (send := self._awaiting_receipt.pop(receipt.ticket, None)) is not None:
            send(receipt)

    def end_turn(self) -> None:
        """Writes the turn's output, and lets held clients go on if they can."""
        self.flush()
        if self.held and not self._is_releasing and not all(map(self._must_wait, self.held)):
            self._is_releasing = True
            asyncio.get_running_loop().call_soon(self._release)

    # To clients

    def answer(self, client: Client, subject: bytes, content: object) -> bool:
        """Sends JSON to the client's own subscription to `subject`, and to nobody else. Says whether it has one."""
        subscription = self._inbox(client, subject)
        if subscription is None:
            return False
        client.send_answer(subscription.sid, subject, json.dumps(content).encode())
        self._count(subscription)
        return True

    def flush_soon(self, client: Client) -> None:
        """Has `client.flush` called at the end of this turn."""
        self._unflushed.append(client)

    def flush(self) -> None:
        unflushed = self._unflushed
        while unflushed:
            unflushed.pop().flush()

    def _serve(
        self, event: Event, source: bytes, plain: bool, queues: tuple[bytes, ...], skip: Collection[Client]
    ) -> int:
        """Returns the number of subscriptions that the event was meant for."""
        matches = self._subscriptions.match(event.subject)
        chosen = matches.plain if plain else []
        if not plain and self._servers:
            # A server would give its copy to its plain subscribers as well, and they have had theirs.
            skip = {*skip, *(each.client for each in matches.plain if each.client.is_server)}
        for queue in queues:
            if (member := self._pick(matches.queues.get(queue, []), skip)) is not None:
                chosen = [*chosen, member]
        served = 0
        servers: dict[Client, list[bytes]] = {}  # with the queue groups that each is to serve
        for subscription in chosen:
            client = subscription.client
            if client in skip:
                continue
            served += 1
            if client.is_server:
                its_queues = servers.setdefault(client, [])
                if subscription.queue:
                    its_queues.append(subscription.queue)
            elif client.send_event(subscription.sid, event, source):
                self._count(subscription)
            else:
                self.counters.dropped += 1
        for client, its_queues in servers.items():
            if not client.forward(event, source, its_queues):
                self.counters.dropped += 1
        return served

    def _pick(self, group: list[Subscription], skip: Collection[Client]) -> Subscription | None:
        """One member of a queue group, at random by weight, among those that keep up if any does."""
        members = [each for each in group if each.client not in skip and each.client.is_open]
        members = [each for each in members if not each.client.is_congested()] or members
        return self._rng.choices(members, [each.weight for each in members])[0] if members else None

    def _count(self, subscription: Subscription) -> None:
        subscription.count += 1
        if subscription.count == subscription.limit:
            self.unsubscribe(subscription)
            self.turns.turn_soon()

    def _inbox(self, client: Client, subject: bytes) -> Subscription | None:
        """Of a client's inbox and its `>`, the inbox is the one that waits for an answer."""
        own = [each for each in self._subscriptions.match(subject).plain if each.client is client]
        return max(own, key=lambda each: len(each.pattern), default=None)

    def _tell_no_responders(self, client: Client, request: Event) -> None:
        if (subscription := self._inbox(client, request.reply)) is not None:
            client.send_no_responders(subscription.sid, request)
            self._count(subscription)

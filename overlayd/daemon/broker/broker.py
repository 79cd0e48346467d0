"""Passes events between this node's clients and the mesh."""

import asyncio
import json
import random
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Protocol

from overlayd.cache import BoundedCache
from overlayd.daemon.broker.backpressure import HeldPublishes
from overlayd.daemon.broker.client import Client, Subscription
from overlayd.daemon.broker.counters import Counters
from overlayd.daemon.broker.subscriptions import Subscriptions
from overlayd.daemon.config.publish_policy import MAX_CACHED, PublishPolicies, PublishPolicy, Rule, is_text
from overlayd.daemon.logs import report
from overlayd.node.api import Backpressure, Delivery, Event, Gap, Options, Priority, Published, PublishError, Receipt
from overlayd.node.core import Node
from overlayd.text import quoted

RESERVED_PREFIX = b"$OVERLAY."
REDELIVERED = b"\r\nOverlay-Redelivered: true\r\n"
UNSUBSCRIBES_PER_TURN = 256
UNCHECKED_BYTES = 64 << 10  # that a client may publish between two looks at its flows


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

    def __init__(self, node: Node, turns: Turns, rules: Sequence[Rule], read_ahead_bytes: int) -> None:
        self.name = node.context.config.name
        self.turns = turns
        self.counters = Counters()
        self.policies = PublishPolicies(rules)
        self.held = HeldPublishes(node, self, read_ahead_bytes)
        self._node = node
        self._max_event_bytes = node.context.config.max_event_bytes
        self._source = self.name.encode()
        self._subscriptions = Subscriptions()
        self._subscribers: dict[Client, None] = {}
        self._servers: dict[Client, None] = {}  # those among them
        self._interest_listeners: list[InterestListener] = []
        self._gap_watchers: dict[Client, None] = {}
        self._unflushed: list[Client] = []
        self._server_options: BoundedCache[tuple[Options, bytes, frozenset[bytes]], Options] = BoundedCache(MAX_CACHED)
        # The latest publisher found to have a clear way, when and at which priority, and the bytes until the next look.
        self._clear_client: Client | None = None
        self._clear_us = 0
        self._clear_priority = ""
        self._clear_bytes = 0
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
            self.held.on_subscriptions_changed()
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
        """Forgets a client whose connection has ended. What it has published is still sent."""
        self._gap_watchers.pop(client, None)
        self.held.on_flush(client)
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
        if not self.held.takes_more:
            client.is_held = True  # for good, so that no flush confirms the event
            return
        subject, data, reply, headers = event
        policy = self.policies.look_up(subject, headers)
        if policy.refusal:
            self._refuse(client, subject, policy, policy.refusal)
        elif reply and not is_text(reply):
            self._refuse(client, subject, policy, f"{quoted(reply)} is not a subject to reply to")
        elif client.refuses_wildcards and policy.has_wildcard:
            self._refuse(client, subject, policy, f"{quoted(subject)} has a wildcard")
        elif headers and len(policy.headers) + len(data) > self._max_event_bytes:
            client.refuse_oversized()
        else:
            if headers:
                event = Event(subject, data, reply, policy.headers)
            options = policy.options
            if not client.echo:
                options = self._passing_over(self._having_a_copy(client), subject, options)
            if queues is not None:
                options = self._from_server(options, client.origin, queues)
            if self._is_clear(client, options.priority, len(data) + len(headers), now_us):
                self.send(client, event, policy, options, now_us, 0)
            else:
                self.held.offer(client, event, policy, options, now_us)

    def on_flush(self, client: Client) -> None:
        """Call this before telling a client that its publishes have been read. Later ones then keep behind them."""
        self.held.on_flush(client)

    def send(
        self, client: Client, event: Event, policy: PublishPolicy, options: Options, now_us: int, reached: int
    ) -> Backpressure | None:
        try:
            if event.reply and client.wants_no_responders and self._is_unanswerable(client, event, policy, options):
                if policy.confirm_to:
                    self.answer(client, policy.confirm_to, {"nodes": 0})
                self._tell_no_responders(client, event)
                return None
            published = self._node.publish(event, options, now_us)
        except PublishError as error:
            self._refuse(client, event.subject, policy, str(error))
            return None
        self.counters.published += 1
        served = self._serve_here(client, event, options, published)
        reached += published.nodes + served
        if policy.confirm_to:
            absent = {"absent": published.absent} if published.absent else {}
            self.answer(client, policy.confirm_to, {"nodes": reached} | absent)
        if policy.receipt_to:
            self._await_receipt(client, policy.receipt_to, published.ticket, served)
        if not reached and event.reply and client.wants_no_responders:
            self._tell_no_responders(client, event)
        return published.flow

    def send_ahead(self, client: Client, event: Event, options: Options, now_us: int) -> int:
        published = self._node.publish(event, options, now_us)
        return published.nodes + self._serve_here(client, event, options, published)

    def take_turn(self) -> None:
        self.turns.turn()

    def _is_unanswerable(self, client: Client, request: Event, policy: PublishPolicy, options: Options) -> bool:
        """Whether only unreachable nodes want a request. It is then not kept for them, as its client may repeat it."""
        return (
            self._node.is_out_of_reach(request.subject, options)
            and not (policy.receipt_to or self.has_subscribers(request.subject))
            and self._inbox(client, request.reply) is not None
        )

    def _is_clear(self, client: Client, priority: Priority, size: int, now_us: int) -> bool:
        """Whether nothing at all could hold up this client. That saves looking up its event's receivers twice."""
        self._clear_bytes -= size
        if (
            client is self._clear_client
            and now_us == self._clear_us
            and priority == self._clear_priority
            and self._clear_bytes > 0
        ):
            return True
        self._clear_client = None
        if client.held_bytes or self.held.has_flushed or not self._node.can_publish_at(priority):
            client.flows.clear()
            return False
        client.flows = {flow: None for flow in client.flows if flow.full}
        if client.flows:
            return False
        self._clear_client, self._clear_us, self._clear_priority = client, now_us, priority
        self._clear_bytes = UNCHECKED_BYTES - size
        return True

    def _serve_here(self, client: Client, event: Event, options: Options, published: Published) -> bool:
        """Notes where a client's event went, and gives it to this node's subscribers. Says whether there are any."""
        if published.flow is not None:
            client.flows[published.flow] = None
        if not published.local and not published.local_queues:
            return False
        skip = () if client.echo else self._having_a_copy(client)
        return self._serve(event, self._source, published.local, published.local_queues, skip, options) > 0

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
        source, plain, queues = delivery.source.encode(), delivery.plain, delivery.queues
        self.counters.received += len(delivery.events)
        skip = {server for server in self._servers if server.declines(delivery)}
        for event in map(_marked_redelivered, delivery.events) if delivery.redelivered else delivery.events:
            if not self._serve(event, source, plain, queues, skip, delivery):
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
        """Writes the turn's output, and lets held publishes go on if they can."""
        self.flush()
        if self.held.events:
            self.held.release_soon()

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
        self,
        event: Event,
        source: bytes,
        plain: bool,
        queues: tuple[bytes, ...],
        skip: Collection[Client],
        came_with: Delivery | Options,
    ) -> int:
        """Returns the number of subscriptions that the event was meant for. A job that none took is handed on."""
        matches, priority = self._subscriptions.match(event.subject), came_with.priority
        chosen = matches.plain if plain else []
        if not plain and self._servers:
            # A server would give its copy to its plain subscribers as well, and they have had theirs.
            skip = {*skip, *(each.client for each in matches.plain if each.client.is_server)}
        served = 0
        for queue in queues:
            if (member := self._pick(matches.queues.get(queue, []), skip)) is not None:
                chosen = [*chosen, member]
            else:
                served += self._hand_on(event, queue, came_with)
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
            elif client.send_event(subscription.sid, event, source, priority):
                self._count(subscription)
            else:
                self._drop(event, [subscription.queue] if subscription.queue else [], came_with)
        for client, its_queues in servers.items():
            if not client.forward(event, source, its_queues, priority):
                self._drop(event, its_queues, came_with)
        return served

    def _drop(self, event: Event, queues: list[bytes], came_with: Delivery | Options) -> None:
        self.counters.dropped += 1
        for queue in queues:
            self._hand_on(event, queue, came_with)

    def _hand_on(self, event: Event, queue: bytes, came_with: Delivery | Options) -> bool:
        self.turns.turn_soon()
        return self._node.hand_on(event, queue, came_with)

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


def _marked_redelivered(event: Event) -> Event:
    if REDELIVERED in event.headers:
        return event
    return event._replace(headers=(event.headers[:-4] or b"NATS/1.0") + REDELIVERED + b"\r\n")

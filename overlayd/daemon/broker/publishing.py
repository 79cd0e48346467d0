# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""Takes the clients' publishes: checks them, hands them to the node or holds them, and answers for them."""

import contextlib
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from overlayd.cache import BoundedCache
from overlayd.daemon.broker.backpressure import HeldPublishes
from overlayd.daemon.broker.client import Client
from overlayd.daemon.broker.counters import Counters
from overlayd.daemon.broker.fanout import Fanout
from overlayd.daemon.broker.held_order import Burst
from overlayd.daemon.broker.subscriptions import Subscriptions
from overlayd.daemon.broker.turns import Turns
from overlayd.daemon.config.publish_policy import MAX_CACHED, PublishPolicies, PublishPolicy, is_text
from overlayd.daemon.logs import report
from overlayd.node.api import Backpressure, Options, Priority, Published, PublishError, Receipt
from overlayd.node.core import Node
from overlayd.text import quoted
from overlayd.wire.batches import Event

UNCHECKED_BYTES = 64 << 10  # that a client may publish between two looks at its flows

_DOLLAR = ord("$")


class Publishing:
    """The way of an event from its client to the node, and to the subscribers at this same node.

    Events come in bursts: one client's events in a row that differ only in their data, and so share every look-up.
    """

    def __init__(
        self,
        node: Node,
        turns: Turns,
        subscriptions: Subscriptions,
        fanout: Fanout,
        counters: Counters,
        read_ahead_bytes: int,
    ) -> None:
        self.held = HeldPublishes(node, turns, self, read_ahead_bytes)
        self._node = node
        self._subscriptions = subscriptions
        self._fanout = fanout
        self._counters = counters
        self._name = node.context.config.name
        self._source = self._name.encode()
        self._max_event_bytes = node.context.config.max_event_bytes
        self._server_options: BoundedCache[tuple[Options, bytes, frozenset[bytes]], Options] = BoundedCache(MAX_CACHED)
        # By ticket: the client, the subject to answer to, and whether this node's subscribers had the event.
        self._awaiting_receipt: dict[int, tuple[Client, bytes, bool]] = {}
        # The latest publisher found to have a clear way, when and at which priority, and the bytes until the next look.
        self._clear_client: Client | None = None
        self._clear_us = 0
        self._clear_priority = ""
        self._clear_bytes = 0

    def publish_from(
        self, client: Client, operations: list[Any], start: int, policies: PublishPolicies, now_us: int
    ) -> int:
        while True:
            first = operations[start]
            burst, size, start = [first], len(first.data), start + 1
            event = _event_at(operations, start)
            while event is not None and size < UNCHECKED_BYTES and event.is_like(first):
                burst.append(event)
                size, start = size + len(event.data), start + 1
                event = _event_at(operations, start)
            self.publish(client, burst, policies, now_us, None)
            if client.is_held or event is None or event.subject[0] == _DOLLAR:
                return start

    def publish(
        self,
        client: Client,
        burst: list[Event],
        policies: PublishPolicies,
        now_us: int,
        queues: frozenset[bytes] | None,
    ) -> None:
        if not self.held.takes_more:
            client.is_held = True  # for good, so that no flush confirms the events
            return
        first = burst[0]
        subject, reply, headers = first.subject, first.reply, first.headers
        policy = (None if headers else policies.cached(subject)) or policies.look_up(subject, headers)
        refusal = policy.refusal
        if not refusal and reply and not is_text(reply):
            refusal = f"{quoted(reply)} is not a subject to reply to"
        if not refusal and client.refuses_wildcards and policy.has_wildcard:
            refusal = f"{quoted(subject)} has a wildcard"
        if refusal:
            for _event in burst:
                self._refuse(client, subject, policy, refusal)
            return
        size, header_bytes = 0, len(policy.headers)
        for index, event in enumerate(burst):
            if headers and header_bytes + len(event.data) > self._max_event_bytes:
                if index:
                    self.publish(client, burst[:index], policies, now_us, queues)
                client.refuse_oversized()
                return
            size += header_bytes + len(event.data)
        if headers != policy.headers:
            burst = [event.with_headers(policy.headers) for event in burst]
        options = policy.options
        if not client.echo:
            options = self._without_own_groups(self._clients_to_skip(client), subject, options)
        if queues is not None:
            options = self._from_server(options, client.origin, queues)
        if self._is_clear(client, options.priority, size, now_us):
            self.send(client, burst, policy, options, now_us, 0)
        else:
            self.held.offer(client, Burst(burst, policy, options, now_us, size, 0))

    def on_receipt(self, receipt: Receipt) -> None:
        if receipt.ticket in self._awaiting_receipt:
            client, subject, served_here = self._awaiting_receipt.pop(receipt.ticket)
            reached = {*receipt.reached, self._name} if served_here else receipt.reached
            self._fanout.answer(client, subject, {"reached": sorted(reached), "unreached": sorted(receipt.unreached)})

    def send(
        self, client: Client, burst: list[Event], policy: PublishPolicy, options: Options, now_us: int, reached: int
    ) -> Backpressure | None:
        if len(burst) > 1 and not (burst[0].reply or policy.confirm_to or policy.receipt_to):
            published = None
            with contextlib.suppress(PublishError):  # each event gets its refusal below
                published = self._node.publish_burst(burst, options, now_us)
            if published is not None:
                self._counters.published += len(burst)
                self._serve_here(client, burst, options, published)
                return published.flow
        flow = None
        for event in burst:
            try:
                flow = self._send_one(client, event, policy, options, now_us, reached)
            except PublishError as error:
                self._refuse(client, event.subject, policy, str(error))
        return flow

    def send_ahead(self, client: Client, burst: list[Event], options: Options, now_us: int) -> int:
        reached = 0
        for event in burst:
            published = self._node.publish_ahead(event, options, now_us)
            reached = published.nodes + self._serve_here(client, [event], options, published)
        return reached

    def _send_one(
        self, client: Client, event: Event, policy: PublishPolicy, options: Options, now_us: int, reached: int
    ) -> Backpressure | None:
        expects_an_answer = event.reply and client.wants_no_responders
        if expects_an_answer and not reached and self._is_unanswerable(client, event, policy, options):
            if policy.confirm_to:
                self._fanout.answer(client, policy.confirm_to, {"nodes": 0})
            self._fanout.tell_no_responders(client, event)
            return None
        published = self._node.publish(event, options, now_us)
        self._counters.published += 1
        served = self._serve_here(client, [event], options, published)
        reached += published.nodes + served
        if policy.confirm_to:
            absent = {"absent": published.absent} if published.absent else {}
            self._fanout.answer(client, policy.confirm_to, {"nodes": reached} | absent)
        if policy.receipt_to:
            self._awaiting_receipt[published.ticket] = client, policy.receipt_to, served
        if expects_an_answer and not reached:
            self._fanout.tell_no_responders(client, event)
        return published.flow

    def _is_unanswerable(self, client: Client, request: Event, policy: PublishPolicy, options: Options) -> bool:
        """Whether only unreachable nodes want a request. It is then not kept for them, as its client may repeat it."""
        return (
            self._node.is_out_of_reach(request.subject, options)
            and not (policy.receipt_to or self._subscriptions.is_wanted(request.subject))
            and self._fanout.inbox(client, request.reply) is not None
        )

    def _is_clear(self, client: Client, priority: Priority, size: int, now_us: int) -> bool:
        """Whether nothing at all could hold up this client. That saves looking up its events' receivers twice."""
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

    def _serve_here(self, client: Client, burst: list[Event], options: Options, published: Published) -> bool:
        """Notes where a client's events went, and gives them to this node's subscribers. Says whether there are any."""
        if published.flow is not None:
            client.flows[published.flow] = None
        plain, queues = published.local, published.local_queues
        if not queues and not (plain and self._subscriptions.match(burst[0].subject).plain):
            return False
        skip = () if client.echo else self._clients_to_skip(client)
        return self._fanout.serve(burst, self._source, plain, queues, skip, options) < len(burst)

    def _clients_to_skip(self, client: Client) -> Collection[Client]:
        """A publisher that wants no echo, and the other servers of its cluster."""
        if not client.is_server:
            return (client,)
        return [server for server in self._subscriptions.servers if server.origin == client.origin]

    def _from_server(self, options: Options, origin: bytes, queues: frozenset[bytes]) -> Options:
        key = options, origin, queues
        return self._server_options.get(key) or self._server_options.put(
            key, replace(options, origin=origin, only_queues=queues)
        )

    def _without_own_groups(self, skip: Collection[Client], subject: bytes, options: Options) -> Options:
        """A queue group whose only member here is a publisher that wants no echo must be served elsewhere."""
        groups = self._subscriptions.match(subject).queues
        only_its = [queue for queue, members in groups.items() if all(each.client in skip for each in members)]
        return replace(options, not_here=frozenset(only_its)) if only_its else options

    def _refuse(self, client: Client, subject: bytes, policy: PublishPolicy, cause: str) -> None:
        self._counters.refused += 1
        answer_to = policy.confirm_to or policy.receipt_to
        if not answer_to or not self._fanout.answer(client, answer_to, {"error": cause}):
            report("warning", "refused", f"refused a publish by {client.label} to {quoted(subject)}: {cause}")
            client.refuse(subject, cause)


def _event_at(operations: list[Any], index: int) -> Event | None:
    return operations[index] if index < len(operations) and type(operations[index]) is Event else None

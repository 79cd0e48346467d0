"""Holds the publishes that the mesh cannot take yet, and goes on reading their clients up to a limit.

Reading ahead keeps one slow receiver from holding up a client's pings and its events for other nodes. Beyond the
limit the client itself is held: its socket is no longer read, and its writes block.
"""

import asyncio
from dataclasses import replace
from typing import Protocol

from overlayd.daemon.broker.client import Client
from overlayd.daemon.broker.held_order import UNKNOWN, Burst, HeldOrder, HeldRun
from overlayd.daemon.broker.turns import Turns
from overlayd.daemon.config.publish_policy import PublishPolicy
from overlayd.daemon.net.driver import now_us
from overlayd.node.api import PRIORITIES, Addressees, Backpressure, Event, Options, Priority, PublishError
from overlayd.node.core import Node

CLIENTS_AT_LIMIT = 4  # all clients together may have this many times the limit of one
EVENT_MEMORY_BYTES = 250  # for a held event, beyond its own bytes
RUN_MEMORY_BYTES = 1000  # for a change of receivers between two held events
RECEIVER_MEMORY_BYTES = 50
# Reading ahead goes in steps, at a limited rate. A publisher whose events leave faster than that has nothing to gain
# from it, and would only fill the memory.
STEP_BYTES = 256 << 10
READ_AHEAD_BYTES_PER_S = 50e6
RELEASE_BYTES = 128 << 10  # of one run in one turn

_NOBODY = Addressees(frozenset(), False, None)
_NOT_LOOKED_UP: tuple[bytes, Options | None, int, Addressees] = (b"", None, 0, _NOBODY)


class Sender(Protocol):
    """Takes the events that need not wait, or no longer."""

    def send(
        self, client: Client, burst: list[Event], policy: PublishPolicy, options: Options, now_us: int, reached: int
    ) -> Backpressure | None:
        """Publishes the events and answers their client. `reached` receivers have had them already."""

    def send_ahead(self, client: Client, burst: list[Event], options: Options, now_us: int) -> int:
        """Publishes the events to some of their receivers, and gives the number of those."""


class HeldPublishes:
    """The publishes that wait, by priority, and the clients that wait because they have too many."""

    def __init__(self, node: Node, turns: Turns, sender: Sender, limit_bytes: int) -> None:
        self.clients: dict[Client, None] = {}  # that have publishes here
        self.events = 0
        self.takes_more = True  # until the node leaves the mesh
        self.has_flushed = False  # whether any of the publishes has been confirmed by a flush
        self._node = node
        self._turns = turns
        self._sender = sender
        self._limit_bytes = limit_bytes
        self._held_bytes = 0
        self._orders = {priority: HeldOrder() for priority in PRIORITIES}
        self._paused: dict[Client, None] = {}  # held clients that have no timer, since they are at a limit
        self._timers: dict[Client, asyncio.Handle] = {}
        self._releasing: asyncio.Handle | None = None
        self._looked_up = _NOT_LOOKED_UP

    def held_bytes(self) -> dict[Priority, int]:
        return {priority: order.held_bytes for priority, order in self._orders.items()}

    def offer(self, client: Client, burst: Burst) -> None:
        """Sends the events to the receivers for which nothing stands in their way, and holds them for the others."""
        events, policy, options, now_us = burst[:4]
        if not self._node.ready:
            self._hold(client, burst, UNKNOWN, is_addressed=False)
            return
        names, has_groups, flow = self._addressees(events[0].subject, options, now_us)
        blocked = names
        if self._node.can_publish_at(options.priority) and not _is_full(flow):
            blocked = self._orders[options.priority].blocked(client, names)
        if not blocked:
            self._sender.send(client, events, policy, options, now_us, 0)
            return
        if blocked != names:
            ahead = replace(options, to=names - blocked)
            # A queue group's pick and a receipt are for all the receivers at once.
            if has_groups or options.receipt or _is_full(self._addressees(events[0].subject, ahead, now_us).flow):
                blocked = names
            else:
                burst = burst._replace(reached=self._sender.send_ahead(client, events, ahead, now_us))
        self._hold(client, burst, blocked, is_addressed=not has_groups)

    def on_flush(self, client: Client) -> None:
        """The client is about to be told that its publishes have been read, or has gone."""
        if client.held_bytes:
            for order in self._orders.values():
                order.on_flush(client)
            self.has_flushed = True

    async def wait_for(self, client: Client) -> None:
        """Returns once the node has taken all that the client has published so far."""
        for run in [run for order in self._orders.values() for run in order.close_runs(client)]:
            if run.bursts:
                run.waiters.append(ended := asyncio.get_running_loop().create_future())
                await ended

    def hurry(self, client: Client) -> bool:
        """Reads the client ahead at full speed. False means that it is at its limit."""
        if not self.takes_more or self._room_bytes(client) < 2 * STEP_BYTES:
            return False
        client.hold_at_bytes = self._limit_bytes
        if client.is_held:
            self._resume_after(client, 0)
        return True

    def release_soon(self) -> None:
        """Lets publishes go on, if any of them can."""
        if self._releasing is None and self._runs_that_can_go():
            self._releasing = asyncio.get_running_loop().call_soon(self._release)

    def release_all(self) -> None:
        """Hands everything to the node, whether or not it has room."""
        now = now_us()
        for order in self._orders.values():
            while order.ready:
                self._release_one(order, next(iter(order.ready)), now)
        self.has_flushed = False

    def on_subscriptions_changed(self) -> None:
        self._looked_up = _NOT_LOOKED_UP

    def stop_reading(self) -> None:
        """From now on a client that is held stays held."""
        self.takes_more = False
        while self._timers:
            self._timers.popitem()[1].cancel()

    def close(self) -> None:
        self.stop_reading()
        if self._releasing is not None:
            self._releasing.cancel()

    def _addressees(self, subject: bytes, options: Options, now_us: int) -> Addressees:
        """A stream repeats its subject, and the answer holds for the turn."""
        last_subject, last_options, last_us, addressees = self._looked_up
        if subject != last_subject or options is not last_options or now_us != last_us:
            try:
                addressees = self._node.addressees(subject, options, now_us)
            except PublishError:
                addressees = _NOBODY  # sending it gives the client its refusal
            self._looked_up = subject, options, now_us, addressees
        return addressees

    def _hold(self, client: Client, burst: Burst, receivers: frozenset[str], is_addressed: bool) -> None:
        order, first = self._orders[burst.options.priority], burst.events[0]
        size = burst.size + len(burst.events) * (len(first.subject) + len(first.reply) + EVENT_MEMORY_BYTES)
        if not order.would_join(client, receivers, is_addressed):
            order.begin_run(client, receivers, is_addressed)
            size += RUN_MEMORY_BYTES + RECEIVER_MEMORY_BYTES * len(receivers)
        order.add(client, burst._replace(size=size))
        if not client.held_bytes:
            self.clients[client] = None
            client.hold_at_bytes = STEP_BYTES
        client.held_bytes += size
        self._held_bytes += size
        self.events += len(burst.events)
        if self._room_bytes(client) <= 0:
            client.is_held = True
            self._paused[client] = None
        elif client.held_bytes >= client.hold_at_bytes:
            client.is_held = True
            self._resume_after(client, (STEP_BYTES + client.held_bytes - client.hold_at_bytes) / READ_AHEAD_BYTES_PER_S)

    def _room_bytes(self, client: Client) -> int:
        # Whatever the others have, each client may have a little, so that its ping is still reached.
        shared = max(CLIENTS_AT_LIMIT * self._limit_bytes - self._held_bytes, STEP_BYTES // 4 - client.held_bytes)
        return min(self._limit_bytes - client.held_bytes, shared)

    def _resume_after(self, client: Client, seconds: float) -> None:
        self._paused.pop(client, None)
        if (timer := self._timers.get(client)) is not None:
            timer.cancel()
        if self.takes_more:
            self._timers[client] = asyncio.get_running_loop().call_later(seconds, self._resume, client)

    def _resume(self, client: Client) -> None:
        del self._timers[client]
        client.hold_at_bytes = max(client.hold_at_bytes, client.held_bytes + STEP_BYTES)
        client.is_held = False
        client.resume()
        self._turns.turn()

    def _runs_that_can_go(self) -> list[tuple[HeldOrder, HeldRun]]:
        return [
            (order, run)
            for priority, order in self._orders.items()
            if order.ready and self._node.can_publish_at(priority)
            for run in order.ready
            if not _is_full(run.flow)
        ]

    def _release(self) -> None:
        self._releasing, now = None, now_us()
        for order, run in self._runs_that_can_go():
            self._release_some(order, run, now)
        self.has_flushed = any(order.flushed for order in self._orders.values())
        for client in [client for client in self._paused if self._room_bytes(client) > 0]:
            self._resume_after(client, 0)
        self._turns.turn()

    def _release_some(self, order: HeldOrder, run: HeldRun, now: int) -> None:
        head = run.bursts[0]
        run.flow = self._addressees(head.events[0].subject, head.options, now).flow
        if not self._node.can_publish_at(head.options.priority) or _is_full(run.flow):
            return
        until_bytes = order.held_bytes - RELEASE_BYTES
        while run.bursts and order.held_bytes > until_bytes:
            run.flow = self._release_one(order, run, now)
        if run.bursts:
            order.ready[run] = order.ready.pop(run)  # the others go first next time

    def _release_one(self, order: HeldOrder, run: HeldRun, now: int) -> Backpressure | None:
        events, policy, options, read_us, size, reached = order.take(run)
        client = run.client
        client.held_bytes -= size
        self._held_bytes -= size
        self.events -= len(events)
        if not client.held_bytes:
            del self.clients[client]
            if client in self._timers or client in self._paused:
                self._resume_after(client, 0)
        if options.deadline_us is not None and now - read_us > options.deadline_us:
            for _ in events:
                self._node.count_drop("deadline")
            options = replace(options, to=frozenset())
        elif run.is_addressed:
            names = self._addressees(events[0].subject, options, now).names
            if names is not run.receivers and not names <= run.receivers:
                options = replace(options, to=names & run.receivers)
        return self._sender.send(client, events, policy, options, now, reached)


def _is_full(flow: Backpressure | None) -> bool:
    return flow is not None and flow.full

"""The order among the held publishes of one priority.

An event waits for an earlier one only if the two have a receiver in common, and the earlier one came from the same
client or had been confirmed to its own client by a flush. Every receiver so gets its events in the order of publishing.
"""

import asyncio
from collections import deque
from typing import NamedTuple

from overlayd.daemon.broker.client import Client
from overlayd.daemon.config.publish_policy import PublishPolicy
from overlayd.node.api import Backpressure, Event, Options

# Stands for the receivers of an event that was read before the node knew the mesh. No node has an empty name.
UNKNOWN = frozenset([""])


class Burst(NamedTuple):
    """Publishes that differ only in their data, and that the node has yet to take."""

    events: list[Event]
    policy: PublishPolicy
    options: Options
    read_us: int
    size: int  # of the events, and once they are held of all their memory
    reached: int  # receivers that were sent them ahead of the rest


class HeldRun:
    """Publishes that one client made in a row, for the same receivers."""

    __slots__ = (
        "bursts",
        "client",
        "flow",
        "flushes_before",
        "followers",
        "is_addressed",
        "receivers",
        "waiters",
        "waits_for",
    )

    def __init__(self, client: Client, receivers: frozenset[str], is_addressed: bool, flushes_before: int) -> None:
        self.client = client
        self.receivers = receivers
        self.is_addressed = is_addressed  # whether nodes that subscribe later are left out
        self.flushes_before = flushes_before
        self.bursts: deque[Burst] = deque()
        self.flow: Backpressure | None = None  # that was last found full
        self.waits_for = 0  # how many earlier runs
        self.followers: list[HeldRun] = []
        self.waiters: list[asyncio.Future[None]] = []  # for its end


class HeldOrder:
    """A graph of runs, in which each follows the latest earlier run for each of its receivers."""

    def __init__(self) -> None:
        self.ready: dict[HeldRun, None] = {}  # these wait for no other run
        # By receiver: the runs that every client's next event must follow, each with the number of its flush.
        self.flushed: dict[str, dict[HeldRun, int]] = {}
        self.held_bytes = 0
        self._latest: dict[Client, dict[str, HeldRun]] = {}  # by receiver
        self._open: dict[Client, HeldRun] = {}  # which the client's next event may join
        self._flushes = 0

    def blocked(self, client: Client, receivers: frozenset[str]) -> frozenset[str]:
        """Those of the receivers for which a new event of this client has to wait."""
        latest = self._latest.get(client, {})
        if "" in latest or "" in self.flushed:
            return receivers
        return frozenset([name for name in receivers if name in latest or name in self.flushed])

    def would_join(self, client: Client, receivers: frozenset[str], is_addressed: bool) -> bool:
        """Whether such an event would go into the client's latest run."""
        run = self._open.get(client)
        return (
            run is not None
            and (run.receivers is receivers or run.receivers == receivers)
            and run.is_addressed == is_addressed
            and run.flushes_before == self._flushes
        )

    def begin_run(self, client: Client, receivers: frozenset[str], is_addressed: bool) -> None:
        run = self._open[client] = HeldRun(client, receivers, is_addressed, self._flushes)
        latest = self._latest.setdefault(client, {})
        earlier: set[HeldRun] = set()
        for name in receivers | UNKNOWN:
            earlier.update(self.flushed.get(name, ()))
            if name in latest:
                earlier.add(latest[name])
        latest.update(dict.fromkeys(receivers, run))
        for other in earlier:
            other.followers.append(run)
        run.waits_for = len(earlier)
        if not earlier:
            self.ready[run] = None

    def add(self, client: Client, burst: Burst) -> None:
        """Adds to the client's latest run."""
        self._open[client].bursts.append(burst)
        self.held_bytes += burst.size

    def take(self, run: HeldRun) -> Burst:
        burst = run.bursts.popleft()
        self.held_bytes -= burst.size
        if not run.bursts:
            self._end(run)
        return burst

    def close_runs(self, client: Client) -> set[HeldRun]:
        """Gives runs that take no more events. When they have ended, the client's events so far have all gone."""
        self._open.pop(client, None)
        return set(self._latest.get(client, {}).values())

    def on_flush(self, client: Client) -> None:
        if client not in self._latest:
            return
        self._flushes += 1
        for name, run in self._latest[client].items():
            earlier = self.flushed.get(name, {})
            if run not in earlier:
                # Whoever follows this run also follows those that were flushed before it began.
                others = {other: flush for other, flush in earlier.items() if flush > run.flushes_before}
                self.flushed[name] = others | {run: self._flushes}

    def _end(self, run: HeldRun) -> None:
        del self.ready[run]
        if self._open.get(run.client) is run:
            del self._open[run.client]
        latest = self._latest[run.client]
        for name in run.receivers:
            if latest[name] is run:
                del latest[name]
            if run in self.flushed.get(name, ()):
                del self.flushed[name][run]
                if not self.flushed[name]:
                    del self.flushed[name]
        if not latest:
            del self._latest[run.client]
        for follower in run.followers:
            follower.waits_for -= 1
            if not follower.waits_for:
                self.ready[follower] = None
        for waiter in run.waiters:
            if not waiter.done():
                waiter.set_result(None)

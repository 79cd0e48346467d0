"""Path-vector routing, as in BGP (RFC 4271): keeps the table current, and tells the neighbours what changed.

A withdrawal comes with its root cause, the link or node that is gone (BGP-RCN; Pei et al., 2005). Every path through
that is dropped at once, where plain path vector would try the doomed alternatives one after another.
"""

from itertools import islice
from typing import Final, Protocol

from overlayd.node.context import Context
from overlayd.node.routing.table import MAX_DESTINATIONS, Column, Row, Table
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.node.work_queue import Task, WorkQueue
from overlayd.wire import messages, paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import LinkDown, Paths
from overlayd.wire.paths import WHOLE_NODE

# The least time between two rounds of announcements (BGP's MRAI), by the most pressing change. Other changes go out
# with the next keepalive. A dead node's links fail one by one, and a detour offered after the first would likely cross
# the next, so failures are announced sooner than the paths that replace them.
FAILURE_INTERVAL_US: Final = 40_000
ARRIVAL_INTERVAL_US: Final = 100_000
DETOUR_INTERVAL_US: Final = 200_000
CAUSE_LASTS_US: Final = 30_000_000  # outlasts any stale path, and ends before a link's number is used again
MAX_DEAD_MARKS: Final = 1 << 16
# These keep each stretch of work near a millisecond.
PATHS_PER_MESSAGE: Final = 128
COLUMNS_PER_STEP: Final = 128
# A round goes out in slices that take half the uplink at most, since events wait behind what a link has to announce.
COPIES_PER_SLICE: Final = 1200  # paths times links
MIN_PATHS_PER_SLICE: Final = 12  # about a datagram

Cause = tuple[NodeId, int, bool]  # a node, its number for a link, and whether that failed


class RoutingListener(Protocol):
    """Hears how the table has changed."""

    def on_first_hop(self, node: NodeId, link: Link | None) -> None:
        """The best path to a node starts with another link, or there is none."""

    def on_link_failure(self) -> None:
        """Some link of the mesh has failed, and the table no longer uses it."""

    def on_departure(self, node: NodeId) -> None:
        """A node has left in good order."""

    def on_announced(self) -> None:
        """A round of announcements is queued, which other control messages can share packets with."""


class PathVector:
    """The routing protocol: takes the neighbours' paths into the table, and announces the best ones."""

    def __init__(self, context: Context, links: Links, listener: RoutingListener) -> None:
        self.table = Table(context.id)
        self.relays = context.config.max_fanout != 0
        self._listener = listener
        self._context = context
        self._links = links
        self._announced: dict[NodeId, bytes] = {}  # the paths that the neighbours hold; empty for one that has failed
        self._changed: dict[NodeId, None] = {}
        self._failures: list[Cause] = []
        self._retirements: list[Cause] = []
        self._failures_announced_us = 0
        self._announced_us = 0
        self._slice_ends_us = 0
        self._revisions = WorkQueue(context, "revise table")
        self._announce_timer = context.timer("announce paths", self.announce)
        self._failures_timer = context.timer("announce failures", self._announce_failures)

    def add_link(self, link: Link) -> None:
        table = self.table
        table.rows[link.number] = Row(link.number, link.peer, link.peer_number, link.rtt.delay_us)
        # The new neighbour gets the paths that the others hold, so that one next round suits all, and any new nodes.
        fresh = [self.table.path_to(node) for node in self._changed if not self._announced.get(node)]
        offers = [path for path in [paths.origin(table.own), *self._announced.values(), *fresh] if path]
        for message in _paths_messages(offers, []):
            link.send_control(message)

    def remove_link(self, link: Link, failed: bool) -> None:
        del self.table.rows[link.number]
        self.table.version += 1
        self.table.failures += failed
        self._spread((self.table.own, link.number, failed))
        self._revisions.add(self._revisit(link.number, failed))

    def change_delay(self, link: Link) -> None:
        self.table.rows[link.number].delay_us = link.rtt.delay_us
        self.table.version += 1
        self._revisions.add(self._revisit(link.number, failed=False))

    def depart(self) -> None:
        self._broadcast([messages.encode(LinkDown(((self.table.own, WHOLE_NODE, False),)))])

    def on_paths(self, link: Link, message: Paths) -> None:
        table = self.table
        for column in table.take(table.rows[link.number], message.announced, message.withdrawn):
            self._choose(column)
        if table.overflowed and len(table.columns) >= MAX_DESTINATIONS:
            self._context.raise_problem("too-many-nodes", None, f"the mesh has over {MAX_DESTINATIONS} nodes: split it")

    def on_links_down(self, message: LinkDown) -> None:
        table = self.table
        for node, number, failed in message.links:
            marks = paths.marks(node, number)
            if node == table.own or marks[0] in table.dead or len(table.dead) >= MAX_DEAD_MARKS:
                continue
            table.dead.update(dict.fromkeys(marks, self._context.now_us + CAUSE_LASTS_US))
            table.version += 1
            table.failures += failed or number == WHOLE_NODE
            self._revisions.add(self._apply_cause((node, number, failed), marks))

    def forget_old_causes(self) -> None:
        dead, old = self.table.dead, []
        for mark, until_us in dead.items():
            if until_us > self._context.now_us:
                break
            old.append(mark)
        for mark in old:
            del dead[mark]

    def _apply_cause(self, cause: Cause, marks: tuple[bytes, ...]) -> Task:
        node, number, failed = cause
        if number == WHOLE_NODE or paths.crossing(self._announced.values(), node, marks):
            self._spread(cause)
        elif failed:
            # No neighbour holds a path over that link. But one announced earlier may live on further out, and its
            # withdrawal there would set off a long path exploration.
            self._failures.append(cause)
        if number == WHOLE_NODE:
            self._listener.on_departure(node)
        large = len(self.table.columns) > 8 * COLUMNS_PER_STEP
        if large:
            yield
        best = [column.best for column in self.table.columns.values()]
        for turn, destination in enumerate(paths.crossing(best, node, marks), 1):
            if (column := self.table.columns.get(destination)) is not None:
                self._choose(column)
            if not turn % COLUMNS_PER_STEP:
                yield
        if failed:
            self._listener.on_link_failure()
        if large:
            yield

    def _revisit(self, number: int, failed: bool) -> Task:
        columns = list(self.table.columns.values())
        for start in range(0, len(columns), COLUMNS_PER_STEP):
            if start:
                yield
            for column in self.table.revisit(columns[start : start + COLUMNS_PER_STEP], number):
                self._choose(column)
        if failed:
            self._listener.on_link_failure()

    def _choose(self, column: Column) -> None:
        row = column.row
        if not self.table.choose(column):
            return
        self._context.counters["path_changes"] += 1
        if column.row != row:
            self._listener.on_first_hop(column.node, self._links.by_number.get(column.row))
        if self.relays:
            self._changed[column.node] = None
            if not column.best:
                self._announce_timer.by(self._announced_us + DETOUR_INTERVAL_US)
            elif column.node not in self._announced:
                self._announce_timer.by(self._announced_us + ARRIVAL_INTERVAL_US)

    def _spread(self, cause: Cause) -> None:
        node, number, failed = cause
        if not failed:
            self._retirements.append(cause)
            if number == WHOLE_NODE:
                self._announce_timer.by(self._announced_us + FAILURE_INTERVAL_US)
            return
        self._failures.append(cause)
        self._failures_timer.by(self._failures_announced_us + FAILURE_INTERVAL_US)
        self._announce_timer.by(self._announced_us + DETOUR_INTERVAL_US)
        # The neighbours drop these paths, and need not hear of their other links.
        for destination in paths.crossing(self._announced.values(), node, paths.marks(node, number)):
            self._announced[destination], self._changed[destination] = b"", None

    def _announce_failures(self) -> None:
        if self._failures:
            self._failures_announced_us = self._context.now_us
            self._broadcast(_causes_messages(self._failures))
            self._failures.clear()

    def announce(self) -> None:
        if not (self._changed or self._failures or self._retirements):
            return
        # Revisions come first: they check dead links against the paths last announced, which this changes.
        if self._revisions.is_busy or self._context.now_us < self._slice_ends_us:
            self._announce_timer.by(max(self._context.now_us, self._slice_ends_us))
            return
        self._announced_us = self._context.now_us
        self._announce_timer.cancel()
        announced, withdrawn, links = [], [], len(self.table.rows)
        for node in list(islice(self._changed, max(MIN_PATHS_PER_SLICE, COPIES_PER_SLICE // (links + 1)))):
            del self._changed[node]
            if not (path := self.table.path_to(node)):
                self._announced.pop(node, None)
                withdrawn.append(node)
            elif path != self._announced.get(node):
                self._announced[node] = path
                announced.append(path)
        if self._changed:
            sending_us = int(8e6 * links * sum(map(len, announced)) / self._links.uplink.bps)
            self._slice_ends_us = self._context.now_us + min(2 * sending_us, FAILURE_INTERVAL_US)
            self._announce_timer.by(self._slice_ends_us)
        # A failure goes first, so that nobody tries doomed paths. A retirement follows the paths that replace it.
        self._announce_failures()
        self._broadcast(_paths_messages(announced, withdrawn))
        if not self._changed:
            self._broadcast(_causes_messages(self._retirements))
            self._retirements.clear()
        self._listener.on_announced()

    def _broadcast(self, encoded: list[bytes]) -> None:
        for link in self._links.routed():
            for message in encoded:
                link.send_control(message)


def _causes_messages(causes: list[Cause]) -> list[bytes]:
    step = PATHS_PER_MESSAGE
    return [messages.encode(LinkDown(tuple(causes[start : start + step]))) for start in range(0, len(causes), step)]


def _paths_messages(announced: list[bytes], withdrawn: list[NodeId]) -> list[bytes]:
    step = PATHS_PER_MESSAGE
    return [
        messages.encode(Paths(tuple(announced[start : start + step]), tuple(withdrawn[start : start + step])))
        for start in range(0, max(len(announced), len(withdrawn)), step)
    ]

"""Path-vector routing: keeps the table current, and tells the neighbours what changed.

A withdrawal comes with its cause, the link or node that is gone. Every path through that is dropped at once, where
plain path vector would try the doomed alternatives one after another.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Final

from overlayd.node.context import Context
from overlayd.node.link import Link
from overlayd.node.links import Links
from overlayd.node.table import Column, Row, Table
from overlayd.wire import messages, paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.messages import Causes, Paths
from overlayd.wire.paths import WHOLE_NODE

BATCH_US: Final = 150_000  # between two rounds of announcements...
CAUSE_BATCH_US: Final = 40_000  # ...unless something has failed
CAUSE_LASTS_US: Final = 30_000_000  # far longer than a stale path lives, and far shorter than a number rests
MAX_DEAD_MARKS: Final = 1 << 16
MAX_DESTINATIONS: Final = 16_384
# These keep each stretch of work near a millisecond.
PATHS_PER_MESSAGE: Final = 128
COLUMNS_PER_STEP: Final = 256


class Routing:
    def __init__(self, context: Context, links: Links) -> None:
        self.table = Table(context.id)
        self.relays = context.config.max_fanout != 0
        self.on_path: Callable[[NodeId, Link | None], None] = lambda node, link: None  # a new first hop, or none
        self.on_failure: Callable[[], None] = lambda: None
        self.on_departure: Callable[[NodeId], None] = lambda node: None
        self._context = context
        self._links = links
        self._changed: dict[NodeId, None] = {}
        self._causes: list[tuple[NodeId, int, bool]] = []
        self._announced_us = 0
        self._chores: deque[Iterator[None]] = deque()
        self._announce_timer = context.timer("announce paths", self._announce)
        self._chore_timer = context.timer("revise table", self._do_chores)

    def add_link(self, link: Link) -> None:
        table = self.table
        table.rows[link.number] = Row(link.number, link.peer, link.peer_number, link.round_trip.delay_us)
        known = [column.best for column in table.columns.values() if column.best and self.relays]
        for message in _paths_messages([paths.origin(table.own), *known], []):
            link.send_control(message)

    def remove_link(self, link: Link, failed: bool) -> None:
        del self.table.rows[link.number]
        self.table.version += 1
        self.table.failures += failed
        self._spread((self.table.own, link.number, failed))
        self._start(self._revisit(link.number, failed))

    def change_delay(self, link: Link) -> None:
        self.table.rows[link.number].delay_us = link.round_trip.delay_us
        self.table.version += 1
        self._start(self._revisit(link.number, failed=False))

    def depart(self) -> None:
        self._broadcast([messages.encode(Causes(((self.table.own, WHOLE_NODE, False),)))])

    def on_paths(self, link: Link, message: Paths) -> None:
        table = self.table
        row = table.rows[link.number]
        for path in message.announced:
            if not paths.is_path(path, link.peer):
                raise WireError("a malformed path")
            if len(table.columns) >= MAX_DESTINATIONS and paths.destination(path) not in table.columns:
                self._context.complain("too-many-nodes", None, f"the mesh has over {MAX_DESTINATIONS} nodes: split it")
            elif (column := table.offer(row, path)) is not None:
                self._choose(column)
        for node in message.withdrawn:
            if (column := table.withdraw(row, node)) is not None:
                self._choose(column)

    def on_causes(self, message: Causes) -> None:
        table = self.table
        for node, number, failed in message.links:
            marks = paths.marks(node, number)
            if node == table.own or marks[0] in table.dead or len(table.dead) >= MAX_DEAD_MARKS:
                continue
            table.dead.update(dict.fromkeys(marks, self._context.now_us + CAUSE_LASTS_US))
            table.version += 1
            table.failures += failed or number == WHOLE_NODE
            self._start(self._apply_cause((node, number, failed), marks))

    def forget_old_causes(self) -> None:
        dead, old = self.table.dead, []
        for mark, until_us in dead.items():
            if until_us > self._context.now_us:
                break
            old.append(mark)
        for mark in old:
            del dead[mark]

    def _apply_cause(self, cause: tuple[NodeId, int, bool], marks: tuple[bytes, ...]) -> Iterator[None]:
        node, number, failed = cause
        first, last = marks[0], marks[-1]
        columns = self.table.columns.values()
        struck = [column for column in columns if node in column.best and (first in column.best or last in column.best)]
        # Only those who were told a path through it need to hear.
        if (struck and self.relays) or number == WHOLE_NODE:
            self._spread(cause)
        if number == WHOLE_NODE:
            self.on_departure(node)
        for turn, column in enumerate(struck, 1):
            self._choose(column)
            if not turn % COLUMNS_PER_STEP:
                yield
        if failed:
            self.on_failure()
        if len(self.table.columns) > 4 * COLUMNS_PER_STEP:
            yield

    def _revisit(self, number: int, failed: bool) -> Iterator[None]:
        for turn, column in enumerate(list(self.table.columns.values()), 1):
            if number in column.offers or column.row == number:
                self.table.revisit(column, number)
                self._choose(column)
            if not turn % COLUMNS_PER_STEP:
                yield
        if failed:
            self.on_failure()

    def _start(self, chore: Iterator[None]) -> None:
        self._chores.append(chore)
        self._chore_timer.by(self._context.now_us)

    def _do_chores(self) -> None:
        for _ in range(16):
            if not self._chores:
                return
            if next(self._chores[0], True) is None:
                break
            self._chores.popleft()
        self._chore_timer.by(self._context.now_us)

    def _choose(self, column: Column) -> None:
        row = column.row
        if not self.table.choose(column):
            return
        self._context.counters["path_changes"] += 1
        if column.row != row:
            self.on_path(column.node, self._links.by_number.get(column.row))
        if self.relays:
            self._changed[column.node] = None
            self._announce_timer.by(self._announced_us + (BATCH_US if column.best else CAUSE_BATCH_US))

    def _spread(self, cause: tuple[NodeId, int, bool]) -> None:
        self._causes.append(cause)
        self._announce_timer.by(self._announced_us + (CAUSE_BATCH_US if cause[2] else BATCH_US))

    def _announce(self) -> None:
        self._announced_us = self._context.now_us
        if self._causes:
            self._broadcast([messages.encode(Causes(tuple(self._causes)))])
            self._causes.clear()
        changed = list(self._changed)[: 8 * PATHS_PER_MESSAGE]
        for node in changed:
            del self._changed[node]
        if self._changed:
            self._announce_timer.by(self._context.now_us)
        if self.relays:
            best = [self.table.path_to(node) for node in changed]
            gone = [node for node, path in zip(changed, best, strict=True) if not path]
            self._broadcast(_paths_messages([path for path in best if path], gone))

    def _broadcast(self, encoded: list[bytes]) -> None:
        for link in self._links.routed():
            for message in encoded:
                link.send_control(message)


def _paths_messages(announced: list[bytes], withdrawn: list[NodeId]) -> list[bytes]:
    step = PATHS_PER_MESSAGE
    return [
        messages.encode(Paths(tuple(announced[start : start + step]), tuple(withdrawn[start : start + step])))
        for start in range(0, max(len(announced), len(withdrawn)), step)
    ]

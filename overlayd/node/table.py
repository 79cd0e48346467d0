"""The routing table: a row for each neighbour, a column for each destination, and a min-heap on each column."""

import heapq
from typing import Final

from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId

_ROW_BITS: Final = 16
_ROW_MASK: Final = (1 << _ROW_BITS) - 1


class Row:
    """One link, as routing sees it. Its number is the row's."""

    __slots__ = ("delay_us", "number", "peer", "peer_number")

    def __init__(self, number: int, peer: NodeId, peer_number: int, delay_us: int) -> None:
        self.number = number
        self.peer = peer
        self.peer_number = peer_number
        self.delay_us = delay_us


class Column:
    __slots__ = ("best", "heap", "node", "offers", "row")

    def __init__(self, node: NodeId) -> None:
        self.node = node
        self.offers: dict[int, bytes] = {}  # by row: the path that the neighbour announced
        self.heap: list[int] = []  # delay << 16 | row. Outdated entries are thrown away when they surface.
        self.best = b""  # this node's own path, as it announces it; empty while there is none
        self.row = 0


class Table:
    def __init__(self, own: NodeId) -> None:
        self.own = own
        self.rows: dict[int, Row] = {}
        self.columns: dict[NodeId, Column] = {}
        self.dead: dict[bytes, int] = {}  # marks of links that no path may cross, and when each may be forgotten
        self.version = 0
        self.failures = 0  # rises when a link may have vanished from under a tree

    def path_to(self, node: NodeId) -> bytes:
        column = self.columns.get(node)
        return column.best if column is not None else b""

    def offer(self, row: Row, path: bytes) -> Column | None:
        """Enter a neighbour's path. Returns the column if its best path has to be chosen again."""
        node = paths.destination(path)
        if self.own in path or paths.hop_count(path) >= paths.MAX_HOPS:
            return self.withdraw(row, node)
        column = self.columns.get(node)
        if column is None:
            column = self.columns[node] = Column(node)
        column.offers[row.number] = path
        self.version += 1
        key = (paths.cost_us(path) + row.delay_us) << _ROW_BITS | row.number
        if len(column.heap) > 2 * len(column.offers):
            self.reheap(column)
        else:
            heapq.heappush(column.heap, key)
        keeps_best = column.best and column.row != row.number and key >> _ROW_BITS >= paths.cost_us(column.best)
        return None if keeps_best else column

    def withdraw(self, row: Row, node: NodeId) -> Column | None:
        column = self.columns.get(node)
        if column is None or column.offers.pop(row.number, None) is None:
            return None
        self.version += 1
        return column if column.row == row.number or not column.offers else None

    def revisit(self, column: Column, number: int) -> None:
        """Bring a column up to date with a row whose link has gone, or has a new delay."""
        if number in column.offers:
            if number in self.rows:
                self.offer(self.rows[number], column.offers[number])
            else:
                del column.offers[number]

    def reheap(self, column: Column) -> None:
        column.heap = [delay_us << _ROW_BITS | number for delay_us, number in self.ranked(column)]

    def ranked(self, column: Column) -> list[tuple[int, int]]:
        """The delay through each row that has a path, least first."""
        rows = self.rows
        offers = column.offers.items()
        return sorted([(paths.cost_us(path) + rows[row].delay_us, row) for row, path in offers if row in rows])

    def choose(self, column: Column) -> bool:
        """Pick the column's best path, and say whether it has changed."""
        heap, best, number = column.heap, b"", 0
        while heap:
            delay_us, number = heap[0] >> _ROW_BITS, heap[0] & _ROW_MASK
            if self._offered_delay_us(column, number) == delay_us:
                # Between equals, stay.
                if column.row != number and self._offered_delay_us(column, column.row) == delay_us:
                    number = column.row
                row = self.rows[number]
                best = paths.extend(column.offers[number], self.own, number, row.delay_us, row.peer_number)
                break
            heapq.heappop(heap)
        changed = best != column.best
        column.best, column.row = best, number if best else 0
        if not column.offers and self.columns.get(column.node) is column:
            del self.columns[column.node]
        return changed

    def runner_up(self, column: Column) -> bytes:
        """The path that this node would have without the link that its best one starts with; empty if none."""
        for delay_us, number in self.ranked(column):
            if number != column.row and self._offered_delay_us(column, number) == delay_us:
                row = self.rows[number]
                return paths.extend(column.offers[number], self.own, number, row.delay_us, row.peer_number)
        return b""

    def _offered_delay_us(self, column: Column, number: int) -> int:
        """The delay through a row, or -1 if that is no way to go."""
        path, row = column.offers.get(number), self.rows.get(number)
        if path is None or row is None:
            return -1
        if self.dead and paths.is_marked(path, self.dead):
            del column.offers[number]
            return -1
        return paths.cost_us(path) + row.delay_us

"""The routing table: a row for each neighbour, a column for each destination, and a min-heap on each column."""

from array import array
from bisect import insort
from typing import Final

from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.errors import WireError

MAX_DESTINATIONS: Final = 16_384

_ROW_BITS: Final = 16
_ROW_MASK: Final = (1 << _ROW_BITS) - 1


class Row:
    """One link, as routing sees it. Its number is the row's."""

    def __init__(self, number: int, peer: NodeId, peer_number: int, delay_us: int) -> None:
        self.number = number
        self.peer = peer
        self.peer_number = peer_number
        self.delay_us = delay_us


class Column:
    """One destination: the path that each neighbour offers, and the best of them."""

    def __init__(self, node: NodeId) -> None:
        self.node = node
        self.offers: dict[int, bytes] = {}  # by row: the path that the neighbour announced
        # Each entry is delay << 16 | row, and an outdated one is dropped when it comes first. This is a sorted array
        # rather than a list, since the garbage collector would take a tenth of a second to walk a large table's lists.
        self.heap = array("q")
        self.best = b""  # this node's own path, as it announces it; empty while there is none
        self.row = 0


class Table:
    """The d × N table of Mokhtarian and Jacobsen. It keeps every neighbour's offer, so a detour is always at hand."""

    def __init__(self, own: NodeId) -> None:
        self.own = own
        self.rows: dict[int, Row] = {}
        self.columns: dict[NodeId, Column] = {}
        self.dead: dict[bytes, int] = {}  # `paths.marks` of the links that are gone, and when to forget each
        self.version = 0
        self.failures = 0  # rises when a link may have vanished from under a tree
        self.overflowed = False

    def path_to(self, node: NodeId) -> bytes:
        column = self.columns.get(node)
        return column.best if column is not None else b""

    def paths_to(self, node: NodeId) -> list[bytes]:
        """Through each neighbour that offers one, best first."""
        column = self.columns.get(node)
        return [self._path_through(column, number) for _, number in self.ranked(column)] if column else []

    def take(self, row: Row, announced: tuple[bytes, ...], withdrawn: tuple[NodeId, ...]) -> list[Column]:
        """Enter a neighbour's news. Returns the columns whose best path has to be chosen again."""
        for path in announced:
            if not paths.is_path(path, row.peer):
                raise WireError("a malformed path")
        touched = [self.offer(row, path) for path in announced] + [self.withdraw(row, node) for node in withdrawn]
        return [column for column in touched if column is not None]

    def offer(self, row: Row, path: bytes) -> Column | None:
        node = paths.destination(path)
        if path.find(self.own) >= 0 or paths.hop_count(path) >= paths.MAX_HOPS:
            return self.withdraw(row, node)
        column = self.columns.get(node)
        if column is None:
            if len(self.columns) >= MAX_DESTINATIONS:
                self.overflowed = True
                return None
            column = self.columns[node] = Column(node)
        column.offers[row.number] = path
        self.version += 1
        delay_us, number = paths.cost_us(path) + row.delay_us, row.number
        if len(column.heap) > 2 * len(column.offers):
            self._rebuild_heap(column)
        else:
            insort(column.heap, delay_us << _ROW_BITS | number)
        keeps_best = len(column.best) > 0 and column.row != number and delay_us >= paths.cost_us(column.best)
        return None if keeps_best else column

    def withdraw(self, row: Row, node: NodeId) -> Column | None:
        column = self.columns.get(node)
        if column is None or column.offers.pop(row.number, None) is None:
            return None
        self.version += 1
        return column if column.row == row.number or not column.offers else None

    def revisit(self, columns: list[Column], number: int) -> list[Column]:
        """Bring columns up to date with a row whose link has gone, or has a new delay. Returns those to choose for."""
        row, touched = self.rows.get(number), []
        for column in columns:
            path = column.offers.get(number) if row is not None else column.offers.pop(number, None)
            rivals = row is not None and path is not None and self.offer(row, path) is not None
            if rivals or column.row == number or not (column.offers and column.best):
                touched.append(column)
        return touched

    def ranked(self, column: Column) -> list[tuple[int, int]]:
        """The delay through each row that has a path, least first."""
        rows = self.rows
        offers = column.offers.items()
        return sorted([(paths.cost_us(path) + rows[row].delay_us, row) for row, path in offers if row in rows])

    def choose(self, column: Column) -> bool:
        """Pick the column's best path, and say whether it has changed."""
        number = self._least(column, 0)
        # On a tie the present path stays.
        rivalled = number != 0 and number != column.row
        if rivalled and self._offered_delay_us(column, column.row) == self._offered_delay_us(column, number):
            number = column.row
        best = self._path_through(column, number)
        changed = best != column.best
        column.best, column.row = best, number
        if not column.offers and self.columns.get(column.node) is column:
            del self.columns[column.node]
        return changed

    def runner_up(self, column: Column) -> bytes:
        """The path that this node would have without the link that its best one starts with; empty if none."""
        return self._path_through(column, self._least(column, column.row))

    def _rebuild_heap(self, column: Column) -> None:
        column.heap = array("q", [delay_us << _ROW_BITS | number for delay_us, number in self.ranked(column)])

    def _least(self, column: Column, but: int) -> int:
        """The row with the shortest path, leaving one aside; 0 if there is none."""
        heap, place = column.heap, 0
        while place < len(heap):
            key = heap[place]
            if self._offered_delay_us(column, key & _ROW_MASK) != key >> _ROW_BITS:
                del heap[place]
            elif key & _ROW_MASK == but:
                place += 1
            else:
                return key & _ROW_MASK
        return 0

    def _offered_delay_us(self, column: Column, number: int) -> int:
        """The delay through a row, or -1 if that is no way to go."""
        path, row = column.offers.get(number), self.rows.get(number)
        if path is None or row is None:
            return -1
        if self.dead and paths.is_marked(path, self.dead):
            del column.offers[number]
            return -1
        return paths.cost_us(path) + row.delay_us

    def _path_through(self, column: Column, number: int) -> bytes:
        row = self.rows.get(number)
        if row is None:
            return b""
        return paths.extend(column.offers[number], self.own, number, row.delay_us, row.peer_number)

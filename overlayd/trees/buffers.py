# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""Flat arrays and a heap for the compiled modules.

Those modules are plain Python: the `.pxd` file beside each gives the C types, and Cython infers those of the locals.
"""

from __future__ import annotations

from array import array

import cython

COMPILED: bool = cython.compiled


class Buffers:
    """Owns arrays, and lends each as a C pointer when compiled and as itself when interpreted.

    Pointers compile in a third of the time of typed memoryviews. Nothing checks an index then, so `Graph` and
    `Problem` check all input, and the tests also run the algorithms interpreted. A lent array must keep its length.
    """

    def __init__(self) -> None:
        self._owned: list[object] = []

    def lend_ints(self, values: array[int]) -> array[int]:
        self._owned.append(values)
        if cython.compiled:
            return cython.cast(cython.p_int, cython.cast(cython.size_t, values.buffer_info()[0]))  # type: ignore
        else:  # noqa: RET505 (Cython warns of code after a return)
            return values

    def lend_floats(self, values: array[float]) -> array[float]:
        self._owned.append(values)
        if cython.compiled:
            return cython.cast(cython.p_double, cython.cast(cython.size_t, values.buffer_info()[0]))  # type: ignore
        else:  # noqa: RET505
            return values

    def ints(self, count: int, value: int) -> array[int]:
        return self.lend_ints(array("i", (value,)) * count)

    def floats(self, count: int, value: float) -> array[float]:
        return self.lend_floats(array("d", (value,)) * count)


class Heap(Buffers):
    """A binary min-heap that holds each node at most once."""

    def __init__(self, node_count: int) -> None:
        Buffers.__init__(self)
        self.size = 0
        self.keys = self.floats(node_count, 0.0)
        self.nodes = self.ints(node_count, 0)
        self.place = self.ints(node_count, -1)

    def clear(self) -> None:
        for at in range(self.size):
            self.place[self.nodes[at]] = -1
        self.size = 0

    def push(self, node: int, key: float) -> None:
        """Adds the node, or lowers its key."""
        at = self.place[node]
        if at < 0:
            at = self.size
            self.size += 1
        while at > 0 and self.keys[(at - 1) >> 1] > key:
            above = (at - 1) >> 1
            self._put(at, self.nodes[above], self.keys[above])
            at = above
        self._put(at, node, key)

    def pop(self) -> int:
        least = self.nodes[0]
        self.size -= 1
        key = self.keys[self.size]
        at = 0
        below = 1
        while below < self.size:
            below += self.keys[below + 1] < self.keys[below]
            if self.keys[below] >= key:
                break
            self._put(at, self.nodes[below], self.keys[below])
            at = below
            below = 2 * at + 1
        self._put(at, self.nodes[self.size], key)
        self.place[least] = -1
        return least

    def _put(self, at: int, node: int, key: float) -> None:
        self.keys[at] = key
        self.nodes[at] = node
        self.place[node] = at

# cython: annotation_typing=False, infer_types=True, cdivision=True, binding=False, auto_pickle=False
"""The node's time, and named timers, from which its one deadline comes."""

from __future__ import annotations

from collections.abc import Callable
from heapq import heappop, heappush
from typing import Final

_NEVER: Final = 1 << 61  # a C variable when compiled, which other modules cannot import
NEVER: Final = _NEVER


class Clock:
    """The time as the driver last gave it."""

    def __init__(self, now_us: int) -> None:
        self.now_us = now_us
        self.arrived_us = now_us  # of the datagram in hand

    def since_us(self, sent_us: int) -> int:
        """The round trip that the datagram in hand completes."""
        return (self.arrived_us if self.arrived_us > sent_us else self.now_us) - sent_us


class Timers:
    """All the timers of one node, in a heap.

    A timer that is put off keeps its entry in the heap, and is moved when that surfaces. A link puts one off with every
    packet, and an entry for each would pile up.
    """

    def __init__(self) -> None:
        self.settings = 0  # orders timers that are due together
        self._heap: list[tuple[int, int, Timer]] = []

    def add(self, timer: Timer) -> None:
        timer.entry_us, timer.entry_order = timer.due_us, timer.order
        heappush(self._heap, (timer.due_us, timer.order, timer))

    def next_us(self) -> int:
        heap = self._heap
        while heap:
            due_us, order, timer = heap[0]
            if timer.order == order and timer.due_us == due_us:
                return due_us
            heappop(heap)
            if timer.entry_order == order:
                timer.entry_us = _NEVER
                if timer.due_us != _NEVER:
                    self.add(timer)
        return _NEVER

    def run(self, now_us: int) -> None:
        """Fire what is due. A timer that is set for now meanwhile waits for the next run, so that I/O comes between."""
        if self.next_us() > now_us:
            return
        due = []
        while self.next_us() <= now_us:
            due.append(heappop(self._heap))
            timer = due[-1][2]
            timer.entry_us = _NEVER
        for place, (due_us, _, timer) in enumerate(due):
            if timer.due_us != due_us:
                continue
            timer.due_us = _NEVER
            try:
                timer.action()
            except Exception as error:
                error.add_note(f"in the timer {timer.name!r}")
                for _, _, waiting in due[place + 1 :]:
                    if waiting.due_us < waiting.entry_us:
                        self.add(waiting)
                raise


class Timer:
    """Calls its action once, at the time that it was last set to."""

    def __init__(self, timers: Timers, name: str, action: Callable[[], None]) -> None:
        self.name = name
        self.action = action
        self.due_us = _NEVER
        self.order = 0
        self.entry_us = _NEVER  # of its entry in the heap, which is never later than `due_us`
        self.entry_order = 0
        self._timers = timers

    def by(self, due_us: int) -> None:
        """Fire at `due_us`, unless already set to fire sooner."""
        if due_us < self.due_us:
            self.at(due_us)

    def at(self, due_us: int) -> None:
        if due_us != self.due_us:
            self._timers.settings += 1
            self.due_us, self.order = due_us, self._timers.settings
            if due_us < self.entry_us:
                self._timers.add(self)

    def cancel(self) -> None:
        self.due_us = _NEVER

    def close(self) -> None:
        """Lets go of the action for good, so that its owner is freed without waiting for a garbage collection."""
        self.due_us, self.action = _NEVER, _do_nothing


def _do_nothing() -> None:
    pass

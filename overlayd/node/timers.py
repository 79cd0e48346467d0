"""Named timers, from which the node's one deadline comes."""

import heapq
from collections.abc import Callable
from typing import Final

NEVER: Final = 1 << 61


class Timers:
    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Timer]] = []
        self._entries = 0  # orders timers that are due together

    def add(self, timer: "Timer") -> None:
        self._entries += 1
        heapq.heappush(self._heap, (timer.due_us, self._entries, timer))

    def next_us(self) -> int:
        heap = self._heap
        while heap:
            due_us, _, timer = heap[0]
            if timer.due_us == due_us:
                return due_us
            heapq.heappop(heap)
        return NEVER

    def run(self, now_us: int) -> None:
        """Fire what is due. A timer that is set for now meanwhile waits for the next run, so that I/O comes between."""
        if self.next_us() > now_us:
            return
        due = []
        while self.next_us() <= now_us:
            due.append(heapq.heappop(self._heap))
        for place, (due_us, _, timer) in enumerate(due):
            if timer.due_us != due_us:
                continue
            timer.due_us = NEVER
            try:
                timer.action()
            except Exception as error:
                error.add_note(f"in the timer {timer.name!r}")
                for entry in due[place + 1 :]:
                    heapq.heappush(self._heap, entry)
                raise


class Timer:
    def __init__(self, timers: Timers, name: str, action: Callable[[], None]) -> None:
        self.name = name
        self.action = action
        self.due_us = NEVER
        self._timers = timers

    def by(self, due_us: int) -> None:
        """Fire at `due_us`, unless already set to fire sooner."""
        if due_us < self.due_us:
            self.due_us = due_us
            self._timers.add(self)

    def at(self, due_us: int) -> None:
        if due_us != self.due_us:
            self.due_us = due_us
            if due_us != NEVER:
                self._timers.add(self)

    def cancel(self) -> None:
        self.due_us = NEVER

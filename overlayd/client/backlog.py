"""The events that a subscriber has yet to read, with each gap standing where it happened."""

import threading
from collections import deque

from overlayd.client.values import PRIORITIES, Event, Gap, Priority

# A waiting event of a lower priority gets its turn after this many of higher ones, so that it is never starved.
MAX_OVERTAKES = 16


class Backlog:
    """A bounded queue for each priority. It is safe to fill in one thread and empty in another."""

    def __init__(self, max_events: int, max_bytes: int) -> None:
        self.dropped = 0
        self.missed = 0
        self._max_events = max_events
        self._max_bytes = max_bytes
        self._queues = {priority: _Queue() for priority in PRIORITIES}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return sum(len(queue.items) for queue in self._queues.values())

    def put(self, item: Event | Gap, priority: Priority) -> None:
        with self._lock:
            queue = self._queues[priority]
            if isinstance(item, Gap):
                self._put_gap(queue.items, item)
            elif len(queue.items) >= self._max_events or queue.bytes >= self._max_bytes:
                self._put_gap(queue.items, Gap("slow", 1))
            else:
                queue.bytes += _size(item)
                queue.items.append(item)

    def take(self) -> Event | Gap | None:
        with self._lock:
            chosen = None
            for queue in self._queues.values():
                if queue.items:
                    queue.overtaken += 1
                    if chosen is None or queue.overtaken > MAX_OVERTAKES:
                        chosen = queue
            if chosen is None:
                return None
            item, chosen.overtaken = chosen.items.popleft(), 0
            if isinstance(item, Event):
                chosen.bytes -= _size(item)
            return item

    def _put_gap(self, items: deque[Event | Gap], gap: Gap) -> None:
        if gap.cause == "slow":
            self.dropped += gap.missed
        else:
            self.missed += gap.missed
        # Gaps with no event between them merge by cause and source, so there are never many in a row.
        for from_end, earlier in enumerate(reversed(items), 1):
            if isinstance(earlier, Event):
                break
            if (earlier.cause, earlier.source) == (gap.cause, gap.source):
                items[-from_end] = Gap(gap.cause, earlier.missed + gap.missed, earlier.exact and gap.exact, gap.source)
                return
        items.append(gap)


class _Queue:
    def __init__(self) -> None:
        self.items: deque[Event | Gap] = deque()
        self.bytes = 0
        self.overtaken = 0


def _size(event: Event) -> int:
    return len(event.data) + sum(map(len, event.headers.values()))

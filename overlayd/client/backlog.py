"""The events that a subscriber has yet to read, with each gap standing where it happened."""

import threading
from collections import deque

from overlayd.client.values import Event, Gap


class Backlog:
    """Bounded, and safe to fill in one thread and empty in another."""

    def __init__(self, max_events: int, max_bytes: int) -> None:
        self.dropped = 0
        self.missed = 0
        self._max_events = max_events
        self._max_bytes = max_bytes
        self._items: deque[Event | Gap] = deque()
        self._bytes = 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Event | Gap) -> None:
        with self._lock:
            if isinstance(item, Gap):
                self._put_gap(item)
            elif len(self._items) >= self._max_events or self._bytes >= self._max_bytes:
                self._put_gap(Gap("slow", 1))
            else:
                self._bytes += _size(item)
                self._items.append(item)

    def take(self) -> Event | Gap | None:
        with self._lock:
            if not self._items:
                return None
            item = self._items.popleft()
            if isinstance(item, Event):
                self._bytes -= _size(item)
            return item

    def _put_gap(self, gap: Gap) -> None:
        if gap.cause == "slow":
            self.dropped += gap.missed
        else:
            self.missed += gap.missed
        # Gaps with no event between them merge by cause and source, so there are never many in a row.
        for back, earlier in enumerate(reversed(self._items), 1):
            if isinstance(earlier, Event):
                break
            if (earlier.cause, earlier.source) == (gap.cause, gap.source):
                self._items[-back] = Gap(
                    gap.cause, earlier.missed + gap.missed, earlier.exact and gap.exact, gap.source
                )
                return
        self._items.append(gap)


def _size(event: Event) -> int:
    return len(event.data) + sum(map(len, event.headers.values()))

"""Which subjects this node wants, and what has changed since it last said so."""

from typing import Final

from overlayd.errors import OverlaydError
from overlayd.text import quoted
from overlayd.wire.messages import ATTRIBUTES_PATTERN
from overlayd.wire.subjects import is_pattern

MAX_INTERESTS: Final = 100_000
MAX_INTEREST_BYTES: Final = 8 << 20  # all of them have to fit one control message

Interest = tuple[bytes, bytes]  # a pattern, and a queue group or nothing


class OwnInterests:
    def __init__(self) -> None:
        self.counts: dict[Interest, int] = {}
        self.changes: dict[Interest, int] = {}  # the new weight of each, or 0
        self._bytes = 0

    def add(self, interest: Interest, subscribers: int = 1) -> None:
        count = self.counts.get(interest, 0)
        if not count:
            if not is_pattern(interest[0]) or interest[0] == ATTRIBUTES_PATTERN:
                raise OverlaydError(f"{quoted(interest[0])} is not a subject or a pattern")
            size = sum(map(len, interest))
            if len(self.counts) >= MAX_INTERESTS or self._bytes + size > MAX_INTEREST_BYTES:
                limit = f"{MAX_INTERESTS} different subscriptions, of {MAX_INTEREST_BYTES >> 20} MiB in all"
                raise OverlaydError(f"a node takes at most {limit}")
            self._bytes += size
        self._set(interest, count, count + subscribers)

    def remove(self, interest: Interest, subscribers: int = 1) -> None:
        if count := self.counts.get(interest, 0):
            self._set(interest, count, max(0, count - subscribers))

    def _set(self, interest: Interest, before: int, count: int) -> None:
        if count:
            self.counts[interest] = count
        else:
            del self.counts[interest]
            self._bytes -= sum(map(len, interest))
        if _weight(count) != _weight(before):
            self.changes[interest] = _weight(count)


def _weight(subscribers: int) -> int:
    """Rounded down to a power of two, so that most new subscribers are no news to the mesh."""
    return 1 << subscribers.bit_length() >> 1

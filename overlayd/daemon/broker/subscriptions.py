"""The subscriptions of this node's clients, and which of them an event's subject matches."""

from typing import TYPE_CHECKING, NamedTuple

from overlayd.node.pattern_index import PatternIndex

if TYPE_CHECKING:
    from overlayd.daemon.broker.client import Client

MAX_CACHED_SUBJECTS = 4096


class Subscription:
    __slots__ = ("client", "count", "limit", "pattern", "queue", "sid")

    def __init__(self, client: "Client", sid: bytes, pattern: bytes, queue: bytes) -> None:
        self.client = client
        self.sid = sid
        self.pattern = pattern
        self.queue = queue
        self.count = 0  # events so far
        self.limit = 0  # the count at which it ends, if any


class Matches(NamedTuple):
    plain: list[Subscription]
    queues: dict[bytes, list[Subscription]]


class Subscriptions:
    def __init__(self) -> None:
        self._index: PatternIndex[Subscription] = PatternIndex()
        self._cache: dict[bytes, Matches] = {}

    def add(self, subscription: Subscription) -> None:
        self._index.add(subscription.pattern, subscription)
        self._forget(subscription.pattern)

    def remove(self, subscription: Subscription) -> None:
        self._index.discard(subscription.pattern, subscription)
        self._forget(subscription.pattern)

    def match(self, subject: bytes) -> Matches:
        """The result does not change afterwards, so subscriptions may end while it is being served."""
        matches = self._cache.get(subject)
        if matches is None:
            matches = Matches([], {})
            for subscription in self._index.match(subject):
                if subscription.queue:
                    matches.queues.setdefault(subscription.queue, []).append(subscription)
                else:
                    matches.plain.append(subscription)
            if len(self._cache) >= MAX_CACHED_SUBJECTS:
                self._cache.clear()
            self._cache[subject] = matches
        return matches

    def _forget(self, pattern: bytes) -> None:
        if b"*" in pattern or b">" in pattern:
            self._cache.clear()
        else:
            self._cache.pop(pattern, None)

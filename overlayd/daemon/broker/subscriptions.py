# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""The subscriptions of this node's clients, and which of them an event's subject matches."""

from overlayd.cache import BoundedCache
from overlayd.daemon.broker.client import Client, Subscription
from overlayd.node.pattern_index import PatternIndex

MAX_CACHED_SUBJECTS = 4096


class Matches:
    """The subscriptions that match a subject: the plain ones, and the members of each queue group."""

    def __init__(self) -> None:
        self.plain: list[Subscription] = []
        self.queues: dict[bytes, list[Subscription]] = {}


class Subscriptions:
    """An index of all clients' subscriptions by pattern, with a cache of recent subjects."""

    def __init__(self) -> None:
        self.clients: dict[Client, None] = {}  # that have a subscription
        self.servers: dict[Client, None] = {}  # those among them
        self._index: PatternIndex[Subscription] = PatternIndex()
        self._cache: BoundedCache[bytes, Matches] = BoundedCache(MAX_CACHED_SUBJECTS)
        self._last_subject, self._last_matches = b"", Matches()  # a stream repeats its subject

    def add(self, subscription: Subscription) -> None:
        client = subscription.client
        client.subscriptions[subscription.sid] = subscription
        self.clients[client] = None
        if client.is_server:
            self.servers[client] = None
        self._index.add(subscription.pattern, subscription)
        self._forget(subscription.pattern)

    def remove(self, subscription: Subscription) -> None:
        client = subscription.client
        del client.subscriptions[subscription.sid]
        if not client.subscriptions:
            del self.clients[client]
            self.servers.pop(client, None)
        self._index.discard(subscription.pattern, subscription)
        self._forget(subscription.pattern)

    def match(self, subject: bytes) -> Matches:
        """The result does not change afterwards, so subscriptions may end while it is being served."""
        if subject == self._last_subject:
            return self._last_matches
        matches = self._cache.get(subject)
        if matches is None:
            matches = Matches()
            for subscription in self._index.match(subject):
                if subscription.queue:
                    matches.queues.setdefault(subscription.queue, []).append(subscription)
                else:
                    matches.plain.append(subscription)
            self._cache.put(subject, matches)
        self._last_subject, self._last_matches = subject, matches
        return matches

    def is_wanted(self, subject: bytes) -> bool:
        matches = self.match(subject)
        return bool(matches.plain or matches.queues)

    def _forget(self, pattern: bytes) -> None:
        self._last_subject, self._last_matches = b"", Matches()
        if b"*" in pattern or b">" in pattern:
            self._cache.clear()
        else:
            self._cache.pop(pattern)

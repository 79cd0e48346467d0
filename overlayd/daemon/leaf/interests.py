"""Who wants what in the whole mesh, so that each leaf can be told what is wanted beyond its own cluster.

A cluster's servers reach each other by their routes. If one were told of another's subscriptions, it would send the
hub all of the cluster's own traffic. So a node marks each subscription that it holds only for one cluster, by a second
subscription under `MARK_PREFIX`. Marks save work; it is the origin of an event that keeps it from coming twice.
"""

import contextlib
from typing import Protocol

from overlayd.daemon.broker.client import Subscription
from overlayd.daemon.leaf.identity import is_cluster
from overlayd.daemon.leaf.protocol import LOCAL_PREFIXES
from overlayd.errors import OverlaydError
from overlayd.node.api import InterestChange
from overlayd.node.core import Node

MARK_PREFIX = b"$OVERLAY.CLUSTER."  # then the cluster's origin, and the pattern

Key = tuple[bytes, bytes]  # a pattern, and a queue group or nothing


class Follower(Protocol):
    """Keeps a leaf informed."""

    def reconsider(self, key: Key) -> None:
        """Its weight may have changed."""


class MeshInterests:
    """The subscriptions of every node and of this node's clients, with the cluster that each comes from."""

    def __init__(self, node: Node) -> None:
        self.followers: dict[Follower, None] = {}
        self._node = node
        self._remote: dict[Key, dict[bytes, int]] = {}  # weights by node
        self._local: dict[Key, dict[bytes, int]] = {}  # weights by origin, which is empty for ordinary clients
        self._remote_marks: set[tuple[Key, bytes, bytes]] = set()  # with the node and the origin
        self._own_marks: dict[Key, bytes] = {}

    def everything(self) -> set[Key]:
        return self._remote.keys() | self._local.keys()

    def weight_beyond(self, origin: bytes, key: Key) -> int:
        """About how many subscribers there are outside one cluster."""
        remote, local, marks = self._remote.get(key, {}), self._local.get(key, {}), self._remote_marks
        elsewhere = sum(weight for node, weight in remote.items() if (key, node, origin) not in marks)
        return elsewhere + sum(local.values()) - local.get(origin, 0)

    def on_interest_change(self, change: InterestChange) -> None:
        """From another node."""
        if change.pattern.startswith(MARK_PREFIX):
            origin, _, pattern = change.pattern.removeprefix(MARK_PREFIX).partition(b".")
            key = pattern, change.queue
            if change.weight:
                self._remote_marks.add((key, change.node, origin))
            else:
                self._remote_marks.discard((key, change.node, origin))
        elif change.pattern.startswith(LOCAL_PREFIXES):
            return
        else:
            key = change.pattern, change.queue
            _set_weight(self._remote, key, change.node, change.weight)
        self._tell_followers(key)

    def on_interest(self, subscription: Subscription, change: int) -> None:
        """From a client of this node, which may be a leaf."""
        if subscription.pattern.startswith(LOCAL_PREFIXES):
            return
        key, origin = (subscription.pattern, subscription.queue), subscription.client.origin
        _set_weight(self._local, key, origin, self._local.get(key, {}).get(origin, 0) + change)
        self._update_mark(key)
        self._tell_followers(key)

    def _update_mark(self, key: Key) -> None:
        origins = list(self._local.get(key, ()))
        origin = origins[0] if len(origins) == 1 and is_cluster(origins[0]) else None
        if origin == self._own_marks.get(key):
            return
        if (former := self._own_marks.pop(key, None)) is not None:
            self._node.unsubscribe(*_mark(key, former))
        if origin is not None:
            with contextlib.suppress(OverlaydError):  # there is no room for it, or its pattern is too long
                self._node.subscribe(*_mark(key, origin))
                self._own_marks[key] = origin

    def _tell_followers(self, key: Key) -> None:
        for follower in self.followers:
            follower.reconsider(key)


def _mark(key: Key, origin: bytes) -> Key:
    return b"%b%b.%b" % (MARK_PREFIX, origin, key[0]), key[1]


def _set_weight(table: dict[Key, dict[bytes, int]], key: Key, holder: bytes, weight: int) -> None:
    weights = table.setdefault(key, {})
    if weight:
        weights[holder] = weight
    else:
        weights.pop(holder, None)
    if not weights:
        del table[key]

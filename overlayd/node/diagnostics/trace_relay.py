"""A node's part in a trace: it passes the probe on, times it, tries its own uplink, and reports to the source.

A herald, one small frame, runs down the tree some time before the probe. It lets each node get ready and sample the
clock lag on its links while they are still quiet.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Final

from overlayd.cache import BoundedCache
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import TRAIN_PACKETS
from overlayd.wire import list_route, packets
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import TraceReport
from overlayd.wire.packets import ACK_NOW, FRAGMENT, TRACE, WRAP

if TYPE_CHECKING:
    from overlayd.node.core import Node

MAX_PASSAGES: Final = 16
STEP_US: Final = 20_000
CALLS: Final = 4  # to the parent, a step apart: each gives both ends a sample of the lag
STALL_US: Final = 2_500_000  # with no fragment for this long, the rest is taken for lost
LASTS_US: Final = 30_000_000
TRAIN_PATIENCE_US: Final = 1_000_000
MAX_TRAINS: Final = 3
# A train counts as slow if it takes this many times as long as it should, and longer than a busy host may dawdle.
SLOW_FACTOR: Final = 2
SLOW_US: Final = 5_000


def is_slow(size: int, span_us: int, uplink_bps: float) -> bool:
    due_us = 8e6 * size / uplink_bps
    return span_us > max(SLOW_FACTOR * due_us, due_us + SLOW_US)


class _Watched:
    """A link of the tree, with the least lag seen on it during the trace."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.lag_us = link.lag_us
        self.ahead_bytes = self.window_bytes = 0
        self.resent_before = link.resent_packets
        self._stale_us: int | None = link.heard_us

    def sample(self) -> None:
        if self._stale_us is None:
            self.lag_us = min(self.lag_us, packets.unwrap(self.link.lag_us, self.lag_us))
        elif self.link.heard_us != self._stale_us:
            self.lag_us, self._stale_us = self.link.lag_us, None


class _Passage:
    def __init__(self, parent: Link | None, children: list[Link], now_us: int) -> None:
        self.parent = _Watched(parent) if parent is not None else None
        self.children = [_Watched(link) for link in children]
        self.began_us = self.latest_us = now_us
        self.fragments = 0
        self.is_whole = False
        self.train = 0, 0
        self.steps: Iterator[None] = iter(())

    def watched(self) -> list[_Watched]:
        return self.children if self.parent is None else [self.parent, *self.children]


class TraceRelay:
    def __init__(self, node: "Node") -> None:
        self.on_own_report: Callable[[TraceReport], None] = lambda passed: None
        self._node = node
        self._context = node.context
        self._open: dict[tuple[NodeId, int], _Passage] = {}
        self._closed: BoundedCache[tuple[NodeId, int], bool] = BoundedCache(4 * MAX_PASSAGES)
        self._timer = node.context.timer("follow traces", self._step)

    def on_frame(self, link: Link, body: bytes) -> None:
        route, payload = packets.route_and_payload(body)
        packets.check_fragment(payload)
        _, children = list_route.decode(route)
        if children and self._context.config.max_fanout == 0:
            self._context.drops["not_a_relay"] += 1
            children = []
        self.take(link, children, payload)

    def take(self, parent: Link | None, children: list[tuple[int, bytes]], payload: bytes) -> None:
        """A herald, whose count of fragments is 0, or a fragment. The source has no parent."""
        _, source, number, _, count = FRAGMENT.unpack_from(payload)
        key, now_us = (source, number), self._context.now_us
        passage = self._open.get(key)
        if passage is None and not self._closed.get(key) and (len(self._open) < MAX_PASSAGES or parent is None):
            by_number = self._node.links.by_number
            links = [by_number[child] for child, _ in children if child in by_number]
            passage = self._open[key] = _Passage(parent, links, now_us)
            passage.steps = self._follow(passage)
            self._timer.by(now_us)
        if passage is not None and count and not passage.is_whole:
            if not passage.fragments:
                for child in passage.children:
                    child.ahead_bytes, child.window_bytes = (
                        child.link.send_queue.size(),
                        child.link.recovery.window.bytes,
                    )
            passage.fragments += 1
            passage.latest_us, passage.is_whole = now_us, passage.fragments >= count
        self._node.forwarding.send(TRACE, children, payload)

    def _step(self) -> None:
        now_us = self._context.now_us
        for key, passage in list(self._open.items()):
            for watched in passage.watched():
                watched.sample()
            if next(passage.steps, True) or now_us - passage.began_us > LASTS_US:
                del self._open[key]
                self._closed.put(key, True)
                self._report(*key, passage)
        if self._open:
            self._timer.by(now_us + STEP_US)

    def _follow(self, passage: _Passage) -> Iterator[None]:
        """Yields wherever it has to wait a step."""
        for _ in range(CALLS):
            if passage.parent is not None and self._is_up(passage.parent.link):
                passage.parent.link.send_ack(ACK_NOW)
            yield
        while not passage.is_whole and self._context.now_us - passage.latest_us < STALL_US:
            yield
        yield from self._drain([child.link for child in passage.children])
        yield from self._try_uplink(passage)

    def _drain(self, links: list[Link]) -> Iterator[None]:
        """Wait until the children have all that is queued for them now, so that no train gets in the probe's way."""
        for link, goal_bytes in [(link, link.sent_bytes + link.send_queue.size()) for link in links]:
            while self._is_up(link) and link.send_queue.size() and link.sent_bytes < goal_bytes:
                yield
        for link, beyond in [(link, link.recovery.next_number) for link in links]:
            recovery = link.recovery
            while self._is_up(link) and any(sent.number < beyond for sent in (*recovery.packets, *recovery.lost)):
                yield

    def _try_uplink(self, passage: _Passage) -> Iterator[None]:
        """A slow train goes again to other neighbours, and the best counts: one link or neighbour may be to blame."""
        uplink = self._node.uplink
        nearest = sorted(self._node.links.routed(), key=lambda link: link.rtt.delay_us)
        for link in (nearest * MAX_TRAINS)[:MAX_TRAINS]:
            if not self._is_up(link):
                continue
            uplink.latest_train = None
            link.send_train(TRAIN_PACKETS)
            until_us = self._context.now_us + link.rtt.srtt_us + TRAIN_PATIENCE_US
            while (train := uplink.latest_train) is None and self._context.now_us < until_us:
                yield
            if train is not None and train[0] * passage.train[1] >= passage.train[0] * train[1]:
                passage.train = train
                if not is_slow(*train, uplink.bps):
                    return

    def _is_up(self, link: Link) -> bool:
        return self._node.links.by_peer.get(link.peer) is link

    def _report(self, source: NodeId, number: int, passage: _Passage) -> None:
        links = tuple(
            (
                each.link.peer,
                each.lag_us & WRAP,
                each.link.rtt.min_rtt_us,
                each.ahead_bytes,
                each.window_bytes,
                each.link.resent_packets - each.resent_before,
            )
            for each in passage.watched()
        )
        own, load_bps = self._context.id, int(self._node.uplink.load_bps)
        passed = TraceReport(own, number, passage.fragments, passage.latest_us & WRAP, *passage.train, load_bps, links)
        if source == own:
            self.on_own_report(passed)
        else:
            self._node.forwarding.send_message(source, passed)

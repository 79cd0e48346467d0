"""A node's part in a trace: it passes the probe on, times it, tries its uplink and links, and reports to the source.

A small setup frame runs down the tree some time before the probe. It lets each node get ready and sample the
clock lag on its links while they are still quiet.
"""

from collections.abc import Iterator
from typing import Final, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.context import Context
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import TRAIN_PACKETS, Links
from overlayd.wire import list_route, packets
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import TRIAL_PACKETS, TraceReport
from overlayd.wire.packets import ACK_NOW, FRAGMENT, TRACE, WRAP

MAX_TRANSITS: Final = 16
STEP_US: Final = 20_000
CALLS: Final = 4  # to the parent, a step apart: each gives both ends a sample of the lag
STALL_US: Final = 2_500_000  # with no fragment for this long, the rest is taken for lost
LASTS_US: Final = 30_000_000
TRAIN_PATIENCE_US: Final = 1_000_000
MAX_TRAINS: Final = 3
TRIAL_STEPS: Final = 10
NO_TRAIN: Final = 0, 0
# A train counts as slow if it takes this many times as long as it should, and longer than a busy host may dawdle.
SLOW_FACTOR: Final = 2
SLOW_US: Final = 5_000


def train_bps(train: tuple[int, int]) -> float:
    return 8e6 * train[0] / max(1, train[1])


def is_slow(size: int, span_us: int, uplink_bps: float) -> bool:
    due_us = 8e6 * size / uplink_bps
    return span_us > max(SLOW_FACTOR * due_us, due_us + SLOW_US)


class _Watched:
    """A link of the tree, with the least lag seen on it during the trace."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.lag_us = link.lag_us
        self.ahead_bytes = self.window_bytes = self.resent_packets = 0
        self.resent_before = link.resent_packets
        self._stale_us: int | None = link.heard_us

    def sample(self) -> None:
        if self._stale_us is None:
            self.lag_us = min(self.lag_us, packets.unwrap(self.link.lag_us, self.lag_us))
        elif self.link.heard_us != self._stale_us:
            self.lag_us, self._stale_us = self.link.lag_us, None


class _Transit:
    def __init__(self, parent: Link | None, children: list[Link], now_us: int) -> None:
        self.parent = _Watched(parent) if parent is not None else None
        self.children = [_Watched(link) for link in children]
        self.began_us = self.latest_us = now_us
        self.fragments = 0
        self.is_whole = False
        self.trains: dict[Link, tuple[int, int]] = {}  # the fastest on each link
        self.losses: dict[Link, int] = {}
        self.steps: Iterator[None] = iter(())

    def watched(self) -> list[_Watched]:
        return self.children if self.parent is None else [self.parent, *self.children]


class TraceRelayListener(Protocol):
    """Takes the report of a trace that this node started itself."""

    def on_trace_report(self, report: TraceReport) -> None: ...


class TraceRelay:
    """Follows the traces that pass through this node, from their setup frame to the report."""

    def __init__(self, context: Context, links: Links, forwarding: Forwarding, listener: TraceRelayListener) -> None:
        self._context = context
        self._links = links
        self._forwarding = forwarding
        self._listener = listener
        self._open: dict[tuple[NodeId, int], _Transit] = {}
        self._closed: BoundedCache[tuple[NodeId, int], bool] = BoundedCache(4 * MAX_TRANSITS)
        self._timer = context.timer("follow traces", self._step)

    def on_frame(self, link: Link, body: bytes) -> None:
        route, payload = packets.route_and_payload(body)
        packets.check_fragment(payload)
        _, children = list_route.decode(route)
        if children and self._context.config.max_fanout == 0:
            self._context.drops["not_a_relay"] += 1
            children = []
        self.take(link, children, payload)

    def take(self, parent: Link | None, children: list[tuple[int, bytes]], payload: bytes) -> None:
        """A setup frame, whose count of fragments is 0, or a fragment. The source has no parent."""
        _, source, number, _, count = FRAGMENT.unpack_from(payload)
        key, now_us = (source, number), self._context.now_us
        transit = self._open.get(key)
        if transit is None and not self._closed.get(key) and (len(self._open) < MAX_TRANSITS or parent is None):
            by_number = self._links.by_number
            links = [by_number[child] for child, _ in children if child in by_number]
            transit = self._open[key] = _Transit(parent, links, now_us)
            transit.steps = self._follow(transit)
            self._timer.by(now_us)
        if transit is not None and count and not transit.is_whole:
            if not transit.fragments:
                for child in transit.children:
                    child.ahead_bytes, child.window_bytes = (
                        child.link.send_queue.size(),
                        child.link.controller.window_bytes,
                    )
            transit.fragments += 1
            transit.latest_us, transit.is_whole = now_us, transit.fragments >= count
        self._forwarding.send(TRACE, children, payload)

    def _step(self) -> None:
        now_us = self._context.now_us
        for key, transit in list(self._open.items()):
            for watched in transit.watched():
                watched.sample()
            if next(transit.steps, True) or now_us - transit.began_us > LASTS_US:
                del self._open[key]
                self._closed.put(key, True)
                self._report(*key, transit)
        if self._open:
            self._timer.by(now_us + STEP_US)

    def _follow(self, transit: _Transit) -> Iterator[None]:
        """Yields wherever it has to wait a step."""
        for _ in range(CALLS):
            if transit.parent is not None and self._is_up(transit.parent.link):
                transit.parent.link.send_ack(ACK_NOW)
            yield
        while not transit.is_whole and self._context.now_us - transit.latest_us < STALL_US:
            yield
        yield from self._drain([child.link for child in transit.children])
        for watched in transit.watched():
            watched.resent_packets = watched.link.resent_packets - watched.resent_before
        yield from self._send_trains(transit)
        yield from self._count_losses(transit)

    def _drain(self, links: list[Link]) -> Iterator[None]:
        """Wait until the children have all that is queued for them now, so that no train gets in the probe's way."""
        for link, goal_bytes in [(link, link.sent_bytes + link.send_queue.size()) for link in links]:
            while self._is_up(link) and link.send_queue.size() and link.sent_bytes < goal_bytes:
                yield
        for link, beyond in [(link, link.recovery.next_number) for link in links]:
            recovery = link.recovery
            while self._is_up(link) and any(sent.number < beyond for sent in (*recovery.packets, *recovery.lost)):
                yield

    def _send_trains(self, transit: _Transit) -> Iterator[None]:
        """The best train shows the uplink, and each child's shows its link. A slow one goes again."""
        nearest = sorted(self._links.routed(), key=lambda link: link.rtt.delay_us)[:MAX_TRAINS]
        children = [child.link for child in transit.children]
        links = children or nearest[:1]
        for _ in range(MAX_TRAINS):
            links = [link for link in links if self._is_up(link) and not link.unanswered]
            for link in links:
                link.reported_train = None
                link.send_train(TRAIN_PACKETS)
            until_us = self._context.now_us + max([link.rtt.srtt_us for link in links], default=0) + TRAIN_PATIENCE_US
            while not all(link.reported_train for link in links) and self._context.now_us < until_us:
                yield
            for link in links:
                transit.trains[link] = max(
                    transit.trains.get(link, NO_TRAIN), link.reported_train or NO_TRAIN, key=train_bps
                )
            nominal_bps = self._links.uplink.nominal_bps
            fast = [link for link, train in transit.trains.items() if train[0] and not is_slow(*train, nominal_bps)]
            links = [link for link in dict.fromkeys(children if fast else children + nearest) if link not in fast]

    def _count_losses(self, transit: _Transit) -> Iterator[None]:
        """A probe is too small to show loss, and may have overflowed a queue."""
        before = {child.link: child.link.recovery.lost_packets for child in transit.children}
        for _ in range(TRIAL_STEPS if before else 0):
            for link in filter(self._is_up, before):
                for _ in range(TRIAL_PACKETS // TRIAL_STEPS):
                    link.send_empty(ACK_NOW)
            yield
        yield from self._drain(list(before))
        transit.losses = {link: link.recovery.lost_packets - lost for link, lost in before.items()}

    def _is_up(self, link: Link) -> bool:
        return self._links.by_peer.get(link.peer) is link

    def _report(self, source: NodeId, number: int, transit: _Transit) -> None:
        links = tuple(
            (
                each.link.peer,
                each.lag_us & WRAP,
                each.link.rtt.min_rtt_us,
                each.ahead_bytes,
                each.window_bytes,
                each.resent_packets,
            )
            for each in transit.watched()
        )
        own, uplink = self._context.id, self._links.uplink
        train = max(transit.trains.values(), key=train_bps, default=NO_TRAIN)
        trials = tuple((link.peer, *transit.trains.get(link, NO_TRAIN), lost) for link, lost in transit.losses.items())
        report = TraceReport(
            own,
            number,
            transit.fragments,
            transit.latest_us & WRAP,
            *train,
            int(uplink.load_bps),
            links,
            trials,
            int(uplink.nominal_bps),
        )
        if source == own:
            self._listener.on_trace_report(report)
        else:
            self._forwarding.send_message(source, report)

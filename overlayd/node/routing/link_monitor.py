"""Keeps the record of each of this node's links, and tells sources at once when one that holds their events goes bad.

Routing needs over a second to call a link dead, and knows nothing of rates. The traffic itself shows both much sooner:
acknowledgements stop, or data piles up behind congestion control. A wrong alarm costs a short detour, and closes no
link. Nothing is sent while nothing changes.
"""

from typing import Final, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.context import Context
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.table import Table
from overlayd.node.timers import NEVER
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import MAX_LINKS, Links
from overlayd.node.transport.padding import LOSSY
from overlayd.node.transport.tuning import ACK_DELAY_US
from overlayd.wire import link_records, paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.link_records import MAX_FIELD, LinkRecord
from overlayd.wire.messages import LinkNews, LinkReport
from overlayd.wire.packets import ACK_NOW, BODY_BYTES

# All of these were set by measurement.
CHECK_US: Final = 50_000
# After a probe timeout, the probes get a round trip to be answered, and some slack for a busy neighbour...
SLACK_US: Final = 80_000
# ...but on a link that has lost nothing lately, a second missing acknowledgement is proof, and may be due sooner.
CLEAN_AFTER_US: Final = 20_000_000
BUSY_GRACE_US: Final = 200_000
CALLS: Final = 2  # on an idle link
HOLD_DOWN_US: Final = 700_000  # a link that has answered again is often about to show why it was late
# Hosts that are short of processor time answer late, and each false alarm adds to their work.
MAX_MARGIN_US: Final = 600_000
MARGIN_KEPT: Final = 0.97  # in each tick
WAITS_PER_MARGIN: Final = 8  # of this node's own longest wait for its processor
CALL_AGAIN_US: Final = 5_000_000
CLOGGED_US: Final = 40_000  # of queueing in a round trip
MIN_WAIT_MS: Final = 250  # a shorter backlog is not recorded
SLOW_SHARE: Final = 0.75  # of the uplink's rate: carrying more than that is no news
REPORT_PATHS: Final = 3  # whatever struck the link may have struck the way to the source too


class LinkMonitorListener(Protocol):
    """Publishes the records."""

    def on_own_links(self) -> None: ...
    def speaks(self, node: NodeId, version: int) -> bool: ...


class _Watch:
    """What is known of a link under strain."""

    def __init__(self) -> None:
        self.asked_us = -NEVER  # when probes or calls went out
        self.quiet_us = NEVER  # when the link counts as quiet, unless one of them has been answered
        self.was_idle = False  # then

    def is_waiting(self, link: Link) -> bool:
        """On a link that was idle, only an echo of the call counts. A keepalive may echo one from before the fault."""
        return link.recovery.echoed_us < self.asked_us and (self.was_idle or link.controller.acked_us < self.asked_us)

    def is_excused(self, link: Link, now_us: int) -> bool:
        """A neighbour that is still sending may only be behind with its reading, and gets some more time."""
        return now_us - link.heard_us < CHECK_US and now_us < self.quiet_us + BUSY_GRACE_US


class LinkMonitor:
    """Looks at all links in each tick, and more often at those under strain."""

    def __init__(
        self, context: Context, links: Links, table: Table, forwarding: Forwarding, listener: LinkMonitorListener
    ) -> None:
        self.version = 0
        self.encoded = b""  # the records
        self._records: dict[Link, LinkRecord] = {}
        self._quiet_us: dict[Link, int] = {}  # when each was last found so
        self._context = context
        self._links = links
        self._table = table
        self._forwarding = forwarding
        self._listener = listener
        self._watches: dict[Link, _Watch] = {}
        self._timeouts: BoundedCache[NodeId, int] = BoundedCache(MAX_LINKS)  # each neighbour's latest
        self._called_us = -NEVER
        self._margin_us = 0  # by which answers have lately missed their time, and come after all
        self._timer = context.timer("monitor links", self._check)

    def on_strain(self, link: Link, timed_out: bool) -> None:
        now_us = self._context.now_us
        watch = self._watches.setdefault(link, _Watch())
        self._timer.by(now_us + CHECK_US)
        # Bulk data can wait for routing to find a fault, and loses more by a false alarm than it gains by a true one.
        if not timed_out or watch.is_waiting(link) or link.holds_only_bulk():
            return
        is_clean = self._is_clean(link)
        self._timeouts.put(link.peer, now_us)
        asked_us = min(now_us, _second_request_us(link)) if is_clean else now_us
        self._await_answer(link, max(0, asked_us + link.rtt.srtt_us - now_us))
        if is_clean:
            self.call_idle_links()

    def _is_clean(self, link: Link) -> bool:
        troubled_us = max(link.controller.lost_us, self._timeouts.get(link.peer) or -NEVER)
        return self._context.now_us - troubled_us > CLEAN_AFTER_US

    def call_idle_links(self) -> None:
        """One fault often strikes several links. A detour over another of them would have to fail first."""
        if self._context.now_us - self._called_us < CALL_AGAIN_US:
            return
        self._called_us = self._context.now_us
        for link in self._links.routed():
            if link.is_idle() and self._is_clean(link):
                self._await_answer(link, link.rtt.srtt_us)
                for _ in range(CALLS):
                    link.send_ack(ACK_NOW)

    def _await_answer(self, link: Link, wait_us: int) -> None:
        watch = self._watches.setdefault(link, _Watch())
        watch.asked_us, watch.was_idle = self._context.now_us, link.is_idle()
        watch.quiet_us = watch.asked_us + wait_us + 4 * link.rtt.rttvar_us + SLACK_US
        self._timer.by(watch.quiet_us)

    def tick(self) -> None:
        self._margin_us = int(MARGIN_KEPT * self._margin_us)
        self._check(is_tick=True)

    def _check(self, *, is_tick: bool = False) -> None:
        """Between ticks only two changes count: a link goes quiet, or it turns out to be slow."""
        now_us, links, quiet = self._context.now_us, self._links.routed(), set()
        for link in links if is_tick else ():
            if link.controller.pacing_bps:
                self._watches.setdefault(link, _Watch())
        margin_us = min(MAX_MARGIN_US, max(self._margin_us, WAITS_PER_MARGIN * self._links.ingress.longest_wait_us))
        for link, watch in list(self._watches.items()):
            is_waiting = watch.is_waiting(link)
            if not is_waiting and link in self._quiet_us and 0 < now_us - watch.quiet_us < MAX_MARGIN_US:
                self._margin_us, watch.quiet_us = max(self._margin_us, now_us - watch.quiet_us), NEVER
            if not link.routed or not (is_waiting or (link.controller.pacing_bps and not link.is_idle())):
                del self._watches[link]
                continue
            quiet_us = watch.quiet_us + margin_us
            self._timer.by(min(quiet_us if quiet_us > now_us else NEVER, now_us + CHECK_US))
            if is_waiting and now_us >= quiet_us and not watch.is_excused(link, now_us - margin_us):
                quiet.add(link)
        if quiet and self._is_own_line_clogged(links):
            quiet.clear()
        self._quiet_us = {link: at_us for link, at_us in self._quiet_us.items() if now_us - at_us < HOLD_DOWN_US}
        self._quiet_us |= dict.fromkeys(quiet, now_us)
        records = {link: self._measure(link, link in self._quiet_us, is_tick) for link in links}
        formers = {link: self._records.get(link) or LinkRecord(*record[:4]) for link, record in records.items()}
        worse = [link for link, record in records.items() if _is_worse(record, formers[link])]
        if records != self._records and (is_tick or worse):
            self._records, self.encoded = records, link_records.encode(records.values())
            self.version += 1
            self._listener.on_own_links()
            for link in worse:
                self._tell_sources(link, records[link])

    def _measure(self, link: Link, is_quiet: bool, is_tick: bool) -> LinkRecord:
        """Figures stay as they were until they are far out, since every change goes to all nodes."""
        former = self._records.get(link) or LinkRecord(b"", 0, 0, 0)
        bps, loss = link.controller.limit.rate_bps, link.controller.loss
        rate_kbps = _kept(former.rate_kbps, int(bps / 1000) if bps < SLOW_SHARE * self._links.uplink.bps else 0, 1.3)
        is_lossy = loss >= LOSSY / 2 if former.loss_permille else loss >= LOSSY and link.controller.counted_losses > 2
        loss_permille = _kept(former.loss_permille, round(1000 * loss) * is_lossy, 2)
        waiting_bytes = link.send_queue.data_bytes + len(link.recovery.lost) * BODY_BYTES
        wait_ms = (
            min(MAX_FIELD, 8 * waiting_bytes // max(rate_kbps, link.controller.limit.model.downlink_bps // 1000))
            if rate_kbps
            else 0
        )
        if former.wait_ms and rate_kbps and (waiting_bytes or not is_tick):
            wait_ms = wait_ms if wait_ms > 1.5 * former.wait_ms else former.wait_ms
        elif wait_ms < MIN_WAIT_MS:
            wait_ms = 0
        ends = link.peer, link.number, link.peer_number
        return LinkRecord(*ends, link.rtt.delay_us, rate_kbps, loss_permille, wait_ms, is_quiet)

    def _is_own_line_clogged(self, links: list[Link]) -> bool:
        """Acknowledgements queue on a congested downlink or uplink too, which makes all neighbours seem quiet."""
        heard = [link.rtt for link in links if self._context.now_us - link.heard_us < ACK_DELAY_US]
        return 2 * sum(rtt.srtt_us > rtt.min_rtt_us * 5 // 4 + CLOGGED_US for rtt in heard) > len(heard)

    def _tell_sources(self, link: Link, record: LinkRecord) -> None:
        own, silent = self._context.id, {each.number for each, watch in self._watches.items() if watch.is_waiting(each)}
        for source in sorted(link.waiting_sources() - {own}):
            news: tuple[object, ...] = LinkNews(own, self.version, self.encoded)
            if not self._listener.speaks(source, 3):
                news = LinkReport(own, link.peer, 0 if record.is_quiet else 1000 * record.rate_kbps)
            ways = [paths.link_numbers(path) for path in self._table.paths_to(source) if link.peer not in path]
            for numbers in sorted(ways, key=lambda numbers: numbers[0] in silent)[:REPORT_PATHS]:
                self._forwarding.send_message_along(numbers, news)


def _kept(former: int, measured: int, factor: float) -> int:
    return former if former / factor <= measured <= former * factor else measured


def _is_worse(record: LinkRecord, former: LinkRecord) -> bool:
    is_newly_slow = bool(record.rate_kbps) > bool(former.rate_kbps) or bool(record.wait_ms) > bool(former.wait_ms)
    return is_newly_slow or record.is_quiet > former.is_quiet


def _second_request_us(link: Link) -> int:
    """A round trip before the second of the link's missing acknowledgements is due, or NEVER if only one is missing."""
    later_us = link.recovery.oldest_first_sent_us() + 3 * ACK_DELAY_US // 4
    sent_us = [packet.sent_us for packets in (link.recovery.lost, link.recovery.packets) for packet in packets]
    return min([each_us + ACK_DELAY_US for each_us in sent_us if each_us >= later_us], default=NEVER)

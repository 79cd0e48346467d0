"""Tells sources when a link that carries their events has gone quiet or cannot keep up.

Routing needs over a second to call a link dead, and knows nothing of rates. The traffic itself shows both much sooner:
acknowledgements stop, or data piles up behind congestion control. A report is only advice that soon expires, so a wrong
one costs a short detour, and closes no link. Nothing is sent while all links are idle or healthy.
"""

from statistics import median_low
from typing import Final, Protocol

from overlayd.cache import BoundedCache
from overlayd.node.context import Context
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.table import Table
from overlayd.node.timers import NEVER
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import MAX_LINKS, Links
from overlayd.node.transport.tuning import ACK_DELAY_US
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import LinkReport
from overlayd.wire.packets import ACK_NOW

CHECK_US: Final = 50_000
# After a probe timeout, the probes get a round trip to be answered, and some slack for a busy neighbour...
SLACK_US: Final = 80_000
# ...but on a link that has lost nothing lately, a second missing acknowledgement is proof, and may be due sooner.
CLEAN_AFTER_US: Final = 20_000_000
BUSY_GRACE_US: Final = 200_000
CALLS: Final = 2  # on an idle link
CLOGGED_US: Final = 40_000  # of queueing in a round trip
MAX_BACKLOG_US: Final = 150_000  # a link is slow if what waits for it would take longer than this to send
PACED_FOR_US: Final = 350_000  # by then it is known whether the congestion is the whole uplink's
SLOW_SHARE: Final = 0.75  # of the uplink's rate: carrying more than that is no news
SLOW_SHARE_OF_SHARED: Final = 0.25  # behind a congested uplink, a higher estimate is often just the link's part of it
REPORT_AGAIN_US: Final = 1_000_000
REPORT_PATHS: Final = 3  # whatever struck the link may have struck the way to the source too


class LinkMonitorListener(Protocol):
    """Takes the reports about this node's own events."""

    def on_link_report(self, report: LinkReport) -> None: ...


class _Watch:
    """What is known of a link under strain."""

    def __init__(self, now_us: int) -> None:
        self.unpaced_us = now_us  # when its own congestion control last left it alone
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
    """Watches the links that are under strain, and reports them to the sources whose fragments they hold."""

    def __init__(
        self, context: Context, links: Links, table: Table, forwarding: Forwarding, listener: LinkMonitorListener
    ) -> None:
        self._context = context
        self._links = links
        self._table = table
        self._forwarding = forwarding
        self._listener = listener
        self._watches: dict[Link, _Watch] = {}
        self._timeouts: BoundedCache[NodeId, int] = BoundedCache(MAX_LINKS)  # each neighbour's latest
        self._reported: BoundedCache[tuple[NodeId, bool], int] = BoundedCache(MAX_LINKS)  # when: by peer, if quiet
        self._called_us = -NEVER
        self._timer = context.timer("monitor links", self._check)

    def on_strain(self, link: Link) -> None:
        now_us, controller = self._context.now_us, link.controller
        watch = self._watch(link)
        self._timer.by(now_us + CHECK_US)
        if controller.acked_us == now_us or watch.is_waiting(link):
            return
        is_clean = now_us - max(controller.lost_us, self._timeouts.get(link.peer) or -NEVER) > CLEAN_AFTER_US
        self._timeouts.put(link.peer, now_us)
        asked_us = min(now_us, _second_request_us(link)) if is_clean else now_us
        self._await_answer(link, max(0, asked_us + link.rtt.srtt_us - now_us))
        if is_clean and now_us - self._called_us > REPORT_AGAIN_US:
            self._call_idle_links()

    def _watch(self, link: Link) -> _Watch:
        return self._watches.setdefault(link, _Watch(self._context.now_us))

    def _call_idle_links(self) -> None:
        """One fault often strikes several links. A detour over another of them would have to fail first."""
        self._called_us = self._context.now_us
        for link in self._links.routed():
            if link.is_idle():
                self._await_answer(link, link.rtt.srtt_us)
                for _ in range(CALLS):
                    link.send_ack(ACK_NOW)

    def _await_answer(self, link: Link, wait_us: int) -> None:
        watch = self._watch(link)
        watch.asked_us, watch.was_idle = self._context.now_us, link.is_idle()
        watch.quiet_us = watch.asked_us + wait_us + 4 * link.rtt.rttvar_us + SLACK_US
        self._timer.by(watch.quiet_us)

    def tick(self) -> None:
        """Data may pile up on a link long after congestion control has begun to pace it."""
        for link in self._links.by_peer.values():
            if self._is_paced(link) and not link.is_idle():
                self._watch(link)
                self._timer.by(self._context.now_us)

    def _is_paced(self, link: Link) -> bool:
        return bool(link.controller.pacing_bps or self._links.uplink.shared.pacing_bps)

    def _check(self) -> None:
        now_us = self._context.now_us
        links, quiet = self._links.routed(), []
        waiting_bytes = sum([link.send_queue.data_bytes for link in links])
        for link, watch in list(self._watches.items()):
            is_waiting = watch.is_waiting(link)
            if not link.routed or not (is_waiting or (self._is_paced(link) and not link.is_idle())):
                del self._watches[link]
                continue
            self._timer.by(min(watch.quiet_us if watch.quiet_us > now_us else NEVER, now_us + CHECK_US))
            if is_waiting and now_us >= watch.quiet_us and not watch.is_excused(link, now_us):
                quiet.append(link)
            elif not link.controller.bottleneck_bps:
                watch.unpaced_us = now_us
            elif now_us - watch.unpaced_us >= PACED_FOR_US and self._is_slow(link, waiting_bytes):
                self._report(link.peer, int(link.controller.bottleneck_bps), [link])
        holding = [link for link in quiet if not link.is_idle()]
        if holding and self._is_own_line_clogged(links):
            self._report(self._context.id, 0, links)
        elif holding:
            for link in quiet:
                self._report(link.peer, 0, holding if link.is_idle() else [link])
        bps = self._links.uplink.shared.bottleneck_bps
        is_narrow = links and 0 < bps < SLOW_SHARE * self._links.uplink.bps
        if is_narrow and 8e6 * waiting_bytes / bps + _common_queue_us(links) > MAX_BACKLOG_US:
            self._report(self._context.id, int(bps), links)

    def _is_own_line_clogged(self, links: list[Link]) -> bool:
        """Acknowledgements queue on a congested downlink or uplink too, which makes all neighbours seem quiet."""
        heard = [link.rtt for link in links if self._context.now_us - link.heard_us < ACK_DELAY_US]
        return 2 * sum(rtt.srtt_us > rtt.min_rtt_us * 5 // 4 + CLOGGED_US for rtt in heard) > len(heard)

    def _is_slow(self, link: Link, waiting_bytes: int) -> bool:
        """Whether data piles up at the link for a reason of its own. `waiting_bytes` is what all links hold."""
        uplink, bps, own_bytes = self._links.uplink, link.controller.bottleneck_bps, link.send_queue.data_bytes
        backlog_us = 8e6 * own_bytes / bps
        if shared_bps := uplink.shared.recent_bps(self._context.now_us):
            others_us = 8e6 * (waiting_bytes - own_bytes) / shared_bps
            return bps < SLOW_SHARE_OF_SHARED * shared_bps and backlog_us > MAX_BACKLOG_US + 2 * others_us
        return bps < SLOW_SHARE * uplink.bps and backlog_us > MAX_BACKLOG_US

    def _report(self, peer: NodeId, bps: int, holding: list[Link]) -> None:
        """Tell the sources whose fragments wait at the links in `holding`."""
        now_us, key = self._context.now_us, (peer, not bps)
        if now_us - (self._reported.get(key) or -NEVER) < REPORT_AGAIN_US:
            return
        self._reported.put(key, now_us)
        report = LinkReport(self._context.id, peer, bps)
        for source in sorted({source for each in holding for source in each.waiting_sources()}):
            if source == self._context.id:
                self._listener.on_link_report(report)
                continue
            for path in self._paths_to(source, peer)[:REPORT_PATHS]:
                self._forwarding.send_message_along(paths.link_numbers(path), report)

    def _paths_to(self, node: NodeId, avoided: NodeId) -> list[bytes]:
        """Through each neighbour that offers one, best first, unless it passes `avoided` or starts on a silent link."""
        table = self._table
        column = table.columns.get(node)
        if column is None:
            return []
        silent = {link.number for link, watch in self._watches.items() if watch.is_waiting(link) and not link.is_idle()}
        rows = [table.rows[number] for _, number in table.ranked(column) if number not in silent]
        return [
            paths.extend(column.offers[row.number], table.own, row.number, row.delay_us, row.peer_number)
            for row in rows
            if avoided not in paths.nodes(column.offers[row.number])
        ]


def _common_queue_us(links: list[Link]) -> int:
    """The wait that most links' packets meet, which is the backlog that has already left for a slow uplink."""
    return median_low([link.rtt.srtt_us - link.rtt.min_rtt_us for link in links])


def _second_request_us(link: Link) -> int:
    """A round trip before the second of the link's missing acknowledgements is due, or NEVER if only one is missing."""
    later_us = link.oldest_unacked_us + 3 * ACK_DELAY_US // 4
    sent_us = [packet.sent_us for packets in (link.recovery.lost, link.recovery.packets) for packet in packets]
    return min([each_us + ACK_DELAY_US for each_us in sent_us if each_us >= later_us], default=NEVER)

"""What this node tells the mesh about itself: its addresses, its uplink, its load, its links and its subscriptions."""

from collections import deque
from typing import Final

from overlayd.node.api import Address
from overlayd.node.context import Context
from overlayd.node.membership.interests import Interest
from overlayd.node.membership.members import UNBOUNDED, Members
from overlayd.node.membership.spreading import Spreading
from overlayd.node.routing.link_monitor import LinkMonitor
from overlayd.node.transport.uplink import HEAVY_SHARE, Uplink
from overlayd.wire import messages
from overlayd.wire.datagrams import VERSION
from overlayd.wire.messages import ATTRIBUTES_PATTERN, Advertisement, Attributes

ISSUE_BATCH_US: Final = 20_000
# Every change goes to all nodes, so small ones are not announced. These are guesses.
SPEED_NEWS_SHARE: Final = 0.15
LOAD_NEWS_SHARE: Final = 0.08  # of the uplink
DEMAND_NEWS_FACTOR: Final = 1.5
MIN_DEMAND_BPS: Final = 32_000
DEMAND_EVERY_US: Final = 200_000
DOWNLINK_TICKS: Final = 16
DRAIN_S: Final = 3
MAX_ADDRESSES: Final = 4
WILDCARD_HOSTS: Final = ("0.0.0.0", "::")


class Advertiser:
    """Issues a new version of this node's advertisement whenever something in it has changed."""

    def __init__(
        self, context: Context, uplink: Uplink, monitor: LinkMonitor, members: Members, spreading: Spreading
    ) -> None:
        config = context.config
        self._context = context
        self._uplink = uplink
        self._monitor = monitor
        self._peaks_bps: deque[int] = deque(maxlen=DOWNLINK_TICKS)
        self._downlink_bps = 0
        self._members = members
        self._load_bps = self._demand_bps = self._demand_due_us = self._queued_bytes = 0
        self._spreading = spreading
        self._own = members.own
        self._interests = members.own_interests
        self._has_leaves = False
        self._seen_hosts: list[str] = []
        self._max_fanout = UNBOUNDED if config.max_fanout is None else min(UNBOUNDED, config.max_fanout)
        self._issued_us = 0
        self._issue_timer = context.timer("issue advertisement", self.issue)
        members.accept(self._own_advertisement(1)._replace(added=((*_as_interest(self._own_attributes()), 1),)))

    def tick(self) -> None:
        self._interests.review_inboxes(may_withhold=self._may_withhold_inboxes())
        self.issue()

    def review_load(self, queued_bytes: int) -> None:
        """The mean of a few ticks. A backlog that has outlasted one counts too, so that it is given room to drain."""
        uplink, standing_bytes = self._uplink, min(queued_bytes, self._queued_bytes)
        self._queued_bytes = queued_bytes
        load_bps = uplink.mean_load_bps + min(uplink.bps, 8 * standing_bytes / DRAIN_S)
        load_bps *= load_bps > HEAVY_SHARE * uplink.bps
        if abs(load_bps - self._load_bps) > LOAD_NEWS_SHARE * uplink.bps:
            self._load_bps = int(load_bps)
        demand_bps = self._members.own_demand.bps(self._context.now_us)
        if not self._demand_bps / DEMAND_NEWS_FACTOR**2 <= demand_bps <= self._demand_bps * DEMAND_NEWS_FACTOR:
            self._demand_bps = int(demand_bps) * (demand_bps > MIN_DEMAND_BPS)

    def review_downlink(self, peak_bps: int, is_suspect: bool) -> None:
        """Each sender sees only its share of a downlink that several fill. This node sees the sum."""
        if not is_suspect:
            self._peaks_bps.clear()
        self._peaks_bps.append(peak_bps)
        downlink_bps = max(self._peaks_bps) * is_suspect
        if abs(downlink_bps - self._downlink_bps) > SPEED_NEWS_SHARE * downlink_bps:
            self._downlink_bps = downlink_bps

    def on_publish(self, size: int) -> None:
        """Other sources hear of a new stream at once, long before any load shows it. `size` is for all receivers."""
        now_us, demand = self._context.now_us, self._members.own_demand
        demand.add(size, now_us)
        if now_us >= self._demand_due_us:
            self._demand_due_us = now_us + DEMAND_EVERY_US
            if demand.bps(now_us) > max(self._demand_bps * DEMAND_NEWS_FACTOR, HEAVY_SHARE * self._own.uplink_bps):
                self._demand_bps = int(demand.bps(now_us))
                self._issue_timer.by(now_us + ISSUE_BATCH_US)

    def on_own_request(self, reply: bytes) -> None:
        if self._may_withhold_inboxes():
            self._interests.on_request(reply)

    def set_has_leaves(self, has_leaves: bool) -> None:
        """Says whether any node of the mesh has a nats-server attached."""
        self._has_leaves = has_leaves

    def _may_withhold_inboxes(self) -> bool:
        """Neither a node of protocol 1 nor a nats-server would find an inbox by its prefix."""
        return not self._members.outdated and not self._has_leaves

    def interests_changed(self) -> None:
        if self._interests.has_changes:
            self._issue_timer.by(self._issued_us + ISSUE_BATCH_US)

    def seen_at(self, host: str) -> None:
        """A neighbour gets this node's datagrams from `host`."""
        if host not in self._seen_hosts:
            self._seen_hosts = [*self._seen_hosts, host][-MAX_ADDRESSES:]
            self._issue_timer.by(self._issued_us + ISSUE_BATCH_US)

    def stop_relaying(self) -> None:
        self._max_fanout = 0
        self.issue()

    def issue(self) -> None:
        """Make a new version of this node's advertisement, if there is anything new to say."""
        advertisement = self._own_advertisement(self._own.advertisement.version)
        changes = self._interests.take_changes()
        if (attributes := self._own_attributes()) != self._own.attributes:
            changes |= {_as_interest(self._own.attributes): 0, _as_interest(attributes): 1}
        if advertisement == self._own.advertisement and not changes:
            return
        self._issued_us = self._context.now_us
        added = tuple((*interest, weight) for interest, weight in changes.items() if weight)
        removed = tuple(interest for interest, weight in changes.items() if not weight)
        version, is_known = advertisement.version, advertisement.links_version == self._own.advertisement.links_version
        changed = advertisement._replace(version=version + 1, base=version, added=added, removed=removed)
        self._spreading.spread(changed._replace(links=b"") if is_known else changed)

    def _own_attributes(self) -> Attributes:
        prefixes = tuple(self._interests.inbox_prefixes)
        return Attributes(VERSION, inbox_prefixes=prefixes, datagram_ns=self._uplink.processor.datagram_ns)

    def _own_advertisement(self, version: int) -> Advertisement:
        config, uplink = self._context.config, self._uplink
        addresses: dict[Address, None] = {}
        for host, port in config.addresses:
            for real in self._seen_hosts if host in WILDCARD_HOSTS else [host]:
                addresses[real, port] = None
        speed = max(1, int(uplink.bps))
        if abs(speed - self._own.advertisement.uplink_bps) <= SPEED_NEWS_SHARE * speed:
            speed = self._own.advertisement.uplink_bps
        where, price = tuple(addresses)[:MAX_ADDRESSES], float(config.price)
        traits = where, speed, self._load_bps, self._max_fanout, price
        measured = self._demand_bps, uplink.processor.stall_us, self._downlink_bps
        links = self._monitor.version, self._monitor.encoded
        return Advertisement(self._context.id, version, 0, config.name, *traits, (), (), *measured, *links)


def _as_interest(attributes: Attributes) -> Interest:
    return ATTRIBUTES_PATTERN, messages.encode(attributes)

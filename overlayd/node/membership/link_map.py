"""Every node's records of its links, and what follows from those that are not well."""

from typing import Final, Protocol

from overlayd.node.context import Context
from overlayd.node.membership.members import Member, Members
from overlayd.node.routing.link_monitor import MIN_WAIT_MS
from overlayd.wire import link_records
from overlayd.wire.datagrams import NodeId
from overlayd.wire.link_records import MAX_FIELD, LinkRecord
from overlayd.wire.messages import LinkNews, LinkReport

# Of a record that nobody will renew: an old node's report, or that of a quiet link which has been closed, and which a
# topology that is being read anew still has.
LEFTOVER_LASTS_US: Final = 5_000_000
MAX_VERSIONS_AHEAD: Final = 64
REFUTING_FACTOR: Final = 3  # a guess
NOTED_LOSS_PERMILLE: Final = 30  # named in the status

Ends = tuple[NodeId, NodeId]  # a link's sender and its receiver


class LinkMapListener(Protocol):
    """Hears how the records have changed."""

    def on_links_changed(self) -> None:
        """Links have come or gone, or have other delays."""

    def on_bad_link(self, near: NodeId, far: NodeId, is_quiet: bool) -> None:
        """The link has gone quiet, or data has begun to pile up at it."""


class LinkMap:
    """Keeps the newest records of each node, whether they came in its advertisement or ahead of that."""

    def __init__(self, context: Context, members: Members, listener: LinkMapListener) -> None:
        self.records: dict[NodeId, list[LinkRecord]] = {}
        self.troubled: dict[Ends, LinkRecord] = {}
        self._context = context
        self._members = members
        self._listener = listener
        self._versions: dict[NodeId, int] = {}
        self._leftovers_us: dict[Ends, int] = {}  # since when

    def take(self, node: NodeId, version: int, data: bytes) -> None:
        """Version 0 says that an old relay has stripped the records, so that those at hand may be outdated."""
        held = self._versions.get(node, 0)
        if node not in self._members.by_id or version == held or 0 < version < held:
            return
        self._versions[node] = version if data else 0
        former = self.records.get(node, [])
        self.records[node] = list({each.peer: each for each in link_records.decode(data)}.values())
        before = {record.peer: self.troubled.pop((node, record.peer)) for record in former if not record.is_well}
        alarms = []
        for record in self.records[node]:
            was = before.pop(record.peer, None) or LinkRecord(*record[:4])
            if self._leftovers_us.pop((node, record.peer), None) is not None:
                del self.troubled[node, record.peer]
            if not record.is_well:
                self.troubled[node, record.peer] = record
                is_stuck = record.is_quiet > was.is_quiet or (record.wait_ms > 0 and not was.wait_ms)
                if is_stuck or 0 < record.rate_kbps < (was.rate_kbps or record.rate_kbps + 1):
                    self._members.raise_alarm(node, record.peer)
                alarms += [record] * is_stuck
        for peer, record in before.items():
            if record.is_quiet:
                self.troubled[node, peer], self._leftovers_us[node, peer] = record, self._context.now_us
        self._members.conditions_version += 1
        if [record[:4] for record in former] != [record[:4] for record in self.records[node]]:
            self._listener.on_links_changed()
        for record in alarms:
            self._listener.on_bad_link(node, record.peer, record.is_quiet)

    def take_news(self, news: LinkNews) -> None:
        """News runs only a little ahead of the advertisement."""
        member = self._members.by_id.get(news.node)
        if member is None or member.absent_us is not None or member is self._members.own:
            return
        if 0 < news.version - member.advertisement.links_version <= MAX_VERSIONS_AHEAD:
            self.take(*news)

    def take_report(self, report: LinkReport) -> None:
        """From a node of version 2, which keeps no records."""
        ends, rate_kbps = (report.node, report.peer), min(report.bps // 1000, MAX_FIELD << 8)
        if ends in self.troubled or report.node == report.peer or not self._members.by_id.keys() >= set(ends):
            return
        self.troubled[ends] = LinkRecord(
            report.peer, 0, 0, 0, rate_kbps, 0, MIN_WAIT_MS * bool(rate_kbps), not rate_kbps
        )
        self._leftovers_us[ends] = self._context.now_us
        self._members.raise_alarm(*ends)
        self._listener.on_bad_link(*ends, not rate_kbps)

    def on_presence(self, member: Member) -> None:
        """What an absent node had queued is as good as lost."""
        self.forget(member.id)
        if member.absent_us is None:
            self.take(member.id, member.advertisement.links_version, member.advertisement.links)

    def forget(self, node: NodeId) -> None:
        self.records.pop(node, None)
        self._versions.pop(node, None)
        self.troubled = {ends: record for ends, record in self.troubled.items() if ends[0] != node}
        self._leftovers_us = {ends: at_us for ends, at_us in self._leftovers_us.items() if ends[0] != node}

    def downlinks_bps(self) -> dict[NodeId, int]:
        """A node to which several links are slow has a slow downlink, unless far more than they carry gets in."""
        found = {}
        for node, rates in self.slow_links_bps().items():
            member = self._members.by_id.get(node)
            if (seen_bps := member.advertisement.downlink_bps if member else 0) < REFUTING_FACTOR * sum(rates):
                found[node] = max(seen_bps, *rates)
        return found

    def slow_links_bps(self) -> dict[NodeId, list[int]]:
        """For each node to which there are several."""
        rates: dict[NodeId, list[int]] = {}
        for (_, far), record in self.troubled.items():
            if record.rate_kbps:
                rates.setdefault(far, []).append(1000 * record.rate_kbps)
        return {node: each for node, each in rates.items() if len(each) > 1}

    def stuck_at(self, node: NodeId) -> int:
        """How many links to the node are quiet, or hold a backlog."""
        return sum([far == node and (each.is_quiet or each.wait_ms > 0) for (_, far), each in self.troubled.items()])

    def tick(self) -> None:
        for ends, closed_us in list(self._leftovers_us.items()):
            if self._context.now_us - closed_us > LEFTOVER_LASTS_US:
                del self._leftovers_us[ends], self.troubled[ends]
                self._members.conditions_version += 1

    def problems(self) -> dict[object, str]:
        """Backlogs anywhere, since they may hold this node's events, and the losses of its own links."""
        own, name_of, downlinks = self._context.id, self._members.name_of, self.downlinks_bps()
        found: dict[object, str] = {}
        for (near, far), record in sorted(self.troubled.items(), key=lambda item: item[1].wait_ms):
            who = "this node" if far == own else name_of(far)
            if record.wait_ms:
                cause = f"only {show_rate(1000 * record.rate_kbps)} get through to it from {name_of(near)}"
                if far in downlinks:
                    cause = f"its downlink carries only about {show_rate(downlinks[far])}"
                found[far] = f"{who} falls behind, since {cause}: events wait about {record.wait_ms / 1000:.1f} s"
            if record.loss_permille >= NOTED_LOSS_PERMILLE and own in (near, far):
                lost = f"{record.loss_permille / 1000:.0%}"
                found[near, far] = f"the link from {name_of(near)} to {name_of(far)} loses about {lost} of its packets"
        return found


def show_rate(bps: float) -> str:
    return f"{bps / 1e6:.3g} Mbit/s"

"""A node's state, in the terms that people see."""

from typing import Final

from overlayd.node.api import LinkStatus, PathStatus, Status
from overlayd.node.context import Context
from overlayd.node.delivery.retransmit_buffer import RetransmitBuffer
from overlayd.node.membership.link_map import LinkMap, show_rate
from overlayd.node.membership.members import Members
from overlayd.node.routing.link_monitor import SLOW_SHARE
from overlayd.node.routing.table import Table
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.wire import paths

NOTED_STALL_US: Final = 25_000  # plans count shorter waits too, which any busy host has


class StatusReader:
    """Gathers the figures of `overlayd status` from the parts that keep them."""

    def __init__(
        self, context: Context, links: Links, members: Members, link_map: LinkMap, retransmit_buffer: RetransmitBuffer
    ) -> None:
        self._context = context
        self._links = links
        self._members = members
        self._link_map = link_map
        self._measured: set[object] = set()  # what the problems of the last tick were about
        self._retransmit_buffer = retransmit_buffer

    def read(self, ready: bool) -> Status:
        context, members, uplink, links = self._context, self._members, self._links.uplink, self._links.routed()
        traffic = {
            "datagrams_sent": uplink.sent_datagrams,
            "bytes_sent": uplink.sent_bytes,
            "datagrams_received": self._links.ingress.received_datagrams,
            "bytes_received": self._links.ingress.received_bytes,
        }
        return Status(
            name=context.config.name,
            id=context.id.hex(),
            ready=ready,
            uptime_s=(context.now_us - context.started_us) / 1e6,
            nodes=len(members.first_hops) + 1,
            absent=sorted(member.name for member in members.by_id.values() if member.absent_us is not None),
            links=len(links),
            uplink_bps=uplink.bps,
            uplink_source=uplink.source if uplink.bps == uplink.nominal_bps else "measured",
            load_bps=uplink.load_bps,
            interests=len(members.own_interests.counts),
            queued_bytes=sum(link.send_queue.size() for link in links),
            retained_bytes=self._retransmit_buffer.kept_bytes,
            counters=context.counters | traffic,
            drops=dict(context.drops),
            problems=context.problems(),
        )

    def tick(self) -> None:
        """Keeps the problems that follow from measurements up to date."""
        context, uplink, found = self._context, self._links.uplink, self._link_map.problems()
        if uplink.source == "configured" and uplink.bps < SLOW_SHARE * uplink.nominal_bps:
            rates = f"{show_rate(uplink.bps)} of the {show_rate(uplink.nominal_bps)} that it was told"
            found["uplink"] = f"this node's uplink carries only about {rates}"
        if (stall_us := uplink.processor.stall_us) >= NOTED_STALL_US:
            found["processor"] = f"this node is short of processor time: datagrams wait {stall_us / 1000:.0f} ms for it"
        for about in self._measured - found.keys():
            context.clear_problem("network", about)
        for about, text in found.items():
            context.raise_problem("network", about, text)
        self._measured = set(found)


def of_link(link: Link, now_us: int) -> LinkStatus:
    return LinkStatus(
        name=link.name,
        address=link.address,
        delay_ms=link.rtt.delay_us / 1000,
        pinned=link.pinned,
        age_s=(now_us - link.opened_us) / 1e6,
        queued_bytes=link.send_queue.size(),
        window_bytes=link.controller.window_bytes,
        sent_bytes=link.sent_bytes,
        received_bytes=link.received_bytes,
        resent_packets=link.resent_packets,
    )


def of_paths(table: Table, members: Members) -> list[PathStatus]:
    found = [
        PathStatus(
            name=member.name,
            delay_ms=paths.cost_us(column.best) / 1000,
            hops=[members.name_of(hop) for hop in paths.nodes(column.best)[1:]],
            alternatives=len(column.offers) - 1,
            uplink_bps=member.advertisement.uplink_bps,
            load_bps=member.advertisement.load_bps,
        )
        for node, column in table.columns.items()
        if column.best and (member := members.by_id.get(node)) is not None
    ]
    return sorted(found, key=lambda path: (path.delay_ms, path.name))

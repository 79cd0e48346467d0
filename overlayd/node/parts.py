"""The parts of a node, and all that they tell each other.

A part calls the layers below it directly. To the layers above it speaks only through the listener protocol that it
declares, and `Parts` is that listener. So this file shows how news travels upward.
"""

from functools import cached_property
from random import Random
from typing import TYPE_CHECKING

from overlayd.lazy import LazyModule
from overlayd.node.api import (
    Address,
    Config,
)
from overlayd.node.context import Context
from overlayd.node.delivery.batcher import Batcher
from overlayd.node.delivery.jobs import JobDispatcher
from overlayd.node.delivery.loss_meter import LossMeter
from overlayd.node.delivery.reorder_buffer import ReorderBuffer
from overlayd.node.delivery.repair import Repair
from overlayd.node.delivery.retransmit_buffer import ReceiverState, RetainedBatch, RetransmitBuffer
from overlayd.node.delivery.source import Source
from overlayd.node.diagnostics.status import StatusReader
from overlayd.node.lifecycle import Departure, Drain, Readiness
from overlayd.node.membership.advertiser import Advertiser
from overlayd.node.membership.barrier import Barrier
from overlayd.node.membership.link_map import LinkMap
from overlayd.node.membership.members import Member, Members
from overlayd.node.membership.spreading import Spreading
from overlayd.node.peering.dialler import Dialler
from overlayd.node.peering.peer_latency import PeerLatencies
from overlayd.node.peering.peer_selection import PeerSelection
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.recipients import RecipientResolver
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.link_monitor import LinkMonitor
from overlayd.node.routing.path_vector import PathVector
from overlayd.node.transport.link import Link
from overlayd.node.transport.links import Links
from overlayd.node.transport.probes import Probes
from overlayd.node.transport.uplink import Uplink
from overlayd.wire.buffers import Spans
from overlayd.wire.datagrams import ECHO, INITIATION, PROBE, RESPONSE, NodeId
from overlayd.wire.errors import WireError
from overlayd.wire.fragments import FragmentRun
from overlayd.wire.messages import (
    Advertisement,
    AskKnown,
    AskState,
    EndOfRib,
    Follow,
    Known,
    LinkDown,
    LinkNews,
    LinkReport,
    LinkUtility,
    Paths,
    Poll,
    Progress,
    Skip,
    State,
    TraceReport,
)

if TYPE_CHECKING:
    from overlayd.node.diagnostics import inspector as diagnostics
else:
    diagnostics = LazyModule("overlayd.node.diagnostics.inspector")


class Parts:
    """Makes the parts, lowest layer first, and passes the news of each to those that need it."""

    def __init__(self, config: Config, rng: Random, now_us: int) -> None:
        self.context = context = Context(config, rng, now_us)
        self.uplink = Uplink(context)
        self.links = links = Links(context, self.uplink, self)
        self.probes = Probes(context, self.uplink, self)
        self.routing = PathVector(context, links, self)
        self.table = table = self.routing.table
        self.forwarding = forwarding = Forwarding(context, links, table, self)
        self.link_monitor = LinkMonitor(context, links, table, forwarding, self)
        self.members = members = Members(context, self)
        self.link_map = LinkMap(context, members, self)
        self.spreading = Spreading(context, members, self)
        self.advertiser = advertiser = Advertiser(context, self.uplink, self.link_monitor, members, self.spreading)
        self.dialler = Dialler(context, links, members)
        self.latencies = PeerLatencies(context, links, members, self.probes)
        self.peer_selection = PeerSelection(context, links, table, members, self.latencies)
        self.barrier = Barrier(context, members, advertiser, forwarding)
        self.retransmit_buffer = RetransmitBuffer(context, members, self)
        lagging = {priority: lane.lagging for priority, lane in self.retransmit_buffer.lanes.items()}
        self.resolver = RecipientResolver(context, table, members, advertiser, lagging)
        self.planner = Planner(context, table, members, self.link_map)
        self.repair = Repair(context, table, members, self.retransmit_buffer, self.link_map, self.planner, forwarding)
        loss = LossMeter(links)
        self.source = Source(
            context, links, members, advertiser, self.planner, forwarding, self.retransmit_buffer, self.repair, loss
        )
        self.batcher = Batcher(context, members, self.resolver, self.retransmit_buffer, self.source)
        self.jobs = JobDispatcher(context, members, self.resolver, self.retransmit_buffer, self.batcher)
        self.reorder_buffer = ReorderBuffer(context, members, forwarding, loss, self.resolver)
        self.readiness = Readiness(context, links, members, self.dialler, self)
        drain = Drain(
            context, links, table, members, self.source, self.retransmit_buffer, self.repair, self.reorder_buffer
        )
        self.departure = Departure(context, links, self.routing, advertiser, drain, self.jobs)
        self.status_reader = StatusReader(context, links, members, self.link_map, self.retransmit_buffer)

    @cached_property
    def inspector(self) -> "diagnostics.Inspector":
        return diagnostics.Inspector(
            self.context,
            self.links,
            self.table,
            self.forwarding,
            self.members,
            self.resolver,
            self.planner,
            self.status_reader,
        )

    # From the transport

    def on_link_up(self, link: Link, seen_host: str) -> None:
        self.routing.add_link(link)
        self.advertiser.seen_at(seen_host)
        self.readiness.greet(link)
        self.peer_selection.on_link_up(link)

    def on_link_down(self, link: Link, failed: bool) -> None:
        self.routing.remove_link(link, failed)
        self.spreading.remove_link(link)
        self.latencies.on_link_down(link, failed)
        self.peer_selection.on_link_down(link, failed)
        self.dialler.on_link_down(link)

    def on_link_delay(self, link: Link) -> None:
        self.routing.change_delay(link)
        self.latencies.on_link_delay()

    def on_link_strain(self, link: Link, timed_out: bool) -> None:
        self.link_monitor.on_strain(link, timed_out)
        if not timed_out:
            self.links.padding.wake()
            self.advertiser.issue()

    def on_frames(self, frames: Spans) -> None:
        self.forwarding.on_frames(frames)

    def on_stranger(self, datagram: bytes, address: Address) -> None:
        kind = datagram[0]
        if kind not in (INITIATION, RESPONSE, PROBE, ECHO):
            raise WireError("no datagram of this protocol")
        if self.departure.begun:
            return
        if kind == INITIATION:
            self.links.handshakes.on_initiation(datagram, address)
        elif kind != RESPONSE:
            self.probes.on_datagram(datagram, address)
        elif (answer := self.links.handshakes.on_response(datagram)) is not None:
            self.dialler.on_answer(answer)
            self.peer_selection.on_answer(answer)

    def on_message(self, link: Link, message: object) -> None:
        if isinstance(message, Paths):
            self.routing.on_paths(link, message)
        elif isinstance(message, LinkDown):
            self.routing.on_links_down(message)
        elif isinstance(message, Follow):
            self.spreading.on_follow(link, message)
        elif isinstance(message, Advertisement):
            self.spreading.take_advertisement(message)
        elif isinstance(message, EndOfRib):
            self.readiness.on_end_of_rib(message)
        elif isinstance(message, LinkUtility):
            self.peer_selection.on_utility(link, message)

    def on_tick(self) -> None:
        self.routing.forget_old_causes()
        self.routing.announce()
        self.advertiser.review_load(
            sum([link.send_queue.data_bytes for link in self.links.routed() if not link.send_queue.is_slow])
        )
        self.advertiser.review_downlink(
            self.links.ingress.take_peak_bps(), self.context.id in self.link_map.slow_links_bps()
        )
        self.link_monitor.tick()
        self.advertiser.tick()
        self.spreading.follow()
        self.members.review()
        self.link_map.tick()
        self.links.note_downlinks(self.link_map.downlinks_bps())
        self.dialler.tick()
        self.peer_selection.tick()
        self.planner.tick()
        self.repair.expire()
        self.jobs.tick()
        self.reorder_buffer.expire()
        self.status_reader.tick()

    def queueing_us(self, peer: NodeId) -> int:
        return self.members.queueing_us(peer)

    def required_utility_us(self, caller: NodeId, offered_us: int) -> int:
        return self.peer_selection.required_utility_us(caller, offered_us)

    def on_probe_delay(self, node: NodeId, address: Address, delay_us: int) -> None:
        self.latencies.on_probe_delay(node, address, delay_us)

    # From routing

    def on_first_hop(self, node: NodeId, link: Link | None) -> None:
        self.spreading.on_first_hop(node, link)
        self.members.on_first_hop(node, link)

    def on_link_failure(self) -> None:
        self.repair.on_failure()

    def on_own_links(self) -> None:
        self.advertiser.issue()

    def speaks(self, node: NodeId, version: int) -> bool:
        return self.members.speaks(node, version)

    def on_departure(self, node: NodeId) -> None:
        self.members.forget(node)
        if (link := self.links.by_peer.get(node)) is not None:
            self.links.retire(link)

    def on_announced(self) -> None:
        self.spreading.follow()

    def on_fragments(self, run: FragmentRun) -> None:
        self.reorder_buffer.on_fragments(run)

    def on_trace_frame(self, link: Link, body: bytes) -> None:
        self.inspector.trace_relay.on_frame(link, body)

    def on_routed_message(self, message: object) -> None:
        if isinstance(message, Progress):
            self.repair.on_progress(message)
        elif isinstance(message, Poll):
            self.reorder_buffer.on_poll(message)
        elif isinstance(message, Skip):
            self.reorder_buffer.on_skip(message)
        elif isinstance(message, LinkNews):
            self.link_map.take_news(message)
        elif isinstance(message, LinkReport):
            self.link_map.take_report(message)
        elif isinstance(message, AskKnown):
            self.barrier.on_ask(message)
        elif isinstance(message, Known):
            self.barrier.on_known(message)
        elif isinstance(message, TraceReport):
            self.inspector.on_trace_report(message)
        elif isinstance(message, AskState | State):
            self.inspector.remote_state.on_message(message)

    # From delivery

    def on_jobs_unreached(self, batch: RetainedBatch, receiver: ReceiverState) -> None:
        self.jobs.take_back_unreached(batch, receiver)

    # From membership and the life cycle

    def on_advertisement(self, member: Member) -> None:
        self.link_map.take(member.id, member.advertisement.links_version, member.advertisement.links)
        self.repair.on_advertisement(member)
        self.jobs.retry()
        self.barrier.on_advertisement(member)
        self.latencies.on_advertisement(member)
        self.readiness.recheck()

    def on_links_changed(self) -> None:
        self.table.version += 1

    def on_bad_link(self, near: NodeId, far: NodeId, is_quiet: bool) -> None:
        if is_quiet:
            self.link_monitor.call_idle_links()
        self.repair.on_bad_link(near, far, is_quiet)

    def on_presence(self, member: Member) -> None:
        self.link_map.on_presence(member)
        self.repair.on_presence(member)
        self.jobs.on_presence(member)
        self.dialler.on_presence(member)
        self.barrier.recheck()

    def on_forget(self, member: Member) -> None:
        self.retransmit_buffer.forget(member)
        self.link_map.forget(member.id)
        self.latencies.on_forget(member)
        self.peer_selection.on_forget(member)
        self.barrier.recheck()

    def on_ready(self) -> None:
        self.barrier.open()

"""`/metrics`. Figures are read when asked for, so counting costs the data path nothing more.

No label holds a subject or a client. The only open-ended ones name a neighbour or a leaf, and are capped.
"""

from collections.abc import Iterator
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CollectorRegistry, CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.net.driver import now_us
from overlayd.daemon.web.process_metrics import ProcessFigures
from overlayd.node.api import PRIORITIES

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_LINKS = 64
MAX_LEAVES = 64

# By their keys in the node's status: the name without `overlayd_` and `_total`, and the help.
NODE_COUNTERS = {
    "datagrams_sent": ("sent_datagrams", "Datagrams sent to other nodes."),
    "datagrams_received": ("received_datagrams", "Datagrams received on the mesh port."),
    "bytes_sent": ("sent_bytes", "Bytes sent to other nodes, with IP and UDP headers."),
    "bytes_received": ("received_bytes", "Bytes received on the mesh port, without IP and UDP headers."),
    "packets_resent": ("resent_packets", "Packets that a link sent again."),
    "links_opened": ("links_opened", "Links that came up."),
    "links_retired": ("links_retired", "Links given up by agreement."),
    "links_failed": ("links_failed", "Links lost without notice."),
    "control_messages": ("control_messages", "Routing and membership messages sent."),
    "control_bytes": ("control_bytes", "Bytes of routing and membership messages sent."),
    "path_changes": ("path_changes", "Changes of the best path to some node."),
    "plans": ("plans", "Trees planned."),
    "fragments_forwarded": ("forwarded_fragments", "Copies of other nodes' fragments passed on."),
    "fragments_repaired": ("repaired_fragments", "Fragments that this node, as their source, sent again."),
    "events_two_paths": ("two_path_events", "Events that this node sent by two paths."),
    "spare_copies": ("spare_copies", "Fragments that came when a second path or parity had made them needless."),
    "fragments_rebuilt": ("rebuilt_fragments", "Fragments that were worked out from parity before they came."),
    "jobs_handed_on": ("jobs_handed_on", "Events of queue groups that this node sent on to another worker."),
}
# Likewise, but the keys go on with each priority, which becomes a label.
PRIORITY_COUNTERS = {
    "events_published": ("priority_published_events", "Events published at this node."),
    "events_delivered": ("priority_received_events", "Events received from other nodes."),
    "events_missed": ("priority_missed_events", "Reliable events of other nodes that this one will never get."),
    "fragments_repaired": ("priority_repaired_fragments", "Fragments that this node, as their source, sent again."),
}
CLIENT_COUNTERS = {
    "connections": ("client_connections", "Client connections accepted."),
    "connections_refused": ("client_connections_refused", "Client connections refused."),
    "slow_consumers": ("slow_consumers", "Clients cut off for reading too slowly."),
    "published": ("events_published", "Events that this node's clients published."),
    "refused": ("events_refused", "Publishes that were refused."),
    "received": ("events_received", "Events received from other nodes."),
    "missed": ("events_missed", "Reliable events of other nodes that this one will never get."),
    "unclaimed": ("events_unclaimed", "Events received after their last subscriber had left."),
    "delivered": ("events_delivered", "Copies of events written to subscribers."),
    "dropped": ("events_dropped", "Copies of events thrown away with a slow or closed client."),
}

# By their keys in a leaf's status, which are also their names after `overlayd_leaf_`.
LEAF_FIGURES: dict[str, tuple[type[CounterMetricFamily | GaugeMetricFamily], str]] = {
    "subscriptions": (GaugeMetricFamily, "Subscriptions that a leaf has announced."),
    "received_events": (CounterMetricFamily, "Events that a leaf published."),
    "sent_events": (CounterMetricFamily, "Events sent to a leaf."),
    "held_bytes": (GaugeMetricFamily, "Bytes read from a leaf that wait for the mesh."),
    "pending_bytes": (GaugeMetricFamily, "Bytes that wait for a leaf to read them."),
}


def render(admin: Admin) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Figures(admin))
    registry.register(ProcessFigures())
    return generate_latest(registry)


class _Figures(Collector):
    def __init__(self, admin: Admin) -> None:
        self._admin = admin

    def collect(self) -> Iterator[Metric]:
        status = self._admin.status()
        clients = status["clients"]
        info = GaugeMetricFamily("overlayd_info", "Always 1.", labels=["node", "version", "uplink_source"])
        info.add_metric([status["name"], status["version"], status["uplink_source"]], 1)
        yield info
        for name, value, text in (
            ("ready", status["ready"], "1 once the node can deliver, as /readyz says."),
            ("problems", len(status["problems"]), "Problems that `overlayd status` names."),
            ("nodes", status["nodes"], "Reachable nodes, with this one."),
            ("absent_nodes", len(status["absent"]), "Unreachable nodes for which events are still kept."),
            ("links", status["links"], "Links in use."),
            ("uplink_bytes_per_second", status["uplink_bps"] / 8, "The uplink that the node announces."),
            ("queued_bytes", status["queued_bytes"], "Bytes waiting for the uplink."),
            ("retained_bytes", status["retained_bytes"], "Bytes of events kept for repair."),
            ("retention_limit_bytes", self._admin.config.retention_bytes, "The most that is kept for repair."),
            ("clients", clients["connected"], "Clients connected."),
            ("held_clients", clients["held"], "Clients with publishes that wait for the mesh."),
            ("subscriptions", clients["subscriptions"], "Subscriptions of this node's clients."),
            ("leaves", len(status["leaves"]), "nats-servers attached to this node."),
        ):
            yield GaugeMetricFamily(f"overlayd_{name}", text, value)
        held = GaugeMetricFamily("overlayd_held_bytes", "Publishes that wait for the mesh.", labels=["priority"])
        for priority, size in clients["held_bytes"].items():
            held.add_metric([priority], size)
        yield held
        for table, counts in ((NODE_COUNTERS, status["counters"]), (CLIENT_COUNTERS, clients["counters"])):
            for key, (name, text) in table.items():
                yield CounterMetricFamily(f"overlayd_{name}", text, counts[key])
        for key, (name, text) in PRIORITY_COUNTERS.items():
            counter = CounterMetricFamily(f"overlayd_{name}", text, labels=["priority"])
            for priority in PRIORITIES:
                counter.add_metric([priority], status["counters"][f"{key}_{priority}"])
            yield counter
        drops = CounterMetricFamily("overlayd_drops", "Datagrams, frames and batches dropped.", labels=["reason"])
        for reason, count in status["drops"].items():
            drops.add_metric([reason], count)
        yield drops
        yield from self._of_links()
        yield from _of_leaves(status["leaves"])

    def _of_links(self) -> Iterator[Metric]:
        delay = GaugeMetricFamily("overlayd_link_delay_seconds", "One-way delay of a link.", labels=["peer"])
        queued = GaugeMetricFamily("overlayd_link_queued_bytes", "Bytes waiting for a link.", labels=["peer"])
        sent = CounterMetricFamily("overlayd_link_sent_bytes", "Bytes sent on a link.", labels=["peer"])
        resent = CounterMetricFamily("overlayd_link_resent_packets", "Packets sent again on a link.", labels=["peer"])
        # The oldest links, since those stay the same from scrape to scrape; and of namesakes only one.
        newest_first = sorted(self._admin.node.link_statuses(now_us()), key=lambda link: link.age_s)
        for name, link in {link.name: link for link in newest_first[-MAX_LINKS:]}.items():
            delay.add_metric([name], link.delay_ms / 1000)
            queued.add_metric([name], link.queued_bytes)
            sent.add_metric([name], link.sent_bytes)
            resent.add_metric([name], link.resent_packets)
        yield from (delay, queued, sent, resent)


def _of_leaves(leaves: list[dict[str, Any]]) -> Iterator[Metric]:
    oldest = sorted(leaves, key=lambda leaf: leaf["age_s"])[-MAX_LEAVES:]
    for key, (family, text) in LEAF_FIGURES.items():
        metric = family(f"overlayd_leaf_{key}", text, labels=["leaf", "cluster"])
        for leaf in oldest:
            metric.add_metric([leaf["name"], leaf["cluster"]], leaf[key])
        yield metric

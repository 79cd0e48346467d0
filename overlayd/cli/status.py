"""`overlayd status`: a node's state, and what is wrong with it."""

import argparse
from typing import Any

from overlayd.cli._printing import print_json, print_table
from overlayd.cli._talk import add_connection_flags, talk
from overlayd.client.mesh import Mesh
from overlayd.daemon.units import show_duration, show_rate, show_size


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print everything, with all counters, as JSON")
    add_connection_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    status = talk(arguments, Mesh.status)
    if arguments.json:
        print_json(status)
    else:
        print_table((), _rows(status))
    return 0


def _rows(status: dict[str, Any]) -> list[tuple[str, str]]:
    clients, counters = status["clients"], status["clients"]["counters"]
    state = "ready" if status["ready"] else "not ready"
    held = f", {clients['held']} waiting to publish" if clients["held"] else ""
    rows = [
        ("node", f"{status['name']}, {state}, up {show_duration(status['uptime_s'])}, overlayd {status['version']}"),
        ("ports", ", ".join(f"{name} {address}" for name, address in status["addresses"].items() if address)),
        ("mesh", f"{_count(status['nodes'], 'node')}, {_count(status['links'], 'link')} from here"),
        ("absent", ", ".join(status["absent"])),
        (
            "uplink",
            f"{show_rate(status['uplink_bps'])} ({status['uplink_source']}), {show_rate(status['load_bps'])} in use",
        ),
        (
            "memory",
            f"{show_size(status['queued_bytes'])} queued, {show_size(status['retained_bytes'])} kept for repair",
        ),
        ("clients", f"{clients['connected']} connected{held}, {_count(clients['subscriptions'], 'subscription')}"),
        *(("leaf", _of_leaf(leaf)) for leaf in status.get("leaves", ())),
        ("events", ", ".join(f"{counters[name]} {name}" for name in ("published", "received", "delivered"))),
        ("lost", _nonzero({name: counters[name] for name in ("refused", "missed", "dropped")})),
        ("drops", _nonzero(status["drops"])),
        *(("problem", problem) for problem in status["problems"]),
    ]
    return [row for row in rows if row[1]]


def _of_leaf(leaf: dict[str, Any]) -> str:
    cluster = f" of cluster {leaf['cluster']}" if leaf["cluster"] else ""
    parts = [
        f"{leaf['name']}{cluster} at {leaf['host']}",
        _count(leaf["subscriptions"], "subscription"),
        f"{_count(leaf['received_events'], 'event')} from it",
        f"{leaf['sent_events']} to it",
    ]
    if leaf["held_bytes"]:
        parts.append(f"{show_size(leaf['held_bytes'])} waiting for the mesh")
    if leaf["pending_bytes"]:
        parts.append(f"{show_size(leaf['pending_bytes'])} waiting for it")
    return ", ".join(parts)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _nonzero(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items() if count)

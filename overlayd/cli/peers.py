"""`overlayd peers`: a node's links, nearest first."""

import argparse

from overlayd.cli._printing import print_json, print_table
from overlayd.cli._talk import add_connection_flags, talk
from overlayd.client.mesh import Mesh
from overlayd.daemon.units import show_duration, show_size


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print as JSON")
    add_connection_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    links = sorted(talk(arguments, Mesh.peers), key=lambda link: link["delay_ms"])
    if arguments.json:
        print_json(links)
        return 0
    rows = [
        (
            link["name"],
            link["address"],
            "pinned" if link["pinned"] else "chosen",
            f"{link['delay_ms']:.1f}ms",
            show_duration(link["age_s"]),
            *(show_size(link[name]) for name in ("sent_bytes", "received_bytes", "queued_bytes")),
            link["resent_packets"],
        )
        for link in links
    ]
    print_table(("NODE", "ADDRESS", "LINK", "DELAY", "AGE", "SENT", "RECEIVED", "QUEUED", "RESENT"), rows, range(3, 9))
    return 0

"""`overlayd routes`: a node's best path to every other, nearest first."""

import argparse
from typing import Any

from overlayd.cli._printing import print_json, print_table
from overlayd.cli._talk import add_connection_flags, talk
from overlayd.client.mesh import Mesh
from overlayd.daemon.units import show_rate


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the paths as JSON")
    add_connection_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    paths = sorted(talk(arguments, Mesh.routes), key=lambda path: path["delay_ms"])
    if arguments.json:
        print_json(paths)
    else:
        print_table(("NODE", "DELAY", "UPLINK", "LOAD", "ALTERNATIVES", "PATH"), [*map(_row, paths)], range(1, 5))
    return 0


def _row(path: dict[str, Any]) -> tuple[object, ...]:
    rates = show_rate(path["uplink_bps"]), show_rate(path["load_bps"])
    return path["name"], f"{path['delay_ms']:.1f}ms", *rates, path["alternatives"], " > ".join(path["hops"])

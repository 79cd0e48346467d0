"""The flags by which the demo and the testbed choose a network."""

import argparse

from overlayd.cli._values import count, rate, seed
from overlayd.errors import UsageError
from overlayd.lab.emulation.network import MAX_SITES, Network
from overlayd.lab.geography import world
from overlayd.lab.latency import Overrides, add_latency_flags, read_latencies


def add_network_flags(parser: argparse.ArgumentParser, nodes: int, uplink: str) -> None:
    flag = parser.add_argument
    flag("--nodes", type=count(2, MAX_SITES), metavar="N", help=f"how many (default: {nodes})")
    flag("--matrix", metavar="FILE", help="a latency file to draw the nodes from (default: cities, by a model)")
    flag("--seed", type=seed, default=0, help="of that draw or model (default: 0)")
    flag(
        "--uplink",
        type=lambda text: [rate(each) for each in text.split(",")],
        default=uplink,
        metavar="RATE,...",
        help=f"given to the nodes in turn, unless the file has their own (default: {uplink})",
    )
    parser.set_defaults(usual_nodes=nodes)
    add_latency_flags(parser)


def network_from_flags(arguments: argparse.Namespace) -> Network:
    overrides = Overrides.from_flags(arguments)
    if arguments.matrix is None:
        if overrides != Overrides():
            raise UsageError("the --latency-* flags are about the file of --matrix, and there is none")
        return Network.of(world(arguments.nodes or arguments.usual_nodes, arguments.seed), *arguments.uplink)
    table = read_latencies(arguments.matrix, overrides)
    nodes = arguments.nodes or min(arguments.usual_nodes, len(table.names))
    return Network.of(table.sample(nodes, arguments.seed, complete=True), *arguments.uplink)

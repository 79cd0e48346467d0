"""The flags by which the demo and the testbed choose a network."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from overlayd.daemon.units import parse_rate
from overlayd.lab.emulation.network import MAX_SITES, EmulationError, Network
from overlayd.lab.geography import world
from overlayd.lab.latency import Overrides, add_latency_flags, read_latencies

T = TypeVar("T", int, float)


def between(parse: Callable[[str], T], least: str, most: str) -> Callable[[str], T]:
    """An argument type whose errors say what is wrong, where argparse would only say "invalid value"."""

    def parse_between(text: str) -> T:
        try:
            value = parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number" if parse is int else error) from None
        if not parse(least) <= value <= parse(most):
            raise argparse.ArgumentTypeError(f"{text!r} is not between {least} and {most}")
        return value

    return parse_between


rate = between(parse_rate, "10kbit", "100Gbit")


def add_network_flags(parser: argparse.ArgumentParser, nodes: int, uplink: str) -> None:
    flag = parser.add_argument
    flag("--nodes", type=between(int, "2", str(MAX_SITES)), metavar="N", help=f"how many (default: {nodes})")
    flag("--matrix", metavar="FILE", help="a latency file to draw the nodes from (default: cities, by a model)")
    flag("--seed", type=int, default=0, help="of that draw or model (default: 0)")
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
            raise EmulationError("the --latency-* flags are about the file of --matrix, and there is none")
        return Network.of(world(arguments.nodes or arguments.usual_nodes, arguments.seed), *arguments.uplink)
    table = read_latencies(arguments.matrix, overrides)
    count = arguments.nodes or min(arguments.usual_nodes, len(table.names))
    return Network.of(table.sample(count, arguments.seed, complete=True), *arguments.uplink)

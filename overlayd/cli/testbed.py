"""`overlayd testbed`: a mesh on this machine, across an emulated Internet that can be broken on purpose."""

import argparse
import os
import signal
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from overlayd.cli._network import add_network_flags, network_from_flags
from overlayd.cli._printing import print_json, print_table
from overlayd.cli._values import between, rate
from overlayd.daemon.units import parse_duration, parse_share, show_rate
from overlayd.errors import UsageError
from overlayd.lab.emulation.network import ORDERS_WITHIN_NS, Fault, Folder
from overlayd.lab.emulation.node import add_node_flags, run_node
from overlayd.lazy import LazyModule
from overlayd.text import quoted

# A node of the testbed has no use for the client library, which this imports.
if TYPE_CHECKING:
    from overlayd.lab.testbed import control
else:
    control = LazyModule("overlayd.lab.testbed.control")


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", dest="action", required=True)

    def action(name: str, act: Callable[[Folder, argparse.Namespace], None], summary: str) -> argparse.ArgumentParser:
        command = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument(
            "--dir", type=Path, help="where the testbed is kept (default: ~/.local/state/overlayd/testbed)"
        )
        command.set_defaults(act=act, value=0.0)
        return command

    up = action("up", _up, "start the nodes, and wait until all know each other")
    add_network_flags(up, nodes=8, uplink="10Mbit")
    up.add_argument("--containers", action="store_true", help="run each node in a Docker container")
    up.add_argument("--image", help="the containers' image (default: overlayd)")
    up.add_argument("node_flags", nargs="*", metavar="-- FLAG", help="further flags of `overlayd run`, for every node")
    status = action("status", _status, "show the nodes, their ports, and the faults in force")
    for command in (up, status):
        command.add_argument("--json", action="store_true", help="print the status as JSON")
    action("down", lambda folder, _: _open(folder).down(), "end the nodes, and remove their files")
    action("logs", _logs, "print a node's log").add_argument("node", metavar="NODE")
    for command in (
        action("kill", lambda folder, given: _open(folder).kill(given.nodes), "end nodes as a crash would"),
        action(
            "restart", lambda folder, given: _open(folder).restart(given.nodes), "stop nodes in turn, and start them"
        ),
    ):
        command.add_argument("nodes", nargs="+", metavar="NODE")

    cut = action("cut", _order, "drop all datagrams of node A, or between A and B")
    loss = action("loss", _order, "drop a share of the datagrams everywhere, of node A, or between A and B")
    loss.add_argument("value", type=between(parse_share, "0%", "100%"), metavar="SHARE", help="such as 5%%")
    delay = action("delay", _order, "add to the one-way delay everywhere, of node A, or between A and B")
    delay.add_argument("value", type=between(_ms, "0s", "60s"), metavar="TIME", help="such as 50ms")
    heal = action("heal", _order, "end the faults everywhere, of node A, or between A and B")
    for command in (cut, loss, delay, heal):
        command.add_argument("a", metavar="A", nargs=None if command is cut else "?")
        command.add_argument("b", metavar="B", nargs="?")
        command.add_argument("--one-way", action="store_true", help="only what A sends")
    uplink = action("uplink", _order, "change the real uplink of node A, or of all, but not what they announce")
    uplink.add_argument("value", type=rate, metavar="RATE", help="such as 1Mbit")
    uplink.add_argument("a", metavar="A", nargs="?")
    uplink.set_defaults(b=None, one_way=True)

    add_node_flags(action("node", run_node, "run one emulated node in the foreground, as Compose does"))


def run(arguments: argparse.Namespace) -> int:
    state = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))  # noqa: PTH111
    arguments.act(Folder(arguments.dir or state / "overlayd" / "testbed"), arguments)
    return 0


def _ms(text: str) -> float:
    return parse_duration(text) / 1e3


def _open(folder: Folder) -> "control.Testbed":
    return control.Testbed(folder)


def _up(folder: Folder, arguments: argparse.Namespace) -> None:
    image = arguments.image or ("overlayd" if arguments.containers else None)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it clears up as after Ctrl-C
    control.Testbed.up(folder, network_from_flags(arguments), image, arguments.node_flags)
    _status(folder, arguments)


def _status(folder: Folder, arguments: argparse.Namespace) -> None:
    testbed = _open(folder)
    nodes, faults, token = testbed.status(), folder.faults(), testbed.hosts.token
    if arguments.json:
        about = {"dir": str(folder.path), "delays": testbed.network.description, "token": token}
        print_json(about | {"nodes": nodes, "faults": [asdict(fault) for fault in faults]})
        return
    print(f"Delays: {testbed.network.description}\n")
    rows, login = [], f"#token={token}" if token else ""
    for node in nodes:
        dashboard = f"http://{node['http']}/{login}" if "http" in node else ""
        rows.append([*(node.get(key, "") for key in ("name", "state", "nodes", "links", "clients")), dashboard])
    print_table(["NODE", "STATE", "REACHES", "LINKS", "CLIENTS", "DASHBOARD"], rows, right=(2, 3))
    notes = [("token", token)] if token else []
    notes += [("fault", _describe(fault)) for fault in faults]
    notes += [("problem", f"{node['name']}: {problem}") for node in nodes for problem in node.get("problems", ())]
    if notes:
        print()
        print_table((), notes)


def _describe(fault: Fault) -> str:
    if fault.kind == "uplink":
        return f"real uplink of {show_rate(fault.value)} at {fault.a or 'every node'}"
    what = {"loss": f"{fault.value * 100:g}% loss", "delay": f"{fault.value:g} ms more", "heal": "none of the above"}
    where = f"{fault.a} {'->' if fault.one_way else '<->'} {fault.b or 'all'}" if fault.a else "everywhere"
    return f"{what.get(fault.kind, fault.kind)}: {where}"


def _logs(folder: Folder, arguments: argparse.Namespace) -> None:
    testbed = _open(folder)
    print(testbed.hosts.log(testbed.network.site(arguments.node)), end="")


def _order(folder: Folder, arguments: argparse.Namespace) -> None:
    if arguments.one_way and arguments.a is None and arguments.action != "uplink":
        raise UsageError("--one-way needs the node that sends")
    if arguments.a is not None and arguments.a == arguments.b:
        raise UsageError(f"a link needs two different nodes, not {quoted(arguments.a)} twice")
    folder.order(Fault(arguments.action, arguments.a, arguments.b, arguments.one_way, arguments.value))
    time.sleep(ORDERS_WITHIN_NS / 1e9)  # from then on it holds for every datagram

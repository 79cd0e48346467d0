"""A daemon on an emulated network: the process itself, and how to start one."""

import argparse
import asyncio
import json
import os
import signal
import socket
import sys
import zlib
from pathlib import Path

import overlayd
from overlayd.daemon.config.flags import PREFIX, add_flags, load_settings
from overlayd.daemon.net.udp import DatagramSocket
from overlayd.daemon.process import serve
from overlayd.lab.emulation.network import Folder, Network
from overlayd.lab.emulation.wire import EmulatedSocket, Wire
from overlayd.lab.geography import CITIES, world

DEFAULT_UPLINK_BPS = 10e6
# `python -m` looks here first, so a node runs the same code as whoever starts it.
PACKAGE_PARENT = Path(overlayd.__file__).parents[1]


def add_node_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--site", help="where the node is, and its name (default: a site chosen by the host's name)")
    # The first line of input lists the peers, and the end of input ends the node. See `overlayd.lab.demo.fleet`.
    parser.add_argument("--attached", action="store_true", help=argparse.SUPPRESS)
    add_flags(parser)


def run_node(folder: Folder, arguments: argparse.Namespace) -> None:
    """The first node to find the folder empty lays out the built-in world in it, with a new key."""
    folder = Folder(folder.path, checked=False)
    with folder.locked():
        if not folder.network_file.exists():
            folder.create(Network.of(world(len(CITIES)), DEFAULT_UPLINK_BPS))
    network, host = folder.network(), socket.gethostname()
    site = network.site(arguments.site) if arguments.site else zlib.crc32(host.encode()) % len(network.names)
    if arguments.attached:
        arguments.peer = json.loads(sys.stdin.readline() or "[]")
    defaults = {
        f"{PREFIX}NAME": arguments.site or f"{network.names[site]}-{host[:6]}",
        f"{PREFIX}UPLINK": f"{network.uplink_bps[site]}bit",
        f"{PREFIX}KEY_FILE": str(folder.key_file),
    }

    def emulate(real: DatagramSocket) -> DatagramSocket:
        if arguments.attached:
            asyncio.get_running_loop().add_reader(sys.stdin.fileno(), signal.raise_signal, signal.SIGKILL)
        return EmulatedSocket(real, Wire(folder, site), site)

    serve(lambda: load_settings(arguments, defaults | dict(os.environ)), emulate)


def node_command(folder: Folder, name: str, *flags: str) -> list[str]:
    """To be run in `PACKAGE_PARENT` with `node_environment`. The node prints its addresses once they are bound."""
    node = [sys.executable, "-m", "overlayd", "testbed", "node", f"--dir={folder.path}", f"--site={name}"]
    ports = [f"--{port}=127.0.0.1:0" for port in ("listen", "clients", "http")]
    return [*node, *ports, "--print-addresses", "--lame-duck=0s", *flags]


def node_environment() -> dict[str, str]:
    """Without the settings that the user may keep for a real mesh."""
    return {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)}


def last_words(log: str) -> str:
    """Why a node stopped."""
    return (log.strip().splitlines() or ["it logged nothing"])[-1].removeprefix("overlayd: ")

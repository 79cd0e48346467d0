"""The `overlayd` command.

Each subcommand is a module here with `configure(parser)` and `run(arguments) -> int`. Only the one that was asked
for is imported, which keeps a daemon's start short.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from overlayd import __version__
from overlayd.errors import OverlaydError
from overlayd.lazy import LazyModule

COMMANDS = {
    "demo": "race the trees against direct unicast on a small mesh of local daemons",
    "run": "run a node",
    "keygen": "make a mesh key",
    "pub": "publish events",
    "sub": "print events as they arrive",
    "request": "publish a request and print the reply",
    "status": "show a node's state and problems",
    "peers": "show a node's links",
    "routes": "show a node's best path to every other",
    "trace": "time a probe down an event's tree, hop by hop, against the plan",
    "tree": "compute the tree for a problem file",
    "evaluate": "forecast delays for your own sites, or repeat the papers' studies",
    "simulate": "run a large mesh in virtual time",
    "testbed": "run a mesh on this machine, and inject faults into it",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\n")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="overlayd", description="Multicast events over minimum-delay trees.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"overlayd {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in words[:1]:
            module = LazyModule(f"{__name__}.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(words or ["--help"])


def main(words: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may hold what the locale cannot show
    try:
        arguments = _parse(sys.argv[1:] if words is None else words)
        code: int = arguments.run(arguments)
        sys.stdout.flush()
    except OverlaydError as error:
        print(f"overlayd: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python would otherwise complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return code

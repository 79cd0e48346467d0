"""The `overlayd` command.

Each subcommand is a module here with `configure(parser)` and `run(arguments) -> int`. Only the one that was asked
for is imported, which keeps a daemon's start short.
"""

import argparse
import errno
import io
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from overlayd import __version__
from overlayd.errors import OverlaydError, UsageError
from overlayd.lazy import LazyModule
from overlayd.text import printable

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
    "schema": "print the JSON Schema of a kind of file, for editors and checkers",
}
EXIT_FAILURE, EXIT_USAGE, EXIT_INTERRUPTED, EXIT_BROKEN_PIPE = 1, 2, 130, 141
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(EXIT_USAGE, f"{self.prog}: {printable(message)}\n")

    def _print_message(self, message: str, file: Any = None) -> None:
        print(message, end="", file=file)  # argparse's own hides a failure to write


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
        return _run(sys.argv[1:] if words is None else words)
    except OverlaydError as error:
        return _fail(str(error), EXIT_USAGE if isinstance(error, UsageError) else EXIT_FAILURE)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except MemoryError:
        return _fail("out of memory", EXIT_FAILURE)
    except BrokenPipeError:
        return EXIT_BROKEN_PIPE
    except OSError as error:
        place = error.filename or ("cannot write the output" if error.errno in _NO_ROOM else "system error")
        return _fail(printable(f"{place}: {error.strerror or error}"), EXIT_FAILURE)


def _run(words: Sequence[str]) -> int:
    try:
        arguments = _parse(words)
        code: int = arguments.run(arguments)
        return code
    finally:
        _flush_output()


def _flush_output() -> None:
    if sys.stdout is None:  # the caller closed it
        return
    try:
        sys.stdout.flush()
    except OSError:
        # What could not be written is discarded, or Python would fail on it again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def _fail(cause: str, code: int) -> int:
    print(f"overlayd: {cause}", file=sys.stderr)
    return code

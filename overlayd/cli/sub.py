"""`overlayd sub`: prints events as they arrive."""

import argparse
import asyncio
import re
import sys

from overlayd.cli._events import add_printing_flags, render, write_out
from overlayd.cli._talk import add_connection_flags, checked, talk
from overlayd.client.errors import TimedOutError
from overlayd.client.mesh import Mesh
from overlayd.client.values import Gap
from overlayd.daemon.units import parse_duration
from overlayd.text import printable, quoted

EXIT_MISSED = 3


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"Gaps are reported on standard error, and make the exit code {EXIT_MISSED}."
    parser.add_argument("pattern", metavar="PATTERN", help="a subject, or a pattern such as 'prices.*' or 'prices.>'")
    parser.add_argument("--queue", metavar="GROUP", help="share the events with this group's other members")
    parser.add_argument("-n", "--count", type=checked(_count), help="exit after this many events")
    parser.add_argument(
        "--timeout",
        type=checked(parse_duration),
        metavar="TIME",
        help="exit after this long, such as 10s; that is a failure if --count is not reached",
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="say on standard error when the mesh knows")
    add_printing_flags(parser)
    add_connection_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    return talk(arguments, lambda mesh: _print_events(mesh, arguments))


async def _print_events(mesh: Mesh, arguments: argparse.Namespace) -> int:
    printed, code, on_terminal = 0, 0, sys.stdout.isatty()

    def on_gap(gap: Gap) -> None:
        nonlocal code
        code = EXIT_MISSED
        print(f"overlayd: {printable(str(gap))}", file=sys.stderr)

    try:
        async with (
            asyncio.timeout(None if arguments.timeout is None else arguments.timeout / 1e6),
            mesh.subscribe(arguments.pattern, queue=arguments.queue, on_gap=on_gap) as events,
        ):
            if arguments.verbose:
                print(f"overlayd: subscribed to {printable(arguments.pattern)}", file=sys.stderr)
            async for first in events:
                batch = [first, *events.poll()][: arguments.count and arguments.count - printed]
                write_out(b"".join(render(event, arguments, on_terminal) for event in batch))
                printed += len(batch)
                if printed == arguments.count:
                    break
    except TimeoutError:
        if arguments.count is not None:
            raise TimedOutError(f"only {printed} of {arguments.count} events came in time") from None
    return code


def _count(text: str) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,17}", text):
        raise ValueError(f"{quoted(text)} is not a whole number above zero")
    return int(text)

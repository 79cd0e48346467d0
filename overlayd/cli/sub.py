"""`overlayd sub`: prints events as they arrive."""

import argparse
import asyncio
import sys

from overlayd.cli._events import add_printing_flags, render, write_out
from overlayd.cli._printing import warn
from overlayd.cli._talk import add_connection_flags, talk
from overlayd.cli._values import checked, count, pattern
from overlayd.client.errors import TimedOutError
from overlayd.client.mesh import Mesh
from overlayd.client.values import Gap
from overlayd.daemon.units import parse_duration

EXIT_MISSED = 3


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"Gaps are reported on standard error, and make the exit code {EXIT_MISSED}."
    parser.add_argument(
        "pattern", type=pattern, metavar="PATTERN", help="a subject, or a pattern such as 'prices.*' or 'prices.>'"
    )
    parser.add_argument("--queue", metavar="GROUP", help="share the events with this group's other members")
    parser.add_argument("-n", "--count", type=count(1, 10**18), help="exit after this many events")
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
        warn(str(gap))

    try:
        async with (
            asyncio.timeout(None if arguments.timeout is None else arguments.timeout / 1e6),
            mesh.subscribe(arguments.pattern, queue=arguments.queue, on_gap=on_gap) as events,
        ):
            if arguments.verbose:
                warn(f"subscribed to {arguments.pattern}")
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

"""`overlayd request`: publishes a request and prints the first reply."""

import argparse
import os
import sys

from overlayd.cli._events import add_printing_flags, add_sending_flags, options_of, render, write_out
from overlayd.cli._stdin import read_all
from overlayd.cli._talk import add_connection_flags, talk
from overlayd.cli._values import checked, subject
from overlayd.client.mesh import Mesh
from overlayd.client.values import Event
from overlayd.daemon.units import parse_duration


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("subject", type=subject, metavar="SUBJECT")
    parser.add_argument("data", metavar="DATA", nargs="?", help="without it, standard input unless that is a terminal")
    parser.add_argument(
        "--timeout", type=checked(parse_duration), default="5s", metavar="TIME", help="for the reply (default: 5s)"
    )
    add_printing_flags(parser)
    add_sending_flags(parser)
    add_connection_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    async def ask(mesh: Mesh) -> Event:
        data = os.fsencode(arguments.data or "") if arguments.data is not None or os.isatty(0) else await read_all()
        return await mesh.request(
            arguments.subject,
            data,
            timeout=arguments.timeout / 1e6,
            headers=dict(arguments.header),
            **options_of(arguments),
        )

    write_out(render(talk(arguments, ask), arguments, sys.stdout.isatty()))
    return 0

"""`overlayd run`: a node, until it is told to stop."""

import argparse

from overlayd.daemon.config.flags import add_flags, check_flags, load_settings
from overlayd.daemon.process import serve


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [--name NAME] [--join HOST:PORT]... [OPTION]..."
    parser.epilog = (
        "Each flag is also a variable (--max-event is OVERLAYD_MAX_EVENT) and a key of the settings file (max_event). "
        "Flags beat variables, which beat the file. OVERLAYD_KEY, OVERLAYD_TOKEN and OVERLAYD_PASSWORD hold secrets."
    )
    add_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    check_flags(arguments)
    return serve(lambda: load_settings(arguments))
